"""Whatever is passed to ``fit``, ``predict`` or ``write_design``, as arrays with their names."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, suggest
from ..groups import Groups, make_groups
from ..parallel.chunks import chunked_like, is_lazy, with_known_chunks
from ..parallel.rows import Rows
from ..stores.labelled import carried_encoding, carried_groups, carried_vectors
from ..tables import Table, TableSource, is_table, open_table, read_groups
from ..tables.frames import as_pandas, is_frame
from ..terms import Encoded, Encoding, TableSpec, encode, learn_encoding, source_rows
from ..terms.bases import Numeric, Polynomial, Spline
from .arrays import as_matrix, as_numbers, as_vector, feature_dimensions, flatten, is_numeric_frame
from .designs import encoded_labels, open_arrays
from .marks import in_random_order, still_expands
from .pairing import (
    ARGUMENTS,
    paired,
    refuse_source_order,
    warn_of_changing_order,
    with_gaps_as_columns,
)


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its training input, to read new rows alike."""

    n_features: int
    feature_names: Sequence[Hashable] | None = None
    encoding: Encoding | None = None
    feature_dims: Sequence[Hashable] = ()
    # The labels of a classifier, if they are not numbers.
    classes: list[Any] | None = None


@dataclass(frozen=True)
class Training:
    data: Rows
    schema: Schema
    groups: Any  # as `make_groups` takes them
    always_kept: Sequence[Hashable] = ()

    def make_groups(self, group_weights: Any = None) -> Groups:
        schema = self.schema
        groups = make_groups(self.groups, schema.n_features, schema.feature_names, group_weights)
        kept = np.array([name in self.always_kept for name in groups.names])
        return replace(groups, weights=np.where(kept, 0.0, groups.weights))


def read_training(
    X: Any,
    y: Any,
    weight: Any = None,
    offset: Any = None,
    *,
    groups: Any = None,
    terms: Sequence[str] | None = None,
    missing: Any = "error",
) -> Training:
    X, vectors = paired(as_pandas(X), {"target": y, "weight": weight, "offset": offset})
    if missing != "error":
        X, vectors = with_gaps_as_columns(X, vectors)
    expands = bool(terms) or missing != "error"
    if isinstance(groups, str | os.PathLike):
        groups = read_groups(groups)
    if _is_table(X) and (expands or _named(vectors) or not is_numeric_frame(X)):
        table, dropped = open_table(X), X.dropped if isinstance(X, TableSource) else ()
        settings = {"drop": dropped, "terms": terms or (), "missing": missing}
        spec = TableSpec.model_validate(_named(vectors) | settings)
        return _training_from_table(table, vectors, spec, groups)
    if expands:
        raise InputError(
            "terms and missing apply to tables and dataframes, but X is an array or a design."
        )
    X, vectors, dims = _unpack(X, vectors, ())
    _require_target(vectors)
    data = _as_data(X, vectors)
    if isinstance(X, xr.DataArray) and "source_row" in X.coords:
        data = replace(data, source_row=X.coords["source_row"].data)
    data, encoding, kept = data.aligned(), None, []
    if isinstance(X, xr.DataArray):
        encoding = carried_encoding(X)
        if groups is None:
            groups, kept = carried_groups(X), encoding.always_kept if encoding else []
        if encoding is not None and not still_expands(X, encoding):
            encoding = None
    names = None if _are_positions(data.feature_names) else list(data.feature_names or ())
    schema = Schema(data.n_features, names, encoding, dims)
    return Training(replace(data, shuffled=in_random_order(X)), schema, groups, kept)


def read_rows(
    X: Any, schema: Schema, model: str, offset: Any = None, scored: tuple[Any, Any] | None = None
) -> Rows:
    """New rows with the training columns. ``scored`` is ``y`` and the weights, if needed."""
    vectors = dict(zip(ARGUMENTS, (*(scored or (None, None)), offset), strict=True))
    if not scored:
        warn_of_changing_order(X)
    X, vectors = paired(as_pandas(X), vectors)
    plain = is_numeric_frame(X) and schema.encoding is None and not _named(vectors)
    if _is_table(X) and not plain:
        data = _rows_from_table(
            open_new_rows(X, schema.encoding), vectors, schema, scored is not None
        )
    else:
        _refuse_raw_array(X, schema)
        X, vectors, _ = _unpack(X, vectors, schema.feature_dims)
        if isinstance(X, xr.DataArray):
            _require_same_curves(carried_encoding(X), schema.encoding)
        data = _by_name(_as_data(X, vectors if scored else {"offset": vectors["offset"]}), schema)
    if data.n_features != schema.n_features:
        raise InputError(
            f"X has {data.n_features} features, but {model} is expecting {schema.n_features} "
            "features as input."
        )
    if scored:
        _require_target({"target": data.y})
    return data


