"""Finding the levels that are why a likelihood has no maximum."""

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..parallel.rows import Rows


def lacking_an_outcome(data: Rows, family: Family, dummies: np.ndarray) -> np.ndarray:
    """Those of the columns ``dummies`` whose rows lack an outcome, such as any count above 0."""
    if not len(dummies):
        return dummies
    weights = data.select(dummies).sum(_weight_of_outcomes, family)
    return dummies[(weights == 0).any(axis=1)]


def _weight_of_outcomes(block: Block, family: Family) -> np.ndarray:
    outcomes = family.needed_outcomes(block.y) * block.weights[:, None]
    sums = np.zeros((block.X.shape[1], outcomes.shape[1]))
    for rows, slab in block.X.slabs():
        slab.add_transposed_times(outcomes[rows], sums)
    return sums
