"""Round two: each shard refits the selected columns, and a tree averages the refits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from ..parallel.graphs import Call, run, tree_sum, unique
from ..solver.budget import columns_of
from ..solver.losses import local_loss
from ..solver.moments import Moments
from ..solver.refit import refit
from ..solver.settings import SolverSettings
from .averaging import CommonScale, Share
from .shards import Shard

# The usual rule of thumb. With fewer a logistic fit is biased, and an average keeps the bias.
EVENTS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class ShardRefit:
    coef: np.ndarray  # on the user's scale; NaN for a column that is constant in the shard
    separated: bool
    converged: bool
    too_few_rows: bool
    too_few_events: bool


def shard_weights(moments: list[Moments]) -> np.ndarray:
    """Equal, as in the paper, unless the shards differ by more than one row."""
    totals = np.array([shard.weight for shard in moments])
    one_row = totals.sum() / sum(shard.count for shard in moments)
    return totals if np.ptp(totals) > one_row * (1 + 1e-9) else np.ones(len(totals))


@dataclass(frozen=True)
class Refits:
    """Some shards' terms of the average, and what each of them found."""

    share: Share
    found: list[ShardRefit]

    def __add__(self, other: Refits) -> Refits:
        return Refits(self.share + other.share, self.found + other.found)

    def __sizeof__(self) -> int:
        return self.share.__sizeof__() + sum(one.coef.nbytes for one in self.found)


def refit_shard(
    shard: Shard,
    number: int,
    weights: np.ndarray,
    features: np.ndarray,
    scale: CommonScale,
    settings: SolverSettings,
) -> Refits:
    family, columns = settings.family, columns_of(features, settings.family.n_outputs)
    loss = local_loss(shard.select(columns), settings.select(columns))
    fit = refit(loss, np.arange(len(features)))
    coef = np.where(loss.size > 0, fit.coef * loss.factor, np.nan)
    too_few_rows = loss.moments.count < len(columns) + settings.fit_intercept
    events = loss.moments.count * family.rarest(loss.moments.y_mean)
    n_coefficients = fit.rank / family.n_free + settings.fit_intercept
    too_few_events = bool(events < EVENTS_PER_COEFFICIENT * n_coefficients)
    found = ShardRefit(coef, fit.separated, fit.converged, too_few_rows, too_few_events)
    return Refits(Share.of(fit, loss, scale, float(weights[number])), [found])


def _on_block(call: Call, shard: Shard, block_id: tuple[int]) -> Refits:
    return call(shard, *block_id)


def refit_each(
    shards: da.Array,
    weights: np.ndarray,
    columns: np.ndarray,
    scale: CommonScale,
    settings: SolverSettings,
) -> da.Array:
    call = Call(refit_shard, weights, columns, scale, settings).shared()
    meta = np.empty(0, dtype=object)
    return da.map_blocks(_on_block, call, shards, name=unique("refit"), meta=meta)


def average(refits: da.Array, scale: CommonScale) -> tuple[Any, np.ndarray, list[ShardRefit]]:
    """The mean intercept and coefficients, and what each shard found."""
    terms = list(refits.to_delayed(optimize_graph=False))
    total = run("refit and average", tree_sum("average", terms))
    return *scale.on_user_scale(total.share.mean()), total.found
