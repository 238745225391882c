"""The rows to fit, in memory or in Dask chunks, and passes over them.

A *pass* reads every row once and returns a sum over the rows, such as the gradient of the loss::

    def total_weight(block):
        return block.weights.sum()

    rows.sum(total_weight)

For rows in chunks, a pass is one Dask computation:

1. A task for each chunk reads that chunk of X and of the vectors (y, the weights and so on), and
   joins them in a `Block`.
2. The same task calls the function on the block, and keeps only the result. So a worker thread
   needs room for about one chunk, however many rows there are.
3. The results are added with ``+``, in a tree of fixed order. Anything that has ``+`` will do:
   numbers, arrays, lists, or a class such as `Moments`.
4. Only the total returns to the caller.

The next pass reads the chunks again, unless `Rows.kept_if_small` found room to keep them. For rows
in memory, a pass is a plain call of the function on one block. The solver sees only ``sum`` (the
`Summable` protocol), so the same solver serves both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.delayed import Delayed

from ..errors import InputError
from ..families.base import Family
from ..matrices.base import Matrix, row_slices
from ..matrices.block import VECTORS, Block, Summable, Total, as_matrix, concatenate
from ..matrices.dense import Dense
from ..solver.moments import NonFiniteError
from ..solver.settings import GramBudget
from .checkpoint import Checkpoint
from .chunks import (
    chunk_rows,
    chunked_like,
    is_lazy,
    rows_where,
    whole_rows,
    with_known_chunks,
    without_empty_chunks,
)
from .cluster import Resources, active_client, resources
from .graphs import Call, gather, run, run_and_keep, tasks, tree_sum, unique
from .threads import threaded

ARGUMENTS = {name: name for name in VECTORS} | {"weight": "sample_weight", "stratum": "strata"}
"""What users call each vector."""
# The largest lazy X that `Rows.in_memory_if_tiny` loads.
_TINY_BYTES = 2**23


class BadValueError(InputError):
    """NaN or infinity, with its place among the rows that were searched."""


@dataclass(frozen=True)
class Rows:
    """X, of shape (n_rows, n_features), and the vectors that have a value for each row.

    Either X is a `Matrix` and the vectors are NumPy arrays ("in memory"), or all are Dask arrays
    with the same row chunks ("lazy"). `aligned` establishes that. A chunk of a lazy X is whatever
    `as_matrix` takes, so it may be in a compact form.
    """

    X: Any
    y: Any = None
    weight: Any = None
    offset: Any = None
    # Each row's place in the table that it came from, if other rows of that were left out.
    source_row: Any = None
    exposure: Any = None
    # Numbers that stand for the labels of each row's stratum, unit and fold. A unit is a cluster of
    # dependent rows. The numbers of the folds are in the order of their labels.
    stratum: Any = None
    unit: Any = None
    fold: Any = None
    # For survival times, when each row came to be at risk.
    entry: Any = None
    # A number for the label of each row's site, if the user chooses the shards.
    shard: Any = None
    feature_names: Sequence[Hashable] | None = None
    # A few rows or none, in the form of a lazy X's chunks, unless those are NumPy arrays.
    like: Matrix | None = None
    # The rows are in random order already.
    shuffled: bool = False
    # No weight is 0. That spares a pass to find out.
    all_have_weight: bool = False
    # Identifies the data to a checkpoint. Set only if it is sure to change whenever the values do.
    fingerprint: str | None = None
    # The checkpoint that keeps the total of each finished pass, so that a fit can resume.
    journal: Checkpoint | None = None

    @property
    def in_memory(self) -> bool:
        """Whether X is a `Matrix`, and not a Dask array."""
        return not is_lazy(self.X)

    @property
    def n_rows(self) -> int:
        """The number of rows of X. A lazy X must have known chunk sizes."""
        return int(self.X.shape[0])

    @property
    def n_features(self) -> int:
        """The number of columns of X."""
        return int(self.X.shape[1])

    @property
    def sample(self) -> Matrix:
        """A matrix that shows how X is stored, without a read. It may have no rows."""
        if self.in_memory:
            return self.X
        return self.like or Dense(np.empty((0, self.n_features), self.X.dtype))

    @property
    def n_bytes(self) -> int:
        """An estimate of the memory that all of X takes."""
        return int(self.n_rows * self.sample.row_bytes)

    @property
    def vectors(self) -> dict[str, Any]:
        """The vectors that are present, by the name of their field."""
        return {name: vector for name in VECTORS if (vector := getattr(self, name)) is not None}

    @property
    def chunk_starts(self) -> np.ndarray:
        """The first row of each chunk, then the number of rows."""
        return np.cumsum([0, *self.X.chunks[0]])

    @property
    def block(self) -> Block:
        """All rows as one `Block`. They must be in memory."""
        return make_block(self.X, *(getattr(self, name) for name in VECTORS))

    @property
    def blocks(self) -> Sequence[Block]:
        """The blocks that a `Summable` holds in memory: none. See `summable` for rows in memory."""
        return []

    def budget(self, available: Resources, family: Family) -> GramBudget:
        """How large a Gram matrix or Hessian the solver may form for this X and ``family``."""
        fill = self.sample.gram_fill(self.n_rows)
        coupled = family.n_couplings > 1
        implicit = fill is None and self.sample.row_bytes < self.n_features
        return GramBudget(available.max_columns, fill, family.n_outputs, coupled, implicit)

    def only_vectors(self) -> Rows:
        """The rows with a column of zeros in the place of X, for passes that need not read X."""
        if self.in_memory:
            return Rows(Dense(np.zeros((self.n_rows, 1), np.uint8)), **self.vectors)
        X = da.zeros((self.n_rows, 1), dtype=np.uint8, chunks=(self.X.chunks[0], 1))
        return Rows(X, **self.vectors)

    def aligned(self) -> Rows:
        """Prepare the rows for passes, and refuse an empty X or chunks too large for a worker.

        Afterwards each chunk has a known size, at least one row and all columns, and the vectors
        have the chunks of X.
        """
        X, like = self.X, self.like
        if is_lazy(X):
            X = whole_rows(without_empty_chunks(with_known_chunks(X)))
        if X.shape[0] == 0 or X.shape[1] == 0:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        if is_lazy(X) and like is None and not isinstance(meta_from_array(X), np.ndarray):
            (first,) = tasks("sample", Call(first_rows), [X.to_delayed()[0, 0]])
            like = run("sample", first)
        rows = replace(self, X=X, like=like)
        if is_lazy(X):
            require_room_for_chunks(max(X.chunks[0]), rows.sample, X.numblocks[0])
        return rows.with_vectors_like_X()

    def with_vectors_like_X(self) -> Rows:
        """Bring the vectors to the length, the kind and the chunks of X."""
        X = whole_rows(with_known_chunks(self.X)) if is_lazy(self.X) else self.X
        vectors: dict[str, Any] = {}
        for name, vector in self.vectors.items():
            vector = with_known_chunks(vector) if is_lazy(vector) else vector
            if len(vector) != X.shape[0]:
                raise InputError(
                    f"X has {X.shape[0]:,} rows, but {ARGUMENTS[name]} has {len(vector):,}."
                )
            vectors[name] = chunked_like(vector, X) if is_lazy(X) else np.asarray(vector)
        return replace(self, X=X, **vectors)

    def with_chunk_sizes(self, sizes: tuple[float, ...]) -> Rows:
        """The lazy rows, with the sizes of their chunks stated."""
        arrays: dict[str, Any] = {
            name: da.Array(array.dask, array.name, (sizes, *array.chunks[1:]), meta=array)
            for name, array in ({"X": self.X} | self.vectors).items()
        }
        return replace(self, **arrays)

    def select(self, columns: np.ndarray) -> Rows:
        """The rows with only the columns of X whose indices are ``columns``."""
        if self.in_memory:
            return replace(self, X=self.X.select(columns))
        X = whole_rows(self.X)
        chunks = X.chunks[0], (len(columns),)
        X = X.map_blocks(_select, columns, chunks=chunks, meta=meta_from_array(X))
        return replace(self, X=X, like=self.like and self.like.select(columns))

    def with_matrices(self, function: Callable[[Any], Matrix], like: Matrix) -> Rows:
        """Replace each chunk of X by ``function(chunk)``, a matrix with the form of ``like``."""
        names = self.feature_names if like.shape[1] == self.n_features else None
        if self.in_memory:
            return replace(self, X=function(self.X), feature_names=names)
        X = whole_rows(self.X)
        X = X.map_blocks(
            partial(_of_matrix, function), chunks=(X.chunks[0], (like.shape[1],)),
            meta=meta_from_array(X), name=unique("prepare"),
        )  # fmt: skip
        return replace(self, X=X, like=like, feature_names=names)

    def without_zero_weights(self, places: Any = None) -> Rows:
        """Drop the rows of weight 0.

        The rows that stay record their original numbers in ``source_row``, for error messages.
        ``places``, of shape (n_rows,), gives those numbers if they are not 0, 1, 2, ...
        """
        if self.weight is None or self.all_have_weight:
            return self
        kept = self.weight != 0
        if self.in_memory:
            counts = [int(np.count_nonzero(kept))]
        else:
            counted = tasks("count", Call(np.count_nonzero), kept.to_delayed(optimize_graph=False))
            (counts,), kept = run_and_keep("count weights", gather("count", counted), kept)
        if not sum(counts):
            raise InputError("All sample weights are zero.")
        rows = replace(self, all_have_weight=True)
        if sum(counts) == self.n_rows:
            return rows
        places = places if self.source_row is None else self.source_row
        if not self.in_memory:
            places = da.arange(self.n_rows, chunks=self.X.chunks[:1]) if places is None else places
            rows = replace(rows, source_row=chunked_like(places, self.X)).where(kept, counts)
            return replace(rows, fingerprint=self.fingerprint)
        numbers = np.flatnonzero(kept)
        vectors = {name: vector[numbers] for name, vector in self.vectors.items()}
        vectors["source_row"] = numbers if places is None else np.asarray(places)[numbers]
        return replace(rows, X=self.X[numbers], **vectors)

    def where(self, mask: da.Array, counts: Sequence[int]) -> Rows:
        """The lazy rows where ``mask`` is true. ``counts`` is their number in each chunk."""
        arrays = {"X": self.X} | self.vectors
        taken: dict[str, Any] = {
            name: rows_where(array, mask, counts) for name, array in arrays.items()
        }
        return replace(self, **taken, fingerprint=None).aligned()

    def on_chunks(self, label: str, call: Call, axes: str = "ij", **result: Any) -> da.Array:
        """A lazy array whose chunks are ``call(block, start)``, for each chunk of the rows.

        ``start`` is the number of the chunk's first row, or NaN if the chunk sizes are unknown.
        ``label`` names the tasks on the dashboard. ``axes`` and ``result`` describe the output to
        `dask.array.blockwise`, where "i" stands for the rows and "j" for the columns of X.
        """
        places = np.column_stack([self.chunk_starts[:-1], self.X.chunks[0]])
        arguments = [call.shared(), None, self.X, "ij"]
        arguments += [da.from_array(places, chunks=(1, 2), name=unique("first-row")), "ij"]
        for name in VECTORS:
            vector = getattr(self, name)
            arguments += [vector, None if vector is None else "iy"[: vector.ndim]]
        return da.blockwise(
            _on_chunk, axes, *arguments, align_arrays=False, name=unique(label), **result
        )

    def map(self, label: str, call: Call) -> list[Delayed]:
        """A task for each Dask chunk, which reads the chunk and gives ``call(block, start)``."""
        results = self.on_chunks(label, call, meta=np.empty((0, 0), dtype=object))
        # Optimising here fuses each read with its task, so that chunks never wait in memory.
        return list(results.to_delayed().ravel())

    def sum(self, function: Callable[..., Total], *args: Any) -> Total:
        """Make one pass, and return the sum of ``function(block, *args)`` over the chunks.

        The function's name labels the tasks on the dashboard, and the progress line.
        """
        label = function.__name__.strip("_").replace("_", "-")
        return self.add_up(label, Call(_without_start, function, *args))

    def add_up(self, label: str, call: Call, finish: Call | None = None) -> Any:
        """Make one pass. This is the general form of `sum`.

        Rows in memory are summed in this process, even if there is a cluster. With a ``journal``, a
        pass that was already finished is loaded and not made again.

        Parameters
        ----------
        label : str
            The name of the pass on the dashboard and the progress line.
        call : Call
            ``call(block, start)`` gives the term of the chunk whose first row is ``start``.
        finish : Call, optional
            If given, ``finish(total)`` is returned. It runs where the total was summed, so that a
            large total need not travel.
        """

        def compute() -> Any:
            if self.in_memory:
                total = call.function(self.block, 0, *call.args)
                return finish(total) if finish else total
            total = tree_sum("add-up", self.map(label, call))
            if finish:
                (total,) = tasks("finish", finish, [total])
            return run(label.replace("-", " "), total)

        return self.journal.remembered(compute, call, finish) if self.journal else compute()

    def summable(self, n_threads: int = 1) -> Summable:
        """The object on which the solver calls ``sum`` to make a pass.

        Lazy or journalled rows serve as they are. Other rows become a block, which is divided among
        ``n_threads`` threads.
        """
        if not self.in_memory or self.journal:
            return self
        block = self.block.compacted()
        return threaded(block, n_threads)

    def kept_if_small(self, available: Resources) -> Rows:
        """Persist rows that will be read again, if that leaves the workers room."""
        if self.in_memory or self.journal or not available.can_keep(self.n_bytes):
            return self
        arrays = {"X": self.X} | self.vectors
        _, *kept = run_and_keep("read", gather("read"), *arrays.values())
        return replace(self, **dict(zip(arrays, kept, strict=True)))

    def fetched(self, label: str, available: Resources) -> Block:
        """All rows, brought here a few chunks at a time so that no worker holds them all."""
        if self.in_memory:
            return self.block
        chunks = self.map(label, Call(_itself))
        step = max(int(len(chunks) * available.task_bytes / (8 * self.n_bytes)), 1)
        batches = (chunks[first : first + step] for first in range(0, len(chunks), step))
        stage = label.replace("-", " ")
        return concatenate(
            [block for some in batches for block in run(stage, gather(label, *some))]
        )

    def in_memory_if_tiny(self) -> Rows:
        """Without a cluster, compute one small chunk: the graph of each pass would cost more."""
        if (
            self.in_memory
            or self.X.numblocks[0] > 1
            or self.n_bytes > _TINY_BYTES
            or active_client()
        ):
            return self
        arrays = {"X": self.X} | self.vectors
        chunks = [array.to_delayed(optimize_graph=False).item() for array in arrays.values()]
        X, *vectors = run("read", gather("read", *chunks))
        return replace(self, X=as_matrix(X), **dict(zip(self.vectors, vectors, strict=True)))

    @contextmanager
    def naming_bad_values(self) -> Iterator[None]:
        """Say where NaN or infinity is. Only a fit that met one pays for the search."""
        try:
            yield
        except (NonFiniteError, BadValueError) as error:
            if isinstance(error, BadValueError) and self.source_row is None:
                raise
            found = self.add_up("find-bad-values", Call(bad_values, self.feature_names))
            if not found:
                raise
            raise BadValueError(found[0]) from None


def _of_matrix(function: Callable[[Matrix], Matrix], chunk: Any) -> Matrix:
    return function(as_matrix(chunk))


def _select(chunk: Any, columns: np.ndarray) -> Matrix:
    return as_matrix(chunk).select(columns)


def first_rows(chunk: Any) -> Matrix:
    """The first rows of ``chunk``, as many as fill one tile."""
    X = as_matrix(chunk)
    return X[next(row_slices(X.shape[0], X.tile_width(None)), slice(0))]


def require_room_for_chunks(n_rows: int, like: Matrix, count: int) -> None:
    """Refuse ``count`` chunks of ``n_rows`` rows like ``like``, if a worker could not hold one."""
    if like.is_streamed:
        return
    resources().require(
        n_rows * like.row_bytes,
        f"A chunk of {n_rows:,} rows and {like.shape[1]:,} columns",
        f"Make or store X in chunks of {chunk_rows(like.row_bytes):,} rows (chunk_rows)",
        count,
    )


def make_block(X: Any, *vectors: Any) -> Block:
    """Join X and its vectors, given in the order of `VECTORS`. A missing y becomes zeros."""
    X = as_matrix(X)
    y, weight, *rest = (v if v is None else np.asarray(v, np.float64) for v in vectors)
    if weight is not None and (weight < 0).any():
        raise InputError(f"sample_weight must not be negative; found {weight.min():g}.")
    return Block(X, np.zeros(X.shape[0]) if y is None else y, weight, *rest)


def _on_chunk(call: Call, X: Any, place: Any, *vectors: Any) -> Any:
    """The task of one chunk. ``place`` holds the chunk's first row and its expected length."""
    if isinstance(X, list):  # The result has no axis of columns.
        (X,), (place,) = X, place
    vectors = tuple(vector[0] if isinstance(vector, list) else vector for vector in vectors)
    start, size = place[0].tolist()
    for part in (X, *vectors):
        if part is not None and part.shape[0] != size and not math.isnan(size):
            raise InputError(
                f"The chunk from row {start:,} on should have {size:,} rows, but has "
                f"{part.shape[0]:,}. Its size was misstated, or the data changed between passes."
            )
    return call(make_block(X, *vectors), start)


