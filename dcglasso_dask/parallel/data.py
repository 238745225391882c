"""The rows to fit, in memory or in Dask chunks, and passes over them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from dask.delayed import Delayed
from scipy import sparse

from ..errors import InputError
from ..solver.blocks import Block, Rows, Total, as_dense, count_bytes, row_slices
from ..solver.coordinates import NonFiniteError
from .cluster import Resources, active_client, resources
from .graphs import Call, gather, one_a_block, run, run_and_keep, tree_sum, unique
from .threads import ThreadedRows

# Rows are read, and stored, in chunks of about this size.
CHUNK_BYTES = 32 * 2**20
VECTORS = ("y", "weight", "offset")


def is_lazy(array: Any) -> bool:
    return isinstance(array, da.Array)


def chunk_rows(n_features: int, dtype: np.dtype) -> int:
    return max(1, CHUNK_BYTES // (max(n_features, 8) * np.dtype(dtype).itemsize))


@dataclass(frozen=True)
class Data:
    """X with its vectors: all in memory, or all dask arrays with the same row chunks."""

    X: Any
    y: Any
    weight: Any = None
    offset: Any = None
    feature_names: Sequence[Hashable] | None = None
    # The rows are in random order already.
    shuffled: bool = False
    # Set only where it is sure to change whenever the values do.
    fingerprint: str | None = None

    @property
    def in_memory(self) -> bool:
        return not is_lazy(self.X)

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0])

    @property
    def n_features(self) -> int:
        return int(self.X.shape[1])

    @property
    def n_bytes(self) -> int:
        return count_bytes(self.X)

    @property
    def chunk_starts(self) -> np.ndarray:
        """The first row of each chunk, then the number of rows."""
        return np.cumsum([0, *self.X.chunks[0]])

    @property
    def block(self) -> Block:
        """All rows, which must be in memory."""
        return make_block(self.X, self.y, self.weight, self.offset)

    def aligned(self) -> Data:
        """Bring the vectors to the length, the kind and the chunks of X."""
        X = whole_rows(with_known_chunks(self.X)) if is_lazy(self.X) else self.X
        if X.shape[0] == 0 or X.shape[1] == 0:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        if is_lazy(X) and not hasattr(X._meta, "tocsr"):
            require_room_for_chunks(max(X.chunks[0]), X.shape[1], X.dtype, X.numblocks[0])
        vectors: dict[str, Any] = {}
        for name in VECTORS:
            vector = getattr(self, name)
            if vector is None:
                continue
            vector = with_known_chunks(vector) if is_lazy(vector) else vector
            if len(vector) != X.shape[0]:
                shown = "sample_weight" if name == "weight" else name
                raise InputError(f"X has {X.shape[0]:,} rows, but {shown} has {len(vector):,}.")
            vectors[name] = chunked_like(vector, X) if is_lazy(X) else np.asarray(vector)
        return replace(self, X=X, **vectors)

    def map(self, label: str, call: Call) -> list[Delayed]:
        """A task for each Dask chunk that reads it and gives ``call(block, first row)``."""
        starts = one_a_block("first-row", self.chunk_starts[:-1])
        arguments = [call.shared(), None, self.X, "ij", starts, "i"]
        for name in VECTORS:
            vector = getattr(self, name)
            arguments += [vector, None if vector is None else "i"]
        results = da.blockwise(
            _on_chunk, "ij", *arguments,
            align_arrays=False, name=unique(label), meta=np.empty((0, 0), dtype=object),
        )  # fmt: skip
        # Optimising here fuses each read with its task, so that chunks never wait in memory.
        return list(results.to_delayed().ravel())

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        label = function.__name__.strip("_").replace("_", "-")
        return self.add_up(label, Call(_without_start, function, *args))

    def add_up(self, label: str, call: Call) -> Any:
        """The sum of what `map` gives. Rows in memory stay here, whatever cluster there is."""
        if self.in_memory:
            return call.function(self.block, 0, *call.args)
        return run(label.replace("-", " "), tree_sum("add-up", self.map(label, call)))

    @property
    def blocks(self) -> Sequence[Block]:
        """None, as `Rows`: for data in memory, `rows` gives another object."""
        return []

    def rows(self, n_threads: int = 1) -> Rows:
        if not self.in_memory:
            return self
        block = self.block.compacted()
        return block if n_threads == 1 else ThreadedRows(block, n_threads)

    def kept_if_small(self, available: Resources) -> Data:
        """Persist rows that will be read again, if that leaves the workers room."""
        if self.in_memory or not available.can_keep(self.n_bytes):
            return self
        names = [name for name in ("X", *VECTORS) if getattr(self, name) is not None]
        _, *arrays = run_and_keep("read", gather("read"), *(getattr(self, name) for name in names))
        return replace(self, **dict(zip(names, arrays, strict=True)))

    @contextmanager
    def naming_bad_values(self) -> Iterator[None]:
        """Say where NaN or infinity is. Only a fit that met one pays for the search."""
        try:
            yield
        except NonFiniteError:
            first = min(self.add_up("find-bad-values", Call(_bad_values)), default=None)
            if first is None:
                raise
            row, where, value = first
            raise bad_value_error(row, where, value, self.feature_names) from None


def require_room_for_chunks(n_rows: int, n_features: int, dtype: np.dtype, count: int) -> None:
    resources().require(
        n_rows * n_features * dtype.itemsize,
        f"A chunk of {n_rows:,} rows and {n_features:,} columns",
        f"Make or store X in chunks of {chunk_rows(n_features, dtype):,} rows (chunk_rows)",
        count,
    )


def bad_value_error(
    row: int | str, where: int | str, value: float, names: Sequence[Hashable] | None
) -> InputError:
    if isinstance(where, int):
        where = f"Column {where if names is None else names[where]!r} of X"
    return InputError(
        f"{where} contains {'NaN' if np.isnan(value) else 'infinity'}, first at row {row} "
        "(counting from 0). Remove or replace such values."
    )


def make_block(X: Any, *vectors: Any) -> Block:
    if hasattr(X, "tocsr"):
        X = sparse.csr_array(X.tocsr())
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    else:
        X = np.asarray(X)
    y, weight, offset = (None if v is None else np.asarray(v, dtype=np.float64) for v in vectors)
    assert y is not None
    if weight is not None and (weight < 0).any():
        raise InputError(f"sample_weight must not be negative; found {weight.min():g}.")
    return Block(X, y, weight, offset)


def _on_chunk(call: Call, X: Any, start: np.ndarray, *vectors: Any) -> Any:
    return call(make_block(X, *vectors), int(start[0]))


def _without_start(block: Block, start: int, function: Callable[..., Any], *args: Any) -> Any:
    return function(block, *args)


def first_bad_value(block: Block, start: int) -> tuple[int, int | str, float] | None:
    """The row of the first NaN or infinity, its column or vector, and the value."""
    names = ("y", "sample_weight", "offset")
    vectors = {name: v for name, v in zip(names, block.parts[1:], strict=True) if v is not None}
    for rows in row_slices(*block.X.shape):
        X = as_dense(block.X[rows])
        values = np.column_stack([X, *(vector[rows] for vector in vectors.values())])
        if not np.isfinite(values).all():
            row, column = map(int, np.argwhere(~np.isfinite(values))[0])
            where = column if column < X.shape[1] else list(vectors)[column - X.shape[1]]
            return start + rows.start + row, where, float(values[row, column])
    return None


def _bad_values(block: Block, start: int) -> list[tuple[int, int | str, float]]:
    found = first_bad_value(block, start)
    return [] if found is None else [found]


def with_known_chunks(array: da.Array) -> da.Array:
    """The array with its chunk sizes counted if need be, and without its empty chunks."""
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if 0 in array.chunks[0] and len(array):
        array = array.blocks[np.flatnonzero(array.chunks[0])]
    return array


def whole_rows(X: da.Array) -> da.Array:
    """X with one chunk across the columns."""
    if X.numblocks[1] == 1:
        return X
    if np.isnan(X.shape[0]):
        return X.rechunk({1: -1})
    limit = chunk_rows(X.shape[1], X.dtype)
    parts = [(size, -(-size // limit)) for size in X.chunks[0]]
    rows = [size // count + (k < size % count) for size, count in parts for k in range(count)]
    return X.rechunk((tuple(rows), -1), method="tasks")


def chunked_like(vector: Any, X: da.Array) -> da.Array:
    if is_lazy(vector):
        return vector.rechunk((X.chunks[0],), method="tasks")
    client, vector = active_client(), np.asarray(vector)
    if client is None or vector.nbytes < 2**20:
        return da.from_array(vector, chunks=(X.chunks[0],), name=unique("input"))
    pieces = np.split(vector, np.cumsum(X.chunks[0])[:-1])
    # As tasks of their own the pieces stay out of the graphs, and outlive a worker.
    sent = [client.submit(np.asarray, piece, key=unique("input")) for piece in pieces]
    return da.concatenate(
        [
            da.from_delayed(delayed(own), p.shape, p.dtype)
            for own, p in zip(sent, pieces, strict=True)
        ]
    )
