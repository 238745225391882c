"""The priors of factors and of interactions.

A factor has independent values, and so do the cells of an interaction. If a number takes part, the
interaction also has a surface whose covariance is the product of its variables' covariances: a
random walk for a number, and independent values for a factor. Each is centred, so the surface
leaves the main effects to the main effects.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .codes import Variable
from .smoothers import COST_OF_A_PART, Smoother, best_scale, independent_values

# The conjugate gradients of one update end after so many steps, or when the squared gradient has
# fallen to this share. They need not be exact, as each update begins where the last one ended.
_MOST_ITERATIONS = 10
_SETTLED = 1e-2
# The powers to which a random walk's spectrum is raised. 2 is about an integrated random walk.
_SMOOTHNESS = (1, 2)
# An interaction often scales one main effect by the other, so a variable's covariance has this
# much more variance, as a share, in the shape of its main effect (Tukey, 1949).
_LIKE_THE_MAIN_EFFECT = 0.3


class Levels(Smoother):
    """Independent values about a common mean, of a variance of at most ``largest``."""

    def __init__(self, largest: float, is_kept: bool = False) -> None:
        self.largest = largest
        self.is_kept = is_kept
        self.variance = 0.0

    def tune(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        score, curvature = score.ravel(), curvature.ravel()
        total = curvature.sum()
        shrinkage = 1 / (1 + self.variance * curvature)
        centred = score - curvature * (score @ shrinkage / (curvature @ shrinkage))
        self.variance, _ = best_scale(
            centred**2 / dispersion, curvature, 1 / total, self.largest / dispersion
        )
        if self.is_kept and not self.variance:
            self.variance = np.count_nonzero(curvature) / total
        shrinkage = 1 / (1 + self.variance * curvature)
        centred = score - curvature * (score.sum() / total)
        fit = centred @ independent_values(centred, curvature, self.variance) / dispersion
        # The last logarithm is the constant's share in the determinant.
        self.gain = (fit + np.log(shrinkage).sum() - math.log(curvature @ shrinkage / total)) / 2
        self.df = float(np.sum(1 - shrinkage))

    def solve(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return independent_values(score, curvature, self.variance)

    def cell_variances(self, curvature: np.ndarray) -> np.ndarray:
        """Each cell's posterior variance, with the constant and the other terms held fixed."""
        return self.variance / (1 + self.variance * curvature)


@dataclass(frozen=True)
class Axis:
    """A variable's covariance in interactions, by its eigenvectors.

    Attributes
    ----------
    basis, squared : ndarray of shape (n_coarse_codes, n_directions)
        The directions, which are centred and orthonormal over the rows, and their squares.
    spectra : list of ndarray of shape (n_directions,)
        The variance of each direction, for each degree of smoothness. Each adds up to 1.
    """

    basis: np.ndarray
    squared: np.ndarray
    spectra: list[np.ndarray]

    @classmethod
    def of(cls, variable: Variable, weights: np.ndarray, main_effect: np.ndarray) -> Axis:
        """Make a variable's axis from the total weight and the main effect of each coarse code."""
        size, shares = len(weights), weights / weights.sum()
        covariance = np.eye(size)
        if variable.values is not None:
            # A missing value is like the middle one, plus an independent part.
            places = np.linspace(-0.5, 0.5, size - variable.has_missing)
            places = np.append(places, 0.0) if variable.has_missing else places
            covariance = -np.abs(np.subtract.outer(places, places)) / 2
            covariance[-1, -1] += 0.25 if variable.has_missing else 0.0
        centring = np.eye(size) - shares
        covariance = centring @ covariance @ centring.T
        shape = main_effect - shares @ main_effect
        if shares @ shape**2 > 1e-16 * (shares @ main_effect**2):
            added_variance = _LIKE_THE_MAIN_EFFECT * (shares @ covariance.diagonal())
            covariance += np.outer(shape, shape) * (added_variance / (shares @ shape**2))
        rooted = covariance * np.sqrt(shares)
        variances, vectors = np.linalg.eigh(np.sqrt(shares)[:, None] * rooted)
        varies = variances > max(1e-9 * variances[-1], 1e-14)
        variances, basis = variances[varies], rooted @ vectors[:, varies] / variances[varies]
        powers = [1 if variable.values is None else power for power in _SMOOTHNESS]
        spectra = [variances**power / np.sum(variances**power) for power in powers]
        return cls(basis, basis**2, spectra)


