"""Writing a design store: X in chunks of whole rows, shuffled once so that no fit has to."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..locations import Location, folder_of
from ..parallel import chunks
from ..parallel.rows import VECTORS, require_room_for_chunks
from ..parallel.split import as_seed
from ..stores.design_writing import TypeTooNarrow, choose_storage, write_chunks
from ..stores.labelled import describe_features
from ..stores.writing import new_store, refuse_to_replace
from .classes import find_classes, to_codes
from .front_door import read_training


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
    attrs = _as_json(getattr(X, "attrs", {}) if attrs is None and y is None else attrs or {})
    given = read_training(X, y, sample_weight, offset, groups=groups, terms=terms, missing=missing)
    data, schema, classes = given.data, given.schema, None
    if data.y.dtype.kind not in "biuf":
        classes = find_classes(data.y)[0]
        data = replace(data, y=to_codes(data.y, classes))
    stored_groups = None if given.groups is None else given.make_groups()
    coords, about_X = describe_features(
        data.n_features, schema.feature_names, stored_groups, schema.encoding
    )
    seed = as_seed(random_state) if shuffle else None
    if seed is not None:
        about_X["shuffle"] = [data.n_rows, seed]
    labels = None if classes is None else classes.tolist()
    about_X["coordinates"] = " ".join(
        ["row", *["source_row"] * (data.source_row is not None), *["group"] * ("group" in coords)]
    )
    about: dict[str, Any] = {"X": about_X, "y": {"classes": labels} if labels else {}}
    dtype, compress = choose_storage(data)
    vectors = {name: getattr(data, name) for name in VECTORS}
    dtypes = {"X": dtype, **{name: v.dtype for name, v in vectors.items() if v is not None}}
    dtypes["row"] = np.dtype(np.int64)

    def write() -> None:
        shape, dims = (data.n_rows, data.n_features), ("sample", "feature")
        step = min(chunk_rows or chunks.chunk_rows(shape[1], dtypes["X"]), shape[0])
        if not data.in_memory:
            require_room_for_chunks(step, shape[1], dtypes["X"], -(-shape[0] // step))
        with new_store(path, "design", overwrite=overwrite) as store, data.naming_bad_values():
            arrays = {}
            for name, own in dtypes.items():
                n = 2 if name == "X" else 1
                arrays[name] = store.create(
                    name, dims[:n], shape[:n], own, (step, shape[1])[:n], about.get(name),
                    compress or name != "X",
                )  # fmt: skip
            for name, values in coords.items():
                store.write(name, dims[1:], values)
            write_chunks(data, arrays, seed, folder_of(store.path))
            store.header.update(arrays=[*arrays, *coords], classes=labels, attrs=attrs)

    while True:
        try:
            return write()
        except TypeTooNarrow as error:
            if dtypes[error.args[0]] == np.float64:
                raise InputError(f"{error} holds values that are not real numbers.") from None
            dtypes[error.args[0]] = np.dtype(np.float64)


def _as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(attrs)))
    except TypeError as error:
        raise InputError(f"attrs must be JSON data: {error}.") from None
