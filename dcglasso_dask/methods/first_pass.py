"""The first pass of a fit from rows: their moments and, for a likelihood, a guess at the path."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..matrices.block import Block, concatenate
from ..parallel.graphs import Call
from ..parallel.rows import Rows
from ..parallel.splits import Split
from ..solver.losses import local_loss
from ..solver.moments import Moments, block_moments
from ..solver.path import solve_path
from ..solver.settings import NARROW, SolverSettings
from ..solver.solutions import WarmStart

# A sample has this many rows a column, and at least so many.
ROWS_A_COLUMN, LEAST_ROWS = 40, 4000
# Its path is solved at alphas about this factor apart, to this tolerance.
_SPACING, _ROUGH = 1.6, 0.05
# It ends at this share of the sampling error of a gradient. Below, it would only fit its noise.
_NOISE_SHARE = 0.45
# Rows in memory repay a sample from this many times its size on.
_WORTH_SAMPLING = 3


def sample_share(n_rows: int, n_features: int, settings: SolverSettings, lazy: bool) -> float:
    """The share of the rows to guess from, or 0 where following the path is quicker."""
    size = max(ROWS_A_COLUMN * min(n_features, NARROW // 2), LEAST_ROWS)
    # A concave penalty has many minima, and a guess might lead to others than the path does.
    if settings.penalty != "lasso":
        return 0.0
    if settings.family.quadratic or not settings.budget.whole_is_cheap(n_features):
        return 0.0
    return min(size / n_rows, 1.0) if lazy or n_rows >= _WORTH_SAMPLING * size else 0.0


def sample_of(block: Block, share: float) -> Block:
    """One row at random from each run of them, so that their order hardly matters."""
    places = np.arange(0, len(block), 1 / share)
    places += np.random.default_rng(len(block)).random(len(places)) / share
    return block[places[places < len(block)].astype(np.int64)]


def warm_start_from(
    sample: Block, groups: Groups, settings: SolverSettings, least: float
) -> WarmStart | None:
    """The sample's path, down to the alpha ``least`` or to where it would only fit its noise."""
    rough = replace(settings, tol=_ROUGH, n_alphas=1, max_iter=min(settings.max_iter, 200))
    try:
        loss = local_loss(sample, rough)
        null = solve_path(loss, groups)
    except InputError:  # The sample has one class, or a fault that all rows will show.
        return None
    size = np.sqrt(
        np.mean(null.loss.size**2) / np.mean(np.maximum(groups.weights**2 / groups.sizes, 1e-9))
    )
    at = null.loss.evaluate(null.intercept, null.groups.collapse(null.latent))
    error = np.sqrt(at.dispersion[0] * at.variance[0] / loss.moments.count)
    noise = _NOISE_SHARE * size * error / settings.l1_ratio
    largest = null.alphas[0]
    least = min(
        max(least or largest * (settings.alpha_min_ratio or 0.0), noise), largest / _SPACING
    )
    count = int(np.ceil(np.log(largest / least) / np.log(_SPACING)))
    return WarmStart.of(solve_path(loss, groups, np.geomspace(largest, least, count + 1)[1:]))


def warm_start_in_memory(
    block: Block, groups: Groups, settings: SolverSettings, least: float = 0.0
) -> WarmStart | None:
    share = sample_share(len(block), block.X.shape[1], settings, lazy=False)
    return warm_start_from(sample_of(block, share), groups, settings, least) if share else None


@dataclass(frozen=True)
class Found:
    """The moments of each fold, and rows that never leave the workers, or the guess from them."""

    moments: list[Moments]
    samples: list[Block]
    warm_start: WarmStart | None = None

    def __add__(self, other: Found) -> Found:
        return Found(
            [*map(operator.add, self.moments, other.moments)], self.samples + other.samples
        )

    def __sizeof__(self) -> int:
        return sum(own.__sizeof__() for own in (*self.moments, *self.samples))


def first_pass(
    data: Rows, groups: Groups, settings: SolverSettings, least: float, folds: Split | None = None
) -> Found:
    """For lazy rows. ``least`` is the path's last alpha, if the user gave it."""
    share = sample_share(data.n_rows, data.n_features, settings, lazy=True)
    finish = Call(_guessed, groups.without_names(), settings, least)
    return data.add_up("first-pass", Call(_look_at, share, folds), finish)


def _look_at(block: Block, start: int, share: float, folds: Split | None) -> Found:
    parts = [block]
    if folds:
        fold = folds.of(block, start)
        parts = [block[np.flatnonzero(fold == k)] for k in range(folds.n_shards)]
    return Found(
        [block_moments(own, False) for own in parts], [sample_of(block, share)] if share else []
    )


def _guessed(found: Found, groups: Groups, settings: SolverSettings, least: float) -> Found:
    warm_start = (
        warm_start_from(concatenate(found.samples), groups, settings, least)
        if found.samples
        else None
    )
    return Found(found.moments, [], warm_start)
