"""The rows to fit, in memory or in Dask chunks, and passes over them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from ..errors import InputError
from ..solver.blocks import Block, Summable, Total, as_dense, count_bytes, row_slices
from ..solver.coordinates import NonFiniteError
from .chunks import (
    chunk_rows,
    chunked_like,
    has_sparse_chunks,
    is_lazy,
    whole_rows,
    with_known_chunks,
    without_empty_chunks,
)
from .cluster import Resources, resources
from .graphs import Call, gather, one_a_block, run, run_and_keep, tree_sum, unique
from .threads import ThreadedRows

VECTORS = ("y", "weight", "offset", "source_row")


@dataclass(frozen=True)
class Rows:
    """X with its vectors: all in memory, or all dask arrays with the same row chunks."""

    X: Any
    y: Any
    weight: Any = None
    offset: Any = None
    feature_names: Sequence[Hashable] | None = None
    # Each row's place in the table that it came from, if other rows of that were left out.
    source_row: Any = None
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
        return make_block(self.X, self.y, self.weight, self.offset, self.source_row)

    def aligned(self) -> Rows:
        """Summable to fit or to score: some, in chunks that each hold some, with their vectors."""
        X = self.X
        if is_lazy(X):
            X = whole_rows(without_empty_chunks(with_known_chunks(X)))
        if X.shape[0] == 0 or X.shape[1] == 0:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        if is_lazy(X) and not has_sparse_chunks(X):
            require_room_for_chunks(max(X.chunks[0]), X.shape[1], X.dtype, X.numblocks[0])
        return replace(self, X=X).with_vectors_like_X()

    def with_vectors_like_X(self) -> Rows:
        """Bring the vectors to the length, the kind and the chunks of X."""
        X = whole_rows(with_known_chunks(self.X)) if is_lazy(self.X) else self.X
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
        sizes = one_a_block("row-count", np.array(self.X.chunks[0]))
        arguments = [call.shared(), None, self.X, "ij", starts, "i", sizes, "i"]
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
        """The sum of what `map` gives. Summable in memory stay here, whatever cluster there is."""
        if self.in_memory:
            return call.function(self.block, 0, *call.args)
        return run(label.replace("-", " "), tree_sum("add-up", self.map(label, call)))

    @property
    def blocks(self) -> Sequence[Block]:
        """None, as `Summable`: for data in memory, `rows` gives another object."""
        return []

    def rows(self, n_threads: int = 1) -> Summable:
        if not self.in_memory:
            return self
        block = self.block.compacted()
        return block if n_threads == 1 else ThreadedRows(block, n_threads)

    def kept_if_small(self, available: Resources) -> Rows:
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
    y, weight, offset, *rest = (v if v is None else np.asarray(v, np.float64) for v in vectors)
    assert y is not None
    if weight is not None and (weight < 0).any():
        raise InputError(f"sample_weight must not be negative; found {weight.min():g}.")
    return Block(X, y, weight, offset, *rest)


def _on_chunk(call: Call, X: Any, start: np.ndarray, size: np.ndarray, *vectors: Any) -> Any:
    for part in (X, *vectors):
        if part is not None and part.shape[0] != size[0]:
            raise InputError(
                f"The chunk from row {start[0]:,} on should have {size[0]:,} rows, but has "
                f"{part.shape[0]:,}. Its size was misstated, or the data changed between passes."
            )
    return call(make_block(X, *vectors), int(start[0]))


def _without_start(block: Block, start: int, function: Callable[..., Any], *args: Any) -> Any:
    return function(block, *args)


def first_bad_value(block: Block, start: int) -> tuple[int, int | str, float] | None:
    """The row of the first NaN or infinity, its column or vector, and the value."""
    names = ("y", "sample_weight", "offset")
    vectors = {name: v for name, v in zip(names, block.parts[1:4], strict=True) if v is not None}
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
