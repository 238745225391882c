"""The model store: a fit's result as Zarr arrays, and all else as JSON in the root."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.labels import from_plain, label_array, to_plain
from ..core.locations import Location
from ..errors import InputError
from ..terms import Encoding
from .arrays import member
from .reading import OpenStore, open_node, read_header
from .writing import NewStore, arrays_of, new_store

_LABELLED = ("feature", "group", "output", "shard")


class Variants(NamedTuple):
    """What a design of genotypes knows of its features. A covariate's alleles are empty."""

    allele: np.ndarray
    other_allele: np.ndarray
    # The columns of the table of phenotypes.
    target: list[str]
    covariates: list[str]


class Filling(NamedTuple):
    """How a model of arrays treats missing values."""

    rule: str
    # Each column's mean, unless the rule is "drop".
    means: list[float]
    # The columns that have an indicator. Those follow all the columns among the features.
    indicated: list[int]


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its training input, so that it reads new rows in the same way."""

    n_features: int
    feature_names: Sequence[Hashable] | None = None
    # How a table's columns become features. None for a model of arrays.
    encoding: Encoding | None = None
    # The dimensions of a labelled array that were flattened into features.
    feature_dims: Sequence[Hashable] = ()
    # The labels of the target, if they are not numbers.
    classes: list[Any] | None = None
    # The names of the columns of y, where it came with some.
    responses: Sequence[Hashable] | None = None
    # For a model of arrays: the columns' least values and then their greatest, if they are known.
    ranges: list[list[float]] | None = None
    # Strata were numbered as before format 3: see `label_number`.
    strata_by_value: bool = False
    # For each group, the spread of what it adds to the linear predictor over its norm, if known.
    spreads_over_norms: list[float] | None = None
    # What the training table is called, and the day of the fit in ISO form, if they are known.
    data_name: str | None = None
    fitted_on: str | None = None
    variants: Variants | None = None
    filling: Filling | None = None

    @property
    def before_filling(self) -> Schema:
        """The schema of the columns that the user gives, without any indicators."""
        if not (self.filling and self.filling.indicated and self.feature_names):
            return self
        names = list(self.feature_names[: -len(self.filling.indicated)])
        given = None if names == list(range(len(names))) else names
        return replace(self, n_features=len(names), feature_names=given)


@dataclass(frozen=True)
class StoredModel:
    """The contents of a model store: an estimator's class name, parameters and fitted state."""

    estimator: str
    params: dict[str, Any]
    result: xr.Dataset
    schema: Schema
    classes: np.ndarray | None
    # The results of assessments on held-out rows, by name.
    held_out: Mapping[str, xr.Dataset]


def write_model(path: Location, parts: Sequence[StoredModel], *, overwrite: bool) -> None:
    """Write a model store at a path or URL. ``overwrite`` allows replacing a model store.

    Several ``parts`` are the factors of a product.
    """
    with new_store(path, "model", overwrite=overwrite, small=True) as store:
        if len(parts) == 1:
            store.header.update(_write_model(store, "", parts[0]))
            return
        headers = [_write_model(store, _prefix(k), part) for k, part in enumerate(parts)]
        arrays = [_prefix(k) + name for k, part in enumerate(headers) for name in arrays_of(part)]
        store.header.update(estimator="Product", parts=headers, arrays=arrays)


def _prefix(number: int) -> str:
    return f"part{number}_"


def _write_model(store: NewStore, prefix: str, model: StoredModel) -> dict[str, Any]:
    """Write a model's arrays with ``prefix`` before their names, and return its header."""
    result, schema, classes = model.result, model.schema, model.classes
    header = {
        "estimator": model.estimator,
        "params": {name: to_plain(value) for name, value in model.params.items()},
        "arrays": list(result.variables),
        "attrs": result.attrs,
        "labels": {
            name: to_plain(result[name].values) for name in _LABELLED if name in result.coords
        },
        "classes": None
        if classes is None
        else {"values": to_plain(classes), "dtype": classes.dtype.str},
        "named_features": schema.feature_names is not None,
        "feature_dims": to_plain(list(schema.feature_dims)),
        "ranges": schema.ranges,
        "spreads_over_norms": schema.spreads_over_norms,
        "data_name": schema.data_name,
        "fitted_on": schema.fitted_on,
        "strata_by_value": schema.strata_by_value,
        "filling": schema.filling and schema.filling._asdict(),
        "phenotypes": schema.variants
        and {"target": schema.variants.target, "covariates": schema.variants.covariates},
        "encoding": schema.encoding and schema.encoding.to_dict(),
    }
    for name, variable in result.variables.items():
        values = variable.values
        if values.dtype.kind == "O":
            values = label_array(map(str, values))
        store.write(f"{prefix}{name}", [f"{prefix}{dim}" for dim in variable.dims], values)
    held_out = {
        name: _write_part(store, prefix + name, dataset) for name, dataset in model.held_out.items()
    }
    return header | {"held_out": held_out}


