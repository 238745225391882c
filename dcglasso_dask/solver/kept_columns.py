"""Gram matrices of a growing set of columns, for dense rows in memory."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .blocks import Block, slabs
from .coordinates import Coordinates


class KeptColumns:
    """Picking columns out of X costs about as much as multiplying them, so they are kept."""

    def __init__(self, blocks: Sequence[Block], coordinates: Coordinates, dtype: type) -> None:
        self.dtype = dtype
        self._centre = coordinates.centre
        self._factor = coordinates.factor / np.sqrt(coordinates.moments.weight)
        self._pieces: dict[int, list[np.ndarray]] = {id(block): [] for block in blocks}
        # The columns may take as much room as X does.
        self.capacity = 0
        if blocks and not sparse.issparse(X := blocks[0].X):
            self.capacity = X.shape[1] * X.itemsize // np.dtype(dtype).itemsize

    def gram_rows(self, block: Block, new_columns: np.ndarray) -> np.ndarray:
        """The block's share of the products of the new columns with all that were asked for."""
        new: np.ndarray = np.empty((len(block), len(new_columns)), self.dtype)
        for rows, slab in slabs(block.X, new_columns, None, width=8 * len(new_columns)):
            slab -= self._centre[new_columns]
            if block.weight is not None:
                slab *= np.sqrt(block.weight[rows, None])
            np.multiply(slab, self._factor[new_columns], out=new[rows])
        pieces = self._pieces[id(block)]
        pieces.append(new)
        return np.hstack([new.T @ piece for piece in pieces])
