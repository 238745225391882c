"""DC-gLasso: Algorithms 1 and 2 of Chen and Zhu (2016), and the pooled steps that follow them."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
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
from ..parallel.splits import by_unit, make_split
from ..solver.losses import Loss, MomentLoss, RowLoss
from ..solver.moments import Coordinates
from ..solver.refit import Refit, refit
from ..solver.settings import SolverSettings
from .average import CommonScale, ShardRefit, average, refit_each, shard_weights
from .cross_validation import choose_by_cross_validation
from .exact import Choice
from .refine import Round, SelectionDiagnostics, diagnose_selection, refine
from .resume import resumed
from .vote import Ballot, count_votes, local_fit, plan_shards, pooled_moments

N_FOLDS = 5
# The path is coarse and short, and goes on only while the held-out loss falls. Its far end, where a
# likelihood overfits, would take most of the time.
_MOST_ALPHAS, _FIRST_RATIO = 26, 3e-3


def candidates_of(ballots: list[Ballot], groups: Groups) -> np.ndarray:
    """The groups on any shard's path, which runs well past that shard's own choice."""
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
    """The penalised fit of the ``candidates`` on all rows. It has just their columns."""
    columns = np.flatnonzero(groups.union(candidates))
    if len(columns) < data.n_features:
        data, settings = replace(data.select(columns), fingerprint=None), settings.select(columns)
    n_alphas = min(settings.n_alphas, _MOST_ALPHAS)
    settings = replace(settings, n_alphas=n_alphas, first_ratio=_FIRST_RATIO)
    return choose_by_cross_validation(
        data, groups.subset(candidates), settings, N_FOLDS, seed, rarest
    )


@dataclass(frozen=True)
class ShardSettings:
    n_shards: int | str
    seed: int | None  # None takes consecutive rows
    vote_threshold: float
    overlap_vote: str
    combine: str
    refine: bool
    checkpoint: str | None
    # The seed of the folds, if the end is a penalised fit whose alpha is cross-validated.
    fold_seed: int | None = None


@dataclass(frozen=True)
class Estimate:
    """A fit on the user's scale, with what there is to say about how it was reached."""

    selected: np.ndarray
    intercept: Any
    coef: np.ndarray
    refits: list[ShardRefit] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    # Of a pooled refit; each shard's refit tells of itself.
    separated: bool = False
    converged: bool = True
    # The cross-validated path, if the fit lies on one.
    choice: Choice | None = None


@dataclass(frozen=True)
class Outcome:
    ballots: list[Ballot]
    voted: np.ndarray
    estimate: Estimate
    review: SelectionDiagnostics

    @property
    def model(self) -> tuple[Any, np.ndarray]:
        return self.estimate.intercept, self.estimate.coef


def fit_in_shards(
    data: Rows, groups: Groups, settings: SolverSettings, options: ShardSettings, rarest: int
) -> Outcome:
    """Fit, with ``rarest`` as in `plan_shards`."""
    available = resources()
    settings = replace(settings, budget=data.budget(available, settings.family))

    def attempt() -> Outcome:
        with ExitStack() as scratch, data.naming_bad_values():
            fit = _Fit(data, groups.without_names(), settings, options, available, scratch)
            return fit.dc_glasso(rarest)

    return resending_lost_input(attempt) if data.in_memory else attempt()


def refitted(outcome: Outcome, data: Rows, groups: Groups, settings: SolverSettings) -> Outcome:
    """The same groups under slightly other ``settings``. Only a pooled refit is made anew."""
    estimate, family = outcome.estimate, settings.family
    if estimate.refits or estimate.choice:
        return outcome
    settings = replace(settings, budget=data.budget(resources(), family))
    loss = RowLoss(data.summable(), settings, pooled_moments(outcome.ballots))
    columns = np.flatnonzero(groups.for_outputs(family.n_outputs).union(estimate.selected))
    start = Refit(columns, *loss.from_user_scale(estimate.intercept, estimate.coef), 0.0, 0, None)
    fit = refit(loss, columns, None if estimate.separated else start)
    intercept, coef = loss.on_user_scale(fit.intercept, fit.coef)
    return replace(outcome, estimate=replace(estimate, intercept=intercept, coef=coef))


