"""The design store: its layout as an `xarray.Dataset`, and reading and writing it."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from scipy import sparse

from ..core.groups import Groups
from ..core.labels import from_plain, label_array, to_plain
from ..core.locations import Location, folder_of
from ..errors import InputError
from ..matrices.base import Matrix, row_slices
from ..matrices.block import VECTORS, Block
from ..matrices.dense import Dense
from ..matrices.sparse import Sparse
from ..parallel.chunks import chunk_rows, even_sizes, in_row_chunks
from ..parallel.cluster import resources
from ..parallel.graphs import Call, gather, run
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows, require_room_for_chunks
from ..parallel.shuffle import regrouped
from ..parallel.splits import random_positions
from ..solver.moments import NonFiniteError
from ..terms import Encoding
from .arrays import RAGGED, StoredArray, StoredMatrix, member
from .reading import KEY, OpenStore, read_header
from .writing import new_store

_CARRIED = ("weight", "offset", "exposure", "stratum", "unit", "fold", "entry")


def row_coordinates(vectors: dict[str, Any]) -> dict[str, Any]:
    """Turn weights, offsets and the like into coordinates, so that X carries them along.

    Each gets the attribute `KEY`, which tells it from a user's coordinate of the same name.
    """
    given = {role: vector for role, vector in vectors.items() if role in _CARRIED}
    return {role: xr.Variable("sample", vector, {KEY: role}) for role, vector in given.items()}


def carried_vectors(X: xr.DataArray) -> dict[str, xr.DataArray]:
    """The coordinates of X that `row_coordinates` made, by their field of `Rows`."""
    candidates = (X.coords[role] for role in _CARRIED if role in X.coords)
    return {str(vector.name): vector for vector in candidates if KEY in vector.attrs}


def describe_features(
    n_features: int,
    feature_names: Sequence[Hashable] | None,
    groups: Groups | None,
    encoding: Encoding | None,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Describe the features of a design as xarray stores them.

    Returns
    -------
    coords : dict of arrays of shape (n_features,)
        ``feature``, and ``group`` if groups are disjoint and named by all ints or all strings.
    attrs : dict
        The attributes of X: ``groups`` and ``encoding`` as JSON, where they are given.
    """
    features = label_array(range(n_features) if feature_names is None else feature_names)
    coords = {"feature": features}
    attrs = {}
    if groups is not None:
        # By feature name, which stays true when columns are selected or reordered.
        members = {name: features[groups[g]].tolist() for g, name in enumerate(groups.names)}
        attrs["groups"] = json.dumps(to_plain(members))
        if not groups.overlap and {*map(type, groups.names)} in ({int}, {str}):
            labels = np.repeat(label_array(groups.names), groups.sizes)
            coords["group"] = labels[np.argsort(groups.columns)]
    if encoding is not None:
        attrs["encoding"] = json.dumps(encoding.to_dict())
    return coords, attrs


def carried_groups(X: xr.DataArray) -> Any:
    """The groups of a design's X among the features that it still has, for `make_groups`."""
    groups = None
    features = X.feature.values.tolist() if "feature" in X.coords else []
    if "groups" in X.attrs and features:
        present = set(features)
        stored = from_plain(json.loads(X.attrs["groups"]))
        found = {name: [f for f in members if f in present] for name, members in stored.items()}
        groups = {name: members for name, members in found.items() if members}
    if "group" in X.coords and X.coords["group"].ndim == 1:
        labels = X.coords["group"].values.tolist()
        pairs = {(name, feature) for name, members in (groups or {}).items() for feature in members}
        # The coordinate wins if it differs, because the user may have assigned other groups.
        if not pairs or pairs != set(zip(labels, features, strict=True)):
            return labels
    return groups


def carried_encoding(X: xr.DataArray) -> Encoding | None:
    """The encoding recorded in the attributes of a design's X, or None."""
    return Encoding.from_dict(json.loads(X.attrs["encoding"])) if "encoding" in X.attrs else None


