"""Reading whatever is passed to ``fit``, ``predict``, ``score`` or ``write_design``.

`read_training` learns a `Schema` from its input, and `read_rows` reads new rows to match one.
Both pair X with its vectors, and then leave `_open_input` to tell what X is and to open it.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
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
from ..genotypes.cohorts import is_genotypes
from ..genotypes.design import open_genotypes
from ..genotypes.matching import carried_variants, cohort_name
from ..parallel.rows import ARGUMENTS, Rows
from ..stores.designs import carried_encoding, carried_groups, carried_vectors
from ..stores.models import Schema, Variants
from ..tables import open_table
from ..tables.frames import as_pandas, is_frame
from ..tables.sources import TableSource, is_table
from ..tables.table import Table
from ..terms.encoding import Encoding
from ..terms.roles import Numbering
from ..terms.spec import TableSpec, role_columns
from .alignment import (
    ROLE_OF,
    as_names,
    is_named,
    paired,
    refuse_source_order,
    roles_named,
    warn_of_changing_order,
    with_incomplete_vectors_as_columns,
)
from .arrays import as_rows, is_numeric_frame, response_names, with_events_as_numbers
from .as_table import additive_design, additive_rows
from .design import Design, as_listed, covering, regrouped
from .grids import IMPLIED_ROLES, coordinates_in, grid_table, is_grid, without_bounds
from .labelled_arrays import feature_dimensions, flatten, open_arrays
from .missing_values import complete_rows, filled, with_missing_values_handled
from .provenance import in_random_order, matches_encoding
from .tables import (
    fit_design,
    new_rows,
    open_new_rows,
    shard_names,
    with_lacking_columns,
    with_vectors_as_columns,
)


class _Kind(Enum):
    """What X is, once it is open. A store opens as a labelled array or as a matrix."""

    TABLE = auto()  # a `Table`, whose raw columns have yet to be encoded
    LABELLED = auto()  # an `xarray.DataArray` of rows by features
    MATRIX = auto()  # any other array, or a dataframe of numbers


@dataclass(frozen=True)
class _Input:
    """An opened X, with its vectors. Only a table's vectors can still be names of columns."""

    kind: _Kind
    X: Any
    vectors: dict[str, Any]
    # The dimensions of a labelled array that were flattened into its features.
    feature_dims: Sequence[Hashable] = ()
    # The attributes of the store or dataset that held X.
    attrs: Mapping[str, Any] = field(default_factory=dict)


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
    is_additive: bool = False,
    **more: Any,
) -> Design:
    """Validate training data, and describe its features and their groups.

    Parameters
    ----------
    X : table, store, labelled array or matrix of shape (n_rows, n_columns)
        Anything that an estimator's ``fit`` takes. A `Design` is returned as it is.
    y : array of shape (n_rows,) or (n_rows, n_responses), or names of columns
        It may be None if X is a store or a dataset that holds y.
    weight, offset : array of shape (n_rows,), number or name of a column, optional
    groups, terms, missing, skip_unknown
        As the estimators take them. ``terms`` apply only to tables and grids.
    classifies : bool, optional
        Whether the model is a classifier, if that is known. It decides whether a table's target
        is read as classes.
    is_additive : bool
        Whether the model is an additive one. It takes any X as a table, with a code for each
        variable, so ``terms`` and ``missing`` always apply.
    **more
        The other vectors of `Rows`: ``exposure``, ``stratum``, ``unit``, ``fold``, ``entry`` and
        ``shard``.

    Returns
    -------
    Design
        Its rows have known chunk sizes, and X and the vectors are chunked alike.
    """
    spec = from_arguments(TableSpec, {"terms": terms or (), "missing": missing})
    if isinstance(X, Design):
        is_coded = X.schema.encoding is not None and X.schema.encoding.is_additive
        return additive_design(X, spec) if is_additive and not is_coded else X
    groups = as_listed(groups, skip_unknown)
    X, vectors = _pair_with_vectors(X, {"y": y, "weight": weight, "offset": offset} | more)
    if is_grid(X, vectors["y"]):
        X, vectors, _ = grid_table(X, vectors, coordinates_in(spec.terms, X))
        spec = spec.model_copy(update={"missing": "drop"}) if missing == "error" else spec
    if missing != "error":
        X, vectors = with_incomplete_vectors_as_columns(X, vectors)
    needs_columns = is_frame(X) if is_additive else spec != TableSpec()
    opened = _open_input(X, vectors, needs_columns=needs_columns, trained=None)
    if opened.kind is _Kind.TABLE:
        options = {}
        if isinstance(X, TableSource):
            options = {"drop": X.dropped, "use": X.used, "event_value": X.event_value, "cap": X.cap}
        spec = spec.model_copy(update=roles_named(vectors) | options)
        design = fit_design(opened.X, spec, groups, vectors, classifies, is_additive)
        warn_of_leakage(X, vectors["y"], with_ids=False)
        return design
    if spec.terms and not is_additive:
        raise InputError(
            "terms apply to tables, dataframes and grids, but X is an array or a design."
        )
    warn_of_leakage(X, vectors["y"], with_ids=True)
    _require_target(opened.vectors["y"])
    design_of = _labelled_design if opened.kind is _Kind.LABELLED else _matrix_design
    design = design_of(opened, groups)
    design = replace(design, shard_names=shard_names(None, opened.vectors["shard"]))
    if is_additive:
        return additive_design(design, spec)
    if missing != "error" and (design.schema.encoding or design.schema.variants):
        raise InputError("missing does not apply to this design, whose missing values are settled.")
    return design if missing == "error" else with_missing_values_handled(design, missing)


