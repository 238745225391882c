"""The groups that a solver works on, and how they are chosen."""

import numpy as np

from ..errors import InputError
from ..groups import Groups
from .budget import GramBudget


class WorkingSet:
    """The groups that a solver lets be nonzero. It only grows, and keeps its order."""

    def __init__(self, groups: Groups, budget: GramBudget) -> None:
        self.groups = groups
        self.budget = budget
        self.chosen = self.features = np.zeros(0, dtype=np.int64)
        self.holds = np.zeros(len(groups), dtype=bool)
        self._place = np.full(groups.n_features, -1)
        self.add(np.flatnonzero(groups.unpenalised))

    def add(self, new: np.ndarray) -> None:
        groups = self.groups
        self.holds[new] = True
        self.chosen = np.concatenate([self.chosen, new])
        self.positions = groups.latent_positions(self.chosen)
        columns = groups.columns[self.positions]
        unseen = np.unique(columns[self._place[columns] < 0])
        self._place[unseen] = len(self.features) + np.arange(len(unseen))
        self.features = np.concatenate([self.features, unseen])
        if not self.budget.allows(self.features):
            raise InputError(
                f"The path needs a Gram matrix of {len(self.features):,} columns, which takes "
                f"{self.budget.bytes_for(self.features) / 1e9:.2g} GB to work with. Raise "
                "alpha_min_ratio (or alpha), or give the workers more memory."
            )
        starts = np.concatenate([[0], np.cumsum(groups.sizes[self.chosen])])
        # The chosen groups, numbered among themselves and over `features`.
        self.local = Groups(
            (), self._place[columns], starts, groups.weights[self.chosen], len(self.features)
        )

    def grow(self, kkt_ratio: np.ndarray, threshold: float, least: int) -> None:
        """Add the groups most above ``threshold``: ``least`` columns, or as many again.

        The KKT ratio is a group's gradient over its threshold; above 1 it would be nonzero.
        """
        outside = np.flatnonzero(~self.holds & (kkt_ratio > threshold))
        outside = outside[np.argsort(-kkt_ratio[outside], kind="stable")]
        room = max(least, len(self.positions))
        if not self.budget.is_sparse(self.features):
            room = min(room, (self.budget.max_columns - len(self.features)) // 2)
        count = np.searchsorted(np.cumsum(self.groups.sizes[outside]), room) + 1
        self.add(np.sort(outside[:count]))
