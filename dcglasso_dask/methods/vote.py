"""Steps 1 to 3 of DC-gLasso: plan the shards, let each choose its groups, and count the votes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from ..core.groups import Groups
from ..errors import InputError
from ..families.base import Family
from ..matrices.block import Block
from ..parallel.cluster import Resources
from ..parallel.rows import Rows
from ..parallel.shards import Reduction, UnreadShard, loaded
from ..parallel.splits import SiteSplit
from ..solver.losses import Loss, RowLoss, local_loss
from ..solver.moments import Moments, block_moments
from ..solver.proximal_newton import near_start
from ..solver.refit import Refit, refit
from ..solver.settings import NARROW, SolverSettings, columns_of
from ..solver.solutions import Path, WarmStart
from ..solver.summaries import Summary
from .criteria import Selector, scored_path
from .first_pass import warm_start_in_memory
from .refine import prune

Shard = Block | Moments | UnreadShard

# Below this many rows a shard's vote means little.
MIN_AUTO_ROWS = 1000
MIN_AUTO_ROWS_OF_A_CLASS = 100
# With fewer shards, a false group needs the whim of only one or two.
MIN_VOTERS = 5


def as_moments(data: Rows) -> Reduction:
    """The reduction of rows to their means and cross-products: all that least squares needs."""
    width = data.n_features + math.prod(data.y.shape[1:])
    return Reduction(partial(block_moments, full=True), 8 * width**2)


def scarcity(rarest: int, n_rows: int, family: Family) -> str:
    """Say, for an error message, what there is too little of: the rarest class, or rows."""
    if rarest >= n_rows:
        return f"n_samples={n_rows}"
    return f"{family.rarest_name} has {rarest:,} {'row' if rarest == 1 else 'rows'}"


@dataclass(frozen=True)
class ShardPlan:
    """The number of shards, and their reduction to moments, or None if they hold rows."""

    n_shards: int
    moments: Reduction | None


def plan_shards(
    data: Rows,
    n_shards: int | str | SiteSplit,
    settings: SolverSettings,
    available: Resources,
    rarest: int,
) -> ShardPlan:
    """Settle ``n_shards``, and refuse shards that cannot fit or cannot vote.

    It is a number, the user's sites, "auto", or "fewest" for one shard unless memory needs more.
    ``rarest`` counts the rows of the rarest class, or the events, or else all rows.
    """
    n, p = data.n_rows, data.n_features
    n_bytes = data.n_bytes + 8 * n * (2 + math.prod(data.y.shape[1:]))

    def are_moments(count: int) -> bool:
        tall = n / count >= (p if p <= NARROW else 4 * p)
        return settings.family.quadratic and tall and settings.budget.holds_whole(p)

    if isinstance(sites := n_shards, SiteSplit):
        if are_moments(sites.n_shards):
            return ShardPlan(sites.n_shards, as_moments(data))
        work = f"The largest shard, of {sites.sizes.max():,.0f} rows and {p:,} columns,"
        available.require(2 * n_bytes * sites.largest_share, work, "Split it", sites.n_shards)
        return ShardPlan(sites.n_shards, None)
    assert not isinstance(n_shards, SiteSplit)
    if isinstance(n_shards, str):
        meaningful = min(n // max(MIN_AUTO_ROWS, 2 * p), rarest // MIN_AUTO_ROWS_OF_A_CLASS)
        meaningful = 1 if n_shards == "fewest" else meaningful
        n_shards = min(
            available.n_workers * math.ceil(MIN_VOTERS / available.n_workers), meaningful
        )
        # Of two shards, either one alone would be a majority.
        n_shards = n_shards if n_shards > 2 else 1
        needed = math.ceil(4 * n_bytes / available.task_bytes)
        if not are_moments(n_shards) and needed > n_shards:
            rounds = math.ceil(max(needed, 3) / available.n_workers)
            n_shards = min(available.n_workers * rounds, rarest)
    if n_shards > rarest:
        rows = scarcity(rarest, n, settings.family)
        raise InputError(f"n_shards={n_shards} leaves some shards with nothing to fit: {rows}.")
    if not are_moments(n_shards):
        needed = math.ceil(4 * n_bytes / available.task_bytes)
        work = f"A shard of {n // n_shards:,} rows and {p:,} columns"
        advice = f"Raise n_shards (--shards) to {needed}"
        available.require(2 * n_bytes / n_shards, work, advice, n_shards)
    return ShardPlan(n_shards, as_moments(data) if are_moments(n_shards) else None)


OVERLAP_VOTES = ("select-and-discard", "select-in-groups")


@dataclass(frozen=True)
class Ballot:
    """A shard's choice of groups, and the path that it was chosen on.

    Checkpoints store this class and its fields by name.
    """

    groups: np.ndarray  # a mask of shape (n_groups,)
    step: int  # the index of the chosen alpha
    # Each of shape (n_alphas,). The scores are the criterion's. The gaps are duality gaps, or for a
    # concave penalty the distances from stationarity.
    alphas: np.ndarray
    scores: np.ndarray
    df: np.ndarray
    gaps: np.ndarray
    entered: np.ndarray  # the groups that were nonzero anywhere on the path
    norms: np.ndarray  # (n_alphas, len(entered))
    converged: bool
    cut_short: bool
    sweeps: int
    moments: Moments
    # The loss on all columns, around the unpenalised fit of the chosen groups. See `summary_bytes`.
    summary: Summary | None = None


def summary_bytes(n_shards: int, settings: SolverSettings, n_columns: int) -> float:
    """What the shards' summaries would take together; infinite if their Hessians are sparse."""
    size = settings.family.n_outputs
    features = np.arange(n_columns * size)
    if settings.budget.is_sparse(features) or not settings.budget.allows(features):
        return math.inf
    return 8 * n_shards * (len(features) + size) ** 2


