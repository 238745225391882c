"""The shards' ballots and summaries, as variables of ``result_`` and back.

`docs/studies.md` says what each variable holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from ..errors import InputError
from ..methods.vote import Ballot, summary_limit
from ..solver.moments import Moments
from ..solver.summaries import Summary

# The dimensions of each stored field, after "shard".
_OF_MOMENTS = {
    "weight": (), "mean": ("moment",), "scatter": ("moment",), "offset_sum": (), "has_offset": (),
}  # fmt: skip
_OF_SUMMARY = {
    "point": ("parameter",), "loss": (), "neg_grad": ("parameter",),
    "hessian": ("parameter", "other_parameter"), "pearson": (), "variance": (), "dispersion": (),
}  # fmt: skip


def summary_variables(ballots: Sequence[Ballot]) -> dict[str, tuple[Any, Any]]:
    """The variables that hold the shards' summaries, or none if the fit kept none."""
    summaries = [ballot.summary for ballot in ballots if ballot.summary]
    if len(summaries) < len(ballots):
        return {}
    moments = [summary.moments for summary in summaries]
    return {
        f"summary_{name}": (("shard", *dims), np.array([getattr(one, name) for one in holders]))
        for fields, holders in ((_OF_MOMENTS, moments), (_OF_SUMMARY, summaries))
        for name, dims in fields.items()
    }


def why_no_summaries(result: xr.Dataset) -> str:
    """Say that the summaries were too large to keep, and what to do about it."""
    width = (result.sizes["feature"] + 1) * result.sizes.get("output", 1)
    n_bytes = 8 * result.sizes["shard"] * width**2
    if n_bytes <= summary_limit():
        return (
            "Its columns were too many for a dense Hessian, or an earlier version or a lower "
            "dcglasso.summary-limit fitted it."
        )
    return (
        f"They would take {format_bytes(n_bytes)}, and the Dask setting dcglasso.summary-limit "
        f"(DASK_DCGLASSO__SUMMARY_LIMIT) allows {format_bytes(summary_limit())}. Raise that, or "
        "fit fewer columns or shards."
    )


def summaries_of(result: xr.Dataset, purpose: str) -> list[Summary]:
    """Each shard's summary. If there are none, the error says that a ``purpose`` needs them."""
    if "summary_hessian" not in result:
        raise InputError(
            f"{purpose} needs the shards' summaries, which this model lacks. "
            + why_no_summaries(result)
        )
    stored = {name: result[f"summary_{name}"].values for name in _OF_MOMENTS | _OF_SUMMARY}
    n_responses = result.sizes["moment"] - result.sizes["feature"]
    summaries = []
    for shard, count in enumerate(result["shard_rows"].values.tolist()):
        of_moments = {name: stored[name][shard] for name in _OF_MOMENTS}
        moments = Moments(count, **of_moments, n_responses=n_responses)
        summaries.append(Summary(moments, **{name: stored[name][shard] for name in _OF_SUMMARY}))
    return summaries


def ballots_of(result: xr.Dataset, purpose: str) -> list[Ballot]:
    """Rebuild each shard's ballot, with its summary."""
    gaps = "dual_gap" if "dual_gap" in result else "stationarity"
    ballots, groups = [], np.arange(result.sizes["group"])
    for number, summary in enumerate(summaries_of(result, purpose)):
        shard = result.isel(shard=number)
        is_step = ~np.isnan(shard["alphas"].values)
        norms = np.broadcast_to(np.float32(np.nan), (is_step.sum(), len(groups)))
        if number < result.sizes["path_shard"]:
            norms = result["path_norm"].values[number, is_step]
        ballots.append(
            Ballot(
                shard["votes"].values,
                int(shard["shard_step"]),
                alphas=shard["alphas"].values[is_step],
                scores=shard["criterion"].values[is_step],
                df=shard["df"].values[is_step],
                gaps=shard[gaps].values[is_step],
                entered=groups,
                norms=norms,
                converged=bool(shard["converged"]),
                cut_short=False,
                sweeps=result.attrs["sweeps"],
                moments=summary.moments,
                summary=summary,
            )
        )
    return ballots
