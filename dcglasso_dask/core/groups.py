"""Which columns form which group, and how strongly each group is penalised."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError, list_some, suggest
from .labels import as_known


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of columns, which may overlap.

    Group ``g`` holds ``columns[starts[g]:starts[g + 1]]``. A *latent* vector has one entry for each
    entry of ``columns``, and a column's coefficient is the sum of its latent entries. This is the
    latent group lasso of Jacob, Obozinski and Vert (2009).

    Attributes
    ----------
    names
        Each group's name. It is empty after `subset` or `without_names`.
    columns : ndarray of shape (n_latent,)
        The positions in X of each group's columns, one group after another.
    starts : ndarray of shape (n_groups + 1,)
        Where each group starts in ``columns``, and where the last one ends.
    weights : ndarray of shape (n_groups,)
        Each group's penalty weight. A group of weight 0 is not penalised.
    n_features
        The number of columns of X.
    by_size : bool or ndarray of shape (n_groups,)
        Whether each weight is the default, the square root of the group's size.
    nested
        Whether an interaction's group holds its main effects, which then count as selected with it.
    """

    names: tuple[Hashable, ...]
    columns: np.ndarray
    starts: np.ndarray
    weights: np.ndarray
    n_features: int
    by_size: Any = False
    nested: bool = False

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, group: int) -> np.ndarray:
        return self.columns[self.starts[group] : self.starts[group + 1]]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of columns in each group, shape (n_groups,)."""
        return np.diff(self.starts)

    @cached_property
    def _equal_sizes(self) -> bool:
        return len(np.unique(self.sizes)) == 1

    @property
    def overlap(self) -> bool:
        """Whether some column belongs to more than one group."""
        return len(self.columns) > self.n_features

    @property
    def unpenalised(self) -> np.ndarray:
        """Mask, shape (n_groups,), of the groups whose weight is 0."""
        return self.weights == 0

    def latent_positions(self, chosen: np.ndarray) -> np.ndarray:
        """Positions in a latent vector of the groups numbered in ``chosen``, in that order."""
        sizes = self.sizes[chosen]
        first = self.starts[chosen] - (np.cumsum(sizes) - sizes)
        return np.repeat(first, sizes) + np.arange(sizes.sum())

    def union(self, selected: np.ndarray) -> np.ndarray:
        """Mask of the columns that belong to any group in the mask ``selected``."""
        support = np.zeros(self.n_features, dtype=bool)
        support[self.columns[np.repeat(selected, self.sizes)]] = True
        return support

    def inside(self, support: np.ndarray) -> np.ndarray:
        """Mask of the groups whose columns all lie in the mask ``support``."""
        return np.logical_and.reduceat(support[self.columns], self.starts[:-1])

    def closed(self, selected: np.ndarray) -> np.ndarray:
        """Extend a mask of groups, if they are ``nested``, by the groups that lie inside them."""
        return self.inside(self.union(selected)) if self.nested else selected

    def subset(self, selected: np.ndarray) -> Groups:
        """The groups in the mask ``selected``, with their columns renumbered from 0 in order."""
        columns = self.columns[np.repeat(selected, self.sizes)]
        kept, columns = np.unique(columns, return_inverse=True)
        starts = np.append(0, np.cumsum(self.sizes[selected]))
        by_size = self.by_size & selected
        return Groups(
            (), columns, starts, self.weights[selected], len(kept), by_size[selected], self.nested
        )

    def of_columns(self, is_kept: np.ndarray) -> Groups:
        """The groups with only the columns in a mask, renumbered. Their weights do not change."""
        sizes = np.add.reduceat(1 * is_kept[self.columns], self.starts[:-1])
        columns = (np.cumsum(is_kept) - 1)[self.columns[is_kept[self.columns]]]
        starts = np.append(0, np.cumsum(sizes[sizes > 0]))
        return Groups((), columns, starts, self.weights[sizes > 0], int(is_kept.sum()))

    def with_weights(self, weight: float, among: np.ndarray) -> Groups:
        """A copy in which the groups in the mask ``among`` have the given weight."""
        weights = np.where(among, weight, self.weights)
        return replace(self, weights=weights, by_size=self.by_size & ~among)

    def norms(self, latent: np.ndarray) -> np.ndarray:
        """Each group's Euclidean norm: shape (..., n_latent) becomes (..., n_groups)."""
        if self._equal_sizes:  # This is several times quicker than reduceat.
            parts = latent.reshape(*latent.shape[:-1], len(self), self.sizes[0])
            return np.sqrt(np.square(parts) @ np.ones(self.sizes[0]))
        return np.sqrt(np.add.reduceat(np.square(latent), self.starts[:-1], axis=-1))

    def column_norms(self, values: np.ndarray) -> np.ndarray:
        """Each group's Euclidean norm: shape (..., n_features) becomes (..., n_groups)."""
        return self.norms(values[..., self.columns])

    def collapse(self, latent: np.ndarray) -> np.ndarray:
        """Sum latent vectors, shape (k, n_latent), into coefficients, shape (k, n_features)."""
        coef = np.zeros((len(latent), self.n_features))
        if not self.overlap:
            coef[:, self.columns] = latent
            return coef
        for row, values in zip(coef, latent, strict=True):
            row[:] = np.bincount(self.columns, values, self.n_features)
        return coef

    def for_outputs(self, count: int) -> Groups:
        """The groups of a model in which each column has ``count`` coefficients, one an output.

        The coefficient of column ``j`` for output ``k`` has the position ``j * count + k``.
        """
        if count == 1:
            return self
        columns = (self.columns[:, None] * count + np.arange(count)).ravel()
        return replace(
            self, columns=columns, starts=self.starts * count, n_features=self.n_features * count
        )

    def as_mapping(self) -> dict[Hashable, list[int]]:
        """Map each group's name to the positions of its columns."""
        return {name: self[group].tolist() for group, name in enumerate(self.names)}

    def without_names(self) -> Groups:
        """A copy to send to workers, who need no names and might not be able to unpickle them."""
        return replace(self, names=())


