"""The model store: a fit's result as Zarr arrays, and all else as JSON in the root."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from .atomic import Location
from .inputs import Layout
from .new_stores import new_store
from .plain import from_plain, label_array, to_plain
from .stores import member, open_node, read_header
from .terms import Encoding

_LABELLED = ("feature", "group")


@dataclass(frozen=True)
class StoredModel:
    estimator: str
    params: dict[str, Any]
    result: xr.Dataset
    layout: Layout
    classes: np.ndarray | None


def write_model(path: Location, model: StoredModel, *, overwrite: bool) -> None:
    result, layout, classes = model.result, model.layout, model.classes
    header = {
        "estimator": model.estimator,
        "params": {name: to_plain(value) for name, value in model.params.items()},
        "arrays": list(result.variables),
        "attrs": result.attrs,
        "labels": {name: to_plain(result[name].values) for name in _LABELLED},
        "classes": None
        if classes is None
        else {"values": to_plain(classes), "dtype": classes.dtype.str},
        "named_features": layout.feature_names is not None,
        "feature_dims": to_plain(list(layout.feature_dims)),
        "encoding": layout.encoding and layout.encoding.to_dict(),
    }
    with new_store(path, "model", overwrite=overwrite) as store:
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
        layout = Layout(
            result.sizes["feature"], names, encoding, from_plain(header["feature_dims"])
        )
        classes = header["classes"] and np.array(
            header["classes"]["values"], header["classes"]["dtype"]
        )
        params = {name: from_plain(value) for name, value in header["params"].items()}
        return StoredModel(header["estimator"], params, result, layout, classes)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The model store {store.name} is damaged: {error!r}") from error
