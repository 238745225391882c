"""Any data that a path names, as a lazy design."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from ..errors import InputError, list_some, suggest
from ..groups import make_groups
from ..locations import Location
from ..parallel.rows import Rows
from ..stores.labelled import carried_encoding, describe_features, make_design, row_coordinates
from ..stores.reading import KEY, OpenStore, member, open_node, read_header
from ..tables import ReadOptions, is_table, open_table
from ..tables.files import suffix_of
from ..terms import Encoding, TableSpec, encode, learn_encoding, source_rows
from .arrays import NpyFile, as_matrix, as_vector, feature_dimensions, flatten
from .classes import to_labels
from .conventions import CONVENTIONS, conventions

_NO_SPEC = TableSpec()


def open_design(path: Location | Store) -> xr.Dataset:
    """Open a design store lazily.

    Parameters
    ----------
    path : path, fsspec URL or Zarr store
        What `write_design` wrote, or any Zarr group with the arrays ``X`` and ``y``.

    Returns
    -------
    xarray.Dataset
        ``X(sample, feature)`` and ``y(sample)`` as dask arrays of whole rows, with ``weight``
        and ``offset`` if they were stored. ``row(sample)`` is each row's place before the
        shuffle. If rows of a table were dropped, ``source_row`` is its place among all of them.
        X carries its groups, so an estimator needs no ``groups``.
    """
    node, store = open_node(path)
    if isinstance(node, zarr.Group) and KEY not in node.attrs:
        return _foreign_design(node, store.name, _NO_SPEC)
    return _own_design(node, store)


def open_arrays(path: Location) -> xr.Dataset | zarr.Array | NpyFile:
    if suffix_of(os.fspath(path)) == ".npy":
        return NpyFile(path)
    node, store = open_node(path)
    if isinstance(node, zarr.Array):
        return node
    return (
        _own_design(node, store) if KEY in node.attrs else _foreign_design(node, store.name, None)
    )


def open_data(
    source: Any,
    spec: TableSpec = _NO_SPEC,
    options: ReadOptions | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
) -> xr.Dataset:
    """A design from tables, a design store, or arrays that other tools wrote."""
    if is_table(source):
        return _table_design(source, spec, options, groups)
    unusable = [
        name
        for name in ("drop", "terms", "missing")
        if getattr(spec, name) != getattr(_NO_SPEC, name)
    ]
    unusable += [
        name for name, value in (options or ReadOptions()) if value != getattr(ReadOptions(), name)
    ]
    if isinstance(source, list | tuple):
        if len(source) != 1:
            raise InputError(f"Several paths must all be tables, but got {list_some(source)}.")
        (source,) = source
    node, store = (NpyFile(source), None) if suffix_of(str(source)) == ".npy" else open_node(source)
    if unusable:
        raise InputError(f"{source} is not a table, so {list_some(unusable)} cannot apply to it.")
    if not isinstance(node, zarr.Group):
        design = _design_of_arrays(node, source, spec)
    elif KEY not in node.attrs:
        design = _foreign_design(node, str(source), spec)
    else:
        assert store is not None
        design = _own_design(node, store)
        _require_stored_roles(design, spec, source)
    return design if groups is None else _regrouped(design, groups)


def encoding_of(design: xr.Dataset) -> Encoding | None:
    return carried_encoding(design.X)


def encoded_labels(y: Any, encoding: Encoding) -> Any:
    """The target of an encoded table, with its classes in place of their codes."""
    return y if y is None or not encoding.classes else to_labels(y, np.array(encoding.classes))


def _table_design(
    source: Any, spec: TableSpec, options: ReadOptions | None, groups: Mapping[str, Any] | None
) -> xr.Dataset:
    table = open_table(source, options)
    if spec.target is None:
        raise InputError(
            f"Name the column to predict with --target. {table.name} has the columns "
            f"{list_some(table.columns)}."
        )
    encoding = learn_encoding(table, spec, groups)
    rows = encode(table, encoding, training=True)
    y = encoded_labels(rows.y, encoding)
    design = make_design(
        rows.X,
        y,
        weight=rows.weight,
        offset=rows.offset,
        encoding=encoding,
        classes=encoding.classes,
    )
    if rows.kept is None:
        return design
    places = ("sample", source_rows(rows))
    return design.assign_coords(row=places, source_row=places)


def _own_design(group: Any, store: OpenStore) -> xr.Dataset:
    header = read_header(group, store, "design")
    classes = header["classes"]
    variables: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name in header["arrays"]:
        labels = np.array(classes) if name == "y" and classes else None
        stored = member(group, store, name, labels)
        attrs = {key: value for key, value in stored.array.attrs.items() if key != "coordinates"}
        if name in ("feature", "group"):
            values = stored[...]
            coords[name] = xr.Variable(
                "feature", values.astype(object) if values.dtype.kind == "T" else values
            )
        elif name in ("weight", "offset"):
            coords |= row_coordinates({name: stored.lazy()})
        else:
            dims = ("sample", "feature")[: stored.ndim]
            own = coords if name in ("row", "source_row") else variables
            own[name] = xr.Variable(dims, stored.lazy(), attrs)
    lengths = {name: v.shape[0] for name, v in (variables | coords).items() if "sample" in v.dims}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The arrays of {store.name} differ in their rows: {lengths}.")
    if store.location and "encoding" in variables["X"].attrs:
        variables["X"].attrs["store"] = store.location
    return xr.Dataset(variables, coords, header["attrs"])


def _require_stored_roles(design: xr.Dataset, spec: TableSpec, source: Any) -> None:
    encoding = encoding_of(design)
    for role, variable in (("target", "y"), ("weight", "weight"), ("offset", "offset")):
        given, ingested = getattr(spec, role), encoding and getattr(encoding.spec, role)
        if given is not None and (variable not in design or given not in (variable, ingested)):
            raise InputError(
                f"{source} is a design store, whose {role} was settled when it was written; "
                f"it cannot be {given!r}."
            )


def _foreign_design(group: zarr.Group, name: str, spec: TableSpec | None) -> xr.Dataset:
    """Another tool's group. Without a ``spec``, only X is needed."""
    arrays: dict[str, Any] = dict(group.arrays())
    roles = spec or _NO_SPEC
    wanted = {"y": roles.target or "y", "weight": roles.weight, "offset": roles.offset}
    if spec is None and "y" not in arrays:
        wanted["y"] = None
    for array in ("X", *wanted.values()):
        if array is not None and array not in arrays:
            hint = suggest(array, arrays) or f" It holds {list_some(arrays) or 'nothing'}."
            raise InputError(f"{name} is not a design store, and has no array {array!r}.{hint}")
    X = arrays["X"]
    vectors: list[Any] = [array and arrays[array] for array in wanted.values()]
    if "_ARRAY_DIMENSIONS" in X.attrs or getattr(X.metadata, "dimension_names", None):
        labelled = _open_with_xarray(group)
        vectors = [array and labelled[array] for array in wanted.values()]
        X, *vectors = flatten(
            labelled["X"], feature_dimensions(labelled["X"], vectors[0]), *vectors
        )
    return _labelled(X, vectors)