def _write_part(store: NewStore, part: str, dataset: xr.Dataset) -> dict[str, Any]:
    """Write the numbers of a held-out dataset as arrays, with ``part`` before their names.

    Returns the dataset's entry for the header, which holds its labels and text.
    """
    variables = {}
    for name, variable in dataset.variables.items():
        is_text = variable.dtype.kind in "OU"
        variables[name] = [variable.dims, to_plain(variable.values.ravel()) if is_text else None]
        if not is_text:
            store.write(
                f"{part}_{name}", [f"{part}_{dim}" for dim in variable.dims], variable.values
            )
    return {"variables": variables, "sizes": dict(dataset.sizes), "attrs": dataset.attrs}


def _read_part(group: Any, store: OpenStore, part: str, about: Mapping[str, Any]) -> xr.Dataset:
    """Read a dataset that `_write_part` wrote. ``about`` is its entry in the header."""
    variables = {}
    for name, (dims, text) in about["variables"].items():
        if text is None:
            values = member(group, store, f"{part}_{name}")[...]
        else:
            labels = np.fromiter(from_plain(text), object, len(text))
            values = labels.reshape([about["sizes"][dim] for dim in dims])
        variables[name] = dims, values
    return xr.Dataset(variables, attrs=about["attrs"])


def read_model(path: Location) -> list[StoredModel]:
    """Read a model store of this format or an earlier one. A damaged one raises `InputError`.

    The list has one model, or the factors of a product.
    """
    group, store = open_node(path)
    header = read_header(group, store, "model")
    try:
        if "parts" not in header:
            return [_read_model(group, store, "", header)]
        parts = enumerate(header["parts"])
        return [_read_model(group, store, _prefix(k), header | part) for k, part in parts]
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The model store {store.name} is damaged: {error!r}") from error


def _read_model(
    group: Any, store: OpenStore, prefix: str, header: Mapping[str, Any]
) -> StoredModel:
    variables = {}
    for name in header["arrays"]:
        stored = member(group, store, prefix + name)
        values = (
            label_array(from_plain(header["labels"][name])) if name in _LABELLED else stored[...]
        )
        dims = getattr(stored.array.metadata, "dimension_names", None) or ()
        variables[name] = [dim.removeprefix(prefix) for dim in dims], values
    result = xr.Dataset(variables, attrs=header["attrs"])
    schema = Schema(
        result.sizes["feature"],
        result.feature.values.tolist() if header["named_features"] else None,
        header["encoding"] and Encoding.from_dict(header["encoding"]),
        from_plain(header["feature_dims"]),
        ranges=header.get("ranges"),
        strata_by_value=header.get("strata_by_value", header["format"] < 3),
        spreads_over_norms=header.get("spreads_over_norms"),
        data_name=header.get("data_name"),
        fitted_on=header.get("fitted_on"),
        filling=header.get("filling") and Filling(**header["filling"]),
    )
    if header.get("phenotypes"):
        alleles = {name: result[name].astype(object) for name in ("allele", "other_allele")}
        result = result.assign(alleles)
        variants = Variants(
            result["allele"].values, result["other_allele"].values, **header["phenotypes"]
        )
        schema = replace(schema, variants=variants)
    classes = header["classes"] and np.array(
        header["classes"]["values"], header["classes"]["dtype"]
    )
    params = {name: from_plain(value) for name, value in header["params"].items()}
    held_out = {
        name: _read_part(group, store, prefix + name, about)
        for name, about in header.get("held_out", {}).items()
    }
    return StoredModel(header["estimator"], params, result, schema, classes, held_out)
