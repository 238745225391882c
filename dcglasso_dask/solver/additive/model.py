"""The tables of an additive model while it is fitted, with their priors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...families.base import Family
from ...matrices.block import Block
from .codes import Codes, Layout, Term, Variable, add_table
from .curves import Curve
from .smoothers import Smoother
from .surfaces import Axis, Levels, Surface

# On the scale of a log or a logit, independent values have at most this variance. The quadratic
# model of the likelihood would otherwise make much of a single event in a cell of few rows.
_LARGEST_VARIANCE = 4.0


@dataclass
class FittedTerm:
    """A term's table, of shape (n_outputs, *cells), and a smoother for each output.

    Attributes
    ----------
    least_gain
        The gain, summed over the outputs, below which the term is left out.
    is_selected
        Whether the term had that gain when it was last tuned. If not, its table is constant.
    """

    table: np.ndarray
    smoothers: list[Smoother]
    least_gain: float
    is_selected: bool = False

    @property
    def gain(self) -> float:
        return sum(smoother.gain for smoother in self.smoothers)

    @property
    def df(self) -> float:
        return sum(smoother.df for smoother in self.smoothers) if self.is_selected else 0.0

    @property
    def is_constant(self) -> bool:
        by_output = self.table.reshape(len(self.table), -1)
        return bool((by_output == by_output[:, :1]).all())

    def tune(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        """Choose the scales, and whether the term is selected. The arrays are like the table."""
        for k, smoother in enumerate(self.smoothers):
            smoother.tune(score[k], curvature[k], dispersion)
        self.is_selected = self.gain > self.least_gain

    def solve(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return the best table under the chosen scales."""
        table = np.empty_like(score)
        for k, smoother in enumerate(self.smoothers):
            if self.is_selected:
                table[k] = smoother.solve(score[k], curvature[k])
            else:
                table[k] = score[k].sum() / curvature[k].sum()
        return table


@dataclass(frozen=True)
class Tables:
    """What a pass needs of a model: its tables by term, and its intercept (1, n_outputs)."""

    layout: Layout
    intercept: np.ndarray
    by_term: dict[Term, np.ndarray]

    def linear_predictor(self, codes: Codes, offset: np.ndarray | None) -> np.ndarray:
        """The linear predictor of some rows, of shape (n_outputs, n_rows)."""
        eta = np.repeat(self.intercept.T, len(codes.fine[0]), axis=1)
        if offset is not None:
            eta += offset
        for term, table in self.by_term.items():
            if table.any():
                cells = codes.cells(term)
                for of_output, out in zip(table, eta, strict=True):
                    add_table(cells, of_output.ravel(), out)
        return eta

    def predictors(self, block: Block) -> Iterator[tuple[slice, Any, np.ndarray]]:
        """Yield the rows' linear predictor as `CoupledFamily.pooled` takes it."""
        yield slice(None), None, self.linear_predictor(codes_of(block, self.layout), block.offset).T


def codes_of(block: Block, layout: Layout) -> Codes:
    """The codes of a block whose X is `packed`."""
    return Codes(block.X.arrays()["X"], layout)


class AdditiveModel:
    """An intercept, of shape (n_outputs,), and a table for each term. It starts with no terms.

    ``weights`` has, for each of the ``variables``, the total weight of the rows with each code.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        weights: Sequence[np.ndarray],
        family: Family,
        intercept: np.ndarray,
    ) -> None:
        self.variables = variables
        self.weights = weights
        self.intercept = intercept
        sizes = [variable.size for variable in variables]
        self.layout = Layout(sizes, [*map(Variable.coarse_codes, variables, weights)])
        self.largest_variance = np.inf if family.quadratic else _LARGEST_VARIANCE
        self.terms: dict[Term, FittedTerm] = {}
        self._axes: dict[tuple[int, int], Axis] = {}

    @property
    def interactions(self) -> list[Term]:
        return [term for term in self.terms if len(term) > 1]

    @property
    def varying(self) -> list[int]:
        """The variables whose rows have more than one code."""
        return [k for k, weights in enumerate(self.weights) if np.count_nonzero(weights) > 1]

    @property
    def tables(self) -> Tables:
        by_term = {term: fitted.table for term, fitted in self.terms.items()}
        return Tables(self.layout, self.intercept[None], by_term)

    def _axis(self, variable: int, order: int) -> Axis:
        """A variable's axis, which follows its main effect as that was at the first use."""
        if (variable, order) not in self._axes:
            coarse_codes = self.layout.coarse_codes[variable][order]
            table = self.terms[variable,].table
            main_effect = table[np.ptp(table, axis=1).argmax()]
            weights = np.bincount(coarse_codes, self.weights[variable])
            totals = np.bincount(coarse_codes, self.weights[variable] * main_effect)
            means = totals / np.where(weights > 0, weights, 1.0)
            means[weights == 0] = totals.sum() / weights.sum()
            self._axes[variable, order] = Axis.of(self.variables[variable], weights, means)
        return self._axes[variable, order]

    def smoother(self, term: Term, order: int | None = None) -> Smoother:
        """A new smoother for one output of a term. See `Layout.shape` for ``order``."""
        first = self.variables[term[0]]
        if all(self.variables[k].values is None for k in term):
            return Levels(self.largest_variance, len(term) == 1 and first.is_kept)
        if len(term) == 1:
            return Curve(first, self.weights[term[0]])
        return Surface([self._axis(k, order or len(term)) for k in term], self.largest_variance)

    def add(self, term: Term, least_gain: float) -> None:
        """Add a term at zero."""
        smoothers = [self.smoother(term) for _ in self.intercept]
        table = np.zeros((len(self.intercept), *self.layout.shape(term)))
        self.terms[term] = FittedTerm(table, smoothers, least_gain)

    def remove_unselected_interactions(self) -> None:
        """Remove the interactions that are constant. Main effects stay, to be tried again."""
        for term in self.interactions:
            fitted = self.terms[term]
            if not fitted.is_selected and fitted.is_constant:
                self.intercept = self.intercept + fitted.table.reshape(len(fitted.table), -1)[:, 0]
                del self.terms[term]
