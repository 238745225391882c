"""Writing a design store: X in chunks of whole rows, shuffled once so that no fit has to."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import StrictBool

from ..core.labels import to_plain
from ..core.locations import Location
from ..core.settings import Count, Strict, from_arguments
from ..errors import InputError
from ..parallel.splits import as_seed
from ..stores.designs import describe_features, write_rows
from ..stores.writing import refuse_to_replace
from .arrays import numeric
from .classes import find_classes, to_codes
from .reading import read_training


class Storage(Strict):
    """The options for storing a design, shared by `write_design`, the flags and pipeline files."""

    shuffle: StrictBool = True
    chunk_rows: Count | None = None
    dense: StrictBool = False


def write_design(
    path: Location,
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    strata: Any = None,
    unit: Any = None,
    fold: Any = None,
    entry: Any = None,
    terms: Sequence[str] | None = None,
    missing: str = "error",
    skip_unknown: bool = False,
    shuffle: bool = True,
    random_state: Any = 0,
    chunk_rows: int | None = None,
    attrs: Mapping[str, Any] | None = None,
    dense: bool = False,
    overwrite: bool = False,
) -> None:
    """Write X and y to a Zarr store that `open_design` opens.

    Lazy input is written a few chunks at a time. Shuffling it takes as much scratch space as the
    data, beside the store. Factors are stored as codes, a sparse matrix as it is, and a matrix of
    zeros and ones as bytes.

    Parameters
    ----------
    path : path or fsspec URL
        Nothing appears there until the store is whole.
    X, y, groups, sample_weight, offset, exposure, strata, unit, fold, entry
        As ``fit`` takes them.
    terms, missing, skip_unknown
        As the estimators take them.
    shuffle : bool
        Store the rows in random order, and record that. A fit then reads each shard from
        consecutive chunks.
    random_state : int
        A fit of the store splits the rows as a fit of X with this ``random_state`` would.
    chunk_rows : int, optional
        The rows of a chunk. By default a chunk holds up to 32 MB.
    attrs : mapping, optional
        JSON data to keep with the design, as its ``attrs``.
    dense : bool
        Store the expanded X, for other tools to read.
    overwrite : bool
        Replace a design store that exists. Nothing else is ever replaced.

    Examples
    --------
    >>> from dcglasso_dask import DCGroupLasso, write_design
    >>> from dcglasso_dask.datasets import simulate
    >>> data = simulate(1, 5000, lazy=True)
    >>> write_design("design.zarr", data.X, data.y, groups=data.groups)
    >>> DCGroupLasso(refine=True).fit("design.zarr").selected_groups_ == data.true_groups
    True
    """
    refuse_to_replace(path, "design", overwrite=overwrite)
    from_arguments(Storage, {"shuffle": shuffle, "chunk_rows": chunk_rows, "dense": dense})
    design = read_training(
        X, y, sample_weight, offset, exposure=exposure, stratum=strata, unit=unit, fold=fold,
        entry=entry, groups=groups, terms=terms, missing=missing, skip_unknown=skip_unknown,
    )  # fmt: skip
    if design.rows.shard is not None:
        raise InputError("A design store does not keep the rows' shards. Fit the table itself.")
    if design.rows.sample.is_streamed:
        raise InputError("Genotypes are fitted from their own files, and need no design store.")
    attrs = _as_json(design.attrs if attrs is None and y is None else attrs or {})
    data, schema = design.rows, design.schema
    classes = None
    if data.y.ndim == 2:
        data = replace(data, y=numeric(data.y, "A y of several columns"))
    elif data.y.dtype.kind not in "biuf":
        classes = find_classes(data.y)[0]
        data = replace(data, y=to_codes(data.y, classes))
    stored_groups = None if design.groups is None else design.make_groups()
    coords, X_attrs = describe_features(
        data.n_features, schema.feature_names, stored_groups, schema.encoding
    )
    if schema.strata_by_value:
        X_attrs["strata_by_value"] = True
    dtype = schema.encoding.dtype if schema.encoding else np.dtype(np.float64)
    header = {"classes": None if classes is None else classes.tolist(), "attrs": attrs}
    header["responses"] = to_plain(schema.responses) if data.y.ndim == 2 else None
    write_rows(
        path, data, (coords, X_attrs), header,
        seed=as_seed(random_state) if shuffle else None, step=chunk_rows,
        expanded_as=dtype if dense else None, overwrite=overwrite,
    )  # fmt: skip


def _as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(attrs)))
    except TypeError as error:
        raise InputError(f"attrs must be JSON data: {error}.") from None
