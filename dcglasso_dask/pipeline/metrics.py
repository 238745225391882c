"""How well a model predicts, in one pass over lazy rows, and whether it found the true groups.

dask-ml's ``r2_score`` and ``log_loss`` fail beside current versions of Dask and scikit-learn.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import xlogy

from ..parallel.graphs import run

TITLES = {
    "n_rows": "rows",
    "r2": "R²",
    "rmse": "RMSE",
    "mae": "MAE",
    "accuracy": "accuracy",
    "log_loss": "log loss",
    "brier": "Brier score",
    "deviance": "deviance",
    "f1": "F1",
}


def measure(model: Any, parts: Mapping[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    """The family's metrics on each part, weighted as the fit is."""
    lazy = {name: _lazy_metrics(model, rows) for name, rows in parts.items()}
    metrics = {}
    for name, computed in run("score", dask.delayed(lazy)).items():
        values = {key: float(value) for key, value in computed.items()}
        # A constant target has no R².
        variance = values.pop("variance", None)
        r2 = {"r2": 1 - values["rmse"] ** 2 / variance} if variance else {}
        metrics[name] = {"n_rows": parts[name].sizes["sample"]} | r2 | values
    return metrics


def _lazy_metrics(model: Any, rows: xr.Dataset) -> dict[str, Any]:
    family, y = model.result_.attrs["family"], rows["y"].data

    def average(values: Any) -> Any:
        return da.average(values, weights=rows["weight"].data if "weight" in rows else None)

    if family == "binomial":
        # The log-odds of the class that was observed.
        margin = model.decision_function(rows) * da.where(y == model.classes_[1], 1, -1)
        return {
            "accuracy": average(margin > 0),
            "log_loss": average(da.logaddexp(0, -margin)),
            "brier": average(da.exp(-2 * da.logaddexp(0, margin))),
        }
    y, mean = y.astype(np.float64), model.predict(rows)
    errors = {"rmse": da.sqrt(average((y - mean) ** 2)), "mae": average(abs(y - mean))}
    if family == "poisson":
        return {"deviance": 2 * average(xlogy(y, y) - xlogy(y, mean) - y + mean)} | errors
    # The null model is an intercept plus the offset.
    rest = y - rows["offset"].data if "offset" in rows else y
    return errors | {"variance": average((rest - average(rest)) ** 2)}


def recovery(found: Sequence[Hashable], true: Sequence[Hashable]) -> dict[str, Any]:
    missed = [group for group in true if group not in found]
    false = [group for group in found if group not in true]
    f1 = 2 * (len(true) - len(missed)) / (len(true) + len(found)) if true or found else 1.0
    return {"f1": f1, "missed": missed, "false": false}
