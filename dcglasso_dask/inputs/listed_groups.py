"""Groups that list features by name, and may name more or fewer than the data has."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataWarning, InputError, list_some
from ..groups import make_groups
from ..stores.models import Schema
from ..tables.groups_file import ListedGroups, find_members, read_groups
from ..terms.encoding import Encoding
from ..terms.grouping import assign_groups
from ..terms.spec import role_columns
from .design import Design


def as_listed(groups: Any, skip_unknown: bool) -> Any:
    """A path is read. Other groups stay as they are, unless unknown features are to be skipped."""
    if isinstance(groups, str | os.PathLike):
        return read_groups(groups, skip_unknown)
    if not skip_unknown:
        return groups
    if not isinstance(groups, Mapping):
        raise InputError(
            "--skip-unknown (skip_unknown) applies to groups that list their features: a groups "
            "file, or a mapping."
        )
    listed = ListedGroups({k: [own] if isinstance(own, str) else own for k, own in groups.items()})
    listed.skip_unknown = True
    return listed


def regrouped(design: Design, groups: Any, terms: Encoding | None) -> Design:
    """A design of arrays with the user's groups. ``terms`` are those that its features are from.

    Groups that list columns apply to a stored table as they do to the table itself.
    """
    schema = design.schema
    if terms is None:
        return replace(design, groups=covering(groups, schema, design.groups), always_kept=())
    names, kept = list(schema.feature_names or ()), terms.kept_features
    if names == terms.feature_names and _names_columns(groups, terms):
        is_kept = {tuple(bases): bool(kept[at].all()) for bases, at in terms.term_features}
        unused = [*terms.left_out, *role_columns(terms.spec)]
        members, always_kept = assign_groups(is_kept, groups, unused)
        encoding = schema.encoding and replace(terms, groups=members, always_kept=always_kept)
        schema = replace(schema, encoding=encoding)
        return replace(design, schema=schema, groups=members, always_kept=always_kept)
    groups = covering(groups, schema, design.groups)
    made = make_groups(groups, schema.n_features, schema.feature_names)
    kept_names = {name for name, keep in zip(terms.feature_names, kept, strict=True) if keep}
    is_kept_feature = np.array([name in kept_names for name in names or range(schema.n_features)])
    is_kept_group = made.inside(is_kept_feature)
    if lost := np.flatnonzero(is_kept_feature & ~made.union(is_kept_group)).tolist():
        warnings.warn(
            f"keep() names {list_some(names[j] for j in lost)}, but these groups put that with "
            "other features, so it is penalised.",
            DataWarning,
            stacklevel=2,
        )
    kept_groups = [made.names[group] for group in np.flatnonzero(is_kept_group)]
    return replace(design, groups=groups, always_kept=kept_groups)


def _names_columns(groups: Any, terms: Encoding) -> bool:
    """Whether groups list names, and not every feature by its own name or position."""
    if isinstance(groups, ListedGroups):
        return True
    if not isinstance(groups, Mapping):
        return False
    if not all(isinstance(members, list | tuple) for members in groups.values()):
        return False
    members = {member for members in groups.values() for member in members}
    return all(isinstance(name, str) for name in members) and members != {*terms.feature_names}


def covering(groups: Any, schema: Schema, carried: Any = None) -> Any:
    """For an array: with the names that X has. Other columns keep any ``carried`` group."""
    if not isinstance(groups, ListedGroups):
        return groups
    # In a groups file, positions are written as text too.
    name_of = {str(name): name for name in schema.feature_names or range(schema.n_features)}
    found = {k: [name_of[j] for j in own] for k, own in find_members(groups, name_of).items()}
    listed = {name for own in found.values() for name in own}
    usual, names = (
        make_groups(carried, schema.n_features, schema.feature_names),
        [*name_of.values()],
    )
    rest = {
        group: [names[j] for j in columns if names[j] not in listed]
        for group, columns in usual.as_mapping().items()
    }
    others = {group: members for group, members in rest.items() if members}
    if clash := next((name for name in others if name in found), None):
        raise InputError(
            f"The group {clash!r} has the name of a column, but does not hold it. Add that, or "
            "rename the group."
        )
    return found | others