def read_rows(
    X: Any,
    schema: Schema,
    model: str,
    strata: Numbering | None = None,
    match_variants: Callable[[Rows, Variants], Rows] | None = None,
    **vectors: Any,
) -> Rows:
    """Read rows to predict or to score, with the features that a model was trained on.

    Parameters
    ----------
    X : table, store, labelled array or matrix
        Anything that `read_training` takes, or a Series or a mapping of the model's columns.
    schema : Schema
        What the model remembers of its training input.
    model : str
        The model's name, for error messages.
    strata : Numbering, optional
        Turns the labels of strata into numbers.
    match_variants : callable, optional
        For a model of genotypes, turns another cohort's rows into those of the model's features.
    **vectors
        The vectors of `Rows`. ``y``, ``unit`` and ``stratum`` are read only if their keyword is
        passed, and None then stands for the input's own column. Passing ``y`` means that the
        rows are to be scored.

    Returns
    -------
    Rows
        X has shape (n_rows, schema.n_features). Unless the rows are to be scored, the sizes of
        its chunks may be unknown.
    """
    scored = "y" in vectors
    wanted = set(vectors)
    if isinstance(X, Design):
        return X.rows if scored else replace(X.rows, y=None, weight=None, source_row=None)
    if not scored:
        warn_of_changing_order(X)
    names, schema = schema.feature_names, schema.before_filling
    X, vectors = _pair_with_vectors(_as_one_row(X, schema), vectors)
    chunk_sizes = None
    if schema.encoding and is_grid(X):
        columns = [*schema.encoding.input_columns, *role_columns(schema.encoding.spec)]
        X, of_grid, chunk_sizes = grid_table(X, vectors, columns)
        vectors = of_grid if scored else of_grid | {"y": None, "weight": None}
    if not scored:
        _warn_of_missing_roles(vectors)
    elif schema.encoding and schema.encoding.spec.missing != "error":
        X, vectors = with_incomplete_vectors_as_columns(X, vectors)
    schema = with_stated_roles(schema, X)

    needs_columns = schema.encoding is not None and not _takes_positions(X, schema.encoding)
    opened = _open_input(X, vectors, needs_columns=needs_columns, trained=schema)
    vectors = opened.vectors
    if opened.kind is _Kind.TABLE:
        rows = new_rows(opened.X, vectors, schema, wanted, strata)
        rows = rows.with_chunk_sizes(chunk_sizes) if chunk_sizes and not scored else rows
    else:
        stored = carried_encoding(opened.X) if opened.kind is _Kind.LABELLED else None
        unused = {"fold", "unit", "stratum", "shard"}
        unused = (unused if scored else unused | {"y", "weight", "entry"}) - wanted
        rows = as_rows(opened.X, vectors | dict.fromkeys(unused), strata)
        if schema.encoding and schema.encoding.is_additive:
            stored = stored if stored and matches_encoding(opened.X, stored) else None
            rows = additive_rows(rows, stored, schema.encoding, model, scored=scored)
        elif (
            match_variants
            and opened.kind is _Kind.LABELLED
            and (found := carried_variants(opened.X))
        ):
            rows = match_variants(rows, found)
        else:
            _require_same_curves(stored, schema.encoding)
            rows = _match_features(rows, schema)
    if rows.n_features != schema.n_features:
        raise InputError(
            f"X has {rows.n_features} features, but {model} is expecting {schema.n_features} "
            "features as input."
        )
    if scored:
        _require_target(rows.y)
        rows = rows.aligned()
    if filling := schema.filling:
        rows = filled(complete_rows(rows, filling.rule) if scored else rows, filling)
        rows = replace(rows, feature_names=names)
    if scored:
        return rows
    # Vectors read from a table's columns are chunked like X already, in sizes that may be unknown.
    has_separate_vectors = any(
        vectors.get(name) is not None and not is_named(vectors[name]) for name in rows.vectors
    )
    return rows.with_vectors_like_X() if has_separate_vectors else rows


