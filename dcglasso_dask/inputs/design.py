"""A design: the rows to fit, with all that is known of their features and of the groups."""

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
    """Training data, as `read_training` returns it.

    Attributes
    ----------
    rows : Rows
        X, of shape (n_rows, n_features), and its vectors.
    schema : Schema
        What a model must remember to read new rows in the same way.
    groups
        The groups of features, in any form that `make_groups` takes.
    always_kept : sequence
        The names of the groups that are not penalised.
    attrs : mapping
        The attributes that the user gave to the store or dataset.
    row : array of shape (n_rows,), optional
        For a store, each row's position before the shuffle.
    monotone : sequence
        The names of the features whose coefficients may not be negative.
    shard_names : mapping
        If the rows have a ``shard``, the label that each of its numbers stands for.
    """

    rows: Rows
    schema: Schema
    groups: Any = None
    always_kept: Sequence[Hashable] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    row: Any = None
    monotone: Sequence[Hashable] = ()
    shard_names: Mapping[float, Any] = field(default_factory=dict)

    def without_zero_weights(self) -> Design:
        """The design without its rows of weight 0, which a fit treats as absent."""
        rows = self.rows.without_zero_weights(self.row)
        return replace(self, rows=rows, row=self.row if rows.n_rows == self.rows.n_rows else None)

    def make_groups(self, group_weights: Any = None) -> Groups:
        """Build the `Groups` with these penalty weights. Groups that are always kept get 0."""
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
    """Read a groups file, or wrap a mapping whose unknown features are to be skipped.

    Both give `ListedGroups`. Any other ``groups`` are returned as they are.
    """
    if isinstance(groups, str | os.PathLike):
        return read_groups(groups, skip_unknown)
    if not skip_unknown:
        return groups
    if not isinstance(groups, Mapping):
        raise InputError(
            "--skip-unknown (skip_unknown) applies to groups that list their features: a groups "
            "file, or a mapping."
        )
    listed = ListedGroups(
        {
            group: [members] if isinstance(members, str) else members
            for group, members in groups.items()
        }
    )
    listed.skip_unknown = True
    return listed


def regrouped(design: Design, groups: Any, terms: Encoding | None) -> Design:
    """Replace the groups of an array's or a store's design with the user's ``groups``.

    ``terms`` is the encoding that produced the design's features, if they came from a table.
    Groups that list raw columns then apply as they would to the table itself.
    """
    schema = design.schema
    if terms is None:
        return replace(design, groups=covering(groups, schema, design.groups), always_kept=())
    names = list(schema.feature_names or ())
    kept = terms.kept_features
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
    """Whether groups list a table's columns, rather than all features by name or position."""
    if isinstance(groups, ListedGroups):
        return True
    if not isinstance(groups, Mapping):
        return False
    if not all(isinstance(members, list | tuple) for members in groups.values()):
        return False
    members = {member for members in groups.values() for member in members}
    return all(isinstance(name, str) for name in members) and members != {*terms.feature_names}


def covering(groups: Any, schema: Schema, carried: Any = None) -> Any:
    """Complete `ListedGroups` into a mapping that covers every feature of an array.

    Features that are not listed keep their group in ``carried``, the groups that came with X, or
    else their default group. Any other kind of ``groups`` is returned as it is.
    """
    if not isinstance(groups, ListedGroups):
        return groups
    # In a groups file, positions are written as text too.
    name_of = {str(name): name for name in schema.feature_names or range(schema.n_features)}
    found = {
        group: [name_of[text] for text in members]
        for group, members in find_members(groups, name_of).items()
    }
    listed = {name for members in found.values() for name in members}
    usual = make_groups(carried, schema.n_features, schema.feature_names)
    names = list(name_of.values())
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
    """Add to each interaction's group the features of its main effects and lower interactions.

    Under the latent group penalty, an interaction then cannot be nonzero without them (Lim and
    Hastie, 2015).

    Parameters
    ----------
    groups : Groups
    encoding : Encoding or None
        Gives the terms of a table. Without it each group is a term, and the group named ``"a:b"``
        is the interaction of the groups ``"a"`` and ``"b"``.

    Returns
    -------
    Groups
        The enlarged, overlapping groups. Weights that follow a group's size are recomputed.
    """
    if encoding is None:
        names = [str(name) for name in groups.names]
        known = set(names)
        terms = []
        for g, name in enumerate(names):
            parts = frozenset(name.split(":"))
            terms.append((parts if parts <= known else frozenset([name]), groups[g]))
    else:
        terms = [
            (frozenset(basis.variable for basis in bases), np.arange(at.start, at.stop))
            for bases, at in encoding.term_features
        ]
    # A term is identified by the set of its variables.
    features_of = defaultdict(list)
    interaction_of = {}
    for variables, features in terms:
        features_of[variables].extend(features.tolist())
        if len(variables) > 1:
            interaction_of.update(dict.fromkeys(features.tolist(), variables))
    if not interaction_of:
        raise InputError(
            "hierarchy needs interactions: terms such as 'a:b' or 'pairwise()', or groups named "
            "'a', 'b' and 'a:b'."
        )
    members = []
    for g in range(len(groups)):
        columns = set(groups[g].tolist())
        for variables in {interaction_of[column] for column in columns if column in interaction_of}:
            for count in range(1, len(variables)):
                for lower in combinations(variables, count):
                    columns.update(features_of.get(frozenset(lower), ()))
        members.append(sorted(columns))
    sizes = np.array([len(columns) for columns in members])
    return replace(
        groups,
        columns=np.concatenate(members),
        starts=np.append(0, np.cumsum(sizes)),
        weights=np.where(groups.by_size, np.sqrt(sizes), groups.weights),
        nested=True,
    )
