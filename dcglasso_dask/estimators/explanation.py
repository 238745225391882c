"""Each row's linear predictor, term by term."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.library_shims import DASK_FRAME_LOCK
from ..errors import InputError
from ..methods.predict import added_by_column, contributions, largest_columns
from ..parallel.chunks import by_rows, is_lazy, on_same_chunks
from ..tables.frames import is_dask_frame
from ..terms.new_levels import spread_to_spare_levels
from .results import groups_of

if TYPE_CHECKING:
    from .base import Model

BASE = "base"


@dataclass(frozen=True)
class Explained:
    """``values``, of shape (n_rows, n_outputs * (1 + n_terms)), hold each base and its terms."""

    values: Any
    terms: list[Hashable]
    outputs: list[Hashable] | None

    def columns(self, n_reasons: int) -> dict[Any, Any]:
        """The columns by name, which is a pair if there are several outputs."""
        if isinstance(n_reasons, bool) or not isinstance(n_reasons, Integral) or n_reasons < 0:
            raise InputError(f"reasons must be a whole number, 0 or more; got {n_reasons!r}.")
        reasons = [f"reason_{k + 1}" for k in range(min(n_reasons, len(self.terms)))]
        if clashes := {BASE, *reasons} & {*self.terms}:
            raise InputError(
                f"The term {min(clashes)!r} has the name of another column. Rename it."
            )
        columns = {}
        width = 1 + len(self.terms)
        for k, output in enumerate(self.outputs or [None]):
            values = self.values[:, k * width : (k + 1) * width]
            of_output = {name: values[:, j] for j, name in enumerate([BASE, *self.terms])}
            if reasons:
                largest = partial(largest_columns, [*map(str, self.terms)], len(reasons))
                named = by_rows(largest, values[:, 1:], shape=(len(reasons),), dtype=object)
                of_output |= {name: named[:, j] for j, name in enumerate(reasons)}
            columns |= {(output, n) if self.outputs else n: v for n, v in of_output.items()}
        return columns


def explained(parts: Sequence[Model], X: Any) -> Explained:
    """The contributions in a model or a product. A term that two factors share gets their sum."""
    found = [_of_model(part, X) for part in parts]
    if len(found) == 1:
        return found[0]
    terms = list(dict.fromkeys(term for part in found for term in part.terms))
    places = [[0, *(1 + terms.index(term) for term in part.terms)] for part in found]
    values = on_same_chunks([part.values for part in found])
    joined = by_rows(partial(added_by_column, places), *values, shape=(1 + len(terms),))
    return Explained(joined, terms, None)


def _of_model(model: Model, X: Any) -> Explained:
    # An explanation has no offset, so the model must not miss one.
    data = model._read(X, offset=0.0) if model.result_.attrs.get("offset") else model._read(X)
    result, encoding = model._fitted_result(), model.encoding_
    data = replace(data, offset=None, exposure=None, stratum=None, entry=None)
    data, coef, intercept = model._predicting(data)
    groups, selected = groups_of(result), np.flatnonzero(result["selected"].values)
    # A feature of overlapping groups counts for the first that is selected.
    term_of = np.full(groups.n_features, -1)
    for term, group in reversed(list(enumerate(selected.tolist()))):
        term_of[groups[group]] = term
    at_means = np.atleast_2d(result["coef"].values) * result["feature_mean"].values
    means = np.array([at_means[:, term_of == term].sum(axis=1) for term in range(len(selected))])
    means = means.reshape(len(selected), len(at_means)).T
    if encoding is not None and coef.shape[-1] > len(term_of):
        term_of = spread_to_spare_levels(term_of, encoding)
    features = [np.flatnonzero(term_of == term) for term in range(len(selected))]
    values = contributions(
        data, np.atleast_2d(coef), intercept + means.sum(axis=1), features, means
    )
    outputs = result["output"].values.tolist() if "output" in result.dims else None
    return Explained(values, result["group"].values[selected].tolist(), outputs)


def explanation(parts: Sequence[Model], X: Any, n_reasons: int) -> Any:
    """The dataframe that `explain` returns. It has the index of a dataframe X."""
    found = explained(parts, X)
    as_frame = partial(_as_frame, replace(found, values=None), n_reasons)
    if not is_lazy(found.values):
        return as_frame(found.values, X.index if isinstance(X, pd.DataFrame) else None)
    import dask.dataframe as dd

    with DASK_FRAME_LOCK:
        has_index = is_dask_frame(X) and X.npartitions == found.values.numblocks[0]
        numbers = dd.from_dask_array(found.values, index=X.index if has_index else None)
        return numbers.map_partitions(as_frame, meta=as_frame(dd.utils.make_meta(numbers)))


def _as_frame(layout: Explained, n_reasons: int, values: Any, index: Any = None) -> pd.DataFrame:
    index = values.index if isinstance(values, pd.DataFrame) else index
    columns = replace(layout, values=np.asarray(values)).columns(n_reasons)
    series = [pd.Series(column, index, column.dtype) for column in columns.values()]
    names = pd.Index(list(columns), tupleize_cols=layout.outputs is not None)
    return pd.concat(series, axis=1).set_axis(names, axis=1)
