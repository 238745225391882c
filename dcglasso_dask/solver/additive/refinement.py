"""Newton steps on more rows than one process holds, with one pass over them for each step.

A pass gives every term's histograms from all rows. That is the whole gradient and the diagonal of
the Hessian, but not the coupling between terms, which comes from a sample in memory. Backfitting on
the sample solves that quadratic model. The sample affects only how soon the steps converge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...families.base import Family
from ...matrices.block import Block, Summable
from .backfitting import Backfitting
from .codes import Term
from .dispersion import LossSums, linearised
from .model import FittedTerm, Tables, codes_of

# A pass takes this many rows at a time, so that they stay in cache.
_TILE_ROWS = 2**16
# The quadratic model is solved by at most so many sweeps, the first few of which tune.
_MOST_SWEEPS, _TUNING_SWEEPS = 20, 3
# The damping halves after a good step, and grows by at most this factor after one that overshot.
_MOST_GROWTH = 10.0
# After so many passes, a step may gain so many times the tolerance and still end the fit.
_MANY_PASSES, _LENIENCE = 18, 10.0


@dataclass(frozen=True)
class PassSums:
    """The sums of one pass, with the histograms of each term that was asked for."""

    sums: LossSums
    histograms: list[np.ndarray]

    def __add__(self, other: PassSums) -> PassSums:
        histograms = [a + b for a, b in zip(self.histograms, other.histograms, strict=True)]
        return PassSums(self.sums + other.sums, histograms)

    def __sizeof__(self) -> int:
        return sum(histogram.nbytes for histogram in self.histograms)


def term_histograms(
    block: Block, tables: Tables, family: Family, as_repeats: bool, terms: Sequence[Term]
) -> PassSums:
    """One block's part of a pass."""
    n_outputs = tables.intercept.size
    histograms = [np.zeros((2, n_outputs, *tables.layout.shape(term))) for term in terms]
    sums = LossSums()
    for start in range(0, len(block), _TILE_ROWS):
        tile = block[start : start + _TILE_ROWS]
        codes = codes_of(tile, tables.layout)
        eta = tables.linear_predictor(codes, tile.offset)
        of_tile, residual, curvature = linearised(family, tile.y, tile.weight, eta, as_repeats)
        sums += of_tile
        for term, total in zip(terms, histograms, strict=True):
            total += codes.histograms(term, residual, curvature)
    return PassSums(sums, histograms)


def screen_interactions(block: Block, *args: object) -> PassSums:
    """`term_histograms` under the name that the dashboard shows while screening."""
    return term_histograms(block, *args)  # type: ignore[arg-type]