def read_table(X: Any, encoding: Encoding, **vectors: Any) -> tuple[Table, dict[str, Any]]:
    """Open rows with known outcomes as one table, and return it with the names of its vectors.

    A vector that is None stays so. It stands for the column that training had.
    """
    if isinstance(X, np.ndarray) and X.ndim == 2:
        width = encoding.n_unnamed_columns
        names = encoding.input_columns if width is None else list(range(width))
        X = pd.DataFrame(X, columns=names) if len(names) == X.shape[1] else X
    X, vectors = _pair_with_vectors(X, vectors)
    if not _is_table(X, vectors, needs_columns=True):
        raise InputError(
            "This step reads the raw columns, so X must be a dataframe or a table's files, and not "
            "an array or a design store."
        )
    if encoding.spec.target is None:
        _require_target(vectors["y"])
    return with_vectors_as_columns(open_new_rows(X, encoding), vectors)


def read_further_shards(
    X: Any, schema: Schema, vectors: dict[str, Any]
) -> tuple[Any, dict[str, Any], dict[float, Any]]:
    """Open the rows of an update. Return X and its vectors for `read_rows`, and the shards' names.

    Under ``missing="indicate"``, a table may lack predictors.
    """
    X, vectors = _pair_with_vectors(X, vectors)
    encoding, shard = schema.encoding, vectors["shard"]
    vectors = {name: vectors[name] for name in vectors.keys() - {"fold", "unit", "source_row"}}
    if not _is_table(X, vectors, needs_columns=encoding is not None):
        return X, vectors, shard_names(None, shard)
    table = open_new_rows(X, encoding, by_file=shard is None)
    trained = encoding.spec.shard if encoding else None
    if shard is None:
        shard = table.file_column or (trained if trained and table.names.get(trained) else None)
    is_indicating = encoding is not None and encoding.spec.missing == "indicate"
    if encoding and is_indicating and any(map(table.names.get, encoding.input_columns)):
        table = with_lacking_columns(table, encoding.input_columns)
    return table, vectors | {"shard": shard}, shard_names(table, shard)


def _open_input(
    X: Any, vectors: dict[str, Any], *, needs_columns: bool, trained: Schema | None
) -> _Input:
    """Tell whether X is a table, a store, a labelled array or a matrix, and open it.

    ``needs_columns`` says that there are terms or a rule for missing values to apply, so that
    even a dataframe of numbers is a table. ``trained`` is the schema of the model that the rows
    are for, or None for training data. Input of the wrong kind is refused before it is opened.
    """
    if is_genotypes(X):
        if trained is None or any(map(is_named, vectors.values())):
            raise InputError(
                "Genotypes need their phenotypes: use open_genotypes, or --phenotypes."
            )
        X = open_genotypes(X)
    if _is_table(X, vectors, needs_columns):
        if trained is not None:
            return _Input(_Kind.TABLE, open_new_rows(X, trained.encoding), vectors)
        _require_target(vectors["y"])
        # A site may not have recorded a column.
        may_lack_columns = needs_columns and vectors["shard"] is not None
        table = X if isinstance(X, Table) else open_table(X, may_lack_columns=may_lack_columns)
        return _Input(_Kind.TABLE, table, vectors)
    if trained is not None:
        _refuse_raw_array(X, trained)

    if isinstance(X, str | os.PathLike):
        X = open_arrays(X)
    attrs = {}
    if isinstance(X, xr.Dataset):
        attrs = X.attrs
        X, vectors = _split_dataset(X, vectors)
    for role, name in vectors.items():
        if is_named(name):
            raise InputError(f"{ARGUMENTS[role]}={name!r} names a column, but X is not a table.")
    if not isinstance(X, xr.DataArray):
        return _Input(_Kind.MATRIX, X, vectors)

    refuse_source_order(X, vectors["y"])
    carried = {role: vector for role, vector in carried_vectors(X).items() if vectors[role] is None}
    vectors = vectors | carried
    dims = feature_dimensions(X, vectors["y"], () if trained is None else trained.feature_dims)
    X, *flat_vectors = flatten(X, dims, *vectors.values())
    return _Input(_Kind.LABELLED, X, dict(zip(vectors, flat_vectors, strict=True)), dims, attrs)


