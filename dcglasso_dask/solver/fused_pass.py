"""One compiled loop for the loss and gradient of independent rows, at many points.

It takes a few rows at a time. For those it gathers the linear predictors from the sparse columns,
takes the family's terms, adds them up, and scatters the residuals into the gradient. So no array of
rows by points leaves the processor's first cache. Dense columns are left to BLAS, before and after.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.numba_options import compiled, inlined, internal
from ..families.formulas import Formula, write_terms
from ..matrices.sparse import Sparse
from .hessians import LEAST_VARIANCE

# The loop works on about this many linear predictors at a time.
_VALUES_AT_ONCE = 256
N_SCALARS = 5
# The rows of the loop's work space. The running sums follow them.
_Y, _WEIGHT, _CONSTANT, _ETA, _LOSS, _RESIDUAL, _CURVATURE, _SUMS = range(8)


class RowValues(NamedTuple):
    """Contiguous vectors of some rows. ``y`` and ``constant`` are from `Family.for_formula`."""

    y: np.ndarray  # (rows, outputs)
    constant: np.ndarray
    weight: np.ndarray
    offset: np.ndarray


def fused_sums(
    formula: Formula,
    rows: RowValues,
    X: Sparse,
    of_dense: np.ndarray,
    intercept: np.ndarray,
    coef: np.ndarray,
    neg_grad: np.ndarray,
    hessian_points: np.ndarray,
    kept: np.ndarray,
    first_kept: int,
) -> np.ndarray:
    """Return the `Sums.scalars` of some rows, in the shape (N_SCALARS, outputs, points).

    Parameters
    ----------
    X
        The sparse columns.
    of_dense : ndarray of shape (rows, outputs, points)
        What the dense columns add to the linear predictors. The weighted residuals replace that.
        It has no rows if there are no such columns.
    intercept, coef : ndarrays of shapes (outputs, points) and (columns, outputs, points)
    neg_grad : ndarray like ``coef``
        The sparse columns' part of the negative gradient is added to it, unless it has no rows.
    kept : ndarray of shape (2, len(hessian_points), outputs, all rows)
        From ``first_kept`` on, it gets the linear predictor and curvature at the Hessian points.
    """
    n_outputs, n_points = intercept.shape
    step = max(_VALUES_AT_ONCE // intercept.size, 1)
    work = np.zeros((_SUMS + N_SCALARS, n_outputs * step * n_points))
    sparse = X.indptr, X.indices, X.values
    keeping = hessian_points, kept, first_kept
    _loop(formula, *rows, *sparse, of_dense, intercept, coef, neg_grad, *keeping, work)
    return work[_SUMS:].reshape(N_SCALARS, n_outputs, step, n_points).sum(axis=2)


@compiled
def _loop(
    formula: Formula,
    y: np.ndarray,
    constant: np.ndarray,
    weight: np.ndarray,
    offset: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    of_dense: np.ndarray,
    intercept: np.ndarray,
    coef: np.ndarray,
    neg_grad: np.ndarray,
    hessian_points: np.ndarray,
    kept: np.ndarray,
    first_kept: int,
    work: np.ndarray,
) -> None:
    step, n_points = work.shape[1] // intercept.size, intercept.shape[1]
    for first in range(0, len(y), step):
        _spread(first, step, n_points, y, constant, weight, work)
        _gather(first, step, offset, indptr, indices, values, of_dense, intercept, coef, work[_ETA])
        write_terms(formula, work[_Y], work[_ETA], work[_LOSS], work[_RESIDUAL], work[_CURVATURE])
        _keep(
            first_kept + first,
            min(step, len(y) - first),
            step,
            n_points,
            hessian_points,
            work,
            kept,
        )
        _add_up(work)
        _scatter(first, step, indptr, indices, values, work[_RESIDUAL], of_dense, neg_grad)


@internal
def _spread(
    first: int,
    step: int,
    n_points: int,
    y: np.ndarray,
    constant: np.ndarray,
    weight: np.ndarray,
    work: np.ndarray,
) -> None:
    """Repeat each row's values for every point. Past the end, the last row has a weight of 0."""
    for output in range(y.shape[1]):
        for k in range(step):
            row, at = min(first + k, len(y) - 1), max((output * step + k) * n_points, 0)
            response, row_weight = y[row, output], weight[row] if row == first + k else 0.0
            row_constant = constant[row]
            for point in range(n_points):
                work[_Y, at + point] = response
                work[_WEIGHT, at + point] = row_weight
                work[_CONSTANT, at + point] = row_constant


