"""Whatever is passed to ``fit``, ``predict``, ``score`` or ``write_design``, as `Rows`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..checks.leakage import warn_of_leakage
from ..core.labels import as_known
from ..core.settings import from_arguments
from ..errors import DataWarning, InputError, list_some, suggest
from ..parallel.rows import ARGUMENTS, Rows
from ..stores.designs import carried_encoding, carried_groups, carried_vectors
from ..stores.models import Schema
from ..tables import open_table
from ..tables.frames import as_pandas, is_frame
from ..tables.sources import TableSource, is_table
from ..tables.table import Table
from ..terms.curves import Polynomial, Spline
from ..terms.encoding import Encoding
from ..terms.roles import Numbering
from ..terms.spec import TableSpec
from .alignment import (
    ROLE_OF,
    as_names,
    is_named,
    paired,
    refuse_source_order,
    roles_named,
    warn_of_changing_order,
    with_gaps_as_columns,
)
from .arrays import as_rows, is_numeric_frame, response_names, with_events_as_numbers
from .design import Design, as_listed, covering, regrouped
from .labelled_arrays import feature_dimensions, flatten, open_arrays
from .provenance import in_random_order, still_expands
from .tables import fit_design, new_rows, open_new_rows

# A variable of a dataset with one of these names has that role.
_IMPLIED = ("y", "weight", "offset")


def read_training(
    X: Any,
    y: Any = None,
    weight: Any = None,
    offset: Any = None,
    *,
    groups: Any = None,
    terms: Sequence[str] | None = None,
    missing: Any = "error",
    skip_unknown: bool = False,
    classifies: bool | None = None,
    **more: Any,
) -> Design:
    """``more`` may hold the other vectors of `Rows`."""
    if isinstance(X, Design):
        return X
    spec = from_arguments(TableSpec, {"terms": terms or (), "missing": missing})
    expands = spec != TableSpec()
    groups = as_listed(groups, skip_unknown)
    X, vectors = _beside(X, {"y": y, "weight": weight, "offset": offset} | more)
    if missing != "error":
        X, vectors = with_gaps_as_columns(X, vectors)
    if _is_table(X, vectors, expands):
        _require_target(vectors["y"])
        chosen = {}
        if isinstance(X, TableSource):
            chosen = {"drop": X.dropped, "use": X.used, "event_value": X.event_value}
        spec = spec.model_copy(update=roles_named(vectors) | chosen)
        design = fit_design(open_table(X), spec, groups, vectors, classifies)
        warn_of_leakage(X, vectors["y"], with_ids=False)
        return design
    if expands:
        raise InputError(
            "terms and missing apply to tables and dataframes, but X is an array or a design."
        )
    warn_of_leakage(X, vectors["y"], with_ids=True)
    X = open_arrays(X) if isinstance(X, str | os.PathLike) else X
    attrs = X.attrs if isinstance(X, xr.Dataset) else {}
    X, vectors, dims = _unpack(X, vectors, ())
    _require_target(vectors["y"])
    responses = response_names(vectors["y"])
    if not isinstance(X, xr.DataArray):
        rows = replace(as_rows(X, vectors), shuffled=in_random_order(X)).aligned()
        schema = Schema(rows.n_features, _own_names(rows.feature_names), responses=responses)
        return Design(rows, schema, covering(groups, schema))
    places = {name: X.coords[name].data for name in ("row", "source_row") if name in X.coords}
    rows = as_rows(X, vectors | {"source_row": places.get("source_row")})
    rows = replace(rows, shuffled=in_random_order(X)).aligned()
    # The terms' groups and signs hold for any of their features, even rescaled.
    terms_of_X = carried_encoding(X)
    schema = Schema(
        n_features=rows.n_features,
        feature_names=_own_names(rows.feature_names),
        encoding=terms_of_X if terms_of_X and still_expands(X, terms_of_X) else None,
        feature_dims=dims,
        classes=getattr(vectors["y"], "attrs", {}).get("classes"),
        responses=responses,
        strata_by_value=bool(X.attrs.get("strata_by_value")),
    )
    design = Design(rows, schema, carried_groups(X), attrs=attrs, row=places.get("row"))
    if terms_of_X:
        design = replace(
            design, always_kept=terms_of_X.always_kept, monotone=terms_of_X.monotone_names
        )
    return design if groups is None else regrouped(design, groups, terms_of_X)


def read_rows(
    X: Any, schema: Schema, model: str, strata: Numbering | None = None, **vectors: Any
) -> Rows:
    """New rows with the training columns.

    ``y``, ``unit`` and ``stratum`` are read if they are named, even as None.
    """
    scored, wanted = "y" in vectors, set(vectors)
    if isinstance(X, Design):
        return X.rows if scored else replace(X.rows, y=None, weight=None, source_row=None)
    if not scored:
        warn_of_changing_order(X)
    X = _as_one_row(X, schema)
    X, vectors = _beside(X, vectors)
    if not scored:
        _warn_of_missing_roles(vectors)
    elif schema.encoding and schema.encoding.spec.missing != "error":
        X, vectors = with_gaps_as_columns(X, vectors)
    if _is_table(X, vectors, schema.encoding is not None):
        if isinstance(X, TableSource) and X.event_value and schema.encoding:
            spec = schema.encoding.spec.model_copy(update={"event_value": X.event_value})
            schema = replace(schema, encoding=replace(schema.encoding, spec=spec))
        rows = new_rows(open_new_rows(X, schema.encoding), vectors, schema, wanted, strata)
    else:
        _refuse_raw_array(X, schema)
        X, vectors, _ = _unpack(X, vectors, schema.feature_dims)
        if isinstance(X, xr.DataArray):
            _require_same_curves(carried_encoding(X), schema.encoding)
        unused = {"fold", "unit", "stratum", *([] if scored else ["y", "weight"])} - wanted
        rows = _by_name(as_rows(X, vectors | dict.fromkeys(unused), strata), schema)
    if rows.n_features != schema.n_features:
        raise InputError(
            f"X has {rows.n_features} features, but {model} is expecting {schema.n_features} "
            "features as input."
        )
    if scored:
        _require_target(rows.y)
        return rows.aligned()
    # A table's own vectors have its chunks already, whose sizes need not be known.
    beside = any(
        vectors.get(name) is not None and not is_named(vectors[name]) for name in rows.vectors
    )
    return rows.with_vectors_like_X() if beside else rows


def _warn_of_missing_roles(vectors: Mapping[str, Any]) -> None:
    for name, vector in vectors.items():
        if isinstance(vector, np.ndarray | pd.Series | list) and (count := np.sum(pd.isna(vector))):
            message = (
                f"Rows with a missing value get no prediction: {count:,} in {ARGUMENTS[name]}."
            )
            warnings.warn(message, DataWarning, stacklevel=4)


def _beside(X: Any, vectors: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    X, vectors = as_pandas(X), dict.fromkeys(ROLE_OF) | dict(vectors)
    y = with_events_as_numbers(as_pandas(vectors["y"]))
    return paired(X, vectors | {"y": as_names(y, X)})


def _as_one_row(X: Any, schema: Schema) -> Any:
    """A Series or a mapping of the model's columns is one row. A mapping may hold whole columns."""
    names = schema.encoding.input_columns if schema.encoding else schema.feature_names or ()
    if isinstance(X, pd.Series) and {*map(str, names)} & {*map(str, X.index)}:
        X = X.to_dict()
    if not isinstance(X, Mapping) or isinstance(X, xr.Dataset) or sparse.issparse(X):
        return X
    return pd.DataFrame(X if any(map(np.ndim, X.values())) else [X])


