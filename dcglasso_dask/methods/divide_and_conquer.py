"""DC-gLasso, the divide-and-conquer group lasso of Chen and Zhu (2016).

Algorithm 1 of the paper is `_ShardedFit.dc_glasso`:

1. Split the rows into shards.
2. Solve the group-lasso path on each shard, and choose a set of groups by a criterion.
3. Keep the groups that enough shards chose (the vote).
4. Refit the columns of those groups on each shard, without a penalty.
5. Average the refits.

Algorithm 2, for overlapping groups, has the same steps but can vote by column (`vote.count_votes`).
Steps 2 and 3 are in `methods.vote`, and steps 4 and 5 in `methods.average`. The shards are fitted
independently, whereas the solver of `methods.exact` needs a sum over all rows for every step.

Three other endings can replace steps 4 and 5. They are not in the paper, and are *pooled*, which
means that they use all rows together: one unpenalised refit; a refinement that also adds and drops
groups (`methods.refine`); or a cross-validated penalised fit (`shrunken_fit`).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..core.groups import Groups
from ..errors import InputError
from ..parallel.cluster import Resources, resending_lost_input, resources
from ..parallel.graphs import Call, as_array, gather, run, run_and_keep, tasks, tree_sum
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.shards import sharded
from ..parallel.splits import SiteSplit, Split, by_unit, make_split
from ..solver.losses import Loss, MomentLoss, RowLoss
from ..solver.moments import Coordinates
from ..solver.refit import Refit, refit
from ..solver.settings import SolverSettings
from ..solver.summaries import Summary, SummaryLoss, pooled_summary
from .average import CommonScale, Guess, ShardRefit, average, refit_each, shard_weights
from .cross_validation import choose_by_cross_validation
from .exact import Choice
from .refine import Round, SelectionDiagnostics, diagnose_selection, refine
from .resume import resumed
from .vote import (
    Ballot,
    can_vote,
    count_votes,
    following_fit,
    leading_fit,
    local_fit,
    plan_shards,
    pooled_moments,
    summary_bytes,
    summary_limit,
)

N_FOLDS = 5
# The path of `shrunken_fit` is coarse and short, and goes on only while the held-out loss falls.
# Its far end, where a likelihood overfits, would take most of the time.
_MOST_ALPHAS, _FIRST_RATIO = 26, 3e-3


def candidates_of(ballots: list[Ballot], groups: Groups) -> np.ndarray:
    """The mask of the groups on any shard's path, which runs well past that shard's choice."""
    entered = np.concatenate([ballot.entered for ballot in ballots])
    return groups.closed(np.isin(np.arange(len(groups)), entered) | groups.unpenalised)


def shrunken_fit(
    data: Rows,
    groups: Groups,
    candidates: np.ndarray,
    settings: SolverSettings,
    seed: int,
    rarest: int,
) -> Choice:
    """Cross-validate the penalised fit of the groups in the mask ``candidates``, on all rows.

    The path that is returned has only the columns of those groups. ``seed`` draws the folds, and
    ``rarest`` is as in `fit_in_shards`.
    """
    columns = np.flatnonzero(groups.union(candidates))
    if len(columns) < data.n_features:
        data = replace(data.select(columns), fingerprint=None)
        settings = settings.select(columns)
    n_alphas = min(settings.n_alphas, _MOST_ALPHAS)
    settings = replace(settings, n_alphas=n_alphas, first_ratio=_FIRST_RATIO)
    return choose_by_cross_validation(
        data, groups.subset(candidates), settings, N_FOLDS, seed, rarest
    )


@dataclass(frozen=True)
class ShardSettings:
    """How the rows are split, how the vote is counted, and how the fit ends.

    Attributes
    ----------
    n_shards : int, str or SiteSplit
        The number of shards, or the user's shards themselves. See `plan_shards`.
    seed : int or None
        The seed of the split. None takes consecutive rows.
    vote_threshold : float
        The share of the shards that must choose a group.
    overlap_vote : str
        One of `vote.OVERLAP_VOTES`.
    combine : str
        "pooled" refits once on all rows, instead of averaging the shards' refits.
    refine : bool
        Whether pooled rounds may add and drop groups after the vote.
    checkpoint : str or None
        The folder in which finished shards are kept.
    fold_seed : int or None
        If set, the fit ends with `shrunken_fit`, and this is the seed of its folds.
    """

    n_shards: int | str | SiteSplit
    seed: int | None
    vote_threshold: float
    overlap_vote: str
    combine: str
    refine: bool
    checkpoint: str | None
    fold_seed: int | None = None


@dataclass(frozen=True)
class Estimate:
    """The final coefficients on the user's scale, with a record of how they were reached."""

    selected: np.ndarray  # a mask of shape (n_groups,)
    intercept: Any
    coef: np.ndarray  # (n_features * n_outputs,)
    refits: list[ShardRefit] = field(default_factory=list)  # if the shards' refits were averaged
    rounds: list[Round] = field(default_factory=list)  # if the vote was refined
    # These two describe a pooled refit. Each `ShardRefit` has the same flags for its shard.
    separated: bool = False
    converged: bool = True
    # The cross-validated path, if the fit lies on one.
    choice: Choice | None = None


