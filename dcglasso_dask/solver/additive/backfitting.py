"""Newton steps on rows in memory, each of which is one sweep of backfitting over the terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise
from typing import Any, TypeVar

import numpy as np

from ...families.base import CoupledFamily, Family
from ...matrices.block import Block
from .acceleration import Anderson, Step
from .codes import Term, add_table, as_two_tables, step_and_add_histograms
from .dispersion import LossSums, design_effects, linearised, unevenness
from .model import AdditiveModel, FittedTerm, codes_of

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# The rows are summed in spans of about this size, whatever the number of threads, so that rounding
# does not depend on the machine. A smaller span would take less time than handing it to a thread.
_SPAN_ROWS = 2**16
# The family's terms are taken for this many rows at a time, so that they stay in cache.
_TILE_ROWS = 2**15
_MOST_SHORTENINGS = 20
# A step is kept if the loss bends by at most this share of what would undo the step's gain.
_ACCEPTED_BEND = 0.8
# In screening, a residual of least squares counts as at most so many standard deviations.
_LARGEST_RESIDUAL = 4.0


class Backfitting:
    """Fits a model to a block of rows (Hastie and Tibshirani, 1990, chapter 6).

    Parameters
    ----------
    block : Block
        Its X is `packed` codes. Any units are sorted.
    model : AdditiveModel
        It is changed in place.
    family : Family
        Bound to the rows.
    as_repeats : bool
        Whether a row of weight 2 counts as two observations, or as one that weighs more.
    n_threads : int
    share_of_rows : float
        The share of all rows that the block is a sample of, if the model is fitted to all.

    Attributes
    ----------
    eta, residual, curvature : ndarray of shape (n_outputs, n_rows)
        The linear predictor with its offset, and the weighted residual and curvature there.
    sums : LossSums
        The loss and the other sums over the rows, at ``eta``.
    null_loss : float
        The loss of the intercept alone.
    """

    def __init__(
        self,
        block: Block,
        model: AdditiveModel,
        family: Family,
        as_repeats: bool,
        n_threads: int,
        share_of_rows: float = 1.0,
    ) -> None:
        self.block = block
        self.model = model
        self.family = family
        self.as_repeats = as_repeats
        self.n_threads = n_threads
        self.share_of_rows = share_of_rows
        self.codes = codes_of(block, model.layout)
        n_spans = 2 ** max(len(block) // _SPAN_ROWS, 1).bit_length() // 2
        cuts = [len(block) * k // n_spans for k in range(n_spans + 1)]
        self._spans = [slice(*ends) for ends in pairwise(cuts)]
        # Its threads end when it is collected.
        self._pool = ThreadPoolExecutor(n_threads)
        self._cells: dict[Term, np.ndarray] = {}
        self.eta = model.tables.linear_predictor(self.codes, block.offset)
        self.residual, self.curvature = np.empty_like(self.eta), np.empty_like(self.eta)
        self.design_effects = np.ones(len(model.variables))
        self.dispersion = 1.0
        self.n_steps = 0
        self.linearise()
        self.null_loss = self.sums.loss

    def on_threads(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Apply a function to each item, with a run of the items for each thread."""
        n_runs = max(min(self.n_threads, len(items)), 1)
        cuts = [len(items) * k // n_runs for k in range(n_runs + 1)]
        first, *others = (map(function, items[start:stop]) for start, stop in pairwise(cuts))
        futures = [self._pool.submit(list, run) for run in others]
        return [*first, *chain.from_iterable(future.result() for future in futures)]

    # The quadratic model of the loss.

    def linearise(self) -> None:
        """Compute the residuals, the curvatures and the sums at ``eta``."""
        family = self.family
        if isinstance(family, CoupledFamily):
            family = family.given(family.pool(self.block, [(slice(None), self.eta.T)], 1))
        self.sums = self._linearise_block(family)

    def _linearise_block(self, family: Family) -> LossSums:
        def of_span(span: slice) -> LossSums:
            sums = LossSums()
            for start in range(span.start, span.stop, _TILE_ROWS):
                rows = slice(start, min(start + _TILE_ROWS, span.stop))
                weight = None if self.block.weight is None else self.block.weight[rows]
                of_tile, self.residual[:, rows], self.curvature[:, rows] = linearised(
                    family, self.block.y[rows], weight, self.eta[:, rows], self.as_repeats
                )
                sums += of_tile
            return sums

        return sum(self.on_threads(of_span, self._spans), LossSums())

    def histograms(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """Each term's residuals and curvatures by cell, of shape (2, n_outputs, *cells)."""
        of_term = partial(self.codes.histograms, residual=self.residual, curvature=self.curvature)
        return self.on_threads(of_term, terms)

    def screening_histograms(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """The `histograms` by which candidates are judged.

        Least squares caps its residuals for this. Otherwise any pair could earn its place by giving
        a cell to each of a few outliers.
        """
        residual = self.residual
        if self.family.quadratic:
            weights = self.curvature if self.as_repeats else np.sqrt(self.curvature)
            limit = _LARGEST_RESIDUAL * np.sqrt(self.dispersion) * weights
            residual = residual.clip(-limit, limit)
        of_term = partial(self.codes.histograms, residual=residual, curvature=self.curvature)
        return self.on_threads(of_term, terms)

    # How much the rows tell.

    def estimate_dispersion(self) -> None:
        """Estimate the dispersion, and by how much units inflate it for each variable."""
        if self.block.unit is not None:
            self.design_effects = design_effects(
                self.codes, self.block.unit, self.residual, self.share_of_rows
            )
        df = sum(fitted.df * self.design_effect(term) for term, fitted in self.model.terms.items())
        self.dispersion = self.sums.dispersion(self.family, df, self.as_repeats, self.null_loss)

    def design_effect(self, term: Term) -> float:
        """By how much units inflate the variance of a term's scores.

        A unit's rows share a cell only if they share each variable's code, so the least counts.
        """
        return min(self.design_effects[variable] for variable in term)

    def unevenness(self) -> np.ndarray:
        """For each variable, how unevenly the noise is spread along it: see `unevenness`."""
        repeats = self.block.weight if self.as_repeats else None
        return unevenness(self.codes, self.residual, self.curvature, repeats)

    def dispersion_of(self, term: Term) -> float:
        return self.dispersion * self.design_effect(term)

    def reestimate_family(self) -> None:
        """Estimate the family's own parameter, such as the negative binomial's theta, if any."""
        if not self.family.estimates_dispersion:
            return

        def total(function: Callable[..., np.ndarray], *args: Any) -> float:
            return float(self.block.weights @ function(self.block.y, self.eta[0], *args))

        explained = self.null_loss / (self.sums.loss or 1.0)
        self.family = self.family.reestimated(total)
        self.linearise()
        self.null_loss = explained * self.sums.loss

    @property
    def loss_at_stake(self) -> float:
        """The smaller of the loss explained and the loss left, by which changes are judged."""
        return max(min(self.null_loss - self.sums.loss, self.sums.loss), 0.0) + self.dispersion

    # Steps.

    def fit(self, n_tunings: int, tol: float, most_steps: int) -> bool:
        """Take steps until one gains under ``tol`` of the loss at stake. Return whether one did.

        The priors' scales are chosen anew in the first ``n_tunings`` steps.
        """
        terms = list(self.model.terms.values())
        anderson = Anderson()
        for number in range(most_steps):
            tunes = number < n_tunings
            if tunes:
                self.prepare_tuning()
                anderson.forget()
            starts = [fitted.table for fitted in terms]
            eta_step = np.zeros_like(self.eta)
            if head_start := anderson.head_start():
                eta_step = head_start.eta
                for fitted, change in zip(terms, head_start.tables, strict=True):
                    fitted.table = fitted.table + change
            move = self._sweep(eta_step, tunes)
            changes = [fitted.table - start for fitted, start in zip(terms, starts, strict=True)]
            bend = float(np.vdot(self.curvature * eta_step, eta_step))
            slope = float(np.vdot(self.residual, eta_step))
            if self.take_step(changes, eta_step, slope, bend) < 1:
                anderson.forget()
            elif max(bend, move @ move) / 2 <= tol * self.loss_at_stake:
                return True
            else:
                anderson.record(Step(changes, eta_step), move)
        return False

    def prepare_tuning(self) -> None:
        self.estimate_dispersion()

    def take_step(
        self, changes: list[np.ndarray], step: np.ndarray, slope: float, bend: float
    ) -> float:
        """Move ``eta`` by a step that the tables have taken, shortened if need be.

        The step lowers the penalised quadratic model, whose second derivative along it is ``bend``.
        So the penalised loss falls too, unless the loss bends twice as much. That test needs no
        value of the penalty, whose scales may just have changed. Return the step's length.
        """
        self.n_steps += 1
        loss, length = self.sums.loss, 1.0
        self.eta += step
        for _ in range(_MOST_SHORTENINGS):
            self.linearise()
            excess = self.sums.loss - loss + length * slope
            if excess <= _ACCEPTED_BEND * length * bend + 1e-10 * abs(self.null_loss):
                break
            # The best length if the loss were a parabola, which an exponential is far from.
            shorter = length * np.clip(np.nan_to_num(length * bend / (2 * excess)), 0.1, 0.6)
            self.eta -= (length - shorter) * step
            for fitted, change in zip(self.model.terms.values(), changes, strict=True):
                fitted.table = fitted.table - (length - shorter) * change
            length = shorter
        return length

    def _sweep(self, step: np.ndarray, tunes: bool) -> np.ndarray:
        """Give each term in turn its best table under the quadratic model.

        ``step`` is how far the tables have moved the linear predictor from ``eta``. It is updated.
        Return the change of every cell, times the root of its curvature.
        """
        terms = self.model.terms
        self._cells = {
            term: self._cells[term] if term in self._cells else self.codes.cells(term)
            for term in terms
        }
        # One kernel applies a term's change and sums for the next term, so the first has a dummy.
        changed_cells = self.codes.fine[0]
        change = np.zeros((len(step), self.model.layout.sizes[0]))
        moves = [np.zeros(0)]
        for term, fitted in terms.items():
            if not (tunes or fitted.is_selected or not fitted.is_constant):
                moves.append(np.zeros(fitted.table.size))
                continue
            cells = self._cells[term]
            of_span = partial(self._sums, changed_cells, change, step, cells, fitted.table[0].size)
            sums = np.sum(self.on_threads(of_span, self._spans), axis=0)
            histograms = as_two_tables(sums, fitted.table.shape[1:])
            table = self.best_table(term, fitted, histograms, tunes)
            moves.append(((table - fitted.table) * np.sqrt(histograms[1])).ravel())
            changed_cells, change = cells, (table - fitted.table).reshape(len(step), -1)
            fitted.table = table
        for k in range(len(step)):
            add_table(changed_cells, change[k], step[k])
        return np.concatenate(moves)

    def _sums(
        self,
        changed_cells: np.ndarray,
        change: np.ndarray,
        step: np.ndarray,
        cells: np.ndarray,
        n_cells: int,
        span: slice,
    ) -> np.ndarray:
        sums = np.zeros((len(step), n_cells, 2))
        for k in range(len(step)):
            step_and_add_histograms(
                changed_cells[span], change[k], step[k, span], cells[span],
                self.residual[k, span], self.curvature[k, span], sums[k],
            )  # fmt: skip
        return sums

    def best_table(
        self, term: Term, fitted: FittedTerm, histograms: np.ndarray, tunes: bool
    ) -> np.ndarray:
        """Return a term's best table, given its histograms under the quadratic model."""
        residual, curvature = histograms
        score = residual + curvature * fitted.table
        if tunes:
            fitted.tune(score, curvature, self.dispersion_of(term))
        return fitted.solve(score, curvature)
