"""Writing a design store: X in chunks of whole rows, shuffled once so that no fit has to."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import zarr
from scipy import sparse

from ..errors import InputError
from ..parallel import data as chunking
from ..parallel.cluster import resources
from ..parallel.data import Data, is_lazy
from ..parallel.graphs import Call, gather, run
from ..parallel.progress import ProgressLine
from ..parallel.regroup import regrouped
from ..parallel.split import as_seed, random_positions
from ..solver.blocks import Block, row_slices
from ..solver.coordinates import NonFiniteError
from .atomic import Location
from .classes import find_classes, to_codes
from .inputs import read_training
from .labelled import describe_features
from .new_stores import new_store, refuse_to_replace
from .sources import open_design

__all__ = ["open_design", "write_design"]

_Arrays = dict[str, zarr.Array]


def write_design(
    path: Location,
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    terms: Sequence[str] | None = None,
    missing: str = "error",
    shuffle: bool = True,
    random_state: Any = 0,
    chunk_rows: int | None = None,
    attrs: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write X and y to a Zarr store that `open_design` opens.

    Lazy input is written a few chunks at a time. Shuffling it takes as much scratch space as the
    data, beside the store. A matrix of zeros and ones is stored as bytes.

    Parameters
    ----------
    path : path or fsspec URL
        Nothing appears there until the store is whole.
    X, y, groups, sample_weight, offset, terms, missing
        As the estimators take them.
    shuffle : bool
        Store the rows in random order, and record that. A fit then reads each shard from
        consecutive chunks.
    random_state : int
        A fit of the store splits the rows as a fit of X with this ``random_state`` would.
    chunk_rows : int, optional
        The rows of a chunk. By default a chunk holds 32 MB.
    attrs : mapping, optional
        JSON data to keep with the design, as its ``attrs``.
    overwrite : bool
        Replace a design store that exists. Nothing else is ever replaced.
    """
    refuse_to_replace(path, "design", overwrite=overwrite)
    if chunk_rows is not None and (not isinstance(chunk_rows, Integral) or chunk_rows < 1):
        raise InputError(f"chunk_rows must be a whole number of at least 1; got {chunk_rows!r}.")
    try:
        attrs = json.loads(
            json.dumps(
                dict(getattr(X, "attrs", {}) if attrs is None and y is None else attrs or {})
            )
        )
    except TypeError as error:
        raise InputError(f"attrs must be JSON data: {error}.") from None
    given = read_training(X, y, sample_weight, offset, groups=groups, terms=terms, missing=missing)
    data, layout, classes = given.data, given.layout, None
    if data.y.dtype.kind not in "biuf":
        classes = find_classes(data.y)[0]
        data = replace(data, y=to_codes(data.y, classes))
    stored_groups = None if given.groups is None else given.make_groups()
    coords, about_X = describe_features(
        data.n_features, layout.feature_names, stored_groups, layout.encoding
    )
    seed = as_seed(random_state) if shuffle else None
    if seed is not None:
        about_X["shuffle"] = [data.n_rows, seed]
    dtype = np.dtype(np.uint8) if _zeros_and_ones(data) else data.X.dtype
    step = min(chunk_rows or chunking.chunk_rows(data.n_features, dtype), data.n_rows)
    if not data.in_memory:
        chunking.require_room_for_chunks(step, data.n_features, dtype, -(-data.n_rows // step))

    with new_store(path, "design", overwrite=overwrite) as store, data.naming_bad_values():
        about_X["coordinates"] = "row group" if "group" in coords else "row"
        shape, dims = (data.n_rows, data.n_features), ("sample", "feature")
        arrays = {"X": store.create("X", dims, shape, dtype, (step, shape[1]), about_X)}
        labels = None if classes is None else classes.tolist()
        for name in (*chunking.VECTORS, "row"):
            vector = np.empty(0, np.int64) if name == "row" else getattr(data, name)
            if vector is not None:
                about = {"classes": labels} if name == "y" and labels else {}
                arrays[name] = store.create(name, dims[:1], shape[:1], vector.dtype, (step,), about)
        for name, values in coords.items():
            store.write(name, dims[1:], values)
        write = _write_from_memory if data.in_memory else _write_lazily
        write(data, arrays, seed, os.path.dirname(store.path))
        store.header.update(arrays=[*arrays, *coords], classes=labels, attrs=attrs)


def _scan_values(block: Block) -> int:
    parts = (
        [block.X.data]
        if sparse.issparse(block.X)
        else (block.X[r] for r in row_slices(*block.X.shape))
    )
    return int(any(((part != 0) & (part != 1)).any() for part in parts))


def _zeros_and_ones(data: Data) -> bool:
    if data.X.dtype.itemsize == 1:
        return data.X.dtype.kind == "b"
    if not is_lazy(data.X):
        return not _scan_values(data.block)
    # The first chunk nearly always settles it, and spares a pass.
    first = Data(data.X.blocks[0], data.y.blocks[0])
    return not first.sum(_scan_values) and not data.sum(_scan_values)


def _write_chunk(
    block: Block, rows: np.ndarray, number: int, arrays: _Arrays, seed: int | None
) -> None:
    """Write the source rows ``rows``, which ``block`` holds in any order, as one chunk."""
    n_rows, step = arrays["row"].shape[0], arrays["row"].chunks[0]
    order = np.argsort(rows if seed is None else random_positions(rows, n_rows, seed))
    in_order = bool((np.diff(order) > 0).all())
    for name, values in zip(("X", *chunking.VECTORS, "row"), (*block.parts, rows), strict=True):
        if values is None:
            continue
        values = values if in_order else values[order]
        if not np.isfinite(values.data if sparse.issparse(values) else values).all():
            raise NonFiniteError("The data holds NaN or infinity.")
        values = values.astype(arrays[name].dtype, copy=False)
        arrays[name][number * step : (number + 1) * step] = (
            values.toarray() if sparse.issparse(values) else values
        )


def _write_from_memory(data: Data, arrays: _Arrays, seed: int | None, folder: str) -> None:
    block, rows, step = data.block, np.arange(data.n_rows), arrays["row"].chunks[0]
    if seed is not None:
        rows[random_positions(rows, data.n_rows, seed)] = rows.copy()
    with ProgressLine("write") as line:
        for first in range(0, data.n_rows, step):
            own = rows[first : first + step]
            _write_chunk(block[own], own, first // step, arrays, seed)
            line.update(first + len(own), data.n_rows)


def _write_lazily(data: Data, arrays: _Arrays, seed: int | None, folder: str) -> None:
    step = arrays["row"].chunks[0]
    if seed is None:
        data = replace(data, X=data.X.rechunk((step, -1), method="tasks")).aligned()
        run("write", gather("write", data.map("write", Call(_write_in_place, arrays))))
        return
    route, finish = Call(_chunk_of_rows, data.n_rows, seed, step), Call(_write_chunk, arrays, seed)
    with regrouped(data, route, -(-data.n_rows // step), resources(), finish, folder) as written:
        run("write", gather("write", written))


def _write_in_place(block: Block, start: int, arrays: _Arrays) -> None:
    _write_chunk(
        block, start + np.arange(len(block)), start // arrays["row"].chunks[0], arrays, None
    )


def _chunk_of_rows(block: Block, start: int, n_rows: int, seed: int, step: int) -> np.ndarray:
    return random_positions(start + np.arange(len(block)), n_rows, seed) // step