def open_new_rows(source: Any, encoding: Encoding | None, options: Any = None) -> Table:
    """Open a table to predict from, as the model's training table was read."""
    if isinstance(source, Table):
        return source
    if encoding is None:
        return open_table(source, options)
    known = encoding.input_columns if encoding.reading.header_row else ()
    return open_table(source, options, encoding.reading, known)


def _refuse_raw_array(X: Any, schema: Schema) -> None:
    """A table's model takes an array of the expanded features, but not of the raw columns."""
    columns = schema.encoding.input_columns if schema.encoding else []
    if not columns or not isinstance(X, np.ndarray | pd.Series):
        return
    if X.shape[-1:] == (len(columns),) and len(columns) != schema.n_features:
        raise InputError(
            f"The model was fitted on a table, so it needs a dataframe with the columns "
            f"{list_some(columns)}."
        )


def _is_table(X: Any) -> bool:
    paths = isinstance(X, list | tuple) and bool(X) and isinstance(X[0], str | os.PathLike)
    if isinstance(X, Table):
        return True
    return (paths or is_frame(X) or isinstance(X, str | os.PathLike | TableSource)) and is_table(X)


def _named(vectors: Mapping[str, Any]) -> dict[str, Any]:
    return {role: name for role, name in vectors.items() if isinstance(name, str)}


def _require_target(vectors: Mapping[str, Any]) -> None:
    if vectors["target"] is None:
        raise InputError(
            "This step requires y to be passed, but the target y is None. With a table, y may "
            "be a column's name."
        )


def _unpack(
    X: Any, vectors: dict[str, Any], known_dims: Sequence[Hashable]
) -> tuple[Any, dict[str, Any], Sequence[Hashable]]:
    """Open paths, take a Dataset apart, and bring labelled arrays into rows and columns."""
    if isinstance(X, str | os.PathLike):
        X = open_arrays(X)
    if isinstance(X, xr.Dataset):
        dataset, taken = X, {}
        for role, given in vectors.items():
            own = "y" if role == "target" else role
            name = own if given is None and own in dataset.data_vars else given
            if isinstance(name, str):
                if name not in dataset:
                    raise InputError(f"There is no variable {name!r}.{suggest(name, dataset)}")
                taken[role] = name
        vectors = vectors | {role: dataset[name] for role, name in taken.items()}
        if "X" in dataset and dataset["X"].ndim > 1:
            X = dataset["X"]
        else:
            X = dataset.drop_vars(taken.values()).to_dataarray("feature")
    elif names := _named(vectors):
        role, name = next(iter(names.items()))
        raise InputError(f"{ARGUMENTS[role]}={name!r} names a column, but X is not a table.")
    if not isinstance(X, xr.DataArray):
        return X, vectors, ()
    refuse_source_order(X, vectors["target"])
    vectors = vectors | {role: v for role, v in carried_vectors(X).items() if vectors[role] is None}
    dims = feature_dimensions(X, vectors["target"], known_dims)
    X, *flat = flatten(X, dims, *vectors.values())
    return X, dict(zip(vectors, flat, strict=True)), dims


def _as_data(X: Any, vectors: Mapping[str, Any]) -> Rows:
    matrix = as_matrix(X)
    y = vectors.get("target")
    weight, offset = (
        as_numbers(vectors.get(r), ARGUMENTS[r], matrix.values) for r in ("weight", "offset")
    )
    return Rows(
        matrix.values,
        y if y is None else as_vector(y, "y"),
        weight,
        offset,
        feature_names=matrix.names,
    )


def _are_positions(names: Sequence[Hashable] | None) -> bool:
    """Whether the columns have no names but 0, 1, 2 and so on."""
    return names is None or list(names) == list(range(len(names)))


