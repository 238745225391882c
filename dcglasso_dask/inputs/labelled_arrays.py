"""Design stores, and other tools' labelled arrays, as lazy datasets of rows and features."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from ..core.groups import make_groups
from ..core.locations import Location
from ..errors import InputError, list_some, suggest
from ..stores.designs import describe_features, read_design, row_coordinates
from ..stores.reading import KEY, open_node
from ..tables.files import suffix_of
from .arrays import CONVENTIONS, NpyFile, as_rows, conventions, decoded, unlabelled
from .grids import without_bounds


def feature_dimensions(
    X: xr.DataArray, y: Any = None, known: Sequence[Hashable] = ()
) -> list[Hashable]:
    """The dimensions of X that run over features. The others run over rows.

    The first of these clues decides: the training data's ``known`` dimensions, those that y lacks,
    the name "feature" or "sample", and the length of y. Otherwise the first dimension has the rows.
    """
    dims = list(X.dims)
    if known and set(known) < set(dims):
        return list(known)
    if isinstance(y, xr.DataArray) and set() < set(y.dims) & set(dims) < set(dims):
        return [dim for dim in dims if dim not in y.dims]
    if "feature" in dims:
        return ["feature"]
    if "sample" in dims:
        return [dim for dim in dims if dim != "sample"]
    n_rows = getattr(y, "shape", (None,))[0]
    samples = next((dim for dim in dims if X.sizes[dim] == n_rows), dims[0])
    return [dim for dim in dims if dim != samples]


def flatten(X: xr.DataArray, features: Sequence[Hashable], *vectors: Any) -> list[Any]:
    """Reshape X to (n_rows, n_features), and its labelled ``vectors`` to the same row order.

    ``features`` are the dimensions that become columns. Returns X, followed by the vectors.
    """
    samples = [dim for dim in X.dims if dim not in features]
    if not samples or not features:
        raise InputError(f"X needs dimensions for rows and for features; it has {X.dims}.")
    X = X.transpose(*samples, *features)
    flat = [_like_rows(vector, X, samples) for vector in vectors]
    if X.ndim == 2:
        return [X, *flat]
    labels = product(*(X[dim].values.tolist() for dim in features))
    coords: dict[str, Any] = {"feature": [":".join(map(str, label)) for label in labels]}
    if "group" in X.coords and set(X.coords["group"].dims) <= set(features):
        sizes = {dim: X.sizes[dim] for dim in features}
        coords["group"] = ("feature", X.coords["group"].variable.set_dims(sizes).values.ravel())
    values = unlabelled(X).reshape(-1, len(coords["feature"]))
    return [xr.DataArray(values, dims=("sample", "feature"), coords=coords), *flat]


def _like_rows(vector: Any, X: xr.DataArray, samples: list[Hashable]) -> Any:
    """Broadcast a labelled vector over X's row dimensions ``samples``, and flatten it alike."""
    if not isinstance(vector, xr.DataArray):
        return vector
    shared = [dim for dim in vector.dims if dim in samples]
    columns = [dim for dim in vector.dims if dim not in samples]
    if columns and (not shared or len(columns) > 1):
        return vector
    for dim in shared:
        labelled = dim in vector.indexes and dim in X.indexes
        if vector.sizes[dim] != X.sizes[dim] or (
            labelled and not vector.indexes[dim].equals(X.indexes[dim])
        ):
            name = vector.name or "a vector"
            raise InputError(f"X and {name} differ along {dim!r}. Match them with xarray.align.")
    if len(samples) == 1:
        return vector.transpose(*shared, *columns)
    widths = {dim: vector.sizes[dim] for dim in columns}
    spread = vector.variable.set_dims({dim: X.sizes[dim] for dim in samples} | widths)
    return decoded(spread.data, vector.attrs).reshape(-1, *widths.values())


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
        ``offset``, ``exposure``, ``stratum``, ``unit``, ``fold`` and ``entry``, if stored. A y of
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
    """Open a ``.npy`` file or a Zarr store lazily.

    Returns a `NpyFile`, a `zarr.Array`, or for a Zarr group a dataset as `open_design` gives.
    ``names`` maps vectors, such as "y", to their arrays in a group that another tool wrote.
    """
    if suffix_of(os.fspath(path)) == ".npy":
        return NpyFile(path)
    node, store = open_node(path)
    if isinstance(node, zarr.Array):
        return node
    if KEY in node.attrs:
        return read_design(node, store)
    return foreign_design(node, store.name, names or ({"y": "y"} if "y" in node else {}))


def open_grid(paths: Sequence[str]) -> xr.Dataset | None:
    """Open the dataset that xarray wrote to a Zarr store. It is None for any other source."""
    if len(paths) != 1 or suffix_of(paths[0].rstrip("/")) != ".zarr":
        return None
    node, _ = open_node(paths[0])
    if not isinstance(node, zarr.Group) or KEY in node.attrs or "X" in node:
        return None
    arrays = [array for _, array in node.arrays() if array.ndim]
    are_labelled = arrays and all(map(_has_dimensions, arrays))
    return without_bounds(_open_with_xarray(node)) if are_labelled else None


def _has_dimensions(array: zarr.Array) -> bool:
    return "_ARRAY_DIMENSIONS" in array.attrs or bool(
        getattr(array.metadata, "dimension_names", None)
    )


def foreign_design(group: zarr.Group, store: str, names: Mapping[str, str]) -> xr.Dataset:
    """Lay out another tool's Zarr group, which must have an array ``X``, like a design store.

    ``store`` is its name for messages, and ``names`` maps each vector to its array in the group.
    """
    arrays: Any = dict(group.arrays())
    for name in ("X", *names.values()):
        if name not in arrays:
            hint = suggest(name, arrays) or f" It holds {list_some(arrays) or 'nothing'}."
            raise InputError(f"{store} is not a design store, and has no array {name!r}.{hint}")
    X = arrays["X"]
    vectors = [arrays[name] for name in names.values()]
    if _has_dimensions(X):
        labelled = _open_with_xarray(group)
        X = labelled["X"]
        vectors = [labelled[name] for name in names.values()]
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
    """Open a group as a dataset, decoded by the attributes that `conventions` finds."""
    dataset = xr.open_zarr(group.store, consolidated=False, decode_cf=False)
    for name, array in group.arrays():
        if name in dataset.data_vars:
            others = {k: v for k, v in dataset[name].attrs.items() if k not in CONVENTIONS}
            dataset[name].attrs = others | conventions(array)
    return xr.decode_cf(dataset)
