"""The first pass of a fit: the moments of the columns and, for a likelihood, a warm start.

The solver needs each column's mean and spread before it can start, and they cost a pass. The same
pass draws a small sample from every chunk. One worker joins the samples and solves their path
roughly, in memory. From that warm start the solver can work on all alphas at once, and so needs far
fewer passes than if it followed the path from the top. `methods.exact` describes those passes.
"""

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

# The sample has ROWS_PER_COLUMN rows for each column of X, and at least LEAST_ROWS.
ROWS_PER_COLUMN, LEAST_ROWS = 40, 4000
# The sample's path is solved at alphas that are about this factor apart.
_ALPHA_SPACING = 1.6
# The tolerance of the sample's path.
_SAMPLE_TOL = 0.05
# The sample's path ends where alpha is this share of the sampling error of a gradient. Smaller
# alphas would only fit the sample's noise.
_NOISE_SHARE = 0.45
# Rows in memory are sampled only if they are at least this many times the size of the sample.
_WORTH_SAMPLING = 3


def sample_share(n_rows: int, n_features: int, settings: SolverSettings, lazy: bool) -> float:
    """The share of the rows to sample for a warm start, or 0 if the fit should have none.

    ``lazy`` says that the rows are in Dask chunks, where saving passes is always worth a sample.
    """
    size = max(ROWS_PER_COLUMN * min(n_features, NARROW // 2), LEAST_ROWS)
    # A concave penalty has many minima, and a warm start might lead to others than the path does.
    if settings.penalty != "lasso":
        return 0.0
    if settings.family.quadratic or not settings.budget.whole_is_cheap(n_features):
        return 0.0
    if not lazy and n_rows < _WORTH_SAMPLING * size:
        return 0.0
    return min(size / n_rows, 1.0)


def sample_of(block: Block, share: float) -> Block:
    """Draw one row from each run of ``1 / share`` rows, so that sorted rows are covered evenly."""
    places = np.arange(0, len(block), 1 / share)
    places += np.random.default_rng(len(block)).random(len(places)) / share
    return block[places[places < len(block)].astype(np.int64)]


def warm_start_from(
    sample: Block, groups: Groups, settings: SolverSettings, last_alpha: float
) -> WarmStart | None:
    """Solve the path of ``sample`` roughly. Return None if the sample cannot be fitted.

    The path ends at ``last_alpha`` (0 if unknown), or earlier where it would only fit noise.
    """
    rough = replace(settings, tol=_SAMPLE_TOL, n_alphas=1, max_iter=min(settings.max_iter, 200))
    try:
        loss = local_loss(sample, rough)
        null = solve_path(loss, groups)  # A path of one alpha is the null model.
    except InputError:  # The sample has one class, or a fault that all rows will show.
        return None
    column_scale = np.sqrt(
        np.mean(null.loss.size**2) / np.mean(np.maximum(groups.weights**2 / groups.sizes, 1e-9))
    )
    at_null = null.loss.evaluate(null.intercept, null.groups.collapse(null.latent))
    standard_error = np.sqrt(at_null.dispersion[0] * at_null.variance[0] / loss.moments.count)
    noise_alpha = _NOISE_SHARE * column_scale * standard_error / settings.l1_ratio
    largest = null.alphas[0]
    wanted = last_alpha or largest * (settings.alpha_min_ratio or 0.0)
    smallest = min(max(wanted, noise_alpha), largest / _ALPHA_SPACING)
    n_alphas = int(np.ceil(np.log(largest / smallest) / np.log(_ALPHA_SPACING)))
    alphas = np.geomspace(largest, smallest, n_alphas + 1)[1:]
    return WarmStart.of(solve_path(loss, groups, alphas))


def warm_start_in_memory(
    block: Block, groups: Groups, settings: SolverSettings, last_alpha: float = 0.0
) -> WarmStart | None:
    """The warm start from a sample of ``block``, or None where a sample would not pay."""
    share = sample_share(len(block), block.X.shape[1], settings, lazy=False)
    return warm_start_from(sample_of(block, share), groups, settings, last_alpha) if share else None


@dataclass(frozen=True)
class Found:
    """What the first pass finds in some chunks. Adding two gives the result for the chunks of both.

    Checkpoints store this class and its fields by name.

    Attributes
    ----------
    moments : list of Moments
        One for each fold, or just one if there are no folds. They hold no cross-products.
    samples : list of Block
        Each chunk's sampled rows. They never leave the workers, so the final result has none.
    warm_start : WarmStart or None
        The path of the sampled rows. Only the final result can have one.
    """

    moments: list[Moments]
    samples: list[Block]
    warm_start: WarmStart | None = None

    def __add__(self, other: Found) -> Found:
        return Found(
            [*map(operator.add, self.moments, other.moments)], self.samples + other.samples
        )

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in (*self.moments, *self.samples))


def first_pass(
    data: Rows,
    groups: Groups,
    settings: SolverSettings,
    last_alpha: float,
    folds: Split | None = None,
) -> Found:
    """Read the rows once, and return their moments and a warm start.

    ``last_alpha`` is the end of the path if the user gave it, and else 0. With ``folds``, the
    moments of each fold are kept apart.
    """
    share = sample_share(data.n_rows, data.n_features, settings, lazy=True)
    finish = Call(_with_warm_start, groups.without_names(), settings, last_alpha)
    return data.add_up("first-pass", Call(_moments_and_sample, share, folds), finish)


def _moments_and_sample(block: Block, start: int, share: float, folds: Split | None) -> Found:
    """One chunk's term of the first pass. ``start`` is the number of the chunk's first row."""
    parts = [block]
    if folds:
        fold = folds.of(block, start)
        parts = [block[np.flatnonzero(fold == k)] for k in range(folds.n_shards)]
    moments = [block_moments(part, full=False) for part in parts]
    samples = [sample_of(block, share)] if share else []
    return Found(moments, samples)


def _with_warm_start(
    found: Found, groups: Groups, settings: SolverSettings, last_alpha: float
) -> Found:
    """Replace the samples by their path. This runs on the worker that holds the total."""
    warm_start = None
    if found.samples:
        warm_start = warm_start_from(concatenate(found.samples), groups, settings, last_alpha)
    return Found(found.moments, [], warm_start)
