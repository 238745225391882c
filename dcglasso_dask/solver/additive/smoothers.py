"""What every term's prior can do, and the choice of a scale by marginal likelihood.

A term's rows are summed into two arrays with the shape of its table. ``curvature`` is W, the sum of
the rows' curvatures in each cell. ``score`` is b, the sum of their residuals if the term were zero.
The log-likelihood of a table f is then ``(b'f - f'Wf / 2) / dispersion``, up to a constant.

Prior variances are held in units of the dispersion, so that a table does not depend on it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ...core.numba_options import compiled, internal

# A further part of a term must raise the log marginal likelihood by this much. Without that, each
# part would enter by chance in about a third of all fits, and roughen a smooth curve.
COST_OF_A_PART = 1.5
# Scales lie on a grid with this ratio. The likelihood is too flat for a finer one to matter, and
# on a grid the scales come to rest and do not follow rounding errors.
SCALE_RATIO = 2.0
# The grid begins at a variance that shrinks even a cell with all the rows by half.
N_SCALES = 48
# A first search tries every so many scales, as the likelihood may have more than one peak.
SEARCH_STRIDE = 3


class Smoother(ABC):
    """The Gaussian prior of one term and one output. Its constant has no penalty.

    Attributes
    ----------
    gain
        The log marginal likelihood at the last `tune`, over that of a constant.
    df
        The effective degrees of freedom at the last `tune`, without the constant.
    """

    gain = 0.0
    df = 0.0

    def first_gain(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> float:
        """The gain of a term that is not in the model yet, or a quicker estimate of it."""
        self.tune(score, curvature, dispersion)
        return self.gain

    @abstractmethod
    def tune(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        """Choose the prior's scales by their marginal likelihood."""

    @abstractmethod
    def solve(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return the table with the highest posterior density."""


def independent_values(score: np.ndarray, curvature: np.ndarray, variance: float) -> np.ndarray:
    """The best table whose cells are a common constant plus independent values."""
    shrinkage = 1 / (1 + variance * curvature)
    constant = np.vdot(score, shrinkage) / np.vdot(curvature, shrinkage)
    return constant + variance * shrinkage * (score - curvature * constant)


@internal
def _gain(squares: np.ndarray, information: np.ndarray, scale: float) -> float:
    fit, log_determinant, product = 0.0, 0.0, 1.0
    for k in range(len(squares)):
        inflation = 1.0 + scale * information[k]
        fit += squares[k] / inflation
        # Logarithms are slow, so one is taken of many factors.
        product *= inflation
        if product > 1e200:
            log_determinant += math.log(product)
            product = 1.0
    return 0.5 * (scale * fit - log_determinant - math.log(product))


@compiled
def best_scale(
    squares: np.ndarray, information: np.ndarray, least: float, most: float
) -> tuple[float, float]:
    """Choose the scale of the prior of independent directions.

    Direction k has the prior variance ``scale * v_k``. Its score ``z_k``, with the curvature
    ``h_k``, then has the variance ``dispersion * h_k * (1 + scale * v_k * h_k)``.

    Parameters
    ----------
    squares : ndarray of shape (n_directions,)
        ``v_k * z_k**2 / dispersion``.
    information : ndarray of shape (n_directions,)
        ``v_k * h_k``.
    least, most : float
        The ends of the grid of scales.

    Returns
    -------
    scale, gain : float
        The best scale, and by how much it raises the log marginal likelihood. Both may be 0.
    """
    best, best_gain = 0.0, 0.0
    for step in range(0, N_SCALES, SEARCH_STRIDE):
        scale = least * SCALE_RATIO**step
        if scale > most:
            break
        gain = _gain(squares, information, scale)
        if gain > best_gain:
            best, best_gain = scale, gain
        elif gain < 0.5 * best_gain - 10.0:
            break
    centre = best
    for scale in (centre / SCALE_RATIO, centre * SCALE_RATIO):
        gain = _gain(squares, information, min(scale, most))
        if scale <= most and gain > best_gain:
            best, best_gain = scale, gain
    return best, best_gain
