"""Gram matrices of a growing set of columns, for rows in memory."""

from collections.abc import Sequence

import numpy as np

from ..matrices.block import Block
from .coordinates import Coordinates


def scaled_columns(
    block: Block, columns: np.ndarray, coordinates: Coordinates, dtype: type
) -> np.ndarray:
    """The columns, centred, weighted and scaled so that their products are the Gram matrix's."""
    features = columns * coordinates.n_outputs
    centre = coordinates.centre[features]
    factor = coordinates.factor[features] / np.sqrt(coordinates.moments.weight)
    out: np.ndarray = np.empty((len(block), len(columns)), dtype)
    for rows, own in block.X.slabs(columns, width=24 * len(columns)):
        slab = own.toarray()
        slab -= centre
        if block.weight is not None:
            slab *= np.sqrt(block.weight[rows, None])
        np.multiply(slab, factor, out=out[rows])
    return out


class KeptColumns:
    """Picking columns out of X costs about as much as multiplying them, so they are kept.

    It holds no reference to the loss that owns it: a cycle would keep a finished shard in memory.
    """

    def __init__(self, blocks: Sequence[Block], dtype: type) -> None:
        self._dtype = dtype
        self._pieces: dict[int, list[np.ndarray]] = {id(block): [] for block in blocks}
        # The columns may take as much room as X does.
        self.capacity = blocks[0].X.row_bytes // np.dtype(dtype).itemsize if blocks else 0

    def gram_rows(
        self, block: Block, new_columns: np.ndarray, coordinates: Coordinates
    ) -> np.ndarray:
        """The block's share of the products of the new columns with all that were asked for."""
        new = scaled_columns(block, new_columns, coordinates, self._dtype)
        pieces = self._pieces[id(block)]
        pieces.append(new)
        return np.hstack([new.T @ piece for piece in pieces])
