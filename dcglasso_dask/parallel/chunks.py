"""Cutting dask arrays into other chunks of rows.

Dask's ``rechunk`` joins pieces in the type of the first, and so truncates 2.75 to 2 in an array
whose chunks differ in type, as those from a merged dataframe do. Here NumPy finds a common type.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, cast
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
from dask import delayed
from dask.array.utils import meta_from_array
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from ..matrices.base import Matrix
from ..matrices.block import as_matrix, stacked
from ..matrices.sparse import Sparse
from .cluster import active_client
from .graphs import unique

# Rows are read, and stored, in chunks of about this size.
CHUNK_BYTES = 32 * 2**20
# The vectors beside a narrow X take room too.
_LEAST_ROW_BYTES = 64
# A vector larger than this is sent to the workers apart from any graph.
_INLINE_BYTES = 2**20
STORED: WeakValueDictionary[str, Any] = WeakValueDictionary()
"""The stored array behind a Dask array's name. Any operation on a Dask array changes its name."""


def is_lazy(array: Any) -> bool:
    """Whether ``array`` is a Dask array."""
    return isinstance(array, da.Array)


def chunk_rows(row_bytes: float) -> int:
    """How many rows of ``row_bytes`` each make a chunk of about `CHUNK_BYTES`."""
    return max(1, int(CHUNK_BYTES // max(row_bytes, _LEAST_ROW_BYTES)))


def even_sizes(n_rows: int, most: int) -> list[int]:
    """The sizes of the fewest nearly equal chunks that have at most ``most`` rows each."""
    count = -(-n_rows // most)
    return [n_rows // count + (k < n_rows % count) for k in range(count)]


def with_known_chunks(array: da.Array) -> da.Array:
    """The array with known chunk sizes. If they are unknown, finding them computes the array."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def without_empty_chunks(array: da.Array) -> da.Array:
    """The array without its chunks of no rows, unless it has no rows at all."""
    some_empty = 0 in array.chunks[0] and len(array)
    return array.blocks[np.flatnonzero(array.chunks[0])] if some_empty else array


def whole_rows(X: da.Array) -> da.Array:
    """X with one chunk across the columns."""
    if X.numblocks[1] == 1:
        return X
    if not np.isnan(X.shape[0]):
        most = chunk_rows(X.shape[1] * X.itemsize)
        X = in_row_chunks(
            X, [part for size in X.chunks[0] for part in even_sizes(size, most) or [0]]
        )
    return da.blockwise(
        _side_by_side, "ik", X, "ij", new_axes={"k": X.shape[1]}, meta=meta_from_array(X),
        name=unique("join-columns"),
    )  # fmt: skip


def _side_by_side(pieces: list[Any]) -> Any:
    return np.hstack(pieces) if isinstance(pieces[0], np.ndarray) else sparse.hstack(pieces, "csr")


def in_row_chunks(array: da.Array, sizes: Sequence[int]) -> da.Array:
    """The array with chunks of ``sizes`` rows."""
    if tuple(sizes) == array.chunks[0]:
        return array
    name, starts = unique("rechunk"), np.cumsum([0, *array.chunks[0]]).tolist()
    layer: dict[Any, Any] = {}
    for number, (start, stop) in enumerate(pairwise(np.cumsum([0, *sizes]).tolist())):
        first = min(int(np.searchsorted(starts, start, side="right")), len(starts) - 1) - 1
        used = range(first, max(int(np.searchsorted(starts, stop)), first + 1))
        cuts = [slice(max(start - starts[k], 0), stop - starts[k]) for k in used]
        for rest in np.ndindex(*array.numblocks[1:]):
            layer[name, number, *rest] = (_stacked, [(array.name, k, *rest) for k in used], cuts)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, [array]))
    return da.Array(graph, name, (tuple(sizes), *array.chunks[1:]), meta=meta_from_array(array))


def _stacked(chunks: list[Any], cuts: list[slice]) -> Any:
    if all(isinstance(chunk, np.ndarray) for chunk in chunks):
        return np.concatenate([chunk[cut] for chunk, cut in zip(chunks, cuts, strict=True)])
    joined = stacked([as_matrix(chunk)[cut] for chunk, cut in zip(chunks, cuts, strict=True)])
    return joined if isinstance(chunks[0], Matrix) else cast(Sparse, joined).tocsr()


def from_tasks(
    blocks: Sequence[Delayed], sizes: Sequence[float], dtype: Any, *width: int
) -> da.Array:
    """An array with each task's result as a chunk of rows.

    ``sizes`` has each chunk's number of rows, or NaN. ``width`` is the shape of one row.
    """
    name, rest = unique("rows"), (0,) * len(width)
    layer: dict[Any, Any] = {(name, k, *rest): block.key for k, block in enumerate(blocks)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, blocks))
    chunks = tuple(sizes), *((size,) for size in width)
    return da.Array(graph, name, chunks, meta=np.empty((0, *rest), dtype))


def rows_where(array: da.Array, mask: da.Array, counts: Sequence[int]) -> da.Array:
    """``array[mask]``, given how many rows of each chunk that leaves."""
    axes, array = "ij"[: array.ndim], in_row_chunks(array, mask.chunks[0])
    return da.blockwise(
        _masked, axes, array, axes, mask, "i", adjust_chunks={"i": tuple(map(int, counts))},
        align_arrays=False, meta=meta_from_array(array), name=unique("select"),
    )  # fmt: skip


def _masked(chunk: Any, mask: np.ndarray) -> Any:
    return (chunk if isinstance(chunk, np.ndarray) else as_matrix(chunk))[mask]


def by_rows(
    function: Callable[..., np.ndarray],
    *arrays: Any,
    shape: tuple[int, ...] = (),
    dtype: Any = float,
) -> Any:
    """Apply ``function`` to ``arrays``, chunk by chunk if they are lazy.

    The arrays must have the same chunks of whole rows. The result has the shape ``(n_rows,
    *shape)``.
    """
    if not is_lazy(arrays[0]):
        return function(*arrays)
    axes = [
        part for k, array in enumerate(arrays) for part in (array, ("i", f"j{k}")[: array.ndim])
    ]
    return da.blockwise(
        partial(_on_rows, function), "ik"[: 1 + len(shape)], *axes, align_arrays=False,
        new_axes=dict(zip("k", shape, strict=False)), adjust_chunks={"i": arrays[0].chunks[0]},
        meta=np.empty((0, *shape), dtype), name=unique("by-rows"),
    )  # fmt: skip


def _on_rows(function: Callable[..., np.ndarray], *chunks: Any) -> np.ndarray:
    return function(*(chunk[0] if isinstance(chunk, list) else chunk for chunk in chunks))


def chunked_like(vector: Any, X: da.Array) -> da.Array:
    """A vector, or a few columns, in the row chunks of X."""
    if is_lazy(vector):
        return in_row_chunks(whole_rows(vector) if vector.ndim == 2 else vector, X.chunks[0])
    client, vector = active_client(), np.asarray(vector)
    if client is None or vector.nbytes < _INLINE_BYTES:
        return da.from_array(vector, chunks=(X.chunks[0], *vector.shape[1:]), name=unique("input"))
    pieces = np.split(vector, np.cumsum(X.chunks[0])[:-1])
    # As separate tasks, the pieces stay out of the graphs, and outlive a worker.
    sent = [client.submit(np.asarray, piece, key=unique("input")) for piece in pieces]
    return da.concatenate(
        [
            da.from_delayed(delayed(future), part.shape, part.dtype)
            for future, part in zip(sent, pieces, strict=True)
        ]
    )


def on_same_chunks(arrays: Sequence[Any]) -> list[Any]:
    """Give arrays of the same rows the first one's chunks. Unknown ones must agree already."""
    first = arrays[0]
    if not is_lazy(first) or np.isnan(first.shape[0]):
        return list(arrays)
    return [first, *(chunked_like(array, first) for array in arrays[1:])]