@internal
def _gather(
    first: int,
    step: int,
    offset: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    of_dense: np.ndarray,
    intercept: np.ndarray,
    coef: np.ndarray,
    eta: np.ndarray,
) -> None:
    n_outputs, n_points = intercept.shape
    for output in range(n_outputs):
        for k in range(step):
            row = max(min(first + k, len(offset) - 1), 0)
            at, row_offset = max((output * step + k) * n_points, 0), offset[row]
            for point in range(n_points):
                eta[at + point] = intercept[output, point] + row_offset
            for point in range(n_points if len(of_dense) else 0):
                eta[at + point] += of_dense[row, output, point]
            # Four columns at a time, as loads and stores of eta are the limit. Spare ones add zero.
            last = indptr[row + 1] - 1
            for i in range(max(indptr[row], 0), last + 1, 4):
                a, va = _entry(indices, values, i, last)
                b, vb = _entry(indices, values, i + 1, last)
                c, vc = _entry(indices, values, i + 2, last)
                d, vd = _entry(indices, values, i + 3, last)
                for point in range(n_points):
                    eta[at + point] += (
                        va * coef[a, output, point] + vb * coef[b, output, point]
                    ) + (vc * coef[c, output, point] + vd * coef[d, output, point])


@inlined
def _entry(indices: np.ndarray, values: np.ndarray, i: int, last: int) -> tuple[int, float]:
    at = max(min(i, last), 0)
    return max(indices[at], 0), values[at] if i <= last else 0.0


@internal
def _keep(
    first: int,
    n_rows: int,
    step: int,
    n_points: int,
    points: np.ndarray,
    work: np.ndarray,
    kept: np.ndarray,
) -> None:
    for number in range(len(points)):
        for output in range(kept.shape[2]):
            for k in range(n_rows):
                at = max((output * step + k) * n_points + points[number], 0)
                kept[0, number, output, max(first + k, 0)] = work[_ETA, at]
                kept[1, number, output, max(first + k, 0)] = work[_CURVATURE, at]


@internal
def _add_up(work: np.ndarray) -> None:
    """Add to the running sums, and weigh the residuals. Short loops are the ones that vectorise."""
    weight, residual, curvature = work[_WEIGHT], work[_RESIDUAL], work[_CURVATURE]
    for i in range(len(weight)):
        work[_SUMS, i] += weight[i] * (work[_LOSS, i] + work[_CONSTANT, i])
    for i in range(len(weight)):
        square = weight[i] * residual[i] * residual[i]
        work[_SUMS + 1, i] += 0.5 * square / (curvature[i] + LEAST_VARIANCE)
        work[_SUMS + 4, i] += square
    for i in range(len(weight)):
        work[_SUMS + 2, i] += weight[i] * curvature[i]
    for i in range(len(weight)):
        residual[i] *= weight[i]
    for i in range(len(weight)):
        work[_SUMS + 3, i] += residual[i]


@internal
def _scatter(
    first: int,
    step: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    residual: np.ndarray,
    of_dense: np.ndarray,
    neg_grad: np.ndarray,
) -> None:
    _, n_outputs, n_points = neg_grad.shape
    for output in range(n_outputs if len(neg_grad) else 0):
        for k in range(min(step, len(indptr) - 1 - first)):
            row, at = max(first + k, 0), max((output * step + k) * n_points, 0)
            for point in range(n_points if len(of_dense) else 0):
                of_dense[row, output, point] = residual[at + point]
            for i in range(max(indptr[row], 0), indptr[row + 1]):
                column, value = max(indices[i], 0), values[i]
                for point in range(n_points):
                    neg_grad[column, output, point] += value * residual[at + point]