def with_stated_roles(schema: Schema, X: Any) -> Schema:
    """The schema with the event's labels and the cap that `open_table` was given for X, if any."""
    if not isinstance(X, TableSource) or schema.encoding is None:
        return schema
    stated = {"event_value": X.event_value or None, "cap": X.cap}
    spec = schema.encoding.spec.model_copy(
        update={k: v for k, v in stated.items() if v is not None}
    )
    return replace(schema, encoding=schema.encoding.for_new_rows(spec=spec))


def _takes_positions(X: Any, encoding: Encoding) -> bool:
    """Whether an additive model of an array is to take a dataframe's columns in their order."""
    is_of_an_array = encoding.is_additive and encoding.n_unnamed_columns is not None
    return is_of_an_array and is_frame(X) and not {*map(str, X.columns)} & {*encoding.input_columns}


def _matrix_design(opened: _Input, groups: Any) -> Design:
    """The design of a matrix, which tells no more than the names of its columns."""
    X, vectors = opened.X, opened.vectors
    responses = response_names(vectors["y"])
    rows = replace(as_rows(X, vectors), shuffled=in_random_order(X)).aligned()
    schema = Schema(rows.n_features, _explicit_names(rows.feature_names), responses=responses)
    return Design(rows, schema, covering(groups, schema))


def _labelled_design(opened: _Input, groups: Any) -> Design:
    """The design of a labelled array, with the groups and the encoding that it may carry."""
    X, vectors = opened.X, opened.vectors
    responses = response_names(vectors["y"])
    positions = {name: X.coords[name].data for name in ("row", "source_row") if name in X.coords}
    rows = as_rows(X, vectors | {"source_row": positions.get("source_row")})
    rows = replace(rows, shuffled=in_random_order(X)).aligned()
    encoding = carried_encoding(X)
    schema = Schema(
        n_features=rows.n_features,
        feature_names=_explicit_names(rows.feature_names),
        encoding=encoding if encoding and matches_encoding(X, encoding) else None,
        feature_dims=opened.feature_dims,
        classes=getattr(vectors["y"], "attrs", {}).get("classes"),
        responses=responses,
        strata_by_value=bool(X.attrs.get("strata_by_value")),
        variants=carried_variants(X),
    )
    design = Design(rows, schema, carried_groups(X), attrs=opened.attrs, row=positions.get("row"))
    if schema.variants:
        named = replace(schema, data_name=cohort_name(X))
        design = replace(design, schema=named, always_kept=schema.variants.covariates)
        return (
            design
            if groups is None
            else replace(design, groups=covering(groups, schema, design.groups))
        )
    # The terms' groups and sign constraints hold even if features were selected or rescaled.
    if encoding:
        design = replace(design, always_kept=encoding.always_kept, monotone=encoding.monotone_names)
    return design if groups is None else regrouped(design, groups, encoding)


def _warn_of_missing_roles(vectors: Mapping[str, Any]) -> None:
    for name, vector in vectors.items():
        if isinstance(vector, np.ndarray | pd.Series | list) and (count := np.sum(pd.isna(vector))):
            message = (
                f"Rows with a missing value get no prediction: {count:,} in {ARGUMENTS[name]}."
            )
            warnings.warn(message, DataWarning, stacklevel=4)


