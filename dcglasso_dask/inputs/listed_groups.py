"""Groups that list features by name, and may name more or fewer than the data has."""

import os
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..stores.models import Schema
from ..tables.groups_file import ListedGroups, find_members, read_groups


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


def covering(groups: Any, schema: Schema) -> Any:
    """For an array: with the names that X has, and a group of its own for each other column."""
    if not isinstance(groups, ListedGroups):
        return groups
    # In a groups file, positions are written as text too.
    name_of = {str(name): name for name in schema.feature_names or range(schema.n_features)}
    found = {k: [name_of[j] for j in own] for k, own in find_members(groups, name_of).items()}
    listed = {name for own in found.values() for name in own}
    others = {name: [name] for name in name_of.values() if name not in listed}
    if clash := next((name for name in others if name in found), None):
        raise InputError(
            f"The group {clash!r} has the name of a column, but does not hold it. Add that, or "
            "rename the group."
        )
    return found | others
