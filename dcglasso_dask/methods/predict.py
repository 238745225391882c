"""The linear predictor, chunk by chunk, and the figures that judge it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..families.base import Family
from ..matrices.block import Block
from ..matrices.dense import Dense
from ..parallel.chunks import whole_rows
from ..parallel.graphs import Call
from ..parallel.rows import Rows, bad_values
from ..solver.coordinates import NonFiniteError
from ..solver.moments import Moments, block_moments


def predict_linear(data: Rows, coef: np.ndarray, intercept: float, allow_nan: bool) -> Any:
    """NaN for a row of weight 0. Lazy rows are not computed, even to count them."""
    call = Call(_predict, coef, intercept, allow_nan, data.feature_names)
    if data.in_memory:
        return call.function(data.block, 0, *call.args)
    data = replace(data, X=whole_rows(data.X))
    chunks = {"i": data.X.chunks[0]}
    return data.on_chunks("predict", call, "i", adjust_chunks=chunks, meta=np.empty(0))


def _predict(
    block: Block, start: float, coef: np.ndarray, intercept: float, allow_nan: bool, names: Any
) -> np.ndarray:
    eta = block.predictor(coef, intercept)
    if not allow_nan and not np.isfinite(eta).all() and (found := bad_values(block, start, names)):
        raise InputError(found[0])
    return eta if block.weight is None else np.where(block.weight > 0, eta, np.nan)


def metrics(data: Rows, family: Family, coef: np.ndarray, intercept: float) -> dict[str, float]:
    """The family's metrics, weighted as a fit is, from one pass."""
    with data.naming_bad_values():
        moments = data.sum(_score, family, coef, intercept)
    if not moments.weight:
        raise InputError("All sample weights are zero.")
    found = family.metrics(moments.mean[:-1], moments.spread[:-1] ** 2)
    return {name: float(value) for name, value in found.items()}


def _score(block: Block, family: Family, coef: np.ndarray, intercept: float) -> Moments:
    eta = block.predictor(coef, intercept)
    if not all(np.isfinite(own).all() for own in (eta, *block.vectors.values())):
        raise NonFiniteError("The data holds NaN or infinity.")
    offset = np.zeros(len(block)) if block.offset is None else block.offset
    terms = np.column_stack(family.metric_terms(block.y, eta, offset))
    return block_moments(Block(Dense(terms), block.y, block.weight), False)
