"""A model as JSON data: variables, axes and lookup tables. `docs/formats.md` lists the keys."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.labels import number_text
from ..families.base import Family
from ..tables.cells import SPREADSHEET_ERRORS, Spelling
from ..terms import Encoding
from ..terms.bases import Basis, Factor, Pieces
from ..terms.curves import Bins, bin_labels, thresholds
from ..terms.missing import MISSING
from ..terms.new_levels import with_average_effects
from ..terms.transforms import WEEKDAYS
from .scoring import Scorer, apply_steps

Description = dict[str, Any]
FORMAT = 1
NEW_LEVEL = "(new level)"
_IF_MISSING = {"error": "error", "drop": "no prediction"}


def describe(
    result: xr.Dataset, encoding: Encoding, family: Family, classes: Sequence[Any] | None
) -> Description:
    """Describe a fitted model. Each term is zero at the reference row, which gives the base."""
    builder = _Builder(result, encoding)
    outputs = result["output"].values.tolist() if family.shape and classes is None else None
    description = {
        "format": FORMAT,
        "family": family.name,
        "link": family.link_name,
        "target": ", ".join(encoding.spec.responses) or "y",
        "exposure": encoding.spec.exposure,
        "classes": None if classes is None else [*map(plain_class, classes)],
        "outputs": outputs and [*map(str, outputs)],
        "base": np.atleast_1d(result["intercept"].values).tolist(),
        "variables": builder.variables,
        "axes": builder.axes,
        "terms": builder.terms,
    }
    references = [
        None
        if variable["reference"] is None
        else apply_steps(variable["reference"], variable["steps"])
        for variable in builder.variables
    ]
    at_reference = Scorer(description).contributions(references)
    for term, constants in zip(builder.terms, at_reference, strict=True):
        n_powers = np.prod([builder.axes[position]["degree"] + 1 for position in term["axes"]])
        values = np.array(term["values"])
        values[:, ::n_powers] -= np.array(constants)[:, None]
        term["values"] = values.tolist()
    description["base"] = np.sum([description["base"], *at_reference], axis=0).tolist()
    return description


def plain_class(label: Any) -> Any:
    """A class's label as it was written. A table's 0 and 1 were read as floats."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def multiplied(parts: Sequence[Description]) -> Description:
    """The description of a product of models with log links. Each term names its model's target."""
    names = [part["target"] for part in parts]
    if len(set(names)) < len(names):
        names = [f"model {number + 1}" for number in range(len(parts))]
    variables: list[Any] = []
    axes: list[Any] = []
    terms = []
    for part, name in zip(parts, names, strict=True):
        for term in part["terms"]:
            shifted = [len(axes) + position for position in term["axes"]]
            terms.append(term | {"name": f"{term['name']} ({name})", "axes": shifted})
        axes += [axis | {"variable": len(variables) + axis["variable"]} for axis in part["axes"]]
        variables += part["variables"]
    return parts[0] | {
        "family": " times ".join(part["family"] for part in parts),
        "target": " times ".join(part["target"] for part in parts),
        "exposure": next((part["exposure"] for part in parts if part["exposure"]), None),
        "base": [sum(part["base"][0] for part in parts)],
        "variables": variables,
        "axes": axes,
        "terms": terms,
    }