def _along_each_axis(table: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Contract each axis of a table with the first axis of its matrix."""
    for matrix in matrices:
        table = table.reshape(len(matrix), -1).T @ matrix
    return table.reshape([matrix.shape[1] for matrix in matrices])


class Surface(Smoother):
    """The smoother of an interaction: a surface over the ``axes``, plus independent cells.

    The table is found by conjugate gradients. The marginal likelihood treats the surface's
    directions as independent, which they are if the variables are. Otherwise it is a lower bound.
    """

    def __init__(self, axes: Sequence[Axis], largest: float) -> None:
        self.largest = largest
        self.bases = [axis.basis for axis in axes]
        self.transposed = [axis.basis.T for axis in axes]
        self.squared = [axis.squared for axis in axes]
        by_smoothness = zip(*(axis.spectra for axis in axes), strict=True)
        self.spectra = [reduce(np.multiply.outer, spectra) for spectra in by_smoothness]
        # The surface's coefficient and prior variance by direction, and its value by cell.
        self.coef = np.zeros(self.spectra[0].shape)
        self.variances = np.zeros_like(self.coef)
        self.surface = np.zeros([len(basis) for basis in self.bases])
        self.cell_variance = 0.0

    def first_gain(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> float:
        """The gain of the better of the two parts alone, which needs no solve."""
        of_surface = self._tune_surface(score, curvature, dispersion)
        return max(of_surface, self._best_cell_variance(score, curvature, dispersion)[1])

    def tune(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        self._tune_surface(score, curvature, dispersion)
        self._solve_surface(score, curvature)
        variance, gain = self._best_cell_variance(score, curvature, dispersion)
        self.cell_variance = variance if gain > COST_OF_A_PART else 0.0
        centred = score - curvature * (score.sum() / curvature.sum())
        fit = np.vdot(centred, self.solve(centred, curvature)) / dispersion
        shrinkage = np.append(*self._shrinkage(curvature))
        self.gain = float(fit + np.log(shrinkage).sum()) / 2
        self.df = min(float(np.sum(1 - shrinkage)), float(np.count_nonzero(curvature)))

    def solve(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        self._solve_surface(score, curvature)
        rest = score - curvature * self.surface
        return self.surface + independent_values(rest, curvature, self.cell_variance)

    def cell_variances(self, curvature: np.ndarray) -> np.ndarray:
        """Roughly each cell's posterior variance, with the other terms held fixed."""
        of_cells, of_directions = self._shrinkage(curvature)
        squared = [matrix.T for matrix in self.squared]
        of_surface = _along_each_axis(self.variances * of_directions, squared)
        return self.cell_variance * of_cells + of_surface * of_cells**2

    def _shrinkage(self, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the prior variance that the rows leave, in each cell and each direction."""
        of_cells = 1 / (1 + self.cell_variance * curvature)
        information = _along_each_axis(curvature * of_cells, self.squared)
        return of_cells, 1 / (1 + self.variances * information)

    def _without_cells(
        self, score: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The surface's residuals and curvatures, with the cells and constant integrated out."""
        shrinkage = 1 / (1 + self.cell_variance * curvature)
        curvature = curvature * shrinkage
        residual = score * shrinkage - curvature * self.surface
        return residual - curvature * (residual.sum() / curvature.sum()), curvature

    def _tune_surface(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> float:
        """Choose the surface's smoothness and scale, and return their gain."""
        least = 1 / curvature.sum()
        residual, curvature = self._without_cells(score, curvature)
        information = _along_each_axis(curvature, self.squared)
        squares = (_along_each_axis(residual, self.bases) + information * self.coef) ** 2
        squares /= dispersion
        found = [
            best_scale((prior * squares).ravel(), (prior * information).ravel(), least, np.inf)
            for prior in self.spectra
        ]
        best = max(range(len(found)), key=lambda k: found[k][1])
        self.variances = found[best][0] * self.spectra[best]
        return found[best][1]

    def _best_cell_variance(
        self, score: np.ndarray, curvature: np.ndarray, dispersion: float
    ) -> tuple[float, float]:
        total = curvature.sum()
        residual = score - curvature * self.surface
        residual -= curvature * (residual.sum() / total)
        squares = residual.ravel() ** 2 / dispersion
        return best_scale(squares, curvature.ravel(), 1 / total, self.largest / dispersion)

    def _solve_surface(self, score: np.ndarray, curvature: np.ndarray) -> None:
        """Improve the surface by conjugate gradients, with the diagonal as the preconditioner."""
        if not self.variances.any():
            self.coef, self.surface = 0 * self.coef, 0 * self.surface
            return
        residual, curvature = self._without_cells(score, curvature)
        shares, precision = curvature / curvature.sum(), 1 / self.variances
        preconditioner = 1 / (_along_each_axis(curvature, self.squared) + precision)
        gradient = _along_each_axis(residual, self.bases) - precision * self.coef
        direction = preconditioner * gradient
        size = first_size = np.vdot(gradient, direction)
        for _ in range(_MOST_ITERATIONS):
            if size <= _SETTLED * first_size:
                break
            change = _along_each_axis(direction, self.transposed)
            weighted = curvature * (change - np.vdot(shares, change))
            product = _along_each_axis(weighted, self.bases) + precision * direction
            length = size / np.vdot(direction, product)
            self.coef += length * direction
            self.surface += length * change
            gradient -= length * product
            scaled = preconditioner * gradient
            previous_size, size = size, np.vdot(gradient, scaled)
            direction = scaled + size / previous_size * direction
