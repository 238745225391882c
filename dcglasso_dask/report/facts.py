"""A fit in a few labelled lines, for a terminal, a notebook or a page."""

import numpy as np
import xarray as xr

from ..errors import list_some
from ..families import FAMILIES_WITH, get_family
from .summary import is_sharded
from .text import count

Fact = tuple[str, str]


def overview(result: xr.Dataset) -> list[Fact]:
    """Pairs of a label and a value, as plain text."""
    method = "divide and conquer" if is_sharded(result) else "exact"
    groups = f"{int(result['selected'].sum()):,} of {count(result.sizes['group'], 'group')}"
    columns = f"{int(result['support'].sum()):,} of {count(result.sizes['feature'], 'column')}"
    if result.sizes["member"] > result.sizes["feature"]:
        columns += " (groups overlap)"
    return [
        ("Method", f"{method}, {_family(result)}"),
        ("Rows", f"{result.attrs['n_rows']:,}"),
        ("Selected", f"{groups}, {columns}"),
        *(_of_shards(result) if is_sharded(result) else _of_path(result)),
        *_of_outputs(result),
    ]


def _family(result: xr.Dataset) -> str:
    name = result.attrs["family"]
    values = {key: result.attrs[key] for key in FAMILIES_WITH if key in result.attrs}
    shown = (f", {k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in values.items())
    penalty = result.attrs.get("penalty", "lasso")
    return name + "".join(shown) + f", group {penalty.upper()}" * (penalty != "lasso")


def _of_outputs(result: xr.Dataset) -> list[Fact]:
    family = get_family(result.attrs["family"])
    if "output" in result.dims:
        names = result["output"].values.tolist()
        return [("Classes" if family.classifies else "Responses", list_some(names))]
    return [("Intercept", f"{float(result['intercept']):.6g}")] * family.separable


def deviance_name(result: xr.Dataset) -> str:
    return get_family(result.attrs["family"]).deviance_name


def chosen_step(result: xr.Dataset) -> int:
    """Where on its path an exact fit's alpha lies."""
    return int(np.argmin(np.abs(result["alpha"].values - result.attrs["alpha"])))


def _of_shards(result: xr.Dataset) -> list[Fact]:
    n_shards, rows = result.sizes["shard"], result["shard_rows"].values
    spread = f"{rows.min():,} to " if rows.min() < rows.max() else ""
    criterion, needed = (
        "BIC" if "cv_loss" in result else result.attrs["criterion"].upper(),
        result.attrs["votes_needed"],
    )
    return [
        ("Shards", f"{n_shards:,} of {spread}{count(rows.max(), 'row')}"),
        ("Vote", f"by {criterion}, {needed:,} of {count(n_shards, 'vote')} needed"),
        ("Estimate", _estimate(result)),
        ("Converged", f"{int(result['converged'].sum()):,} of {count(n_shards, 'shard')}"),
    ]


def _estimate(result: xr.Dataset) -> str:
    if "cv_loss" in result:
        how = f"{result.sizes['fold']}-fold cross-validation"
        return f"penalised fit on all rows; alpha {result.attrs['alpha']:.4g}, by {how}"
    if "shard_coef" in result:
        return "average of the shards' refits"
    if "round" not in result.dims:
        return "refit on all rows"
    selected, voted = result["selected"].values, result["voted"].values
    added, dropped = np.sum(selected & ~voted), np.sum(voted & ~selected)
    return f"refit on all rows; refinement added {count(added, 'group')} and dropped {dropped:,}"


def _of_path(result: xr.Dataset) -> list[Fact]:
    chosen, criterion = result.isel(alpha=chosen_step(result)), result.attrs["criterion"]
    how, name = "as given", deviance_name(result)
    fit = f"{name} {2 * float(chosen['loss']):.4g} in training"
    if "cv_loss" in result and criterion != "none":
        how = f"by {result.sizes['fold']}-fold cross-validation"
        fit += f", {float(chosen['cv_loss'].mean()):.4g} held out"
    elif criterion != "none":
        how = f"by {criterion.upper()}"
    how = how + ", within one standard error" * (criterion == "cv-1se")
    rule = result.attrs.get("stopping_rule", "duality gap")
    reached = float(chosen["stationarity" if rule == "stationarity" else "dual_gap"])
    converged = "yes" if chosen["converged"] else "no"
    return [
        ("Alpha", f"{result.attrs['alpha']:.4g}, {how}"),
        ("Fit", fit),
        ("Degrees of freedom", f"{float(chosen['df']):,.1f}"),
        ("Converged", f"{converged}, {rule} {reached:.1e}"),
    ]
