"""Send pieces of bytes between workers by Dask's peer-to-peer shuffle, which needs no shared disk.

That shuffle takes a dataframe, so each piece is one row of a frame whose index is its destination.
A worker keeps what it receives on its own disk, and Dask starts again if a worker dies.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from ..core.library_shims import DASK_FRAME_LOCK


def as_frame(source: int, content: bytes | memoryview, bounds: np.ndarray) -> pd.DataFrame:
    """The pieces of one ``source``. Destination k gets ``content[bounds[k] : bounds[k + 1]]``."""
    buffers = [None, pa.py_buffer(bounds.astype(np.int64)), pa.py_buffer(content)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers)
    columns = {"destination": np.arange(len(pieces)), "source": source}
    return pd.DataFrame(columns | {"content": pd.arrays.ArrowExtensionArray(pieces)})


def exchanged(frames: Sequence[Delayed], count: int) -> list[Delayed]:
    """For each of ``count`` destinations, a task that gives the frame of its pieces."""
    import dask.dataframe as dd

    empty = as_frame(0, b"", np.zeros(1))
    with DASK_FRAME_LOCK:
        pieces = dd.from_delayed(list(frames), meta=empty, verify_meta=False)
        divisions = list(range(count + 1))
        return pieces.set_index(
            "destination", divisions=divisions, shuffle_method="p2p"
        ).to_delayed()


def pieces_in(frame: pd.DataFrame) -> list[pa.Buffer]:
    """A destination's pieces that are not empty, in the order of their sources."""
    contents = pa.array(frame["content"])
    pieces = (contents[row].as_buffer() for row in np.argsort(frame["source"].to_numpy()).tolist())
    return [piece for piece in pieces if piece.size]
