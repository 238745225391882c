"""Round two: each shard refits the selected columns, and a tree averages the refits."""

from __future__ import annotations

from dataclasses import dataclass
from operator import itemgetter

import dask.array as da
import numpy as np

from ..solver.averaging import Frame, Share
from ..solver.losses import local_loss
from ..solver.moments import Moments
from ..solver.refit import refit
from ..solver.settings import SolverSettings
from .graphs import Call, gather, invoke, one_a_block, run, tasks, tree_sum, unique
from .shards import Shard


@dataclass(frozen=True)
class ShardRefit:
    coef: np.ndarray  # on the user's scale; NaN for a column that is constant in the shard
    separated: bool
    converged: bool
    too_few_rows: bool


def shard_weights(moments: list[Moments]) -> np.ndarray:
    """Equal, as in the paper, unless the shards differ by more than one row."""
    totals = np.array([shard.weight for shard in moments])
    one_row = totals.sum() / sum(shard.count for shard in moments)
    return totals if np.ptp(totals) > one_row * (1 + 1e-9) else np.ones(len(totals))


def refit_shard(
    shard: Shard, weight: np.ndarray, columns: np.ndarray, frame: Frame, settings: SolverSettings
) -> tuple[Share, ShardRefit]:
    loss = local_loss(shard.select(columns), settings)
    fit = refit(loss, np.arange(len(columns)))
    coef = np.where(loss.size > 0, fit.coef * loss.factor, np.nan)
    too_few_rows = loss.moments.count < len(columns) + settings.fit_intercept
    report = ShardRefit(coef, fit.separated, fit.converged, too_few_rows)
    return Share.of(fit, loss, frame, float(weight[0])), report


def refit_each(
    shards: da.Array,
    weights: np.ndarray,
    columns: np.ndarray,
    frame: Frame,
    settings: SolverSettings,
) -> da.Array:
    call = Call(refit_shard, columns, frame, settings).shared()
    return da.map_blocks(
        invoke, call, shards, one_a_block("shard-weight", weights),
        name=unique("refit"), meta=np.empty(0, dtype=object),
    )  # fmt: skip


def average(refits: da.Array, frame: Frame) -> tuple[float, np.ndarray, list[ShardRefit]]:
    """The mean intercept and coefficients, and what each shard found."""
    results = list(refits.to_delayed(optimize_graph=False))
    total = tree_sum("average", tasks("average", Call(itemgetter(0)), results))
    reports = tasks("refit-report", Call(itemgetter(1)), results)
    share, found = run("refit and average", gather("average", total, reports))
    return *frame.on_user_scale(share.mean()), found