class Refinement(Backfitting):
    """Continues the ``start``, a fit of a sample, on all ``rows``.

    ``n_rows`` is their number. The attributes that have a value for each row are of the sample,
    and ``sums`` are of all rows.
    """

    def __init__(self, start: Backfitting, rows: Summable, n_rows: int, family: Family) -> None:
        self.rows = rows
        self.n_passes = 0
        self.damping = 1.0
        self._of_all_rows: dict[Term, np.ndarray] = {}
        self._starts: dict[Term, np.ndarray] = {}
        share = len(start.block) / n_rows
        super().__init__(start.block, start.model, family, start.as_repeats, start.n_threads, share)
        self.null_loss = max(start.null_loss / share, self.sums.loss)

    def linearise(self) -> None:
        """Make a pass for the histograms of the model's terms."""
        tables, terms = self.model.tables, list(self.model.terms)
        self._pooled = self.family.pooled(self.rows, tables)  # type: ignore[arg-type]
        found = self.rows.sum(term_histograms, tables, self._pooled, self.as_repeats, terms)
        self.n_passes += 1 + self.family.extra_passes
        self.sums = found.sums
        self._of_all_rows = dict(zip(terms, found.histograms, strict=True))
        self._linearise_block(self._pooled)
        self.curvature /= self.share_of_rows

    def histograms(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """The histograms of all rows. Those of terms outside the model take a pass."""
        if new := [term for term in terms if term not in self._of_all_rows]:
            arguments = self.model.tables, self._pooled, self.as_repeats, new
            found = self.rows.sum(screen_interactions, *arguments)
            self.n_passes += 1
            self._of_all_rows |= dict(zip(new, found.histograms, strict=True))
        return [self._of_all_rows[term] for term in terms]

    def screening_histograms(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """Among so many rows, a few outliers gain less than the tolerance asks of a term."""
        return self.histograms(terms)

    def reestimate_family(self) -> None:
        """The sample has settled the family's parameter."""

    def fit(self, n_tunings: int, tol: float, most_steps: int) -> bool:
        terms = self.model.terms
        for number in range(most_steps):
            self.estimate_dispersion()
            gradients = [residual for residual, _ in self.histograms(list(terms))]
            self._starts = {term: fitted.table for term, fitted in terms.items()}
            step = self._solve_quadratic_model(number < n_tunings, tol)
            changes = [terms[term].table - start for term, start in self._starts.items()]
            slope = sum(map(np.vdot, gradients, changes))
            bend = float(np.vdot(self.curvature * step, step))
            for term, change in zip(terms, changes, strict=True):
                bend += np.vdot(self._extra_curvature[term] * change, change)
            length = super().take_step(changes, step, slope, bend)
            if length < 1:
                self.damping *= min(2 / length, _MOST_GROWTH)
                continue
            self.damping /= 2
            is_late = self.n_passes >= _MANY_PASSES * (1 + self.family.extra_passes)
            if bend / 2 <= tol * self.loss_at_stake * (_LENIENCE if is_late else 1):
                return True
        return False

    def _solve_quadratic_model(self, tunes: bool, tol: float) -> np.ndarray:
        """Move the tables to the model's optimum, and return the sample's step."""
        terms = list(self.model.terms)
        self._extra_curvature = {
            term: self._damping_of(self._of_all_rows[term][1], of_sample[1])
            for term, of_sample in zip(terms, super().histograms(terms), strict=True)
        }
        # The gradient is that of all rows, so the sample's residuals hold only its change.
        self.residual[:] = 0.0
        self._step = np.zeros_like(self.eta)
        super().fit(_TUNING_SWEEPS if tunes else 0, tol / 10, _MOST_SWEEPS)
        return self._step

    def _damping_of(self, curvature: np.ndarray, of_sample: np.ndarray) -> np.ndarray:
        """The curvature that each cell gets beside the sample's, so that steps do not overshoot.

        That is what the sample lacks of the cell's own curvature, and a multiple of its sampling
        error. Changes that cancel on the sampled rows need not cancel on the others.
        """
        of_one_row = self.curvature.mean(axis=1).reshape(-1, *[1] * (curvature.ndim - 1))
        sampling_error = np.sqrt(curvature * np.minimum(curvature, of_one_row))
        return np.maximum(curvature - of_sample, 0.0) + self.damping * sampling_error

    def prepare_tuning(self) -> None:
        """The dispersion is that of the last pass."""

    def take_step(
        self, changes: list[np.ndarray], step: np.ndarray, slope: float, bend: float
    ) -> float:
        """Take a step within the quadratic model, which needs no check and no pass."""
        self.residual -= self.curvature * step
        self._step += step
        return 1.0

    def best_table(
        self, term: Term, fitted: FittedTerm, histograms: np.ndarray, tunes: bool
    ) -> np.ndarray:
        first_residual, curvature = self._of_all_rows[term]
        extra = self._extra_curvature[term]
        residual = first_residual + histograms[0] - extra * (fitted.table - self._starts[term])
        if tunes:
            fitted.tune(residual + curvature * fitted.table, curvature, self.dispersion_of(term))
        damped = histograms[1] + extra
        return fitted.solve(residual + damped * fitted.table, damped)