@dataclass(frozen=True)
class Outcome:
    """Each shard's ballot, the mask of the groups that won, the final fit and its diagnostics."""

    ballots: list[Ballot]
    voted: np.ndarray
    estimate: Estimate
    diagnostics: SelectionDiagnostics
    # If shards may abstain: for each, the mask of the groups that it `can_vote` on.
    voters: list[np.ndarray] | None = None

    @property
    def model(self) -> tuple[Any, np.ndarray]:
        """The intercept and the coefficients, on the user's scale."""
        return self.estimate.intercept, self.estimate.coef


def fit_in_shards(
    data: Rows,
    groups: Groups,
    settings: SolverSettings,
    options: ShardSettings,
    rarest: int,
    earlier: Sequence[Ballot] = (),
) -> Outcome:
    """Fit DC-gLasso.

    Parameters
    ----------
    data : Rows
        X of shape (n_rows, n_features) with its vectors, in memory or in Dask chunks.
    groups : Groups
        The groups of the columns of X.
    settings : SolverSettings
        The family, the penalty and the criterion of each shard's fit.
    options : ShardSettings
        The split, the vote and the ending.
    rarest : int
        The number of rows of the rarest class, or of events, or else of all rows. It limits the
        number of shards and folds.
    earlier : sequence of Ballot
        Those of an earlier fit, with their summaries. They vote too, and come first in the outcome.
    """
    available = resources()
    settings = replace(settings, budget=data.budget(available, settings.family))

    def attempt() -> Outcome:
        with ExitStack() as scratch, data.naming_bad_values():
            fit = _ShardedFit(data, groups.without_names(), settings, options, available, scratch)
            return fit.update(earlier, rarest) if earlier else fit.dc_glasso(rarest)

    return resending_lost_input(attempt) if data.in_memory else attempt()


def refitted(outcome: Outcome, data: Rows, groups: Groups, settings: SolverSettings) -> Outcome:
    """Refit the selected groups under slightly different ``settings``, such as a new dispersion.

    Only a pooled refit is repeated. An average or a penalised fit is returned unchanged.
    """
    estimate = outcome.estimate
    family = settings.family
    if estimate.refits or estimate.choice:
        return outcome
    settings = replace(settings, budget=data.budget(resources(), family))
    loss = RowLoss(data.summable(), settings, pooled_moments(outcome.ballots))
    columns = np.flatnonzero(groups.for_outputs(family.n_outputs).union(estimate.selected))
    start = Refit(columns, *loss.from_user_scale(estimate.intercept, estimate.coef), 0.0, 0, None)
    fit = refit(loss, columns, None if estimate.separated else start)
    intercept, coef = loss.on_user_scale(fit.intercept, fit.coef)
    return replace(outcome, estimate=replace(estimate, intercept=intercept, coef=coef))


def _summary_loss(ballots: list[Ballot], settings: SolverSettings) -> SummaryLoss | None:
    """The loss on all rows as the shards' summaries have it, if those were kept."""
    summaries = [ballot.summary for ballot in ballots if ballot.summary]
    return SummaryLoss(pooled_summary(summaries, settings), settings) if summaries else None


def _guess(summarised: SummaryLoss | None, columns: np.ndarray) -> Guess | None:
    """The summaries' fit of some columns, which saves each shard most of its Newton steps."""
    if summarised is None:
        return None
    fit = refit(summarised, columns)
    intercept, coef = summarised.on_user_scale(np.array(fit.intercept), fit.coef)
    return (intercept, coef[columns]) if fit.converged and not fit.separated else None


def _are_sound(refits: list[ShardRefit]) -> bool:
    """Whether the shards are large enough for their summaries to stand in for the rows."""
    return not any(fit.separated or fit.too_few_events or fit.too_few_rows for fit in refits)


