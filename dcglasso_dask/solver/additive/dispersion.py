"""How noisy the rows are: their residuals, the dispersion, and the effect of units on it."""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from ...core.numba_options import compiled
from ...families.base import Family
from .codes import Codes

# Where classes are separated the curvature vanishes, but a cell must keep some.
_LEAST_CURVATURE = 1e-100
# The unevenness of the noise is measured on about this many rows.
_UNEVENNESS_ROWS = 50_000


@dataclass(frozen=True)
class LossSums:
    """Weighted sums over rows and outputs.

    Attributes
    ----------
    n
        The number of observations: the rows, or their weight if weights are repeats.
    squares, expected_squares
        The squared residuals of the observations, and their expectation at a dispersion of 1.
    """

    loss: float = 0.0
    n: float = 0.0
    curvature: float = 0.0
    squares: float = 0.0
    expected_squares: float = 0.0

    def __add__(self, other: LossSums) -> LossSums:
        return LossSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def dispersion(self, family: Family, df: float, as_repeats: bool, null_loss: float) -> float:
        """Estimate the variance of a cell's residual over its curvature, after a fit of ``df``.

        It is estimated for every family, so that counts which vary more than Poisson's do not
        pass for detail.
        """
        estimate = self.squares / self.curvature * self.n / max(self.n - df, 0.1 * self.n)
        # With a log link, fractional weights may be exposures, and then y is no count.
        if family.known_dispersion and (as_repeats or not family.takes_exposure):
            return max(estimate, self.expected_squares / self.curvature)
        # The floor stands for rounding error, where the fit is perfect.
        return max(estimate, 1e-14 * null_loss / self.n, 1e-200)


def linearised(
    family: Family, y: np.ndarray, weight: np.ndarray | None, eta: np.ndarray, as_repeats: bool
) -> tuple[LossSums, np.ndarray, np.ndarray]:
    """Return the sums, the weighted residuals and the weighted curvatures of some rows.

    The last two have the shape of ``eta``, which is (n_outputs, n_rows).
    """
    points = eta.T[:, None] if family.shape else eta.T
    loss, residual, curvature = family.terms(y[:, None], points)
    if family.separable and not family.canonical:
        # The observed curvature is correlated with the residual, which would pass for evidence.
        curvature = family.expected_curvature(points)
    loss, residual, curvature = (
        np.ascontiguousarray(array.reshape(len(y), -1).T) for array in (loss, residual, curvature)
    )
    np.maximum(curvature, _LEAST_CURVATURE, out=curvature)
    if weight is None:
        total = curvature.sum()
        sums = LossSums(loss.sum(), eta.size, total, float(np.vdot(residual, residual)), total)
        return sums, residual, curvature
    counted = weight if as_repeats else weight**2
    sums = LossSums(
        (loss @ weight).sum(),
        len(eta) * (weight.sum() if as_repeats else len(weight)),
        (curvature @ weight).sum(),
        (residual**2 @ counted).sum(),
        (curvature @ counted).sum(),
    )
    return sums, residual * weight, curvature * weight


def unevenness(
    codes: Codes, residual: np.ndarray, curvature: np.ndarray, repeats: np.ndarray | None
) -> np.ndarray:
    """For each variable, the mean squared dispersion over its coarse codes, over the squared mean.

    That is 1 if the noise is even along the variable. Otherwise a term of that variable with no
    effect gains so many times as much by chance. ``repeats`` are the weights, if they count rows.
    """
    rows = slice(None, None, -(-residual.shape[1] // _UNEVENNESS_ROWS))
    counts = 1.0 if repeats is None else repeats[rows]
    squares = (residual[:, rows] ** 2).sum(axis=0) / counts
    found = np.ones(len(codes.layout.sizes))
    if not squares.any():
        return found
    shares = [values / values.sum() for values in (squares, curvature[:, rows].sum(axis=0))]
    # An observation's product with itself would tell of its own tail, and not of its fellows.
    with_itself = [np.sum(share**2 / counts) for share in shares]
    for variable in range(len(found)):
        cells = codes.coarse(variable, 3)[rows]
        observed, expected = (
            np.sum(np.bincount(cells, share) ** 2) - self_products
            for share, self_products in zip(shares, with_itself, strict=True)
        )
        if observed > expected > 1e-9:
            found[variable] = observed / expected
    return found


def design_effects(
    codes: Codes, unit: np.ndarray, residual: np.ndarray, share_of_rows: float
) -> np.ndarray:
    """For each variable, the factor by which alike rows of a unit inflate its scores' variance.

    That is the clustered sandwich variance over the plain one, averaged over the contrasts between
    the variable's coarse codes, and at least 1 (Kish, 1965).

    Parameters
    ----------
    unit : ndarray of shape (n_rows,)
        Sorted.
    residual : ndarray of shape (n_outputs, n_rows)
    share_of_rows : float
        The share of all rows that these are a random sample of. A sample holds only that share of
        a row's fellows.
    """
    effects = np.ones(len(codes.layout.sizes))
    for variable, sizes in enumerate(codes.layout.coarse_sizes):
        cells, size = codes.coarse(variable, 3), sizes[3]
        inverse_shares = len(cells) / np.maximum(np.bincount(cells, minlength=size), 1)
        scratch = np.zeros(size)
        by_unit, by_row = np.sum(
            [_squares(cells, unit, values, inverse_shares, scratch) for values in residual], axis=0
        )
        if by_unit > by_row > 0:
            effects[variable] += (by_unit / by_row - 1) / share_of_rows
    return effects


@compiled
def _squares(
    cells: np.ndarray,
    unit: np.ndarray,
    residual: np.ndarray,
    inverse_shares: np.ndarray,
    by_cell: np.ndarray,
) -> tuple[float, float]:
    """The squared scores of the contrasts, summed over units and summed over rows."""
    by_unit, by_row, first = 0.0, 0.0, 0
    for row in range(len(cells)):
        by_cell[cells[row]] += residual[row]
        by_row += residual[row] ** 2 * (inverse_shares[cells[row]] - 1.0)
        if row + 1 == len(cells) or unit[row + 1] != unit[row]:
            total = 0.0
            for member in range(first, row + 1):
                cell = cells[member]
                total += by_cell[cell]
                by_unit += by_cell[cell] ** 2 * inverse_shares[cell]
                by_cell[cell] = 0.0
            by_unit -= total**2
            first = row + 1
    return by_unit, by_row