class _Builder:
    """Collects the variables, axes and terms of the terms whose coefficients are not all zero."""

    def __init__(self, result: xr.Dataset, encoding: Encoding) -> None:
        self.encoding = encoding
        self.result = result
        self.variables: list[dict[str, Any]] = []
        self.axes: list[dict[str, Any]] = []
        self.terms: list[dict[str, Any]] = []
        self._axis_of: dict[Basis, int] = {}
        means = result["feature_mean"].values
        coef = np.atleast_2d(with_average_effects(result["coef"].values, encoding, means, True))
        spans = (span for _, span in encoding.with_spare_levels.term_features)
        for (bases, _), span in zip(encoding.term_features, spans, strict=True):
            if coef[:, span].any():
                self._add_term(bases, coef[:, span])
        if encoding.spec.missing == "drop":  # Even a column that is not selected must be there.
            used = {variable["column"] for variable in self.variables}
            unused = (column for column in encoding.input_columns if column not in used)
            self.variables += [self._column(column, "text") for column in unused]

    def _add_term(self, bases: list[Basis], coef: np.ndarray) -> None:
        """Turn the coefficients of a product of bases into a table of cells by powers."""
        # A factor's last code is that of a new level.
        widths = [len(basis.names) + basis.is_categorical for basis in bases]
        table = coef.reshape(len(coef), *widths)
        for axis, basis in enumerate(bases, 1):
            if isinstance(basis, Bins):  # No number is new.
                table = np.delete(table, -1, axis)
            elif not basis.is_categorical:
                # The axis of the features becomes that of the pieces, and the powers come last.
                table = np.tensordot(table, basis.pieces().coef, ([axis], [2]))
                table = np.moveaxis(table, -2, axis)
        first = bases[0]
        name = first.names[0] if first.is_indicator else ":".join(basis.variable for basis in bases)
        axes = [*map(self._axis, bases)]
        self.terms.append(
            {"name": name, "axes": axes, "values": table.reshape(len(coef), -1).tolist()}
        )

    def _axis(self, basis: Basis) -> int:
        if basis not in self._axis_of:
            variable = self._variable(basis)
            if variable not in self.variables:
                self.variables.append(variable)
            if isinstance(basis, Bins):
                axis = _axis_of_bins(basis)
            elif isinstance(basis, Factor):
                axis = _axis_of_levels(basis, variable["type"] != "text")
            else:
                axis = _axis_of_pieces(basis, basis.pieces())
            if basis.column in self.encoding.single_precision:
                axis = _also_widened(axis)
            self._axis_of[basis] = len(self.axes)
            self.axes.append({"variable": self.variables.index(variable), "degree": 0} | axis)
        return self._axis_of[basis]

    def _column(self, column: str, kind: str) -> dict[str, Any]:
        """A variable that is a column as it is."""
        na_values = self.encoding.reading.na_values or ()
        return {
            "name": column,
            "column": column,
            "type": kind,
            "steps": [],
            "unit": self.encoding.units.get(column),
            "as_decimals": any(
                b.compares_decimals for b in self.encoding.bases if b.column == column
            ),
            "if_missing": _IF_MISSING.get(self.encoding.spec.missing, "see the axes"),
            "missing_texts": ["", "nan", "NaN", *SPREADSHEET_ERRORS, *na_values],
            "missing_numbers": Spelling(na_values=na_values).markers.tolist(),
            "reference": None,
        }

    def _variable(self, basis: Basis) -> dict[str, Any]:
        transform = basis.transform
        main, _ = self.encoding.main_effects[basis.variable]
        is_text = isinstance(basis, Factor) and not isinstance(basis, Bins)
        is_text = is_text and not transform.steps and not getattr(basis, "of_numbers", False)
        kind = "text" if is_text else "boolean" if basis.column_type == "boolean" else "number"
        if basis.is_indicator:
            kind = "boolean" if main.column_type == "boolean" else "number"
        variable = self._column(basis.column, "date" if transform.field else kind)
        variable |= {"name": transform.label, "steps": [*map(list, transform.numeric_steps)]}
        variable["as_decimals"] |= basis.column_type == "categorical"
        if transform.field:
            field, *order = transform.steps[0]
            variable |= {
                "field": field,
                "date_order": order[0] if order else None,
                "date_format": self.encoding.reading.date_format,
                "zone": self.encoding.zones.get(basis.column, {}).get("zone"),
            }
        reference = main.reference_value(self.encoding.grid(basis.variable, self.result))
        if isinstance(reference, str) and not is_text:
            reference = _level_as_number(reference) if isinstance(main, Factor) else None
        return variable | {"reference": reference}


def _level_as_number(level: str) -> float:
    return WEEKDAYS.index(level) + 1.0 if level in WEEKDAYS else float(level)


def _also_widened(axis: dict[str, Any]) -> dict[str, Any]:
    """Let a float32 meet its level or edge even after a program has made it a double.

    The 0.7 of single precision is then 0.699999988.
    """
    if "edges" in axis:
        return axis | {"edges": [min(edge, float(np.float32(edge))) for edge in axis["edges"]]}
    codes = dict(axis["levels"])
    widened = {float(np.float32(k)): code for k, code in codes.items() if isinstance(k, float)}
    return axis | {"levels": [*map(list, (widened | codes).items())]}


def _axis_of_bins(basis: Bins) -> dict[str, Any]:
    return {
        "labels": basis.labels,
        "edges": thresholds(basis.edges).tolist(),
        "origins": None,
        "missing_code": basis.code_of.get(basis.fill, 0),
        "missing_distance": 0.0,
    }


def _axis_of_levels(basis: Factor, are_numbers: bool) -> dict[str, Any]:
    new = len(basis.labels)
    codes = {level: code for level, code in basis.code_of.items() if level != MISSING}
    if not are_numbers and MISSING in basis.code_of:
        codes[MISSING] = basis.code_of[MISSING]
    return {
        "labels": [*basis.labels, NEW_LEVEL],
        "levels": [[_level_as_number(k) if are_numbers else k, code] for k, code in codes.items()],
        "missing_code": basis.code_of.get(basis.fill, new),
        "new_code": new if basis.code_of_new_levels < 0 else basis.code_of_new_levels,
    }


def _axis_of_pieces(basis: Basis, pieces: Pieces) -> dict[str, Any]:
    if basis.is_indicator:
        labels, missing_code = ["present", MISSING], 1
    else:
        shown = tuple(float(number_text(edge)) for edge in pieces.edges)
        labels = ["False", "True"] if basis.column_type == "boolean" else list(bin_labels(shown))
        missing_code = bisect_right(pieces.thresholds, basis.fill or 0.0)
    degree = pieces.coef.shape[1] - 1
    return {
        "labels": labels,
        "edges": pieces.thresholds,
        "origins": pieces.origins if degree else None,
        "degree": degree,
        "missing_code": missing_code,
        "missing_distance": (basis.fill or 0.0) - pieces.origins[missing_code] if degree else 0.0,
    }
