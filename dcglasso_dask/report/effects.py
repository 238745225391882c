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
from ..terms.bases import MISSING, Basis, Boolean, Factor, Indicator, heaviest
from ..terms.curves import Steps, bin_labels
from ..terms.fitting import GRID_POINTS, paired_points
from .groups import features_of, labels


@dataclass(frozen=True)
class Grid:
    """``values`` are numbers, or else what the variable's basis expands for each of ``levels``."""

    variable: str
    values: np.ndarray
    rows: np.ndarray  # NaN where they were not counted
    reference: int
    levels: list[str] | None = None
    # Whether the points are even on a logarithmic scale.
    is_log: bool = False

    @property
    def labels(self) -> list[Any]:
        return self.levels or [MISSING if np.isnan(own) else own for own in self.values.tolist()]

    def take(self, places: np.ndarray) -> Grid:
        return replace(
            self,
            values=self.values[places],
            rows=self.rows[places],
            reference=int(np.abs(places - self.reference).argmin()),
            levels=self.levels and [self.levels[k] for k in places],
        )

    def for_pair(self) -> Grid:
        if self.levels:
            return self
        points = paired_points(self.values, self.values[self.reference])
        return self.take(np.searchsorted(self.values, points))

    def with_missing(self, n_rows: int) -> Grid:
        levels = self.levels and [*self.levels, MISSING]
        values, rows = np.append(self.values, np.nan), np.append(self.rows, n_rows)
        return replace(self, values=values, rows=rows, levels=levels)

    def features(self, basis: Basis) -> Any:
        """A row for each value; sparse for a factor."""
        if isinstance(basis, Factor):
            return sparse.eye_array(len(basis.names), format="csr")[self.values]
        missing = np.isnan(self.values)
        if isinstance(basis, Indicator):
            return 1.0 * missing[:, None]
        values = self.values if self.levels else basis.source.transform(self.values)
        return 1.0 * basis.expand(np.where(missing, basis.fill or 0.0, values))


def has_levels(basis: Basis) -> bool:
    return isinstance(basis, Factor | Boolean | Steps)


