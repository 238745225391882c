"""The penalties, one a file."""

import numpy as np

from .base import Penalty
from .concave import FoldedConcave
from .group_lasso import GroupElasticNet
from .sparse_group import SparseGroup


def make_penalty(
    weights: np.ndarray,
    positive: np.ndarray,
    name: str,
    concavity: float | None,
    l1_ratio: float,
    within_ratio: float,
) -> Penalty:
    """Return the penalty at an alpha of 1.

    Parameters
    ----------
    weights : array of shape (n_groups,)
        A group of weight 0 has no penalty of any kind, but may have a sign.
    positive : boolean array of shape (n_groups,)
        The groups whose coefficients may not be negative.
    name : {"lasso", "mcp", "scad"}
    concavity, l1_ratio, within_ratio
        As the estimators take them.
    """
    l1, l2, signs = l1_ratio * weights, (1 - l1_ratio) * weights, positive.astype(np.float64)
    if name != "lasso":
        return FoldedConcave.of(name, concavity, l1, l2, signs)
    if within_ratio or positive.any():
        each = float(l1_ratio * within_ratio) * (weights > 0)
        return SparseGroup((1 - within_ratio) * l1, l2, each, signs)
    return GroupElasticNet(l1, l2)
