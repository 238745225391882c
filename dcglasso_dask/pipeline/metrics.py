"""How well a model predicts, and whether it found the true groups."""

from collections.abc import Hashable, Sequence
from typing import Any

from ..inputs.design import Design

TITLES = {
    "n_rows": "rows",
    "r2": "R²",
    "rmse": "RMSE",
    "mae": "MAE",
    "accuracy": "accuracy",
    "log_loss": "log loss",
    "brier": "Brier score",
    "deviance": "deviance",
    "concordance": "concordance",
    "explained": "deviance explained",
    "f1": "F1",
}


def measure(model: Any, design: Design) -> dict[str, Any]:
    """The family's metrics, weighted as the fit is."""
    found = model._metrics(design.rows)  # noqa: SLF001 (our own)
    if "deviance" in found and "concordance" not in found:
        found["explained"] = found["score"]
    return {"n_rows": design.rows.n_rows} | {k: v for k, v in found.items() if k in TITLES}


def recovery(found: Sequence[Hashable], true: Sequence[Hashable]) -> dict[str, Any]:
    missed = [group for group in true if group not in found]
    false = [group for group in found if group not in true]
    f1 = 2 * (len(true) - len(missed)) / (len(true) + len(found)) if true or found else 1.0
    return {"f1": f1, "missed": missed, "false": false}
