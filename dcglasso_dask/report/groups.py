"""What a result says about each group, and how names and numbers are shown."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Hashable
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from ..core.labels import as_known
from ..errors import InputError, suggest

if TYPE_CHECKING:
    from ..terms import Encoding


# Controls, surrogates, unassigned code points, and line and paragraph separators.
_UNPRINTABLE = {"Cc", "Cs", "Cn", "Zl", "Zp"}
# Bidirectional controls, which can reverse the text after them.
_DIRECTIONS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(name: object) -> str:
    """Return a name as text, escaping the characters that a terminal or SVG file would act on."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNPRINTABLE
        or unicodedata.bidirectional(char) in _DIRECTIONS
        else char
        for char in str(name)
    )


def count(number: int, noun: str) -> str:
    """Format a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def number(value: float | None, digits: int = 4) -> str:
    """Format a value to ``digits`` significant digits. None and NaN become a dash.

    An integer, or a value below 1e12 with that many digits before the point, is written in full.
    """
    if value is None or math.isnan(value):
        return "–"
    whole = isinstance(value, int) or value == 0 or 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if whole else f"{value:#.{digits}g}".removesuffix(".")


class Fitted(Protocol):
    """What a report reads of an estimator."""

    result_: xr.Dataset
    encoding_: Encoding | None
    evaluation_: xr.Dataset | None
    inference_: xr.Dataset | None
    _training_totals: xr.Dataset | None
    _schema: Any
    _assessed: bytes

    def _coefficient_bytes(self) -> bytes: ...

    def _fitted_result(self) -> xr.Dataset: ...


class Status(StrEnum):
    """Why a group is in the model, or is not."""

    SELECTED = "selected"
    KEPT = "always kept"
    COVERED = "won by its columns"
    ADDED = "added by refinement"
    DROPPED = "dropped by refinement"
    MISSED = "missed by the vote"
    LEFT_OUT = "left out"


# These statuses need no remark beside a group.
ORDINARY = (Status.SELECTED, Status.LEFT_OUT)


def fitted_result(model: Fitted) -> xr.Dataset:
    """Return a model's result, or raise InputError if the model is not fitted."""
    if not hasattr(model, "result_"):
        raise InputError(f"A report needs a fitted model; got {model!r}. Call fit or load_model.")
    return model._fitted_result()  # noqa: SLF001 (part of Fitted)


def parts_of(model: Any) -> list[Any]:
    """The factors of a product of models, or else the model alone."""
    return list(getattr(model, "models_", [model]))


def is_sharded(result: xr.Dataset) -> bool:
    """Whether the result is of a divide-and-conquer fit."""
    return result.attrs["method"] == "dc"


def is_additive(result: xr.Dataset) -> bool:
    """Whether the result is of an additive model, which has no path and no votes."""
    return result.attrs["method"] == "gam"


def summary_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each group, in the model's order, indexed by the user's labels.

    The columns are ``selected``, ``status``, ``size``, ``weight`` and ``norm``, and then ``votes``
    for a divide-and-conquer fit, ``entry_alpha`` for an exact one, or ``gain`` and ``df`` for an
    additive model.
    """
    columns = {
        "selected": result["selected"].values,
        "status": statuses(result),
        "size": result["group_size"].values,
        "weight": result["group_weight"].values,
        "norm": result["group_norm"].values,
    }
    if is_sharded(result):
        columns["votes"] = result["vote_count"].values
    elif is_additive(result):
        columns |= {name: result[name].values for name in ("gain", "df")}
    else:
        nonzero = result["path_norm"].values > 0
        first = result["alpha"].values[nonzero.argmax(axis=0)]
        columns["entry_alpha"] = np.where(nonzero.any(axis=0), first, np.nan)
    return pd.DataFrame(columns, index=pd.Index(labels(result), name="group", tupleize_cols=False))


def labels(result: xr.Dataset) -> list[Hashable]:
    """Return the label of each group."""
    return result["group"].values.tolist()


def output_names(result: xr.Dataset) -> list[str] | None:
    """Return the names of the classes or responses, or None if the model has one output."""
    return [*map(str, result["output"].values.tolist())] if "output" in result.dims else None


def p_values_of(inference: xr.Dataset | None) -> dict[Hashable, float]:
    """Return the p-value of each group of a held-out refit, by label."""
    if inference is None:
        return {}
    return dict(zip(labels(inference), inference["p_value"].values.tolist(), strict=True))


def statuses(result: xr.Dataset) -> np.ndarray:
    """Return each group's `Status` as text, with shape (n_groups,)."""
    selected = result["selected"].values
    status = np.full(len(selected), Status.LEFT_OUT.value, dtype=object)
    status[selected] = Status.SELECTED.value
    if is_sharded(result):
        voted = result["voted"].values
        too_few = result["vote_count"].values < result.attrs["votes_needed"]
        status[voted & too_few] = Status.COVERED.value
        status[selected & ~voted] = Status.ADDED.value
        status[voted & ~selected] = Status.DROPPED.value
        status[result["missed"].values] = Status.MISSED.value
    status[selected & (result["group_weight"].values == 0)] = Status.KEPT.value
    return status


def strongest_first(result: xr.Dataset) -> np.ndarray:
    """The positions of the selected groups, by falling norm."""
    selected = np.flatnonzero(result["selected"].values)
    return selected[np.argsort(-result["group_norm"].values[selected], kind="stable")]


def features_of(result: xr.Dataset, group: int) -> np.ndarray:
    """The positions of the features in the group at this position."""
    return result["member_feature"].values[result["member_group"].values == group]


def find_group(result: xr.Dataset, label: Hashable) -> int:
    """The position of the group with this label."""
    known = labels(result)
    label = as_known(label, known)
    if not isinstance(label, Hashable) or label not in known:
        raise InputError(f"The model has no group {label!r}.{_hint(label, known)}")
    return known.index(label)


def _hint(label: object, known: list[Hashable]) -> str:
    alike = [other for other in known if str(other) == str(label)]  # 3 for "3"
    return f" Did you mean {alike[0]!r}?" if alike else suggest(label, known)