def make_groups(
    groups: Any,
    n_features: int,
    feature_names: Sequence[Hashable] | None = None,
    group_weights: Mapping[Hashable, float] | float | None = None,
) -> Groups:
    """Validate the user's groups and weights, and build `Groups`.

    Parameters
    ----------
    groups
        A label for each column, a mapping from each group's name to its columns (by position or by
        name), or ``None`` for one group for each column. Every column must be in some group.
    n_features
        The number of columns of X.
    feature_names
        The names of the columns, if X has any.
    group_weights
        One weight for all groups, or a mapping from names to weights. A group without a weight gets
        the square root of its size.
    """
    features = range(n_features) if feature_names is None else feature_names
    if groups is None:
        groups = features
    if isinstance(groups, Mapping):
        members = _members_from_mapping(groups, features)
    else:
        members = _members_from_labels(groups, features)

    sizes = np.array([len(columns) for columns in members.values()], dtype=np.int64)
    columns = np.array([j for member in members.values() for j in member], dtype=np.int64)
    orphans = np.flatnonzero(np.bincount(columns, minlength=n_features) == 0)
    if orphans.size:
        listed = list_some(features[j] for j in orphans.tolist())
        raise InputError(f"Every column needs a group, but none holds {listed}.")
    names = tuple(members)
    weights = _weights(group_weights, names, sizes)
    named = {as_known(name, names) for name in getattr(group_weights, "keys", tuple)()}
    by_size = np.array(
        [not isinstance(group_weights, Real) and name not in named for name in names]
    )
    starts = np.concatenate([[0], np.cumsum(sizes)])
    return Groups(names, columns, starts, weights, n_features, by_size)


def _plain(label: Any) -> Any:
    """A NumPy scalar as a Python one; anything else unchanged."""
    return label.item() if isinstance(label, np.generic) else label


