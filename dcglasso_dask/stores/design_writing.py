"""Writing a design store: the form that X takes in its chunks, and the tasks that fill them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc

from ..errors import InputError
from ..locations import Location, folder_of
from ..matrices.base import row_slices
from ..matrices.block import Block
from ..matrices.dense import Dense
from ..parallel.chunks import chunk_rows, in_row_chunks
from ..parallel.cluster import resources
from ..parallel.graphs import Call, gather, run
from ..parallel.progress import ProgressLine
from ..parallel.regroup import regrouped
from ..parallel.rows import Rows, require_room_for_chunks
from ..parallel.split import random_positions
from ..solver.coordinates import NonFiniteError
from .arrays import RAGGED
from .writing import new_store

# Reading compressed chunks takes twice the time, so they must save a good part of the room.
WORTH_COMPRESSING = 0.7
# The expanded X is read in pieces, and each piece reads the whole of a compact chunk.
MAX_COMPACT_ROWS = 2**17
_COLUMNS_OF = {"X": "feature", "y": "response"}


class TypeTooNarrow(Exception):
    """A chunk of the array that it names holds values that its declared type cannot."""


@dataclass(frozen=True)
class _Target:
    """The arrays to fill. Rows go in random order unless ``seed`` is None."""

    n_rows: int
    step: int
    seed: int | None
    arrays: dict[str, zarr.Array] = field(default_factory=dict)

    @property
    def n_chunks(self) -> int:
        return -(-self.n_rows // self.step)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.seed is None else random_positions(rows, self.n_rows, self.seed)

    def route(self, block: Block, start: int) -> np.ndarray:
        return self.positions(start + np.arange(len(block))) // self.step

    def count_entries(self, block: Block, start: int) -> np.ndarray:
        return np.bincount(self.route(block, start), block.arrays()["row_length"], self.n_chunks)

    def write(self, block: Block, rows: np.ndarray, number: int) -> None:
        """Write the source rows ``rows``, which ``block`` holds in any order, as one chunk."""
        order = np.argsort(self.positions(rows))
        if (np.diff(order) < 0).any():
            block, rows = block[order], rows[order]
        found = block.arrays() | {"row": rows}
        for name, array in self.arrays.items():
            values = found[name] if name in found else block.X.toarray(array.dtype)
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                raise NonFiniteError("The data holds NaN or infinity.")
            with np.errstate(invalid="ignore", over="ignore"):
                stored = values.astype(array.dtype, copy=False)
            if stored is not values and not np.array_equal(stored, values):
                raise TypeTooNarrow(name)
            if name in RAGGED:
                array[number] = np.pad(stored, (0, array.shape[1] - len(stored)))
            else:
                array[number * self.step : (number + 1) * self.step] = stored

    def write_in_place(self, block: Block, start: int) -> None:
        self.write(block, start + np.arange(len(block)), start // self.step)


def write_rows(
    path: Location,
    data: Rows,
    features: tuple[dict[str, np.ndarray], dict[str, Any]],
    header: dict[str, Any],
    *,
    seed: int | None,
    step: int | None,
    expanded_as: np.dtype | None,
    overwrite: bool,
) -> None:
    """``features`` is from `describe_features`. X is expanded only if it has a type for that."""
    coords, about_X = features
    about_X = about_X | ({} if seed is None else {"shuffle": [data.n_rows, seed]})
    places = ["row", *(name for name in ("source_row", "group") if name in data.vectors | coords)]
    empty = {k: own[:0] for k, own in data.sample.arrays().items() if own.shape[1:] != (0,)}
    if expanded_as is not None and "X" not in empty:
        empty = {"X": np.empty((0, data.n_features), expanded_as)}
    matrix = list(empty)
    binary, compress = _scan(data)
    if binary:
        empty[matrix[-1]] = empty[matrix[-1]].astype(np.uint8)
    empty |= {name: np.empty((0, *own.shape[1:]), own.dtype) for name, own in data.vectors.items()}
    empty["row"] = np.empty(0, np.int64)
    about = {matrix[0]: about_X | {"coordinates": " ".join(places)}}
    about["y"] = {"classes": header["classes"]} if header["classes"] else {}

    def attempt() -> None:
        like = Dense(empty["X"]) if "X" in empty else data.sample
        usual = min(chunk_rows(like.row_bytes), data.n_rows if "X" in empty else MAX_COMPACT_ROWS)
        target = _Target(data.n_rows, min(step or usual, data.n_rows), seed)
        if not data.in_memory:
            require_room_for_chunks(target.step, like, target.n_chunks)
        with new_store(path, "design", overwrite=overwrite) as store, data.naming_bad_values():
            if "values" in empty:
                entries = int(data.add_up("count-entries", Call(target.count_entries)).max()) or 1
            for name, own in empty.items():
                dims = ("sample", _COLUMNS_OF.get(name, f"{name}_column"))[: own.ndim]
                shape, chunks = (data.n_rows, *own.shape[1:]), (target.step, *own.shape[1:])
                if name in RAGGED:
                    dims, shape, chunks = (
                        ("chunk", "entry"),
                        (target.n_chunks, entries),
                        (1, entries),
                    )
                target.arrays[name] = store.create(
                    name, dims, shape, own.dtype, chunks, about.get(name), compress or name != "X"
                )
            for name, values in coords.items():
                store.write(name, ["feature"], values)
            _fill(data, target, folder_of(store.path))
            store.header.update(header, arrays=[*empty, *coords], matrix=matrix)

    while True:
        try:
            return attempt()
        except TypeTooNarrow as error:
            if empty[name := error.args[0]].dtype == np.float64:
                raise InputError(f"{name} holds values that are not real numbers.") from None
            empty[name] = empty[name].astype(np.float64)


def _scan(data: Rows) -> tuple[bool, bool]:
    """Whether the values of X are all 0 or 1, and whether an expanded X is worth compressing."""
    if not data.sample.arrays().keys() & {"X", "values"}:
        return False, True
    # The first chunk nearly always settles it, and spares a pass.
    first = data if data.in_memory else Rows(data.X.blocks[0])
    has_others, share = first.sum(_scan_values)
    binary = not has_others and (first is data or not data.sum(_scan_values)[0])
    return binary, binary or bool(share < WORTH_COMPRESSING)


def _scan_values(block: Block) -> np.ndarray:
    """Whether X has values other than 0 and 1, and the share that compression leaves of it."""
    values = list(block.X.arrays().values())[-1]
    parts = [values[rows] for rows in row_slices(len(values), prod(values.shape[1:]), min_rows=1)]
    has_others = any(((part != 0) & (part != 1)).any() for part in parts)
    if values.ndim == 1:
        return np.array([has_others, 0.0])
    sample = np.ascontiguousarray(parts[0])
    return np.array([has_others, len(Blosc("lz4").encode(sample)) / sample.nbytes])


def _fill(data: Rows, target: _Target, folder: str) -> None:
    """Scratch files go in ``folder``."""
    cuts = [*range(0, data.n_rows, target.step), data.n_rows]
    if data.in_memory:
        block, rows = data.block, np.arange(data.n_rows)
        rows[target.positions(rows)] = rows.copy()
        with ProgressLine("write") as line:
            for number, (first, stop) in enumerate(pairwise(cuts)):
                target.write(block[rows[first:stop]], rows[first:stop], number)
                line.update(stop, data.n_rows)
    elif target.seed is None:
        data = replace(data, X=in_row_chunks(data.X, np.diff(cuts).tolist())).with_vectors_like_X()
        run("write", gather("write", data.map("write", Call(target.write_in_place))))
    else:
        finish = Call(target.write)
        with regrouped(data, target.route, target.n_chunks, resources(), finish, folder) as written:
            run("write", gather("write", written))