def _open_with_xarray(group: zarr.Group) -> xr.Dataset:
    dataset = xr.open_zarr(group.store, consolidated=False, decode_cf=False)
    for name, array in group.arrays():
        if name in dataset.data_vars:
            others = {k: v for k, v in dataset[name].attrs.items() if k not in CONVENTIONS}
            dataset[name].attrs = others | conventions(array)
    return xr.decode_cf(dataset)


def _design_of_arrays(X: Any, source: Any, spec: TableSpec) -> xr.Dataset:
    if spec.target is None:
        raise InputError(f"{source} holds only X. Give the path of the array y with --target.")
    paths = spec.target, spec.weight, spec.offset
    vectors = [path and open_arrays(path) for path in paths]
    if any(isinstance(vector, xr.Dataset) for vector in vectors):
        raise InputError(f"With the array {source}, the target must be an array too, not a group.")
    return _labelled(X, vectors)


def _labelled(X: Any, vectors: list[Any]) -> xr.Dataset:
    matrix = as_matrix(X)
    names = "y", "weight", "offset"
    y, weight, offset = (
        v if v is None else as_vector(v, name) for v, name in zip(vectors, names, strict=True)
    )
    data = Rows(matrix.values, y, weight, offset).aligned()
    labels = X.coords.get("group") if isinstance(X, xr.DataArray) else None
    groups = None if labels is None else make_groups(labels.values, data.n_features)
    return make_design(
        data.X,
        data.y,
        weight=data.weight,
        offset=data.offset,
        feature_names=matrix.names,
        groups=groups,
    )


def _regrouped(design: xr.Dataset, given: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Apply a groups file to stored features, where positions are written as text too."""
    features = design.feature.values.tolist()
    groups = make_groups(given, len(features), [*map(str, features)])
    coords, attrs = describe_features(len(features), features, groups, None)
    design = design.drop_vars("group", errors="ignore")
    design["X"] = design.X.assign_attrs(attrs)
    return design.assign_coords({name: ("feature", values) for name, values in coords.items()})
