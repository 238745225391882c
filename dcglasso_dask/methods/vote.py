"""Round one: each shard fits a path and names its groups, and the ballots are counted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..groups import Groups
from ..solver.losses import local_loss
from ..solver.moments import Moments
from ..solver.settings import SolverSettings
from .criteria import Selector, scored_path
from .first_pass import guess_in_memory
from .refine import prune
from .shards import Shard

OVERLAP_VOTES = ("select-and-discard", "select-in-groups")


@dataclass(frozen=True)
class Ballot:
    """A shard's choice of groups, and the path that it was chosen on."""

    groups: np.ndarray  # a mask
    step: int
    alphas: np.ndarray
    scores: np.ndarray
    df: np.ndarray
    gaps: np.ndarray
    entered: np.ndarray  # the groups that were nonzero anywhere on the path
    norms: np.ndarray  # (step, entered group)
    converged: bool
    cut_short: bool
    sweeps: int
    moments: Moments


def local_fit(shard: Shard, groups: Groups, settings: SolverSettings) -> Ballot:
    loss = local_loss(shard, settings)
    # Overlapping groups shrink each other's columns unevenly, which misleads a shrunken fit.
    selector = Selector(judge_refits=groups.overlap)
    guess = guess_in_memory(loss.block, groups, settings) if loss.block else None
    path = scored_path(loss, groups, selector, guess)
    step = selector.sparsest_near_best(path)
    norms = groups.norms(path.latent)
    entered = np.flatnonzero(norms.any(axis=0))
    chosen = (norms[step] > 0) | groups.unpenalised
    return Ballot(
        groups=groups.closed(prune(loss, groups, chosen)) if groups.overlap else chosen,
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


def pooled_moments(ballots: list[Ballot]) -> Moments:
    return sum((ballot.moments for ballot in ballots[1:]), start=ballots[0].moments)


def votes_needed(n_shards: int, threshold: float) -> int:
    # The allowance keeps 0.3 * 10 from asking for four.
    return max(int(np.ceil(threshold * n_shards - 1e-9)), 1)


def count_votes(
    choices: list[np.ndarray], groups: Groups, threshold: float, overlap_vote: str
) -> np.ndarray:
    """The mask of the groups that win, from each shard's mask of groups."""
    needed = votes_needed(len(choices), threshold)
    if overlap_vote == "select-in-groups":
        return np.sum(choices, axis=0) >= needed
    # Vote on each column, then discard the columns that complete no group.
    return groups.inside(np.sum([groups.union(choice) for choice in choices], axis=0) >= needed)
