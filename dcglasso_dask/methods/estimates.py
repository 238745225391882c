"""Estimates with their covariance: contrasts and Wald tests, where the rows determine them."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.special import fdtrc, stdtrit

if TYPE_CHECKING:
    import xarray as xr

ALIASED, UNBOUNDED, NO_RESIDUAL = range(3)
# For each kind of undetermined direction: why a contrast with a component along it is NaN, and how
# large a component is tolerated. Only the first kind of direction is known to full precision.
REASONS = (
    "these rows lack it, or cannot tell it from other selected columns",
    "some rows' outcomes are all at one extreme, so its estimate has no bound",
    "it rests on a row or unit that the refit matches exactly, so its error is unknown",
)
_TOLERANCES = (1e-6, 3e-3, 3e-3)
# Two equal units give an error one degree of freedom. With clearly less, it rests on one of them.
_LEAST_DF = 0.8
_ONE_UNIT = "it rests almost wholly on one row or unit, so its error is unknown"
# Below this, a pivot of the estimates' correlations is zero but for rounding.
_SINGULAR = 1e-12
# The name and dimensions of each field of `Estimates` in an xarray dataset, in the fields' order.
_LABELS = {
    "parameters": ("parameter",),
    "parameter_covariance": ("parameter", "other_parameter"),
    "unknown": ("direction", "parameter"),
    "unknown_kind": ("direction",),
    "parameter_scale": ("column",),
    "parameter_outputs": ("mixed_output", "free_output"),
    "parameter_df": ("parameter",),
}


class Contrasts(NamedTuple):
    """Linear combinations of the estimates, with standard errors and degrees of freedom.

    Each array has the shape (n_outputs, n_contrasts). ``reasons`` says why a value is NaN.
    """

    values: np.ndarray
    errors: np.ndarray
    df: np.ndarray
    reasons: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of Student's t intervals with the coverage ``level``."""
        margin = stdtrit(self.df, (1 + level) / 2) * self.errors
        return self.values - margin, self.values + margin


class GroupTest(NamedTuple):
    """The test that a group has no effect. ``reason`` says why all or part was not tested."""

    p_value: float
    df: int
    reason: str = ""
    method: str = "wald"


def checksum(coef: np.ndarray) -> int:
    """A checksum of the coefficients, which tells which model an inference was made for."""
    return zlib.crc32((coef + 0.0).astype("<f8").tobytes())  # The sum makes -0 into 0.


@dataclass(frozen=True)
class Estimates:
    """The parameters of an unpenalised refit, with their covariance.

    There is a parameter for each standardised column and then the intercept, times each free
    output. ``values`` and ``df`` have the shape (n_parameters,), and ``covariance`` is square.
    """

    values: np.ndarray
    covariance: np.ndarray
    # Directions that the rows do not determine, as rows that are orthonormal within each kind.
    unknown: np.ndarray
    kinds: np.ndarray
    # A column's coefficient is its parameter times this.
    scale: np.ndarray
    # Each output as a mixture of the free ones.
    outputs: np.ndarray
    # The degrees of freedom of each parameter's variance.
    df: np.ndarray

    def as_variables(self) -> dict[str, tuple]:
        """The fields as the variables of an xarray dataset."""
        return {
            name: (dims, array)
            for (name, dims), array in zip(_LABELS.items(), vars(self).values(), strict=True)
        }

    @classmethod
    def of(cls, inference: xr.Dataset) -> Estimates:
        """Read the estimates from a dataset that holds `as_variables`."""
        if "parameter_df" not in inference:  # Format 2 has normal intervals.
            infinite = np.full(inference.sizes["parameter"], np.inf)
            inference = inference.assign(parameter_df=("parameter", infinite))
        return cls(*(inference[name].values for name in _LABELS))

    def contrasts(self, weights: np.ndarray) -> Contrasts:
        """A contrast for each output and each row of ``weights``.

        ``weights`` has the shape (n_contrasts, n_columns + 1). It applies to the columns'
        coefficients, and last to the fit at the columns' means.
        """
        rows = np.vstack([np.kron(weights * self.scale, mixture) for mixture in self.outputs])
        values = rows @ self.values
        errors = np.sqrt(np.einsum("ij,ij->i", rows @ self.covariance, rows).clip(0))
        # The harmonic mean of the parameters' degrees of freedom, by their parts in the variance.
        parts = rows**2 * self.covariance.diagonal()
        inverse_df = parts @ (1 / self.df)
        infinite = np.full(len(rows), np.inf)
        df = np.divide(parts.sum(axis=1), inverse_df, infinite, where=inverse_df > 0)
        reasons = np.full(len(rows), "", dtype=object)
        reasons[df < _LEAST_DF] = _ONE_UNIT
        for kind in reversed(range(len(REASONS))):
            leaning = np.linalg.norm(rows @ self.unknown[self.kinds == kind].T, axis=1)
            reasons[leaning > _TOLERANCES[kind] * np.linalg.norm(rows, axis=1)] = REASONS[kind]
        values[reasons != ""] = errors[reasons != ""] = np.nan
        shape = len(self.outputs), len(weights)
        return Contrasts(*(array.reshape(shape) for array in (values, errors, df, reasons)))

    def parameters_of(self, columns: np.ndarray) -> np.ndarray:
        """The indices of the parameters of ``columns``, for all free outputs."""
        n_free = self.outputs.shape[1]
        return (columns[:, None] * n_free + np.arange(n_free)).ravel()

    def test(self, columns: np.ndarray) -> GroupTest:
        """Wald's test that the columns add nothing, as far as the rows determine them."""
        tested = self.parameters_of(columns)
        basis, reason = np.eye(len(tested)), ""
        for kind, tolerance in enumerate(_TOLERANCES):
            if (leaning := self.unknown[self.kinds == kind][:, tested] @ basis).size:
                _, sizes, directions = np.linalg.svd(leaning)
                if lost := np.count_nonzero(sizes > tolerance):
                    basis, reason = basis @ directions[lost:].T, reason or REASONS[kind]
        if not (df := basis.shape[1]):
            return GroupTest(np.nan, 0, reason or "it has only a reference level")
        if (self.df[tested] < _LEAST_DF).all():
            return GroupTest(np.nan, 0, _ONE_UNIT)
        covariance = self.covariance[np.ix_(tested, tested)]
        covariance = basis.T @ covariance @ basis if df < len(tested) else covariance
        errors = np.sqrt(covariance.diagonal().clip(np.finfo(float).tiny))
        upper, order, rank, _ = dpstrf(covariance / errors / errors[:, None], tol=_SINGULAR)
        if rank < df:
            return GroupTest(np.nan, df, "there are too few units for so many columns")
        ratios = (self.values[tested] @ basis / errors)[order - 1]
        statistic = np.sum(solve_triangular(upper, ratios, trans="T") ** 2)
        # For one column this agrees with the interval. Infinite ones are of aliased columns.
        residual_df = self.df[tested][np.isfinite(self.df[tested])].sum()
        p_value = float(fdtrc(df, residual_df, statistic / df))
        return GroupTest(p_value, df, reason and f"a part is not tested: {reason}")
