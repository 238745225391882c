"""The linear predictor, chunk by chunk, and the metrics of a model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..families.base import CoupledFamily, Family, share_explained
from ..matrices.block import Block, concatenate
from ..matrices.dense import Dense
from ..parallel.chunks import by_rows, whole_rows
from ..parallel.cluster import resources
from ..parallel.graphs import Call
from ..parallel.rows import Rows, bad_values
from ..solver.losses import NO_COLUMNS, RowLoss
from ..solver.moments import Moments, NonFiniteError, block_moments
from ..solver.refit import refit
from ..solver.settings import SolverSettings
from .responses import require_log_link


def predict_linear(data: Rows, coef: np.ndarray, intercept: Any, allow_nan: bool) -> Any:
    """The linear predictor of each row, or NaN for a row of weight 0.

    Parameters
    ----------
    data : Rows
        Lazy rows are not computed, even to count them.
    coef : ndarray of shape (n_features,) or (n_outputs, n_features)
        The coefficients on the user's scale.
    intercept : float or ndarray of shape (n_outputs,)
        The intercept on the user's scale.
    allow_nan : bool
        Whether NaN or infinity in a row is let through, instead of raising an error.

    Returns
    -------
    ndarray or dask array of shape (n_rows,) or (n_rows, n_outputs)
    """
    call = Call(_predict, coef, intercept, allow_nan, data.feature_names)
    if data.in_memory:
        return call.function(data.block, 0, *call.args)
    data = replace(data, X=whole_rows(data.X))
    return data.on_chunks(
        "predict", call, "ik"[: coef.ndim], adjust_chunks={"i": data.X.chunks[0]},
        new_axes=dict(zip("k", coef.shape[:-1], strict=False)), meta=np.empty((0,) * coef.ndim),
    )  # fmt: skip


def _predict(
    block: Block, start: float, coef: np.ndarray, intercept: Any, allow_nan: bool, names: Any
) -> np.ndarray:
    eta = block.predictor(coef, intercept)
    if not allow_nan and not np.isfinite(eta).all() and (found := bad_values(block, start, names)):
        raise InputError(found[0])
    if block.weight is not None:
        eta[~(block.weight > 0)] = np.nan
    return eta


def with_offsets_added(eta: Any, data: Rows, family: Family) -> Any:
    """Add the offset and the log of the exposure to the linear predictor ``eta``.

    A missing offset or exposure makes only its row's prediction NaN. An exposure of 0 predicts 0.
    """
    if data.offset is not None:
        eta = by_rows(_plus_offset, eta, data.offset, shape=eta.shape[1:])
    if data.exposure is not None:
        require_log_link(family)
        eta = by_rows(_plus_log_exposure, eta, data.exposure)
    return eta


def _plus_offset(eta: np.ndarray, offset: np.ndarray) -> np.ndarray:
    if np.isinf(offset).any():
        raise InputError("offset contains infinity. Remove or replace such values.")
    return (eta.T + offset).T


def _plus_log_exposure(eta: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    if (wrong := (exposure < 0) | np.isinf(exposure)).any():
        raise InputError(f"An exposure must be above 0 and finite; found {exposure[wrong][0]:g}.")
    with np.errstate(divide="ignore"):
        return eta + np.log(exposure, dtype=np.float64)


def metrics(data: Rows, family: Family, coef: np.ndarray, intercept: Any) -> dict[str, float]:
    """The family's metrics, weighted as a fit is, from one pass over X."""
    with data.naming_bad_values():
        if isinstance(family, CoupledFamily):
            found = data.add_up("score", Call(_fitted, coef, intercept), Call(_jointly, family))
        else:
            moments = data.sum(_score, family, coef, intercept)
            _require_weight(moments.weight)
            found = family.metrics(moments.mean[:-1], moments.spread[:-1] ** 2)
    return {name: float(value) for name, value in found.items()}


def metrics_with_score(
    data: Rows, family: Family, coef: np.ndarray, intercept: Any
) -> dict[str, float]:
    """The `metrics`, always with a "score".

    If the family defines no score, it is the share of the deviance explained, which takes a fit of
    the intercept alone.
    """
    found = metrics(data, family, coef, intercept)
    if "score" not in found:
        found["score"] = float(share_explained(found["deviance"], null_fit(data, family)[1]))
    return found


def _require_weight(total: float) -> None:
    if not total:
        raise InputError("All sample weights are zero.")


def _finite_predictor(block: Block, coef: np.ndarray, intercept: Any) -> np.ndarray:
    eta = block.predictor(coef, intercept)
    if not all(np.isfinite(array).all() for array in (eta, *block.vectors.values())):
        raise NonFiniteError("The data holds NaN or infinity.")
    return eta


def _score(block: Block, family: Family, coef: np.ndarray, intercept: Any) -> Moments:
    """The weighted moments of the family's metric terms, on one chunk."""
    eta = _finite_predictor(block, coef, intercept)
    offset = np.zeros(len(block)) if block.offset is None else block.offset
    terms = np.column_stack(family.metric_terms(block.y, eta, offset))
    return block_moments(Block(Dense(terms), offset, block.weight), False)