def read_design(group: Any, store: OpenStore) -> xr.Dataset:
    """Read an opened design store as the lazy dataset that `open_design` describes."""
    header = read_header(group, store, "design")
    labels = np.array(header["classes"]) if header["classes"] else None
    arrays = {k: member(group, store, k, labels if k == "y" else None) for k in header["arrays"]}
    along_features = {
        name: arrays.pop(name)[...] for name in ("feature", "group") if name in arrays
    }
    lengths = {name: array.shape[0] for name, array in arrays.items() if name not in RAGGED}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The arrays of {store.name} differ in their rows: {lengths}.")
    X = stored_X(group, store)
    step = X.array.chunks[0]
    # A compact chunk may be too large once it is expanded, so it is then read in pieces.
    max_rows = chunk_rows(X.shape[1] * X.dtype.itemsize) if isinstance(X, StoredMatrix) else step
    stored_sizes = np.diff([*range(0, X.shape[0], step), X.shape[0]]).tolist()
    sizes = tuple(
        size for stored_size in stored_sizes for size in even_sizes(stored_size, max_rows)
    )

    X_attrs = {key: value for key, value in X.array.attrs.items() if key != "coordinates"}
    if header["format"] < 3 and "stratum" in arrays:
        X_attrs["strata_by_value"] = True
    if store.location and "encoding" in X_attrs:
        X_attrs["store"] = store.location
    vectors = {name: arrays[name].lazy(sizes) for name in (*VECTORS, "row") if name in arrays}
    coords: dict[str, Any] = {
        k: ("sample", vectors[k]) for k in ("row", "source_row") if k in vectors
    }
    coords |= row_coordinates(vectors)
    for name, values in along_features.items():
        coords[name] = "feature", values.astype(object) if values.dtype.kind == "T" else values
    if header.get("responses"):
        coords["response"] = label_array(from_plain(header["responses"]))
    variables = {
        "X": (("sample", "feature"), X.lazy(sizes), X_attrs),
        "y": (
            ("sample", "response")[: vectors["y"].ndim],
            vectors["y"],
            dict(arrays["y"].array.attrs),
        ),
    }
    return xr.Dataset(variables, coords, header["attrs"])


def stored_X(group: Any, store: OpenStore) -> StoredArray:
    """The X of an opened design store, of shape (n_rows, n_features), whether dense or compact."""
    header = read_header(group, store, "design")
    if "X" in header["arrays"]:
        return member(group, store, "X")
    members = {name: member(group, store, name) for name in header["matrix"]}
    first = next(iter(members.values())).array
    if "values" in members:
        n_features = member(group, store, "feature").shape[0]
        empty: Matrix = Sparse.of(sparse.csr_array((0, n_features)))
        dtype = members["values"].dtype
    else:
        encoding = Encoding.from_dict(json.loads(str(first.attrs["encoding"])))
        empty = encoding.empty_matrix()
        dtype = encoding.dtype
    return StoredMatrix(first, store, members=members, empty=empty, expanded_as=dtype)


# A dense X is compressed only if that shrinks it below this share of its size, because reading
# compressed chunks takes twice the time.
WORTH_COMPRESSING = 0.7
# The default limit on a compact chunk's rows. The expanded X is read in pieces, and each piece
# reads a whole compact chunk.
MAX_COMPACT_ROWS = 2**17
# A shuffle leaves each thread at least this many tasks that write.
_LEAST_RUNS = 32
_COLUMNS_OF = {"X": "feature", "y": "response"}


class TypeTooNarrow(Exception):
    """A chunk holds values that its array's dtype cannot. The argument is the array's name."""


