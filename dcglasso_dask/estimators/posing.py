"""The groups and the signs as the solver takes them, and the combinations that have no meaning."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, list_some, suggest
from ..groups import Groups
from ..inputs.design import Design
from ..inputs.hierarchy import with_main_effects
from ..labels import as_known
from ..penalties.concave import LEAST_CONCAVITY
from ..solver.settings import SolverSettings
from ..terms.curves import Smooth
from .response import Response


def refuse_meaningless(params: Mapping[str, Any]) -> None:
    name, concavity = params["penalty"], params["concavity"]
    if concavity is not None and name == "lasso":
        raise InputError('concavity applies to the penalties "mcp" and "scad", not to the lasso.')
    if concavity is not None and concavity <= LEAST_CONCAVITY[name]:
        raise InputError(f"The concavity of {name} must be above {LEAST_CONCAVITY[name]:g}.")
    if params["within_ratio"] and name != "lasso":
        raise InputError(
            f"within_ratio shrinks every coefficient, which {name} is there to avoid. Choose one."
        )
    signed = bool(np.size(params["positive"])) and params["positive"] is not False
    for option, given in ("within_ratio", params["within_ratio"]), ("positive", signed):
        if given and params["standardize"] == "group":
            raise InputError(
                f'{option} concerns single columns, but under standardize="group" only their span '
                "counts. Choose one."
            )
        if given and params["hierarchy"]:
            raise InputError(
                f"{option} can hold a main effect at zero inside its interaction, so it does not "
                "go with hierarchy."
            )


def posed_groups(
    params: Mapping[str, Any],
    groups: Groups,
    given: Design,
    response: Response,
    settings: SolverSettings,
) -> tuple[Groups, SolverSettings]:
    family, signed = response.family, _signed(params["positive"], groups)
    signed |= _monotone(given, groups, params)
    if signed.any() and family.n_free < family.n_outputs:
        raise InputError(
            "positive has no meaning for three or more classes, nor has a monotone term: adding "
            "one number to every class's coefficient changes no probability."
        )
    positive = groups.union(signed)
    if shared := np.flatnonzero(~signed & (groups.column_norms(1.0 * positive) > 0)).tolist():
        raise InputError(
            f"{list_some(groups.names[g] for g in shared)} could make a positive group's columns "
            "negative, as they overlap. Name both in positive, or neither."
        )
    settings = replace(settings, family=family, positive=positive if signed.any() else None)
    return with_main_effects(groups, response.encoding) if params["hierarchy"] else groups, settings


def _monotone(given: Design, groups: Groups, params: Mapping[str, Any]) -> np.ndarray:
    """The groups of monotone terms. They, and smooths, depend on how their columns are coded."""
    encoding, names, signed_names = (
        given.schema.encoding,
        given.schema.feature_names,
        {*given.monotone},
    )
    monotone = np.zeros(groups.n_features, bool)
    if signed_names and names:
        monotone[:] = [name in signed_names for name in names]
    has_smooth = encoding is not None and any(isinstance(own, Smooth) for own in encoding.bases)
    if params["standardize"] == "group" and (monotone.any() or has_smooth):
        raise InputError(
            'Under standardize="group" only the span of a term counts, so it cannot be smooth(), '
            "increasing() or decreasing(). Choose one."
        )
    if monotone.any() and params["hierarchy"]:
        raise InputError(
            "An interaction would undo a monotone main effect, so increasing() and decreasing() do "
            "not go with hierarchy."
        )
    signed = groups.inside(monotone)
    if lost := np.flatnonzero(monotone & ~groups.union(signed)).tolist():
        columns = encoding.columns_of(lost) if encoding else [(names or ())[j] for j in lost]
        raise InputError(
            f"{list_some(columns)} is monotone, but its group holds other "
            "features too. Give it a group of its own."
        )
    return signed


def _signed(positive: Any, groups: Groups) -> np.ndarray:
    if isinstance(positive, bool | np.bool_):
        return np.full(len(groups), positive)
    if isinstance(positive, str) or not isinstance(positive, Iterable):
        raise InputError(f"positive must be True, False or a list of groups; got {positive!r}.")
    names = [as_known(name, groups.names) for name in positive]
    for name in names:
        if name not in groups.names:
            hint = suggest(name, groups.names)
            raise InputError(f"positive names {name!r}, which is not a group.{hint}")
    return np.array([name in names for name in groups.names])