def _is_table(X: Any, vectors: Mapping[str, Any], expands: bool) -> bool:
    """A dataframe of numbers is taken as an array, unless something needs its columns."""
    if is_frame(X):
        return expands or bool(roles_named(vectors)) or not is_numeric_frame(X)
    first = X[0] if isinstance(X, list | tuple) and X else X
    return isinstance(X, Table) or (
        isinstance(first, str | os.PathLike | TableSource) and is_table(X)
    )


def _require_target(y: Any) -> None:
    if y is None:
        raise InputError(
            "This step requires y to be passed, but the target y is None. With a table, y may "
            "be a column's name."
        )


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


def _unpack(
    X: Any, vectors: dict[str, Any], known_dims: Sequence[Hashable]
) -> tuple[Any, dict[str, Any], Sequence[Hashable]]:
    """Open paths, take a Dataset apart, and bring labelled arrays into rows and columns."""
    if isinstance(X, str | os.PathLike):
        X = open_arrays(X)
    if isinstance(X, xr.Dataset):
        dataset, taken = X, {}
        for role, given in vectors.items():
            implied = given is None and role in _IMPLIED and role in dataset.data_vars
            if is_named(names := role if implied else given):
                taken[role] = [names] if isinstance(names, str) else list(names)
        for name in chain(*taken.values()):
            if name not in dataset:
                raise InputError(f"There is no variable {name!r}.{suggest(name, dataset)}")
        vectors = vectors | {
            role: dataset[names].to_dataarray("response") if names[1:] else dataset[names[0]]
            for role, names in taken.items()
        }
        if "X" in dataset and dataset["X"].ndim > 1:
            X = dataset["X"]
        else:
            X = dataset.drop_vars([*chain(*taken.values())]).to_dataarray("feature")
    for role, name in vectors.items():
        if is_named(name):
            raise InputError(f"{ARGUMENTS[role]}={name!r} names a column, but X is not a table.")
    if not isinstance(X, xr.DataArray):
        return X, vectors, ()
    refuse_source_order(X, vectors["y"])
    vectors = vectors | {role: v for role, v in carried_vectors(X).items() if vectors[role] is None}
    dims = feature_dimensions(X, vectors["y"], known_dims)
    X, *flat = flatten(X, dims, *vectors.values())
    return X, dict(zip(vectors, flat, strict=True)), dims


def _own_names(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    """None if the columns have no names but 0, 1, 2 and so on."""
    return None if names is None or list(names) == list(range(len(names))) else list(names)


def _by_name(data: Rows, schema: Schema) -> Rows:
    wanted, names = schema.feature_names or list(range(schema.n_features)), data.feature_names
    if names is None or wanted == names:
        return data
    if not (_own_names(wanted) and _own_names(names)) and set(wanted) != set(names):
        return data
    position = {name: j for j, name in enumerate(names)}
    # Each column stands for one of the model's at most.
    spare = position.keys() - wanted
    for name in [name for name in wanted if name not in position][: len(spare)]:
        if (alike := as_known(name, spare)) in spare:
            position[name] = position[alike]
            spare.remove(alike)
    if absent := [name for name in wanted if name not in position]:
        hint = suggest(absent[0], set(names) - set(wanted))
        raise InputError(f"The model needs the columns {list_some(absent)}, which X lacks.{hint}")
    return replace(data.select(np.array([position[name] for name in wanted])), feature_names=wanted)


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