def _fitted(block: Block, start: int, coef: np.ndarray, intercept: Any) -> list[Block]:
    """A chunk's linear predictor, y and weights, in a list so that a pass collects the chunks."""
    eta = _finite_predictor(block, coef, intercept)
    return [Block(Dense(eta[:, None]), block.y, block.weight)]


def _jointly(blocks: list[Block], family: CoupledFamily) -> dict[str, float]:
    """The metrics of a coupled family. One worker gets a few numbers for every row."""
    block = concatenate(blocks)
    _require_weight(block.weights.sum())
    return family.joint_metrics(block, block.X.toarray()[:, 0])


def null_fit(data: Rows, family: Family) -> tuple[Any, float]:
    """Fit the intercept alone, beside any offset. Return it and its mean deviance."""
    rows = data.only_vectors()
    rows = rows if rows.in_memory else rows.kept_if_small(resources())
    loss = RowLoss(rows.summable(), SolverSettings(family))
    if loss.constant_response:
        return loss.first_intercept, 0.0
    fit = refit(loss, NO_COLUMNS)
    return fit.intercept, 2 * fit.loss


def with_predictor_as_X(data: Rows, coef: np.ndarray, intercept: Any) -> Rows:
    """The rows with ``X b + b0`` in the place of X, which makes further passes cheap."""
    bare = Rows(data.X, feature_names=data.feature_names, like=data.like)
    eta = predict_linear(bare, np.atleast_2d(coef), intercept, allow_nan=False)
    rows = Rows(Dense(eta) if data.in_memory else eta, **data.vectors)
    return rows if data.in_memory else rows.kept_if_small(resources())


def contributions(
    data: Rows, coef: np.ndarray, base: np.ndarray, features: list[np.ndarray], means: np.ndarray
) -> Any:
    """For each output in turn, the ``base`` and what each set of ``features`` adds beyond its mean.

    ``coef`` has the shape (n_outputs, n_features), ``base`` (n_outputs,) and ``means`` (n_outputs,
    n_sets). The result has a row for each row, which is NaN if that has the weight 0.
    """
    call = Call(_contributions, coef, base, features, means, data.feature_names)
    if data.in_memory:
        return call.function(data.block, 0, *call.args)
    data = replace(data, X=whole_rows(data.X))
    return data.on_chunks(
        "explain", call, "ik", adjust_chunks={"i": data.X.chunks[0]},
        new_axes={"k": base.size + means.size}, meta=np.empty((0, 0)),
    )  # fmt: skip


def _contributions(
    block: Block,
    start: float,
    coef: np.ndarray,
    base: np.ndarray,
    features: list[np.ndarray],
    means: np.ndarray,
    names: Any,
) -> np.ndarray:
    added = np.empty((len(block), len(coef), 1 + len(features)))
    added[:, :, 0] = base
    for term, columns in enumerate(features):
        of_term = block.X.select(columns) @ coef[:, columns].T if len(columns) else 0.0
        added[:, :, 1 + term] = of_term - means[:, term]
    if not np.isfinite(added).all() and (found := bad_values(block, start, names)):
        raise InputError(found[0])
    if block.weight is not None:
        added[~(block.weight > 0)] = np.nan
    return added.reshape(len(block), base.size + means.size)


def largest_columns(names: list[str], count: int, values: np.ndarray) -> np.ndarray:
    """Name each row's ``count`` columns of the largest size. A row of NaN gets None."""
    largest = np.array(names, object)[np.argsort(-np.abs(values), axis=1, kind="stable")[:, :count]]
    largest[np.isnan(values).any(axis=1)] = None
    return largest


def added_by_column(places: list[list[int]], *tables: np.ndarray) -> np.ndarray:
    """Add up tables of the same rows, each of which has the columns at its ``places``."""
    total = np.zeros((len(tables[0]), max(map(max, places)) + 1))
    for columns, table in zip(places, tables, strict=True):
        total[:, columns] += table
    total[np.isnan(total).any(axis=1)] = np.nan
    return total


def weights_by_feature(
    block: Block, family: Family, coef: np.ndarray, intercept: Any, n_features: int
) -> np.ndarray:
    """For each of the first dummies, its rows' weight times their exposure, and their curvature."""
    exposure = np.ones(len(block)) if block.exposure is None else block.exposure
    eta = (block.predictor(coef, intercept).T + np.log(exposure)).T
    if family.counts_events:
        curvature = block.y[:, 1]
    else:
        curvature = family.expected_curvature(eta[:, None]).reshape(len(block), -1).mean(axis=1)
    by_row = np.array([exposure, curvature * exposure**family.exposure_weight_power])
    return block.X.select(np.arange(n_features)).transposed_times((by_row * block.weights).T)
