"""Validating the estimators' parameters, and turning them into settings for the solver."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Annotated, Any, Literal, Union

import numpy as np
from pydantic import Field, StrictBool, create_model

from ..core.groups import Groups
from ..core.labels import as_known
from ..core.parameter_table import PARAMETERS, ByGroup, Number, Parameter
from ..core.settings import Strict, Text, from_arguments, one_of
from ..errors import InputError, list_some, suggest
from ..families import DEFAULTS, FAMILIES_WITH, get_family
from ..families.base import Family
from ..inputs.design import Design, with_main_effects
from ..penalties.concave import LEAST_CONCAVITY
from ..solver.settings import SolverSettings
from .response import Response

# The values of ``alpha`` that ask for cross-validation.
CROSS_VALIDATED = ("cv", "cv-1se")


def pydantic_fields(parameters: Iterable[Parameter]) -> dict[str, Any]:
    """Return the fields that `pydantic.create_model` takes for rows of the parameter table.

    Every field defaults to None, which stands for a value that was not given.
    """
    return {parameter.key: (_annotation(parameter), None) for parameter in parameters}


def _annotation(parameter: Parameter) -> Any:
    members = [_type_of(kind) for kind in parameter.allows if not isinstance(kind, str)]
    if parameter.words:
        members.append(Literal[*parameter.words])
    union: Any = Union[*members, None]
    return Annotated[union, one_of(parameter.expected)] if parameter.expected else union


def _type_of(kind: Any) -> Any:
    """Return the pydantic type for one of a parameter's alternatives."""
    if isinstance(kind, Number):
        # Strict, because `true` would otherwise pass for 1.
        bounds = Field(strict=True, gt=kind.above, ge=kind.at_least, lt=kind.below, le=kind.at_most)
        return Annotated[int, bounds] if kind.whole else Annotated[float, bounds]
    if isinstance(kind, ByGroup):
        return dict[str, _type_of(kind.number)]  # type: ignore[misc]
    return {bool: StrictBool, str: Text, list: list[str]}[kind]


_CHECKED = [parameter for parameter in PARAMETERS.values() if parameter.checked_in_python]
ModelSettings: Any = create_model(
    "ModelSettings",
    __base__=Strict,
    __doc__="The values that are checked alike in Python, as flags and in pipeline files.",
    **pydantic_fields(_CHECKED),
)


def checked_family(params: Mapping[str, Any], family: str) -> Family:
    """Validate each parameter, and return the family of that name as they configure it.

    ``params`` maps Python's names of the parameters to their values, as ``get_params`` does.
    """
    _refuse_bad_values(params)
    options = {name: params[name] for name in FAMILIES_WITH if name in params}
    for name, value in options.items():
        if family not in FAMILIES_WITH[name] and value != DEFAULTS[name]:
            takers = " or ".join(FAMILIES_WITH[name])
            raise InputError(f"{name} applies to the {takers} family, and not to {family}.")
    return get_family(family, **options)


def solver_settings(params: Mapping[str, Any], family: Family) -> SolverSettings:
    """Return the settings of the group lasso's solver, if the parameters go together."""
    _refuse_conflicts(params)
    # The solver's `family` is an object and its `positive` a mask, so neither is copied as given.
    copied = {field.name for field in fields(SolverSettings)} - {"family", "positive"}
    values = {name: params[name] for name in copied if name in params}
    return SolverSettings(family, **values)


def _refuse_bad_values(params: Mapping[str, Any]) -> None:
    """Raise an `InputError` for a value that the parameter table does not allow."""
    given = {}
    for parameter in _CHECKED:
        name = parameter.python_name
        if name not in params:
            continue
        value = params[name]
        if value is None and not parameter.takes_none:
            raise InputError(f"{name} cannot be None. Leave it out for its default.")
        given[parameter.key] = os.fspath(value) if isinstance(value, os.PathLike) else value
    python_names = {parameter.key: parameter.python_name for parameter in _CHECKED}
    from_arguments(ModelSettings, given, python_names)


def _refuse_conflicts(params: Mapping[str, Any]) -> None:
    """Raise an `InputError` for values that are valid alone, but do not go together."""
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


def groups_for_solver(
    params: Mapping[str, Any],
    groups: Groups,
    design: Design,
    response: Response,
    settings: SolverSettings,
) -> tuple[Groups, SolverSettings]:
    """Apply the constraints of sign and hierarchy, which can be resolved only with the data.

    Parameters
    ----------
    params : mapping
        The estimator's parameters, by their names in Python.
    groups : Groups
        The groups as the user gave them.
    design : Design
        The training data, which says which features are monotone.
    response : Response
        The response, whose family may differ from that of ``settings``.
    settings : SolverSettings
        As `solver_settings` returned them.

    Returns
    -------
    groups : Groups
        With ``hierarchy``, each interaction's group holds its main effects too.
    settings : SolverSettings
        With the response's family, and the mask of the columns that may not be negative.
    """
    family = response.family
    signed = _positive_groups(params["positive"], groups)
    signed |= _monotone_groups(design, groups, params)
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
    if params["hierarchy"]:
        groups = with_main_effects(groups, response.encoding)
    return groups, settings


def _monotone_groups(design: Design, groups: Groups, params: Mapping[str, Any]) -> np.ndarray:
    """Return a mask of shape (n_groups,) of the groups of monotone terms.

    Monotone and smooth terms depend on how their columns are coded, so parameters that would undo
    the coding are refused.
    """
    encoding, names = design.schema.encoding, design.schema.feature_names
    signed_names = set(design.monotone)
    monotone = np.zeros(groups.n_features, bool)
    if signed_names and names:
        monotone[:] = [name in signed_names for name in names]
    has_smooth = encoding is not None and any(basis.penalises_curvature for basis in encoding.bases)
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


def _positive_groups(positive: Any, groups: Groups) -> np.ndarray:
    """Return a mask of shape (n_groups,) of the groups that ``positive`` names."""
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
