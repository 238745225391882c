"""A design: the rows, with all that is known of their columns and of the columns' groups.

Under the latent penalty an interaction then cannot be nonzero without them (Lim and Hastie, 2015).
"""

from __future__ import annotations

import os
import warnings
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from ..core.groups import Groups, make_groups
from ..core.labels import as_known
from ..errors import DataWarning, InputError, list_some
from ..parallel.rows import Rows
from ..stores.models import Schema
from ..tables.groups_file import ListedGroups, find_members, read_groups
from ..terms import Encoding
from ..terms.fitting import assign_groups
from ..terms.spec import role_columns


@dataclass(frozen=True)
class Design:
    rows: Rows
    schema: Schema
    groups: Any = None  # as `make_groups` takes them
    always_kept: Sequence[Hashable] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)  # the user's own
    row: Any = None  # of a store: each row's place before the shuffle

    monotone: Sequence[Hashable] = ()  # the features whose coefficients may not be negative

    def without_weightless(self) -> Design:
        """As it is fitted: a row of weight 0 is as if it were not there."""
        rows = self.rows.without_weightless(self.row)
        return replace(self, rows=rows, row=self.row if rows.n_rows == self.rows.n_rows else None)

    def make_groups(self, group_weights: Any = None) -> Groups:
        schema = self.schema
        groups = make_groups(self.groups, schema.n_features, schema.feature_names, group_weights)
        kept = np.array([name in self.always_kept for name in groups.names])
        named = {as_known(name, groups.names) for name in getattr(group_weights, "keys", tuple)()}
        weighted = [name for name, w in zip(groups.names, groups.weights, strict=True) if w]
        if idle := [name for name in weighted if name in named and name in self.always_kept]:
            message = f"The weight of {list_some(idle)} has no effect, as keep() sets it to 0."
            warnings.warn(message, DataWarning, stacklevel=2)
        return groups.with_weights(0.0, kept)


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


def with_main_effects(groups: Groups, encoding: Encoding | None) -> Groups:
    """The terms are those of a table, or else each group is one, named as in ``"a:b"``."""
    if encoding is None:
        names = [str(name) for name in groups.names]
        known, terms = set(names), []
        for g, name in enumerate(names):
            parts = frozenset(name.split(":"))
            terms.append((parts if parts <= known else frozenset([name]), groups[g]))
    else:
        terms = [
            (frozenset(basis.variable for basis in bases), np.arange(at.start, at.stop))
            for bases, at in encoding.term_features
        ]
    features_of, parts_of = defaultdict(list), {}
    for own, features in terms:
        features_of[own].extend(features.tolist())
        if len(own) > 1:
            parts_of.update(dict.fromkeys(features.tolist(), own))
    if not parts_of:
        raise InputError(
            "hierarchy needs interactions: terms such as 'a:b' or 'pairwise()', or groups named "
            "'a', 'b' and 'a:b'."
        )
    members = []
    for g in range(len(groups)):
        columns = set(groups[g].tolist())
        for own in {parts_of[column] for column in columns if column in parts_of}:
            for count in range(1, len(own)):
                for lower in combinations(own, count):
                    columns.update(features_of.get(frozenset(lower), ()))
        members.append(sorted(columns))
    sizes = np.array([len(own) for own in members])
    return replace(
        groups,
        columns=np.concatenate(members),
        starts=np.append(0, np.cumsum(sizes)),
        weights=np.where(groups.by_size, np.sqrt(sizes), groups.weights),
        nested=True,
    )