def make_grid(encoding: Encoding, basis: Basis, means: np.ndarray) -> Grid:
    """From a variable's main effect, and the weighted ``means`` of its features."""
    name, noted = basis.variable, encoding.census.get("variables", {}).get(basis.variable, {})
    if isinstance(basis, Factor):
        levels, values, shares = basis.labels, np.arange(len(means)), means
    elif isinstance(basis, Steps):
        levels, values = list(bin_labels(basis.edges)), np.array([-np.inf, *basis.edges])
        shares = -np.diff([1, *np.abs(means), 0])
    elif isinstance(basis, Boolean):
        levels, values, shares = (
            ["False", "True"],
            np.array([0.0, 1.0]),
            np.append(1 - means, means),
        )
    else:
        is_log = bool(basis.steps) and basis.steps[0][0] == "log"
        if noted:
            points, centre = np.array(noted["points"]), noted["median"]
        else:  # Of a wide table, or a model of format 1, only the range and the mean are known.
            least, greatest = encoding.ranges[name]
            points = np.linspace(least, greatest, GRID_POINTS)
            plain = basis.kind == "numeric" and not basis.steps
            centre = means[0] * (basis.sign or 1) if plain else points[GRID_POINTS // 2]
            points = np.unique(np.append(points, centre))
        rows = np.array(noted.get("rows", np.nan * points), float)
        return Grid(name, points, rows, int(np.abs(points - centre).argmin()), is_log=is_log)
    rows = np.array(noted.get("rows", np.round(shares * encoding.n_rows)), float)
    return Grid(name, values, rows, heaviest(shares), levels)


@dataclass(frozen=True)
class Effect:
    """Each array has an axis for each grid. All but ``rows`` have one for the outputs before."""

    grids: list[Grid]
    rows: np.ndarray
    reference: tuple[int, ...]
    fitted: np.ndarray
    # The refit of an inference: its estimate, its interval, and the reason for any NaN.
    refit: tuple[np.ndarray, ...] | None = None

    @property
    def shown(self) -> tuple[np.ndarray, ...]:
        """The refit's estimate and interval; without a refit, the model's effect for all three."""
        return self.refit[:3] if self.refit else (self.fitted,) * 3

    def take(self, axis: int, places: np.ndarray) -> Effect:
        """Some of a grid's values, among them the reference's."""
        grids, reference = list(self.grids), list(self.reference)
        grids[axis] = grids[axis].take(places)
        reference[axis] = int(np.abs(places - reference[axis]).argmin())
        rows, fitted = self.rows.take(places, axis), self.fitted.take(places, axis + 1)
        refit = self.refit and tuple(own.take(places, axis + 1) for own in self.refit)
        return Effect(grids, rows, tuple(reference), fitted, refit)

    def commonest(self, most: int) -> Effect:
        """With at most so many levels of each factor."""
        shown = self
        for axis, grid in enumerate(self.grids):
            if grid.levels and len(grid.levels) > most:
                ranks = np.where(
                    np.arange(len(grid.rows)) == self.reference[axis], np.inf, grid.rows
                )
                shown = shown.take(axis, np.sort(np.argsort(-ranks, kind="stable")[:most]))
        return shown


class Effects:
    def __init__(self, result: xr.Dataset, encoding: Encoding) -> None:
        self.result, self.encoding = result, encoding
        self.means, self.support = result["feature_mean"].values, result["support"].values
        self.coef = np.atleast_2d(result["coef"].values)
        self._mains: dict[str, tuple[Basis, slice]] = {}
        self._indicated = set()
        # The selected terms that use each variable.
        self._terms: dict[str, list[int]] = defaultdict(list)
        for number, (bases, at) in enumerate(encoding.term_features):
            if isinstance(bases[0], Indicator):
                self._indicated.add(bases[0].variable)
            elif not bases[1:]:
                self._mains.setdefault(bases[0].variable, (bases[0], at))
            for basis in bases if self.support[at].any() else ():
                self._terms[basis.variable].append(number)

    def variables_of(self, term: Hashable) -> list[str]:
        """Those behind a variable's name, a group's label or ``"a:b"``."""
        known, groups = self._mains, labels(self.result)
        sources = [basis.source.label for basis in self.encoding.bases]
        term = as_known(term, {*known, *groups, *sources})
        if isinstance(term, str) and term not in {
            *known,
            *groups,
        }:  # It may be quoted as in a term.
            term = as_known(re.sub("`(`?)", r"\1", term), {*known, *groups, *sources})
        if str(term) in known:  # A dataframe's columns may be numbered.
            return [str(term)]
        if isinstance(term, Hashable) and term in groups:
            terms = self.encoding.terms_of(features_of(self.result, groups.index(term)))
            return list(dict.fromkeys(basis.variable for bases in terms for basis in bases))
        for basis in self.encoding.bases:
            if basis.steps and basis.source.label == term:
                return [basis.variable]
        text = str(term)  # A column's own name may hold a colon.
        cuts = ((text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == ":")
        pairs = ([as_known(name, known) for name in names] for names in cuts)
        if pair := next((pair for pair in pairs if len(known.keys() & pair) == 2), None):
            return pair
        hint = suggest(term, [*known, *groups])
        raise InputError(f"The model has no column, pair of columns or group {term!r}.{hint}")

    def _related(self, variables: Sequence[str]) -> list[tuple[list[Basis], slice]]:
        numbers = sorted({k for name in variables for k in self._terms[name]})
        return [self.encoding.term_features[k] for k in numbers]

    def can_show(self, variables: Sequence[str]) -> bool:
        """One or two variables, whose terms cut each variable into levels in one way only."""
        related = {basis for bases, _ in self._related(variables) for basis in bases}
        pairs = (
            (own, self._mains[own.variable][0]) for own in related if not isinstance(own, Indicator)
        )
        return len(variables) <= 2 and not any(
            own != main and (has_levels(own) or has_levels(main)) for own, main in pairs
        )

    def grid(self, variable: str) -> Grid:
        basis, at = self._mains[variable]
        return make_grid(self.encoding, basis, self.means[at])

    def of(self, variables: Sequence[str], inference: xr.Dataset | None = None) -> Effect:
        """Against the level with the most weight, or the median; for two factors, the cell."""
        grids = [self.grid(name) for name in variables]
        if grids[1:]:
            grids = [grid.for_pair() for grid in grids]
        elif variables[0] in self._indicated:
            column = self._mains[variables[0]][0].column
            grids = [grids[0].with_missing(self.encoding.cells_imputed[column])]
        rows, reference = self._rows(grids), tuple(grid.reference for grid in grids)
        if (
            grids[1:]
            and np.isfinite(rows).all()
            and (all(own.levels for own in grids) or not rows[reference])
        ):
            reference = tuple(map(int, np.unravel_index(rows.argmax(), rows.shape)))
        features = self.features(grids)
        base = features[np.full(rows.size, np.ravel_multi_index(reference, rows.shape))]
        contrasts, shape = features - base, (-1, *rows.shape)
        effect = Effect(grids, rows, reference, (contrasts @ self.coef.T).T.reshape(shape))
        if inference is None:
            return effect
        refit = refit_contrasts(self.result, inference, contrasts)
        return replace(effect, refit=tuple(own.reshape(shape) for own in refit))

    def average(self, variables: Sequence[str], coef: np.ndarray) -> np.ndarray:
        """What the terms that use these variables add on average, for each row of ``coef``."""
        total = np.zeros(len(coef))
        for bases, at in self._related(variables):
            total += coef[:, at] @ reduce(np.kron, map(self._mean, bases))
        return total

    def features(self, grids: Sequence[Grid]) -> sparse.csr_array:
        """Each cell's features in the terms that use it, with other variables at their means."""
        shown, sizes = {grid.variable: grid for grid in grids}, [len(grid.values) for grid in grids]
        cells = dict(zip(shown, np.indices(sizes).reshape(len(sizes), -1), strict=True))
        total = sparse.csr_array((np.prod(sizes), len(self.means)))
        for bases, at in self._related(list(shown)):
            product, places = sparse.csr_array(np.ones((1, 1))), np.zeros(total.shape[0], int)
            for basis in bases:
                if grid := shown.get(basis.variable):
                    own, places = (
                        grid.features(basis),
                        places * len(grid.values) + cells[basis.variable],
                    )
                else:
                    own = self._mean(basis)[None]
                product = sparse.kron(product, sparse.csr_array(own), "csr")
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
        if isinstance(basis, Indicator):
            return np.array([self.encoding.cells_imputed[basis.column] / self.encoding.n_rows])
        # Only the main effect's means are known, so the basis is written in terms of that.
        grid = self.grid(basis.variable)
        roots = np.sqrt(np.nan_to_num(grid.rows) + 0.01)[:, None]
        known = np.column_stack([np.ones(len(roots)), grid.features(main)])
        return (
            np.append(1.0, self.means[at])
            @ np.linalg.lstsq(roots * known, roots * grid.features(basis))[0]
        )

    def _rows(self, grids: list[Grid]) -> np.ndarray:
        if not grids[1:]:
            return grids[0].rows
        names, shape = [grid.variable for grid in grids], [len(grid.values) for grid in grids]
        for *pair, counts in self.encoding.census.get("pairs", ()):
            if {*pair} == {*names}:
                return np.array(counts, float).transpose([*map(pair.index, names)])
        mains = [self._mains[name][0] for name in names]
        for bases, at in (
            self.encoding.term_features if all(isinstance(own, Factor) for own in mains) else ()
        ):
            if bases in (mains, mains[::-1]):
                shares = self.means[at].reshape([len(basis.names) for basis in bases])
                counts = np.maximum(np.round(shares * self.encoding.n_rows), shares > 1e-15)
                return counts.transpose([*map(bases.index, mains)])
        return np.full(shape, np.nan)


def refit_contrasts(
    result: xr.Dataset, inference: xr.Dataset, contrasts: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    """The estimate, its interval and any reason for NaN, by output and row of ``contrasts``."""
    check_inference(result, inference)
    weights = contrasts[:, np.flatnonzero(result["support"].values)].toarray()
    estimates = Estimates.of(inference)
    padding = np.zeros((len(weights), len(estimates.scale) - weights.shape[1]))
    found = estimates.contrasts(np.hstack([weights, padding]))
    # The reference's own contrast is empty, and exact, unless nothing at all was selected.
    idle = ~weights.any(axis=1) & ((abs(contrasts).sum(axis=1) > 0) | (not weights.any()))
    found.errors[:, idle], found.reasons[:, idle] = np.nan, "it was not selected"
    return found.values, *found.interval(inference.attrs["level"]), found.reasons


def is_inference_of(result: xr.Dataset, inference: Any) -> bool:
    features = result["feature"].values[result["support"].values].tolist()
    return (
        isinstance(inference, xr.Dataset)
        and "parameters" in inference
        and inference["feature"].values.tolist() == features
        and inference.attrs.get("model") == checksum(result["coef"].values)
    )


def check_inference(result: xr.Dataset, inference: Any) -> None:
    if not is_inference_of(result, inference):
        raise InputError(
            "inference must be what this model's infer returned, with all its features."
        )
