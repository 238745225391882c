"""The model store: a fit's result as Zarr arrays, and all else as JSON in the root."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..labels import from_plain, label_array, to_plain
from ..locations import Location
from ..terms import Encoding
from .arrays import member
from .reading import open_node, read_header
from .writing import new_store

_LABELLED = ("feature", "group", "output")


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its training input, to read new rows alike."""

    n_features: int
    feature_names: Sequence[Hashable] | None = None
    encoding: Encoding | None = None
    feature_dims: Sequence[Hashable] = ()
    # The labels of the target, if they are not numbers.
    classes: list[Any] | None = None
    # The names of the columns of y, where it came with some.
    responses: Sequence[Hashable] | None = None


@dataclass(frozen=True)
class StoredModel:
    estimator: str
    params: dict[str, Any]
    result: xr.Dataset
    schema: Schema
    classes: np.ndarray | None


def write_model(path: Location, model: StoredModel, *, overwrite: bool) -> None:
    result, schema, classes = model.result, model.schema, model.classes
    header = {
        "estimator": model.estimator,
        "params": {name: to_plain(value) for name, value in model.params.items()},
        "arrays": list(result.variables),
        "attrs": result.attrs,
        "labels": {name: to_plain(result[name].values) for name in _LABELLED if name in result},
        "classes": None
        if classes is None
        else {"values": to_plain(classes), "dtype": classes.dtype.str},
        "named_features": schema.feature_names is not None,
        "feature_dims": to_plain(list(schema.feature_dims)),
        "encoding": schema.encoding and schema.encoding.to_dict(),
    }
    with new_store(path, "model", overwrite=overwrite, small=True) as store:
        for name, variable in result.variables.items():
            values = variable.values
            if values.dtype.kind == "O":
                values = label_array(map(str, values))
            store.write(str(name), variable.dims, values)
        store.header.update(header)


def read_model(path: Location) -> StoredModel:
    group, store = open_node(path)
    header = read_header(group, store, "model")
    try:
        variables = {}
        for name in header["arrays"]:
            stored = member(group, store, name)
            values = (
                label_array(from_plain(header["labels"][name]))
                if name in _LABELLED
                else stored[...]
            )
            variables[name] = (
                getattr(stored.array.metadata, "dimension_names", None) or (),
                values,
            )
        result = xr.Dataset(variables, attrs=header["attrs"])
        names = result.feature.values.tolist() if header["named_features"] else None
        encoding = header["encoding"] and Encoding.from_dict(header["encoding"])
        schema = Schema(
            result.sizes["feature"], names, encoding, from_plain(header["feature_dims"])
        )
        classes = header["classes"] and np.array(
            header["classes"]["values"], header["classes"]["dtype"]
        )
        params = {name: from_plain(value) for name, value in header["params"].items()}
        return StoredModel(header["estimator"], params, result, schema, classes)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The model store {store.name} is damaged: {error!r}") from error