def _by_name(data: Rows, schema: Schema) -> Rows:
    wanted, names = schema.feature_names or list(range(schema.n_features)), data.feature_names
    if names is None or wanted == names:
        return data
    if (_are_positions(wanted) or _are_positions(names)) and set(wanted) != set(names):
        return data
    position = {name: j for j, name in enumerate(names)}
    if absent := [name for name in wanted if name not in position]:
        hint = suggest(absent[0], set(names) - set(wanted))
        raise InputError(f"The model needs the columns {list_some(absent)}, which X lacks.{hint}")
    return replace(data, X=data.X[:, [position[name] for name in wanted]], feature_names=wanted)


def _require_same_curves(given: Encoding | None, trained: Encoding | None) -> None:
    """Splines of two tables have the same names, but not the same knots."""
    if given is None or trained is None:
        return
    curves = [basis for basis in trained.bases if isinstance(basis, Polynomial | Spline)]
    if other := [basis.column for basis in curves if basis not in given.bases]:
        raise InputError(
            f"This design expands {list_some(other)} differently from the model's training data. "
            "Predict from the raw table."
        )


def _training_from_table(
    table: Table, vectors: dict[str, Any], spec: TableSpec, groups: Any
) -> Training:
    _require_target(vectors)
    if groups is not None:
        others = {name.casefold() for name in (*_named(vectors).values(), *spec.drop)}
        predictors = [
            c for c in table.columns if c.casefold() not in others and c not in table.not_data
        ]
        groups = _groups_by_name(groups, predictors)
    encoding = learn_encoding(table, spec, groups)
    encoded = encode(table, encoding, training=True)
    data = _with_vectors(encoded, encoding, vectors)
    data = replace(data, source_row=source_rows(encoded)).aligned()
    schema = Schema(data.n_features, encoding.feature_names, encoding)
    return Training(data, schema, encoding.groups, encoding.always_kept)


def _groups_by_name(groups: Any, columns: list[str]) -> dict[Any, list[str]]:
    """Labels and positions refer to a table's raw predictors."""
    if not isinstance(groups, Mapping):
        groups = make_groups(groups, len(columns), columns).as_mapping()

    def named(member: Any) -> str:
        in_range = isinstance(member, int | np.integer) and 0 <= member < len(columns)
        return columns[member] if in_range else member

    return {
        name: [*map(named, np.atleast_1d(np.array(members, dtype=object)))]
        for name, members in groups.items()
    }


def _rows_from_table(table: Table, vectors: dict[str, Any], schema: Schema, scored: bool) -> Rows:
    encoding = schema.encoding or _numeric_encoding(
        [*map(str, schema.feature_names or table.columns)]
    )
    roles = {
        role: given if isinstance(given, str) else None
        for role, given in vectors.items()
        if given is not None
    }
    if encoding.spec.weight and not table.names.get(encoding.spec.weight):
        roles.setdefault("weight", None)
    spec = encoding.spec.model_copy(update=roles)
    encoding = replace(encoding, spec=spec, classes=schema.classes, learned_from=None)
    return _with_vectors(encode(table, encoding, training=scored), encoding, vectors)


def _numeric_encoding(names: list[str]) -> Encoding:
    bases, terms = [Numeric(name, None) for name in names], [[j] for j in range(len(names))]
    return Encoding(
        TableSpec(), [*bases], terms, groups={}, always_kept=[], classes=None, ranges={},
        n_rows=0, rows_dropped=0, cells_imputed={}, left_out={},
    )  # fmt: skip


def _with_vectors(encoded: Encoded, encoding: Encoding, vectors: Mapping[str, Any]) -> Rows:
    """Join a table's features with the vectors that came beside it, less any dropped rows."""
    own = {
        "target": encoded_labels(encoded.y, encoding),
        "weight": encoded.weight,
        "offset": encoded.offset,
    }
    for role, given in vectors.items():
        if given is None or isinstance(given, str):
            continue
        if encoded.kept is not None and not np.isscalar(given):
            given = _kept_rows(as_vector(given, ARGUMENTS[role]), encoded.kept, ARGUMENTS[role])
        own[role] = given
    return replace(_as_data(encoded.X, own), feature_names=encoding.feature_names)


def _kept_rows(vector: Any, kept: Any, name: str) -> Any:
    vector = with_known_chunks(vector) if is_lazy(vector) else vector
    if len(vector) != len(kept):
        raise InputError(f"X has {len(kept):,} rows, but {name} has {len(vector):,}.")
    return chunked_like(vector, kept)[kept] if is_lazy(kept) else np.asarray(vector)[kept]