def _pair_with_vectors(X: Any, vectors: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Pair X with its vectors row by row. The result has a key for every vector, given or not."""
    X = without_bounds(X) if isinstance(X, xr.Dataset) else as_pandas(X)
    vectors = dict.fromkeys(ROLE_OF) | dict(vectors)
    y = with_events_as_numbers(as_pandas(vectors["y"]))
    return paired(X, vectors | {"y": as_names(y, X), "stratum": as_names(vectors["stratum"], X)})


def _as_one_row(X: Any, schema: Schema) -> Any:
    """Turn a Series (one row) or a mapping (one row, or whole columns) into a dataframe."""
    names = schema.encoding.input_columns if schema.encoding else schema.feature_names or ()
    if isinstance(X, pd.Series) and {*map(str, names)} & {*map(str, X.index)}:
        X = X.to_dict()
    if not isinstance(X, Mapping) or isinstance(X, xr.Dataset) or sparse.issparse(X):
        return X
    return pd.DataFrame(X if any(map(np.ndim, X.values())) else [X])


def _is_table(X: Any, vectors: Mapping[str, Any], needs_columns: bool) -> bool:
    """Whether X is a table. A dataframe of numbers is a matrix, unless its columns are needed."""
    if is_frame(X):
        return needs_columns or bool(roles_named(vectors)) or not is_numeric_frame(X)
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
    """Refuse an array of a table's raw columns. An array of the encoded features is accepted."""
    encoding = schema.encoding
    columns = encoding.input_columns if encoding and not encoding.is_additive else []
    if not columns or not isinstance(X, np.ndarray | pd.Series):
        return
    if X.shape[-1:] == (len(columns),) and len(columns) != schema.n_features:
        raise InputError(
            f"The model was fitted on a table, so it needs a dataframe with the columns "
            f"{list_some(columns)}."
        )


def _split_dataset(
    dataset: xr.Dataset, vectors: dict[str, Any]
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Take X and the named vectors out of a dataset.

    X is the matrix named "X" or, if there is none, all the variables that are not vectors.
    """
    variables_of = {}
    for role, given in vectors.items():
        implied = given is None and role in IMPLIED_ROLES and role in dataset.data_vars
        names = role if implied else given
        if is_named(names):
            variables_of[role] = [names] if isinstance(names, str) else list(names)
    taken = list(chain(*variables_of.values()))
    for name in taken:
        if name not in dataset:
            raise InputError(f"There is no variable {name!r}.{suggest(name, dataset)}")
    vectors = vectors | {
        role: dataset[names].to_dataarray("response") if len(names) > 1 else dataset[names[0]]
        for role, names in variables_of.items()
    }
    if "X" in dataset and dataset["X"].ndim > 1:
        return dataset["X"], vectors
    return dataset.drop_vars(taken).to_dataarray("feature"), vectors


def _explicit_names(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    """The columns' names, or None if they are only the default 0, 1, 2 and so on."""
    return None if names is None or list(names) == list(range(len(names))) else list(names)


def _match_features(rows: Rows, schema: Schema) -> Rows:
    """Select the model's features by name, in the model's order.

    The columns stay in place if X or the model has no explicit names, and their names differ.
    """
    wanted = schema.feature_names or list(range(schema.n_features))
    names = rows.feature_names
    if names is None or wanted == names:
        return rows
    if not (_explicit_names(wanted) and _explicit_names(names)) and set(wanted) != set(names):
        return rows
    position = {name: j for j, name in enumerate(names)}
    # A name may be spelled differently, but each spare column stands in for one feature at most.
    spare = position.keys() - wanted
    for name in [name for name in wanted if name not in position][: len(spare)]:
        if (alike := as_known(name, spare)) in spare:
            position[name] = position[alike]
            spare.remove(alike)
    if absent := [name for name in wanted if name not in position]:
        hint = suggest(absent[0], set(names) - set(wanted))
        raise InputError(f"The model needs the columns {list_some(absent)}, which X lacks.{hint}")
    return replace(rows.select(np.array([position[name] for name in wanted])), feature_names=wanted)


def _require_same_curves(given: Encoding | None, trained: Encoding | None) -> None:
    """Refuse a design whose splines or polynomials were fitted to another table than the model's.

    Their features have the same names, but other knots or scales.
    """
    if given is None or trained is None:
        return
    curves = [basis for basis in trained.bases if basis.is_curve]
    if other := [basis.column for basis in curves if basis not in given.bases]:
        raise InputError(
            f"This design expands {list_some(other)} differently from the model's training data. "
            "Predict from the raw table."
        )
