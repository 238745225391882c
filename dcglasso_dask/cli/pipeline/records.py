"""Designs, models and their metrics as JSON data."""

import json
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from ...errors import FitWarning, InputError
from ...families import FAMILIES_WITH
from ...inputs.design import Design

# Beyond this many coefficients, their dense covariance takes minutes and gigabytes.
MOST_INFERRED = 3000


def evaluation_of(model: Any, design: Design) -> xr.Dataset:
    """Return a fitted model's metrics on a design's rows, without changing the model."""
    return model._evaluate(model._read(design, y=None))  # noqa: SLF001


def assess(model: Any, holdout: Design) -> None:
    """Do as the estimators' ``assess`` does, but only warn if the intervals cannot be had."""
    model.evaluation_ = evaluation_of(model, holdout)
    # An additive model is refitted with one coefficient for each term.
    refitted = "selected" if model.result_.attrs["method"] == "gam" else "support"
    size = int(model.result_[refitted].sum()) * model.result_.sizes.get("output", 1)
    try:
        if size > MOST_INFERRED:
            raise InputError(
                f"It has {size:,} coefficients, and the limit here is {MOST_INFERRED:,}. Pool rare "
                "levels, as in factor(a, max_levels=100), or call infer in Python."
            )
        model.inference_ = model.infer(holdout)
    except InputError as error:
        message = f"The model gets no intervals. {error}"
        model.evaluation_.attrs["warnings"].append(message)
        warnings.warn(message, FitWarning, stacklevel=2)


def as_record(evaluation: xr.Dataset, side: str = "model") -> dict[str, Any]:
    """Return the metrics of the model, or with ``side="null"`` those of an intercept alone."""
    return {"n_rows": evaluation.attrs["n_rows"]} | evaluation[side].to_series().to_dict()


def recovery(found: Sequence[Hashable], true: Sequence[Hashable]) -> dict[str, Any]:
    """Compare the selected groups with the true ones: F1, the missed and the false."""
    missed = [group for group in true if group not in found]
    false = [group for group in found if group not in true]
    f1 = 2 * (len(true) - len(missed)) / (len(true) + len(found)) if true or found else 1.0
    return {"f1": f1, "missed": missed, "false": false}


def design_record(design: Design) -> dict[str, Any]:
    """Return a design's sizes and classes, and its columns if it came from a table."""
    encoding = design.schema.encoding
    record = asdict(encoding.describe()) if encoding else {}
    record |= {
        "n_rows": design.rows.n_rows,
        "n_features": design.rows.n_features,
        "n_groups": len(design.make_groups()),
        "classes": design.schema.classes,
    }
    if "true_groups" in design.attrs:
        record["true_groups"] = design.attrs["true_groups"]
    return record


def model_record(model: Any) -> dict[str, Any]:
    """Return what ``--json`` prints of a fitted model."""
    result = model.result_
    record = {name: result.attrs[name] for name in ("method", "family", "n_rows")}
    record |= {
        "n_shards": getattr(model, "n_shards_", 1),
        "selected_groups": model.selected_groups_,
        "intercept": result["intercept"].values.tolist(),
        "coef": _by_label(result["coef"]),
    }
    if "vote_count" in result:
        record["votes"] = _by_label(result["vote_count"])
    elif "gain" in result:
        # The tables have too many cells to print. `dcglasso export` writes them.
        record["importance"] = model.importance()["importance"].to_dict()
        del record["coef"]
    else:
        record |= {"alpha": model.alpha_, "dual_gap": model.dual_gap_}
    record |= {name: result.attrs[name] for name in FAMILIES_WITH if name in result.attrs}
    if "output" in result.coords:
        record["outputs"] = result["output"].values.tolist()
    if hasattr(model, "classes_"):
        record["classes"] = model.classes_.tolist()
    if model.evaluation_ is not None:
        record["metrics"] = {"holdout": as_record(model.evaluation_)}
    if model.inference_ is not None:
        names = ("coef", "std_error", "low", "high", "p_value", "df")
        record["inference"] = {name: _by_label(model.inference_[name]) for name in names}
    return record | {"warnings": result.attrs["warnings"]}


def as_json(record: Mapping[str, Any]) -> str:
    """Return a record as strict JSON text."""
    return json.dumps(_json_safe(record), indent=2, allow_nan=False)


def _by_label(values: xr.DataArray) -> dict[str, Any]:
    """Map each label of the last dimension to its value, or to a list of one for each output."""
    labels = values[values.dims[-1]].values.tolist()
    return dict(zip(map(str, labels), values.values.T.tolist(), strict=True))


def _json_safe(value: Any) -> Any:
    """Convert NumPy scalars to Python's, and NaN and infinity, which JSON lacks, to None."""
    if isinstance(value, Mapping):
        return {str(key): _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