def _members_from_labels(labels: Any, features: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(
            "groups must be one label a column, or a mapping from a group's name to its "
            f"columns; got {labels!r}."
        )
    if hasattr(labels, "reindex") and set(getattr(labels, "index", ())) == set(features):
        labels = labels.reindex(features)  # a pandas Series, indexed by column
    labels = np.asarray(labels).tolist() if hasattr(labels, "__array__") else list(labels)
    if len(labels) != len(features):
        raise InputError(f"groups has {len(labels)} labels, but X has {len(features)} columns.")
    members: dict[Hashable, list[int]] = {}
    for position, label in enumerate(labels):
        if type(label) is int or type(label) is str:
            pass  # The common types need none of the checks below.
        elif not isinstance(label := _plain(label), Hashable):
            raise InputError(
                f"The group label {label!r} is not hashable. To list each group's columns, pass "
                "a mapping such as {'a': [0, 1], 'b': [2]}."
            )
        elif label is None or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"Column {features[position]!r} has no group: its label is {label}.")
        members.setdefault(label, []).append(position)
    return members


def _listed(columns: Any, n_features: int) -> list[Any]:
    """One group's columns as a list, whether given as a slice, an iterable or a single column."""
    if isinstance(columns, slice):
        return list(range(n_features)[columns])
    is_single = isinstance(columns, str) or not isinstance(columns, Iterable)
    return [*map(_plain, [columns] if is_single else columns)]


def _members_from_mapping(
    groups: Mapping[Hashable, Any], features: Sequence[Hashable]
) -> dict[Hashable, list[int]]:
    position_of = {name: position for position, name in enumerate(features)}
    listed = {name: _listed(columns, len(features)) for name, columns in groups.items()}
    # Integers are taken as names if every listed column is a name, and otherwise as positions.
    by_name = all(column in position_of for columns in listed.values() for column in columns)

    def locate(group: Hashable, column: Any) -> int:
        if isinstance(column, bool | np.bool_):
            raise InputError(f"Group {group!r} must list positions or names, not a boolean mask.")
        if isinstance(column, Integral) and not by_name:
            if 0 <= int(column) < len(features):
                return int(column)
            raise InputError(
                f"Group {group!r} names column {column}, but X has columns 0 to "
                f"{len(features) - 1}."
            )
        if (known := as_known(column, position_of)) in position_of:
            return position_of[known]
        hint = " X has no column names." if isinstance(features, range) else ""
        if group in position_of and isinstance(groups[group], str):
            hint = " A mapping goes from each group to its columns, not from a column to its group."
        raise InputError(
            f"Group {group!r} names {column!r}, which is not a column of X."
            + (hint or suggest(column, features))
        )

    members = {}
    for name, columns in listed.items():
        positions = sorted({locate(name, column) for column in columns})
        if not positions:
            raise InputError(f"Group {name!r} has no columns.")
        members[_plain(name)] = positions
    return members


def _weights(given: Any, names: tuple[Hashable, ...], sizes: np.ndarray) -> np.ndarray:
    weights = np.sqrt(sizes)
    if isinstance(given, Real):
        given = dict.fromkeys(names, given)
    if given is None:
        return weights
    given = given.to_dict() if hasattr(given, "to_dict") else given
    if not isinstance(given, Mapping):
        raise InputError(
            "group_weights must be one number, or a mapping from a group's name to its weight; "
            f"got {type(given).__name__}."
        )
    number_of = {name: number for number, name in enumerate(names)}
    for spelt, weight in given.items():
        name = as_known(spelt, number_of)
        if name not in number_of:
            raise InputError(
                f"group_weights names {name!r}, which is not a group.{suggest(name, names)}"
            )
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise InputError(
                f"The weight of group {name!r} must be a finite number of at least 0; "
                f"got {weight!r}."
            )
        weights[number_of[name]] = weight
    return weights
