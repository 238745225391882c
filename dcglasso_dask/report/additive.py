"""The effects of an additive model, whose terms are pure tables with posterior errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from ..methods.estimates import Estimates
from ..terms import Encoding
from ..terms.bases import Basis
from ..terms.grids import Grid
from ..terms.lookups import Quantised, codes_in
from .effects import Effect, Effects, check_inference

BAND_LEVEL = 0.95


class AdditiveEffects(Effects):
    """An interaction averages zero over each variable, so it counts only if all are shown."""

    most_variables = 3

    def _related(self, variables: Sequence[str]) -> list[tuple[list[Basis], slice]]:
        return [
            (bases, at)
            for bases, at in super()._related(variables)
            if all(basis.variable in variables for basis in bases)
        ]

    def can_show(self, variables: Sequence[str]) -> bool:
        return True

    def average(self, variables: Sequence[str], coef: np.ndarray) -> np.ndarray:
        by_term = (coef[:, at] @ self.means[at] for _, at in self._related(variables))
        return sum(by_term, np.zeros(len(coef)))

    def _interaction(self, variables: Sequence[str]) -> tuple[list[Basis], slice] | None:
        """The bases and features of the interaction of just these variables, if there is one."""
        return next(
            (term for term in self._related(variables) if len(term[0]) == len(variables)), None
        )

    def _grids(self, variables: Sequence[str]) -> list[Grid]:
        """A variable alone has every bin, and in an interaction the bins that it has there."""
        grids = {name: self.grid(name) for name in variables}
        if len(variables) == 1:
            return list(grids.values())
        interaction = self._interaction(variables)
        for basis in interaction[0] if interaction else ():
            grid = grids[basis.variable]
            main = self._mains[basis.variable][0]
            codes = codes_in(basis, main)
            if isinstance(basis, Quantised) and isinstance(main, Quantised):
                places = main.codes_at(basis.points)
            else:  # The pooled levels have no one main effect.
                places = np.flatnonzero(np.bincount(codes)[codes] == 1)
            rows = np.bincount(codes, grid.rows)[codes[places]]
            grids[basis.variable] = replace(grid.take(places), rows=rows)
        return [grid if interaction else _thinned(grid) for grid in grids.values()]

    def _needs_fullest_cell(self, grids: list[Grid], rows: np.ndarray) -> bool:
        """A number's cells are narrow, and its neighbours tell of one that is empty."""
        return all(grid.levels for grid in grids)

    def _rows(self, grids: list[Grid]) -> np.ndarray:
        if len(grids) == 1:
            return grids[0].rows
        names = [grid.variable for grid in grids]
        if not (interaction := self._interaction(names)):
            return np.full([len(grid.values) for grid in grids], np.nan)
        bases, at = interaction
        counts = self.result["feature_rows"].values[at].reshape([len(b.names) for b in bases])
        order = [[basis.variable for basis in bases].index(name) for name in names]
        codes = (bases[k].features_on(grid).indices for k, grid in zip(order, grids, strict=True))
        return counts.transpose(order)[np.ix_(*codes)]

    def _with_intervals(
        self, effect: Effect, contrasts: sparse.csr_array, inference: xr.Dataset | None
    ) -> Effect:
        """Add the posterior band, or with an inference the interval of the terms' scales."""
        if inference is not None:
            refit = self._rescaled(contrasts, inference)
            return replace(
                effect, refit=tuple(array.reshape(effect.fitted.shape) for array in refit)
            )
        squares = np.atleast_2d(self.result["coef_error"].values) ** 2
        if len(effect.grids) == 1:  # This also serves a term that was not selected.
            variances = squares[:, self._mains[effect.grids[0].variable][1]]
        else:
            variances = (abs(contrasts) @ squares.T).T.reshape(effect.fitted.shape)
        margin = ndtri((1 + BAND_LEVEL) / 2) * np.sqrt(variances)
        return replace(effect, band=(effect.fitted - margin, effect.fitted + margin))

    def _rescaled(
        self, contrasts: sparse.csr_array, inference: xr.Dataset
    ) -> tuple[np.ndarray, ...]:
        """Estimate contrasts from a refit that has one coefficient for each table."""
        check_inference(self.result, inference)
        estimates = Estimates.of(inference)
        tables = self.coef[: estimates.outputs.shape[1]]
        spans = (at for _, at in self.encoding.term_features if self.support[at].any())
        weights = np.hstack(
            [
                np.zeros((contrasts.shape[0], 0)),
                *(contrasts[:, at] @ tables[:, at].T for at in spans),
            ]
        )
        padding = np.zeros((len(weights), len(estimates.scale) - weights.shape[1]))
        found = estimates.contrasts(np.hstack([weights, padding]))
        return found.values, *found.interval(inference.attrs["level"]), found.reasons


# Variables without an interaction are crossed at no more than this many values each.
_CROSSED_VALUES = 32


def _thinned(grid: Grid) -> Grid:
    if grid.levels:
        commonest = np.argsort(-grid.rows, kind="stable")[:_CROSSED_VALUES]
        return grid.take(np.union1d(commonest, [grid.reference]))
    evenly = np.linspace(0, len(grid.values) - 1, _CROSSED_VALUES).astype(int)
    return grid.take(np.union1d(evenly, [grid.reference]))


def effects_of(result: xr.Dataset, encoding: Encoding) -> Effects:
    """Return what computes the effects of a model that was fitted on a table."""
    return (AdditiveEffects if "coef_error" in result else Effects)(result, encoding)