@dataclass(frozen=True)
class _Target:
    """The Zarr arrays to fill, in chunks of ``step`` rows.

    Rows are written in random order unless ``seed`` is None.
    """

    n_rows: int
    step: int
    seed: int | None
    arrays: dict[str, zarr.Array] = field(default_factory=dict)

    @property
    def n_chunks(self) -> int:
        return -(-self.n_rows // self.step)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """The position in the store of each of these source rows."""
        return rows if self.seed is None else random_positions(rows, self.n_rows, self.seed)

    def route(self, block: Block, start: int, span: int = 1) -> np.ndarray:
        """The run of ``span`` stored chunks for each row of a block that begins at ``start``."""
        return self.positions(start + np.arange(len(block))) // (self.step * span)

    def count_entries(self, block: Block, start: int) -> np.ndarray:
        """The number of sparse entries that ``block`` adds to each stored chunk."""
        return np.bincount(self.route(block, start), block.arrays()["row_length"], self.n_chunks)

    def write_run(self, block: Block, rows: np.ndarray, run: int, span: int) -> None:
        """Write the source rows ``rows``, which ``block`` holds in any order, as their chunks."""
        order = np.argsort(self.positions(rows))
        for number, first in enumerate(range(0, len(rows), self.step), run * span):
            of_chunk = order[first : first + self.step]
            self.write(block[of_chunk], rows[of_chunk], number)

    def write(self, block: Block, rows: np.ndarray, number: int) -> None:
        """Write the source rows ``rows``, which ``block`` holds in order, as one chunk."""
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
    """Write rows as a design store.

    Parameters
    ----------
    path : path or fsspec URL
    data : Rows
        Aligned rows, whose y is numbers or class codes.
    features : tuple
        The coordinates and the attributes of X, from `describe_features`.
    header : dict
        JSON data for the store's root: ``classes``, ``responses`` and ``attrs``.
    seed : int or None
        The seed of the shuffle. None keeps the rows in order.
    step : int or None
        The rows of a chunk. None chooses them from the size of a row.
    expanded_as : dtype or None
        Expand a compact X to a dense one of this dtype. None stores X in the form that it has.
    overwrite : bool
        Replace a design store that exists.
    """
    coords, X_attrs = features
    X_attrs = X_attrs | ({} if seed is None else {"shuffle": [data.n_rows, seed]})
    coordinate_names = [
        "row",
        *(name for name in ("source_row", "group") if name in data.vectors | coords),
    ]
    # Each array to store is described by one without rows, which has its dtype and its columns.
    templates = {
        name: array[:0] for name, array in data.sample.arrays().items() if array.shape[1:] != (0,)
    }
    if expanded_as is not None and "X" not in templates:
        templates = {"X": np.empty((0, data.n_features), expanded_as)}
    matrix_names = list(templates)
    binary, compress = _scan(data)
    if binary:
        templates[matrix_names[-1]] = templates[matrix_names[-1]].astype(np.uint8)
    templates |= {
        name: np.empty((0, *vector.shape[1:]), vector.dtype)
        for name, vector in data.vectors.items()
    }
    templates["row"] = np.empty(0, np.int64)
    attrs_of = {matrix_names[0]: X_attrs | {"coordinates": " ".join(coordinate_names)}}
    attrs_of["y"] = {"classes": header["classes"]} if header["classes"] else {}

    def attempt() -> None:
        like = Dense(templates["X"]) if "X" in templates else data.sample
        default_step = min(
            chunk_rows(like.row_bytes), data.n_rows if "X" in templates else MAX_COMPACT_ROWS
        )
        target = _Target(data.n_rows, min(step or default_step, data.n_rows), seed)
        if not data.in_memory:
            require_room_for_chunks(target.step, like, target.n_chunks)
        with new_store(path, "design", overwrite=overwrite) as store, data.naming_bad_values():
            if "values" in templates:
                entries = int(data.add_up("count-entries", Call(target.count_entries)).max()) or 1
            for name, template in templates.items():
                dims = ("sample", _COLUMNS_OF.get(name, f"{name}_column"))[: template.ndim]
                shape = (data.n_rows, *template.shape[1:])
                chunks = (target.step, *template.shape[1:])
                if name in RAGGED:
                    dims = ("chunk", "entry")
                    shape = (target.n_chunks, entries)
                    chunks = (1, entries)
                target.arrays[name] = store.create(
                    name,
                    dims,
                    shape,
                    template.dtype,
                    chunks,
                    attrs_of.get(name),
                    compress or name != "X",
                )
            for name, values in coords.items():
                store.write(name, ["feature"], values)
            _fill(data, target, folder_of(store.path))
            store.header.update(header, arrays=[*templates, *coords], matrix=matrix_names)

    # A lazy array may declare a narrower dtype than its chunks have. Widen it, and start again.
    while True:
        try:
            return attempt()
        except TypeTooNarrow as error:
            name = error.args[0]
            if templates[name].dtype == np.float64:
                raise InputError(f"{name} holds values that are not real numbers.") from None
            templates[name] = templates[name].astype(np.float64)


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
    """Whether X has values other than 0 and 1, and its compressed size as a share of its size."""
    values = list(block.X.arrays().values())[-1]
    parts = [values[rows] for rows in row_slices(len(values), prod(values.shape[1:]), min_rows=1)]
    has_others = any(((part != 0) & (part != 1)).any() for part in parts)
    if values.ndim == 1:
        return np.array([has_others, 0.0])
    sample = np.ascontiguousarray(parts[0])
    return np.array([has_others, len(Blosc("lz4").encode(sample)) / sample.nbytes])


def _fill(data: Rows, target: _Target, folder: str) -> None:
    """Write all rows to the target's arrays. A shuffle keeps its scratch files in ``folder``."""
    cuts = [*range(0, data.n_rows, target.step), data.n_rows]
    if data.in_memory:
        block = data.block
        # Invert the permutation, to find the source row of each position in the store.
        rows = np.arange(data.n_rows)
        rows[target.positions(rows)] = rows.copy()
        with ProgressLine("write") as line:
            for number, (first, stop) in enumerate(pairwise(cuts)):
                target.write(block[rows[first:stop]], rows[first:stop], number)
                line.update(stop, data.n_rows)
    elif target.seed is None:
        data = replace(data, X=in_row_chunks(data.X, np.diff(cuts).tolist())).with_vectors_like_X()
        run("write", gather("write", data.map("write", Call(target.write_in_place))))
    else:
        # Every task reads a piece of each source chunk, and a disk is slow with small pieces.
        available = resources()
        room = available.task_bytes / (4 * target.step * max(data.sample.row_bytes, 1))
        span = max(int(min(room, target.n_chunks / _LEAST_RUNS / available.n_threads)), 1)
        route, finish = Call(target.route, span), Call(target.write_run, span)
        count = -(-target.n_chunks // span)
        with regrouped(data, route, count, available, finish, folder) as written:
            run("write", gather("write", written))