@dataclass
class _ShardedFit:
    """One run of DC-gLasso. `dc_glasso` is the algorithm, and the other methods are its steps.

    ``scratch`` removes the files of any shuffle when the run ends.
    """

    data: Rows
    column_groups: Groups
    settings: SolverSettings
    options: ShardSettings
    available: Resources
    scratch: ExitStack

    @cached_property
    def groups(self) -> Groups:
        """The groups of the coefficients, of which each column has one for each output."""
        return self.column_groups.for_outputs(self.settings.family.n_outputs)

    @property
    def has_sites(self) -> bool:
        return isinstance(self.options.n_shards, SiteSplit)

    def dc_glasso(self, rarest: int) -> Outcome:
        """Algorithm 1. Steps 1 and 2 build Dask tasks, which `ballots` then computes."""
        shards = self.split(rarest)  # step 1
        n_bytes = summary_bytes(len(shards), self.settings, self.data.n_features)
        shards, ballot_tasks = self.local_fits(shards, n_bytes <= summary_limit())  # step 2
        kept_shards, ballots = self.ballots(shards, ballot_tasks)
        voters = [can_vote(ballot, self.groups) for ballot in ballots] if self.has_sites else None
        voted = self.vote(ballots, voters)  # step 3
        if self.options.fold_seed is not None and (estimate := self.shrunken(ballots, rarest)):
            return Outcome(ballots, voted, estimate, SelectionDiagnostics(), voters)
        pooled = self.pooled_loss(kept_shards, ballots)
        if self.pools(voted):
            estimate = self.pooled_refit(pooled, voted)
        else:
            # The summaries spare a likelihood Newton steps, and the pass for its diagnostics.
            is_quadratic = self.settings.family.quadratic
            summarised = None if is_quadratic else _summary_loss(ballots, self.settings)
            estimate = self.refit_and_average(  # steps 4 and 5
                kept_shards, ballots, pooled, voted, summarised
            )
            pooled = summarised if summarised and _are_sound(estimate.refits) else pooled
        return Outcome(ballots, voted, estimate, self.diagnose(pooled, estimate, ballots), voters)

    def update(self, earlier: Sequence[Ballot], rarest: int) -> Outcome:
        """Steps 1 and 2 for these rows, and the others for all shards, from their summaries."""
        _, ballot_tasks = self.local_fits(self.split(rarest), summarises=True)
        (later,) = run("local fits", gather("vote", ballot_tasks))
        ballots = [*earlier, *later]
        voters = [can_vote(ballot, self.groups) for ballot in ballots]
        voted = self.vote(ballots, voters)
        summaries = [ballot.summary for ballot in ballots if ballot.summary]
        pooled = SummaryLoss(pooled_summary(summaries, self.settings), self.settings)
        if self.pools(voted):
            estimate = self.pooled_refit(pooled, voted)
        else:
            estimate = self.refit_and_average(summaries, ballots, pooled, voted)
        return Outcome(ballots, voted, estimate, self.diagnose(pooled, estimate, ballots), voters)

    def pools(self, voted: np.ndarray) -> bool:
        """Whether one refit on all rows takes the place of steps 4 and 5."""
        return self.options.refine or self.options.combine == "pooled" or not voted.any()

    def split(self, rarest: int) -> list[Delayed]:
        """Step 1: settle the number of shards, and return a task that builds each shard.

        A shard is a block of rows or, where that is enough for least squares, just their moments.
        """
        self.plan = plan_shards(
            self.data, self.options.n_shards, self.settings, self.available, rarest
        )
        if not self.plan.moments:
            self.data = self.data.kept_if_small(self.available)
        n_shards = self.plan.n_shards
        seed = self.options.seed
        n_strata = self.settings.family.n_strata
        if isinstance(self.options.n_shards, SiteSplit):
            self.shard_split: Split = self.options.n_shards
        elif self.data.unit is None or n_shards == 1:
            self.shard_split = make_split(self.data, n_shards, seed, stratify=n_strata)
        elif seed is None:
            raise InputError(
                "Shards of consecutive rows cannot keep units whole. Leave shuffle on."
            )
        else:
            self.shard_split = by_unit(self.data, n_shards, seed)
        building = sharded(self.data, self.shard_split, self.plan.moments, self.available)
        return self.scratch.enter_context(building)

    def local_fits(self, shards: list[Delayed], summarises: bool) -> tuple[list[Delayed], ...]:
        """Step 2: return the tasks of the shards, and a task for each shard's `Ballot`.

        With a checkpoint, the tasks of finished shards load their results instead.
        """
        if self.options.checkpoint is None:
            arguments = self.groups, self.settings, summarises
            # Shards that must wait for a thread in any case may as well wait for the first shard.
            # A site's path is no guide to another's, and stays with it.
            n_first = self.available.n_threads
            if self.settings.family.quadratic or self.has_sites or len(shards) <= n_first:
                return shards, tasks("local-fit", Call(local_fit, *arguments), shards)
            (led,) = tasks("local-fit", Call(leading_fit, *arguments), shards[:1])
            first, leader = tasks("lead", Call(getitem), [led, led], [0, 1])
            beside = tasks("local-fit", Call(local_fit, *arguments), shards[1:n_first])
            later = shards[n_first:]
            after = tasks(
                "local-fit", Call(following_fit, *arguments), later, [leader] * len(later)
            )
            return shards, [first, *beside, *after]
        return resumed(
            self.options.checkpoint,
            self.data,
            self.shard_split,
            self.groups,
            self.settings,
            shards,
            as_moments=bool(self.plan.moments),
            summarises=summarises,
        )

    def ballots(
        self, shards: list[Delayed], ballot_tasks: list[Delayed]
    ) -> tuple[da.Array, list[Ballot]]:
        """Compute the local fits. Return the shards, one in each block, and their ballots."""
        result, kept_shards = gather("vote", ballot_tasks), as_array("shard", shards)
        # Keeping each shard's moments spares the refits from reading the data again.
        if self.plan.moments and self.available.can_keep(
            len(shards) * self.plan.moments.n_bytes / 4
        ):
            (ballots,), kept_shards = run_and_keep("local fits and vote", result, kept_shards)
        else:
            (ballots,) = run("local fits and vote", result)
        return kept_shards, ballots

    def vote(self, ballots: list[Ballot], voters: list[np.ndarray] | None) -> np.ndarray:
        """Step 3: the mask of the groups that win."""
        options, choices = self.options, [ballot.groups for ballot in ballots]
        voted = count_votes(
            choices, self.groups, options.vote_threshold, options.overlap_vote, voters
        )
        columns = np.flatnonzero(self.groups.union(voted))
        self.available.require(
            self.settings.budget.bytes_for(columns),
            f"The refit of the {len(columns):,} selected columns",
            "Raise vote_threshold or alpha_min_ratio",
            len(ballots),
        )
        return voted

    def pooled_loss(self, shards: da.Array, ballots: list[Ballot]) -> Loss:
        """The loss on all rows, from the sum of the shards' moments or else by passes."""
        if self.plan.moments:
            terms = list(shards.to_delayed(optimize_graph=False))
            return MomentLoss(run("pool moments", tree_sum("pool-moments", terms)), self.settings)
        return RowLoss(self.data.summable(), self.settings, pooled_moments(ballots))

    def refit_and_average(
        self,
        shards: da.Array | list[Summary],
        ballots: list[Ballot],
        pooled: Coordinates,
        voted: np.ndarray,
        summarised: SummaryLoss | None = None,
    ) -> Estimate:
        """Steps 4 and 5: refit the ``voted`` groups on each shard, and average the refits."""
        columns = np.flatnonzero(self.groups.union(voted))
        scale = CommonScale.of(pooled, columns)
        weights = shard_weights([ballot.moments for ballot in ballots])
        guess = _guess(summarised, columns)
        refits = refit_each(shards, weights, columns, scale, self.settings, guess)
        coef = np.zeros(self.groups.n_features)
        intercept, coef[columns], shard_refits = average(refits, scale)
        return Estimate(voted, intercept, coef, refits=shard_refits)

    def pooled_refit(self, pooled: Loss, voted: np.ndarray) -> Estimate:
        """In place of steps 4 and 5: refit on all rows, and refine the vote if asked to."""
        rounds: list[Round] = []
        if self.options.refine and not pooled.constant_response:
            with ProgressLine("refinement", "rounds"):
                fit, rounds = refine(pooled, self.groups, voted)
        else:
            with ProgressLine("pooled refit", "steps"):
                fit = refit(pooled, np.flatnonzero(self.groups.union(voted)))
        intercept, coef = pooled.on_user_scale(np.array(fit.intercept), fit.coef)
        selected = rounds[-1].selected if rounds else voted
        return Estimate(selected, intercept, coef, [], rounds, fit.separated, fit.converged)

    def shrunken(self, ballots: list[Ballot], rarest: int) -> Estimate | None:
        """In place of steps 4 and 5: `shrunken_fit`. Return None if no group is a candidate."""
        groups = self.column_groups
        selected = candidates_of(ballots, self.groups)
        if not selected.any():
            return None
        seed = self.options.fold_seed or 0
        choice = shrunken_fit(self.data, groups, selected, self.settings, seed, rarest)
        path = choice.path
        coef = np.zeros(self.groups.n_features)
        intercept, coef[self.groups.union(selected)] = choice.model
        selected[selected] = path.groups.norms(path.latent[choice.step]) > 0
        return Estimate(
            groups.closed(selected | groups.unpenalised), intercept, coef, choice=choice
        )

    def diagnose(
        self, pooled: Loss, estimate: Estimate, ballots: list[Ballot]
    ) -> SelectionDiagnostics:
        """Look on all rows for groups that were missed, are unsupported or are collinear."""
        point = pooled.from_user_scale(estimate.intercept, estimate.coef)
        with ProgressLine("check on all rows", "steps"):
            diagnostics = diagnose_selection(
                pooled, self.groups, estimate.selected, *point, not self.options.refine
            )
        # One shard has made its choice on all rows already.
        return diagnostics if len(ballots) > 1 else replace(diagnostics, unsupported=[])