def summary_limit() -> int:
    """The most bytes of summaries that a fit keeps."""
    return parse_bytes(dask.config.get("dcglasso.summary-limit", "50MB"))


def summarised(loss: Loss, features: np.ndarray, intercept: Any, coef: np.ndarray) -> Summary:
    """Summarise a shard around its unpenalised fit of some features, from a start near that."""
    if loss.family.quadratic:
        return Summary.of(loss, loss.first_intercept, np.zeros(loss.n_features))
    assert loss.block is not None
    columns = columns_of(features, loss.n_outputs)
    narrow = RowLoss(
        loss.block.select(columns), loss.settings.select(columns), loss.moments.select(columns)
    )
    everything = np.arange(len(features))
    fit = refit(narrow, everything, Refit(everything, intercept, coef[features], 0.0, 0, None))
    coef = np.zeros(loss.n_features)
    coef[features] = fit.coef
    return Summary.of(loss, fit.intercept, coef)


def local_fit(
    shard: Shard, groups: Groups, settings: SolverSettings, summarises: bool = False
) -> Ballot:
    """Step 2: solve one shard's path, and choose its groups by the criterion."""
    return _ballot_and_path(shard, None, groups, settings, summarises)[0]


def leading_fit(shard: Shard, *arguments: Any) -> tuple[Ballot, WarmStart | None]:
    """`local_fit`, and its path as a start for other shards, which beats that of a sample."""
    ballot, path = _ballot_and_path(shard, None, *arguments)
    return ballot, path.hessians and near_start(path, for_many=True)


def following_fit(shard: Shard, leader: WarmStart | None, *arguments: Any) -> Ballot:
    """`local_fit`, from the start that `leading_fit` gave."""
    return _ballot_and_path(shard, leader, *arguments)[0]


def _ballot_and_path(
    shard: Shard,
    warm_start: WarmStart | None,
    groups: Groups,
    settings: SolverSettings,
    summarises: bool,
) -> tuple[Ballot, Path]:
    loss = local_loss(loaded(shard), settings)
    # Overlapping groups shrink each other's columns unevenly, which misleads a shrunken fit.
    selector = Selector(judge_refits=groups.overlap, only_best=True)
    if warm_start is None and loss.block:
        warm_start = warm_start_in_memory(loss.block, groups, settings)
    path = scored_path(loss, groups, selector, warm_start)
    step = selector.sparsest_near_best(path)
    norms = groups.norms(path.latent)
    entered = np.flatnonzero(norms.any(axis=0))
    chosen = (norms[step] > 0) | groups.unpenalised
    if groups.overlap:
        chosen = groups.closed(prune(loss, groups, chosen))
    summary = None
    if summarises:
        features = np.flatnonzero(groups.union(chosen))
        point = loss.from_user_scale(*(part[0] for part in path.on_user_scale([step])))
        summary = summarised(loss, features, *point)
    ballot = Ballot(
        groups=chosen,
        summary=summary,
        step=step,
        alphas=path.alphas,
        scores=np.array(selector.scores),
        df=path.df,
        gaps=path.gap if path.penalty.is_convex else path.stationarity,
        entered=entered,
        norms=norms[:, entered].astype(np.float32),
        converged=bool(path.converged.all()),
        cut_short=path.cut_short,
        sweeps=int(path.sweeps.max()),
        moments=loss.moments,
    )
    return ballot, path


def pooled_moments(ballots: list[Ballot]) -> Moments:
    """The moments of all rows, as the sum of those of the shards."""
    return sum((ballot.moments for ballot in ballots[1:]), start=ballots[0].moments)


def votes_needed(n_voters: Any, threshold: float) -> Any:
    """How many of the voters must choose a group: the share ``threshold`` of them, rounded up."""
    # The allowance keeps 0.3 * 10 from asking for four.
    return np.ceil(threshold * np.asarray(n_voters) - 1e-9).clip(1).astype(int).tolist()


def can_vote(ballot: Ballot, groups: Groups) -> np.ndarray:
    """The mask of the groups of which a shard can tell: some column varies there, or is chosen."""
    varies = ballot.moments.spread[: ballot.moments.n_columns] > 0
    varies = np.repeat(varies, groups.n_features // len(varies))
    return ballot.groups | (groups.column_norms(1.0 * varies) > 0)


def count_votes(
    choices: Sequence[np.ndarray],
    groups: Groups,
    threshold: float,
    overlap_vote: str,
    voters: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Step 3: the mask of the groups that win, from each shard's mask of shape (n_groups,).

    "select-in-groups" counts the votes for each group, and "select-and-discard" those for each
    column. They differ only where groups overlap. With ``voters``, which are masks too, a shard
    abstains on the groups outside its mask.
    """
    by_column = overlap_vote == "select-and-discard"

    def total(masks: Sequence[np.ndarray]) -> np.ndarray:
        return np.sum([groups.union(mask) if by_column else mask for mask in masks], axis=0)

    wins = total(choices) >= votes_needed(
        len(choices) if voters is None else total(voters), threshold
    )
    # Columns that complete no group are discarded.
    return groups.inside(wins) if by_column else wins