@dataclass
class _Fit:
    data: Rows
    of_columns: Groups
    settings: SolverSettings
    options: ShardSettings
    available: Resources
    scratch: ExitStack

    @cached_property
    def groups(self) -> Groups:
        return self.of_columns.for_outputs(self.settings.family.n_outputs)

    def dc_glasso(self, rarest: int) -> Outcome:
        shards = self.split(rarest)  # step 1
        shards, ballots = self.local_fits(shards)  # step 2
        kept, cast, voted = self.vote(shards, ballots)  # step 3
        if self.options.fold_seed is not None and (estimate := self.shrunken(cast, rarest)):
            return Outcome(cast, voted, estimate, SelectionDiagnostics())
        pooled = self.pooled_loss(kept, cast)
        if self.options.refine or self.options.combine == "pooled" or not voted.any():
            estimate = self.pooled_refit(pooled, voted)
        else:
            estimate = self.refit_and_average(kept, cast, pooled, voted)  # steps 4 and 5
        return Outcome(cast, voted, estimate, self.check(pooled, estimate))

    def split(self, rarest: int) -> list[Delayed]:
        self.plan = plan_shards(
            self.data, self.options.n_shards, self.settings, self.available, rarest
        )
        if not self.plan.moments:
            self.data = self.data.kept_if_small(self.available)
        count, seed, n_strata = self.plan.n_shards, self.options.seed, self.settings.family.n_strata
        if self.data.unit is None or count == 1:
            self.rule = make_split(self.data, count, seed, stratify=n_strata)
        elif seed is None:
            raise InputError(
                "Shards of consecutive rows cannot keep units whole. Leave shuffle on."
            )
        else:
            self.rule = by_unit(self.data, count, seed)
        building = sharded(self.data, self.rule, self.plan.moments, self.available)
        return self.scratch.enter_context(building)

    def local_fits(self, shards: list[Delayed]) -> tuple[list[Delayed], ...]:
        if self.options.checkpoint is None:
            return shards, tasks("local-fit", Call(local_fit, self.groups, self.settings), shards)
        fit = self.data, self.rule, self.groups, self.settings
        return resumed(self.options.checkpoint, *fit, shards, bool(self.plan.moments))

    def vote(
        self, shards: list[Delayed], ballots: list[Delayed]
    ) -> tuple[da.Array, list[Ballot], np.ndarray]:
        options = self.options
        choices = tasks("ballot", Call(attrgetter("groups")), ballots)
        count = Call(count_votes, self.groups, options.vote_threshold, options.overlap_vote)
        result = gather("vote", ballots, *tasks("vote", count, [choices]))
        kept = as_array("shard", shards)
        # Keeping each shard's moments spares round two from reading the data again.
        if self.plan.moments and self.available.can_keep(
            len(shards) * self.plan.moments.n_bytes / 4
        ):
            (cast, voted), kept = run_and_keep("local fits and vote", result, kept)
        else:
            cast, voted = run("local fits and vote", result)
        columns = np.flatnonzero(self.groups.union(voted))
        self.available.require(
            self.settings.budget.bytes_for(columns),
            f"The refit of the {len(columns):,} selected columns",
            "Raise vote_threshold or alpha_min_ratio",
            len(shards),
        )
        return kept, cast, voted

    def pooled_loss(self, shards: da.Array, ballots: list[Ballot]) -> Loss:
        if self.plan.moments:
            terms = list(shards.to_delayed(optimize_graph=False))
            return MomentLoss(run("pool moments", tree_sum("pool-moments", terms)), self.settings)
        return RowLoss(self.data.summable(), self.settings, pooled_moments(ballots))

    def refit_and_average(
        self, shards: da.Array, ballots: list[Ballot], pooled: Coordinates, voted: np.ndarray
    ) -> Estimate:
        columns = np.flatnonzero(self.groups.union(voted))
        scale = CommonScale.of(pooled, columns)
        weights = shard_weights([ballot.moments for ballot in ballots])
        refits = refit_each(shards, weights, columns, scale, self.settings)
        coef = np.zeros(self.groups.n_features)
        intercept, coef[columns], found = average(refits, scale)
        return Estimate(voted, intercept, coef, refits=found)

    def pooled_refit(self, pooled: Loss, voted: np.ndarray) -> Estimate:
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
        groups, selected = self.of_columns, candidates_of(ballots, self.groups)
        if not selected.any():
            return None
        seed = self.options.fold_seed or 0
        choice = shrunken_fit(self.data, groups, selected, self.settings, seed, rarest)
        coef, path = np.zeros(self.groups.n_features), choice.path
        intercept, coef[self.groups.union(selected)] = choice.model
        selected[selected] = path.groups.norms(path.latent[choice.step]) > 0
        return Estimate(
            groups.closed(selected | groups.unpenalised), intercept, coef, choice=choice
        )

    def check(self, pooled: Loss, estimate: Estimate) -> SelectionDiagnostics:
        point = pooled.from_user_scale(estimate.intercept, estimate.coef)
        with ProgressLine("check on all rows", "steps"):
            found = diagnose_selection(
                pooled, self.groups, estimate.selected, *point, not self.options.refine
            )
        # One shard has made its choice on all rows already.
        return found if self.plan.n_shards > 1 else replace(found, unsupported=[])
