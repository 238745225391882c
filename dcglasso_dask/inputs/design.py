"""Rows with all that is known of their columns."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import DataWarning, list_some
from ..groups import Groups, make_groups
from ..labels import as_known
from ..parallel.rows import Rows
from ..stores.models import Schema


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
