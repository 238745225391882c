"""Stores, and other tools' arrays, as lazy datasets."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from ..errors import InputError, list_some, suggest
from ..groups import make_groups
from ..locations import Location
from ..stores.designs import read_design
from ..stores.labelled import describe_features, row_coordinates
from ..stores.reading import KEY, open_node
from ..tables.files import suffix_of
from .arrays import as_rows
from .conventions import CONVENTIONS, conventions
from .dimensions import feature_dimensions, flatten
from .npy import NpyFile


def open_design(path: Location | Store) -> xr.Dataset:
    """Open a design store lazily.

    Parameters
    ----------
    path : path, fsspec URL or Zarr store
        What `write_design` wrote, or any Zarr group with the arrays ``X`` and ``y``.

    Returns
    -------
    xarray.Dataset
        ``X(sample, feature)`` and ``y(sample)`` as dask arrays of whole rows, with ``weight``,
        ``offset``, ``exposure``, ``stratum``, ``unit`` and ``fold`` if they were stored. A y of
        several columns is ``y(sample, response)``. ``row(sample)`` is each row's place before
        the shuffle. If rows of a table were dropped, ``source_row`` is its place among all of them.
        X carries its groups, so an estimator needs no ``groups``. It is expanded only where it
        is computed: a fit of X as it is reads the stored codes or sparse rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from dcglasso_dask import open_design, write_design
    >>> write_design("design.zarr", pd.DataFrame({"cut": ["a", "b", "a"], "y": [1, 2, 4]}), "y")
    >>> open_design("design.zarr").feature.values.tolist()
    ['cut=a', 'cut=b']
    """
    node, store = open_node(path)
    if isinstance(node, zarr.Group) and KEY not in node.attrs:
        return foreign_design(node, store.name, {"y": "y"})
    return read_design(node, store)


def open_arrays(path: Location, names: Mapping[str, str] | None = None) -> Any:
    """A dataset or an array. ``names`` are those of the vectors in another tool's group."""
    if suffix_of(os.fspath(path)) == ".npy":
        return NpyFile(path)
    node, store = open_node(path)
    if isinstance(node, zarr.Array):
        return node
    if KEY in node.attrs:
        return read_design(node, store)
    return foreign_design(node, store.name, names or ({"y": "y"} if "y" in node else {}))


def foreign_design(group: zarr.Group, store: str, names: Mapping[str, str]) -> xr.Dataset:
    arrays: Any = dict(group.arrays())
    for name in ("X", *names.values()):
        if name not in arrays:
            hint = suggest(name, arrays) or f" It holds {list_some(arrays) or 'nothing'}."
            raise InputError(f"{store} is not a design store, and has no array {name!r}.{hint}")
    X, vectors = arrays["X"], [arrays[name] for name in names.values()]
    if "_ARRAY_DIMENSIONS" in X.attrs or getattr(X.metadata, "dimension_names", None):
        labelled = _open_with_xarray(group)
        X, vectors = labelled["X"], [labelled[name] for name in names.values()]
        X, *vectors = flatten(X, feature_dimensions(X, *vectors[:1]), *vectors)
    rows = as_rows(X, dict(zip(names, vectors, strict=True))).aligned()
    labels = X.coords.get("group") if isinstance(X, xr.DataArray) else None
    groups = None if labels is None else make_groups(labels.values, rows.n_features)
    coords, attrs = describe_features(rows.n_features, rows.feature_names, groups, None)
    return xr.Dataset(
        {"X": (("sample", "feature"), rows.X, attrs)}
        | ({"y": (("sample", "response")[: rows.y.ndim], rows.y)} if names else {}),
        {name: ("feature", values) for name, values in coords.items()}
        | row_coordinates(rows.vectors),
    )


def _open_with_xarray(group: zarr.Group) -> xr.Dataset:
    dataset = xr.open_zarr(group.store, consolidated=False, decode_cf=False)
    for name, array in group.arrays():
        if name in dataset.data_vars:
            others = {k: v for k, v in dataset[name].attrs.items() if k not in CONVENTIONS}
            dataset[name].attrs = others | conventions(array)
    return xr.decode_cf(dataset)
