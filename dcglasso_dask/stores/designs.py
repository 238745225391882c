"""A design store as a lazy `xarray.Dataset`."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..errors import InputError
from ..labels import from_plain, label_array
from ..matrices.base import Matrix
from ..matrices.block import VECTORS
from ..matrices.sparse import Sparse
from ..parallel.chunks import chunk_rows, even_sizes
from ..terms.encoding import Encoding
from .arrays import RAGGED, StoredArray, StoredMatrix, member
from .labelled import row_coordinates
from .reading import OpenStore, read_header


def read_design(group: Any, store: OpenStore) -> xr.Dataset:
    header = read_header(group, store, "design")
    labels = np.array(header["classes"]) if header["classes"] else None
    arrays = {k: member(group, store, k, labels if k == "y" else None) for k in header["arrays"]}
    along_features = {
        name: arrays.pop(name)[...] for name in ("feature", "group") if name in arrays
    }
    lengths = {name: own.shape[0] for name, own in arrays.items() if name not in RAGGED}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The arrays of {store.name} differ in their rows: {lengths}.")
    X = stored_X(group, store)
    step = X.array.chunks[0]
    most = chunk_rows(X.shape[1] * X.dtype.itemsize) if isinstance(X, StoredMatrix) else step
    stored_sizes = np.diff([*range(0, X.shape[0], step), X.shape[0]]).tolist()
    sizes = tuple(size for own in stored_sizes for size in even_sizes(own, most))

    about_X = {key: value for key, value in X.array.attrs.items() if key != "coordinates"}
    if header["format"] < 3 and "stratum" in arrays:
        about_X["strata_by_value"] = True
    if store.location and "encoding" in about_X:
        about_X["store"] = store.location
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
        "X": (("sample", "feature"), X.lazy(sizes), about_X),
        "y": (
            ("sample", "response")[: vectors["y"].ndim],
            vectors["y"],
            dict(arrays["y"].array.attrs),
        ),
    }
    return xr.Dataset(variables, coords, header["attrs"])


def stored_X(group: Any, store: OpenStore) -> StoredArray:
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
        empty, dtype = encoding.empty_matrix(), encoding.dtype
    return StoredMatrix(first, store, members=members, empty=empty, expanded_as=dtype)
