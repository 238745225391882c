"""Rows with all that is known of their columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..groups import Groups, make_groups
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

    def make_groups(self, group_weights: Any = None) -> Groups:
        schema = self.schema
        groups = make_groups(self.groups, schema.n_features, schema.feature_names, group_weights)
        kept = np.array([name in self.always_kept for name in groups.names])
        return groups.with_weights(0.0, kept)
