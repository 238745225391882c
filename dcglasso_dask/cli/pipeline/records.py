"""Designs, models and their metrics as JSON data."""

import json
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import FitWarning, InputError
from ...families import FAMILIES_WITH
from ...inputs.design import Design
from ...report.studies import heterogeneity_of
from ...validation.result import Validation

# Beyond this many coefficients, their dense covariance takes minutes and gigabytes.
MOST_INFERRED = 3000
# The indexes of a validation's tables that are not the levels of a user's column.
_INDEXES = ("output", "band", "column", "group")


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


def record_training_totals(model: Any, design: Design) -> None:
    """Sum the training rows by level for the model's report, if it has levels. That is one pass."""
    bases = model.encoding_.bases if model.encoding_ else ()
    if "output" not in model.result_.dims and any(b.has_levels or b.is_categorical for b in bases):
        with model._judged(model._read(design, y=None)) as rows:  # noqa: SLF001
            model._training_totals = model._totals(rows)  # noqa: SLF001


def explained_in(evaluation: xr.Dataset) -> float:
    """The share of the deviance that is explained, which for least squares is R²."""
    metrics = evaluation["model"].to_series()
    return float(metrics.get("explained", metrics.get("r2")))


def totals_in(evaluation: xr.Dataset) -> pd.Series | pd.DataFrame:
    """An evaluation's totals, in the form of a validation's ``total``."""
    totals = evaluation["total"].to_pandas().rename_axis(index="output", columns=None)
    return totals.iloc[0] if len(totals) == 1 else totals


def score_record(evaluation: xr.Dataset | None, validation: Validation | None) -> dict[str, Any]:
    """Return what ``score --json`` prints."""
    record = {}
    if evaluation is not None:
        record = as_record(evaluation) | {"intercept_alone": as_record(evaluation, "null")}
        record |= {"total": _plain(totals_in(evaluation))} if "total" in evaluation else {}
    if validation is not None:
        names = ("n_rows", "total", "gini", "lift", "double_lift", "drift", "findings")
        record |= {name: _plain(getattr(validation, name)) for name in names}
        record["by"] = {name: _plain(table) for name, table in validation.by.items()}
    return record


def _plain(value: Any) -> Any:
    """A dataframe as a list of rows, each with its label, and a series as a mapping."""
    if isinstance(value, pd.DataFrame):
        labels = ["output", "level"][-value.index.nlevels :]
        labels[-1] = value.index.names[-1] if value.index.names[-1] in _INDEXES else "level"
        return value.rename_axis(index=labels).reset_index().to_dict("records")
    return value.to_dict() if isinstance(value, pd.Series) else value


def as_record(evaluation: xr.Dataset, side: str = "model") -> dict[str, Any]:
    """Return the metrics of the model, or with ``side="null"`` those of an intercept alone."""
    record = {"n_rows": evaluation.attrs["n_rows"]} | evaluation[side].to_series().to_dict()
    if side == "model" and "brier" in evaluation:
        by_time = [name for name, values in evaluation.variables.items() if "time" in values.dims]
        record["survival"] = {name: evaluation[name].values.tolist() for name in by_time}
    return record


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
    if hasattr(model, "models_"):
        return {"method": "product", "models": [*map(model_record, model.models_)]}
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
    optional = (*FAMILIES_WITH, "simplified", "adjustments", "update")
    record |= {name: result.attrs[name] for name in optional if name in result.attrs}
    if "output" in result.coords:
        record["outputs"] = result["output"].values.tolist()
    if hasattr(model, "classes_"):
        record["classes"] = model.classes_.tolist()
    if model.evaluation_ is not None:
        record["metrics"] = {"holdout": as_record(model.evaluation_)}
    if model.inference_ is not None:
        names = ("coef", "std_error", "low", "high", "p_value", "df")
        record["inference"] = {name: _by_label(model.inference_[name]) for name in names}
    if "shard" in result.coords:
        record["shards"] = result["shard"].values.tolist()
    tables = {"heterogeneity": heterogeneity_of(model)}
    for name, found in model._findings.items():  # noqa: SLF001
        tables[name] = found.drop_dims("period", errors="ignore").to_dataframe()
    record |= {name: _plain(table) for name, table in tables.items() if table is not None}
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
