"""What one or two of a table's columns add to the linear predictor, on a grid of their values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..terms import Encoding
from ..terms.bases import Basis, Boolean, Factor
from .summary import features_of, labels

GRID_POINTS = 101
MAX_LEVELS = 30


@dataclass(frozen=True)
class Grid:
    """The values at which a column is shown: numbers, or the codes of ``levels``."""

    column: str
    values: np.ndarray
    levels: list[str] | None = None
    n_omitted: int = 0


class Effects:
    def __init__(self, result: xr.Dataset, encoding: Encoding) -> None:
        self.result, self.encoding = result, encoding
        self.means = result["feature_mean"].values
        self.terms = encoding.term_features

    @cached_property
    def _main_effects(self) -> dict[str, tuple[Basis, slice]]:
        """Each column's first term of its own."""
        return {bases[0].column: (bases[0], at) for bases, at in self.terms[::-1] if not bases[1:]}

    def columns_of(self, term: Hashable) -> list[str]:
        """The columns behind a column's name, a group's label or ``"a:b"``; none if unknown."""
        known = self._main_effects
        if isinstance(term, str) and term in known:
            return [term]
        groups = labels(self.result)
        if term in groups:
            return self.encoding.columns_of(features_of(self.result, groups.index(term)))
        text = str(term)  # A column's own name may hold a colon.
        pairs = ([text[:at], text[at + 1 :]] for at, char in enumerate(text) if char == ":")
        return next((pair for pair in pairs if len(known.keys() & pair) == 2), [])

    def can_show(self, columns: Sequence[str]) -> bool:
        """One or two columns, whose terms read each factor in one way only."""
        related = {
            basis
            for bases, _ in self.terms
            if any(basis.column in columns for basis in bases)
            for basis in bases
        }
        pairs = ((basis, self._main_effects[basis.column][0]) for basis in related)
        room = 1 if "output" in self.result.dims else 2  # Outputs take the place of a column.
        return 1 <= len(columns) <= room and not any(
            basis != main and Factor in (type(basis), type(main)) for basis, main in pairs
        )

    def grid(self, column: str) -> Grid:
        """A factor's commonest levels, or even steps across a numeric column's range."""
        basis, at = self._main_effects[column]
        if isinstance(basis, Factor):
            codes = np.sort(np.argsort(-self.means[at], kind="stable")[:MAX_LEVELS])
            levels = [basis.names[code].removeprefix(f"{column}=") for code in codes]
            return Grid(column, codes, levels, len(basis.names) - len(codes))
        if isinstance(basis, Boolean):
            return Grid(column, np.array([0.0, 1.0]), ["False", "True"])
        least, greatest = self.encoding.ranges[column]
        margin = 0.5 * (least == greatest)
        return Grid(column, np.linspace(least - margin, greatest + margin, GRID_POINTS))

    def on(self, grids: Sequence[Grid], coef: np.ndarray) -> np.ndarray:
        """The effect of each row of ``coef``, with an axis for each grid, less its average."""
        shown = {grid.column for grid in grids}
        effect = np.zeros((len(coef), *(len(grid.values) for grid in grids)))
        for bases, at in self.terms:
            if any(basis.column in shown for basis in bases) and coef[:, at].any():
                average = self._term(bases, coef[:, at], []).reshape(-1, *[1] * len(grids))
                effect += self._term(bases, coef[:, at], grids) - average
        return effect

    def _term(self, bases: list[Basis], coef: np.ndarray, grids: Sequence[Grid]) -> np.ndarray:
        """One term on the grids, with the features of every other column at their means."""
        outer = {grid.column: axis for axis, grid in enumerate(grids, 1)}
        inner = range(len(grids) + 1, len(grids) + 1 + len(bases))
        operands: list = [coef.reshape(-1, *(len(basis.names) for basis in bases)), [0, *inner]]
        for axis, basis in zip(inner, bases, strict=True):
            if at := outer.get(basis.column):
                operands += [basis.expand(grids[at - 1].values).astype(float), [at, axis]]
            else:
                operands += [self._mean(basis), [axis]]
        for grid in grids:  # A term may lack one of the two columns.
            operands += [np.ones(len(grid.values)), [outer[grid.column]]]
        return np.einsum(*operands, [0, *outer.values()], optimize=True)

    def _mean(self, basis: Basis) -> np.ndarray:
        """The mean of a basis's features over the training rows."""
        main, at = self._main_effects[basis.column]
        if basis == main:
            return self.means[at]
        # Only the main effect's means are known, so the basis is written in terms of that.
        values = self.grid(basis.column).values
        known = np.column_stack([np.ones(len(values)), main.expand(values)])
        return np.append(1.0, self.means[at]) @ np.linalg.lstsq(known, basis.expand(values))[0]
