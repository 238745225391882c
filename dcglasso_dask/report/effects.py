"""What one or two of a table's variables add to the linear predictor, on a grid of their values."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..core.labels import as_known
from ..errors import InputError, suggest
from ..methods.estimates import Estimates, checksum
from ..terms import Encoding
from ..terms.bases import Basis
from ..terms.grids import Grid
from .groups import features_of, labels


@dataclass(frozen=True)
class Effect:
    """The effect of one or two variables on the linear predictor, relative to a reference.

    Attributes
    ----------
    grids
        The grid of each variable. Their lengths make ``grid_shape``.
    rows : grid_shape
        The training rows in each cell, or NaN if they were not counted.
    reference
        The index of the cell whose effect is 0.
    fitted : (n_outputs, *grid_shape)
        The model's effect.
    refit
        From an inference: the estimate, the two ends of its interval and the reason for any
        NaN, each shaped like ``fitted``.
    band
        Of an additive model: the two ends of its posterior interval, each shaped like ``fitted``.
    """

    grids: list[Grid]
    rows: np.ndarray
    reference: tuple[int, ...]
    fitted: np.ndarray
    refit: tuple[np.ndarray, ...] | None = None
    band: tuple[np.ndarray, ...] | None = None

    @property
    def checked(self) -> tuple[np.ndarray, ...]:
        """The estimate that has an interval, and its ends: the refit, or else the model."""
        if self.refit:
            return self.refit[:3]
        return self.fitted, *(self.band or (self.fitted, self.fitted))

    def take(self, axis: int, places: np.ndarray) -> Effect:
        """Keep the positions ``places`` of one grid. They must include the reference."""
        grids, reference = list(self.grids), list(self.reference)
        grids[axis] = grids[axis].take(places)
        reference[axis] = int(np.abs(places - reference[axis]).argmin())
        rows, fitted = self.rows.take(places, axis), self.fitted.take(places, axis + 1)
        refit = self.refit and tuple(array.take(places, axis + 1) for array in self.refit)
        band = self.band and tuple(array.take(places, axis + 1) for array in self.band)
        return Effect(grids, rows, tuple(reference), fitted, refit, band)

    def commonest(self, most: int) -> Effect:
        """Keep at most ``most`` levels of each factor: the reference and the commonest others."""
        shown = self
        for axis, grid in enumerate(self.grids):
            if grid.levels and len(grid.levels) > most:
                ranks = np.where(
                    np.arange(len(grid.rows)) == self.reference[axis], np.inf, grid.rows
                )
                shown = shown.take(axis, np.sort(np.argsort(-ranks, kind="stable")[:most]))
        return shown


class Effects:
    """Computes effects from a fit's ``result`` and the ``encoding`` of its training table."""

    most_variables = 2

    def __init__(self, result: xr.Dataset, encoding: Encoding) -> None:
        self.result = result
        self.encoding = encoding
        self.means = result["feature_mean"].values
        self.support = result["support"].values
        self.coef = np.atleast_2d(result["coef"].values)
        self._mains = encoding.main_effects
        self._indicated = set()
        # The selected terms that use each variable.
        self._terms: dict[str, list[int]] = defaultdict(list)
        for number, (bases, at) in enumerate(encoding.term_features):
            if bases[0].is_indicator:
                self._indicated.add(bases[0].variable)

            if self.support[at].any():
                for basis in bases:
                    self._terms[basis.variable].append(number)

    def variables_of(self, term: Hashable) -> list[str]:
        """Return the variables meant by a variable's name, a group's label or ``"a:b"``."""
        known = self._mains
        groups = labels(self.result)
        transforms = [basis.transform.label for basis in self.encoding.bases]
        term = as_known(term, {*known, *groups, *transforms})
        if isinstance(term, str) and term not in {*known, *groups}:
            # The name may be in backticks, as in a formula.
            term = as_known(re.sub("`(`?)", r"\1", term), {*known, *groups, *transforms})
        if str(term) in known:  # A dataframe's columns may be numbered.
            return [str(term)]
        if isinstance(term, Hashable) and term in groups:
            terms = self.encoding.terms_of(features_of(self.result, groups.index(term)))
            return list(dict.fromkeys(basis.variable for bases in terms for basis in bases))
        for basis in self.encoding.bases:
            if basis.steps and basis.transform.label == term:
                return [basis.variable]
        text = str(term)  # A column's name may itself hold a colon.
        cuts = ((text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == ":")
        pairs = ([as_known(name, known) for name in names] for names in cuts)
        if pair := next((pair for pair in pairs if len(known.keys() & pair) == 2), None):
            return pair
        names = [as_known(name, known) for name in text.split(":")]
        if len(known.keys() & names) == len(names) <= self.most_variables:
            return names
        hint = suggest(term, [*known, *groups])
        raise InputError(f"The model has no column, pair of columns or group {term!r}.{hint}")

    def _related(self, variables: Sequence[str]) -> list[tuple[list[Basis], slice]]:
        """Return the bases and feature positions of the selected terms that use the variables."""
        numbers = sorted({k for name in variables for k in self._terms[name]})
        return [self.encoding.term_features[k] for k in numbers]

    def can_show(self, variables: Sequence[str]) -> bool:
        """Whether these are at most two variables, each cut into levels in one way only."""
        related = {basis for bases, _ in self._related(variables) for basis in bases}
        pairs = (
            (basis, self._mains[basis.variable][0]) for basis in related if not basis.is_indicator
        )
        return len(variables) <= 2 and not any(
            basis != main and (basis.has_levels or main.has_levels) for basis, main in pairs
        )

    def grid(self, variable: str) -> Grid:
        """Return the grid of a variable's main effect."""
        return self.encoding.grid(variable, self.result)

    def of(self, variables: Sequence[str], inference: xr.Dataset | None = None) -> Effect:
        """Return the effect of one or two variables, with intervals if ``inference`` is given.

        The reference is a factor's level with the most weight, or a number's median. It is the cell
        with the most rows for two factors, and for a pair whose reference cell would be empty.
        """
        grids = self._grids(variables)
        rows = self._rows(grids)
        reference = tuple(grid.reference for grid in grids)
        is_free = len(grids) > 1 and not any(grid.is_chosen for grid in grids)
        if is_free and np.isfinite(rows).all() and self._needs_fullest_cell(grids, rows):
            reference = tuple(map(int, np.unravel_index(rows.argmax(), rows.shape)))
        features = self.features(grids)
        base = features[np.full(rows.size, np.ravel_multi_index(reference, rows.shape))]
        contrasts = features - base
        shape = (-1, *rows.shape)
        effect = Effect(grids, rows, reference, (contrasts @ self.coef.T).T.reshape(shape))
        return self._with_intervals(effect, contrasts, inference)

    def _needs_fullest_cell(self, grids: list[Grid], rows: np.ndarray) -> bool:
        """Whether the reference is the cell with the most rows, and not that of the references."""
        is_empty = not rows[tuple(grid.reference for grid in grids)]
        return is_empty or all(grid.levels for grid in grids)

    def _grids(self, variables: Sequence[str]) -> list[Grid]:
        grids = [self.grid(name) for name in variables]
        if len(grids) > 1:
            return [grid.for_pair() for grid in grids]
        if variables[0] in self._indicated:
            column = self._mains[variables[0]][0].column
            return [grids[0].with_missing(self.encoding.cells_imputed[column])]
        return grids

    def _with_intervals(
        self, effect: Effect, contrasts: sparse.csr_array, inference: xr.Dataset | None
    ) -> Effect:
        if inference is None:
            return effect
        refit = refit_contrasts(self.result, inference, contrasts)
        return replace(effect, refit=tuple(array.reshape(effect.fitted.shape) for array in refit))

    def average(self, variables: Sequence[str], coef: np.ndarray) -> np.ndarray:
        """Return the mean that the terms with these variables add to the linear predictor.

        ``coef`` is (n_models, n_features), and the result (n_models,).
        """
        total = np.zeros(len(coef))
        for bases, at in self._related(variables):
            total += coef[:, at] @ reduce(np.kron, map(self._mean, bases))
        return total

    def features(self, grids: Sequence[Grid]) -> sparse.csr_array:
        """Return the features of each cell of the grids, (n_cells, n_features).

        Only selected terms that use the grids' variables are filled in. Other variables in those
        terms stand at their means.
        """
        shown = {grid.variable: grid for grid in grids}
        sizes = [len(grid.values) for grid in grids]
        cells = dict(zip(shown, np.indices(sizes).reshape(len(sizes), -1), strict=True))
        total = sparse.csr_array((np.prod(sizes), len(self.means)))
        for bases, at in self._related(list(shown)):
            product = sparse.csr_array(np.ones((1, 1)))
            places = np.zeros(total.shape[0], int)  # Each cell's row in the product.
            for basis in bases:
                if grid := shown.get(basis.variable):
                    basis_features = basis.features_on(grid)
                    places = places * len(grid.values) + cells[basis.variable]
                else:
                    basis_features = self._mean(basis)[None]
                product = sparse.kron(product, sparse.csr_array(basis_features), "csr")
            term = product[places]
            total += sparse.csr_array(
                (term.data, term.indices + at.start, term.indptr), total.shape
            )
        return total

    def _mean(self, basis: Basis) -> np.ndarray:
        """The mean of a basis's features over the training rows."""
        main, at = self._mains[basis.variable]
        if basis == main:
            return self.means[at]
        if basis.is_indicator:
            return np.array([self.encoding.cells_imputed[basis.column] / self.encoding.n_rows])
        # Only the main effect's means are known, so regress this basis on the main effect's.
        grid = self.grid(basis.variable)
        roots = np.sqrt(np.nan_to_num(grid.rows) + 0.01)[:, None]
        known = np.column_stack([np.ones(len(roots)), main.features_on(grid)])
        return (
            np.append(1.0, self.means[at])
            @ np.linalg.lstsq(roots * known, roots * basis.features_on(grid))[0]
        )

    def _rows(self, grids: list[Grid]) -> np.ndarray:
        """Count the training rows in each cell of the grids; NaN if they are unknown."""
        if len(grids) == 1:
            return grids[0].rows
        names = [grid.variable for grid in grids]
        shape = [len(grid.values) for grid in grids]
        for *pair, counts in self.encoding.census.get("pairs", ()):
            if {*pair} == {*names}:
                return np.array(counts, float).transpose([*map(pair.index, names)])
        mains = [self._mains[name][0] for name in names]
        if not all(basis.is_categorical for basis in mains):
            return np.full(shape, np.nan)
        # The mean of a product of two dummies is the share of their cell.
        for bases, at in self.encoding.term_features:
            if bases in (mains, mains[::-1]):
                shares = self.means[at].reshape([len(basis.names) for basis in bases])
                counts = np.maximum(np.round(shares * self.encoding.n_rows), shares > 1e-15)
                return counts.transpose([*map(bases.index, mains)])
        return np.full(shape, np.nan)


def refit_contrasts(
    result: xr.Dataset, inference: xr.Dataset, contrasts: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    """Estimate ``contrasts``, (n_contrasts, n_features), from an inference's refit.

    Return the estimates, the lower and upper ends of their intervals, and the reason for any NaN,
    each (n_outputs, n_contrasts).
    """
    check_inference(result, inference)
    weights = contrasts[:, np.flatnonzero(result["support"].values)].toarray()
    estimates = Estimates.of(inference)
    padding = np.zeros((len(weights), len(estimates.scale) - weights.shape[1]))
    found = estimates.contrasts(np.hstack([weights, padding]))
    # The reference's contrast is empty, and exact, unless nothing at all was selected.
    idle = ~weights.any(axis=1) & ((abs(contrasts).sum(axis=1) > 0) | (not weights.any()))
    found.errors[:, idle], found.reasons[:, idle] = np.nan, "it was not selected"
    return found.values, *found.interval(inference.attrs["level"]), found.reasons


def is_inference_of(result: xr.Dataset, inference: Any) -> bool:
    """Whether ``inference`` is what ``infer`` returned for this fit, with all its features."""
    if not isinstance(inference, xr.Dataset) or "parameters" not in inference:
        return False
    # The refit of an additive model has a coefficient for each term.
    dim, chosen = (
        ("group", "selected") if inference.attrs.get("by_term") else ("feature", "support")
    )
    expected = result[dim].values[result[chosen].values].tolist()
    is_whole = inference[dim].values.tolist() == expected
    return is_whole and inference.attrs.get("model") == checksum(result["coef"].values)


def check_inference(result: xr.Dataset, inference: Any) -> None:
    """Raise `InputError` unless ``inference`` belongs to this fit."""
    if not is_inference_of(result, inference):
        raise InputError(
            "inference must be what this model's infer returned, with all its features."
        )