def _itself(block: Block, start: int) -> Block:
    return block


def _without_start(block: Block, start: int, function: Callable[..., Any], *args: Any) -> Any:
    """Adapt a function of `Rows.sum`, which does not take the chunk's first row."""
    return function(block, *args)


def bad_values(block: Block, start: float, names: Sequence[Hashable] | None) -> list[str]:
    """A list of one message that locates the block's first NaN or infinity, or an empty list."""
    n_features, vectors = block.X.shape[1], block.vectors
    vector_columns = np.column_stack(list(vectors.values()))
    # Zero times NaN or infinity is NaN, so this marks the bad rows without making X dense.
    with np.errstate(invalid="ignore"):
        zeros = (block.X @ np.zeros((n_features, 1)))[:, 0] + (0 * vector_columns).sum(axis=1)
    for row in np.flatnonzero(np.isnan(zeros))[:1].tolist():
        values = np.append(block.X[row : row + 1].toarray(), vector_columns[row])
        at = int(np.isfinite(values).argmin())
        if at < n_features:
            where = f"Column {at if names is None else names[at]!r} of X"
        else:
            owners = [name for name, vector in vectors.items() for _ in range(vector[row].size)]
            where = ARGUMENTS[owners[at - n_features]]
        if block.source_row is not None:
            start, row = 0, int(block.source_row[row])
        return [
            f"{where} contains {'NaN' if np.isnan(values[at]) else 'infinity'}, first at "
            f"{row_in_words(start, row)}. Remove or replace such values."
        ]
    return []


def row_in_words(start: float, row: int) -> str:
    """Name the ``row`` of a chunk that begins at ``start``, which is NaN if unknown."""
    place = f"{row} of a partition" if math.isnan(start) else int(start) + row
    return f"row {place} (counting from 0)"
