"""Setting up a validation: which columns each model reads, and what the result is called."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..core.labels import as_known, label_of
from ..errors import DataWarning, InputError
from ..inputs.reading import read_table, with_stated_roles
from ..inputs.tables import with_roles
from ..methods.responses import require_log_link
from ..tables import Table
from ..terms import Encoding
from ..terms.encoder import RowEncoder
from ..terms.formula import find_variable
from ..terms.spec import ROLES
from ..validation.breakdown import Key
from ..validation.drift import Reference
from ..validation.one_pass import Reader, Validator, sum_table
from ..validation.result import Validation, summarise

if TYPE_CHECKING:
    from .base import Model


def validate_parts(
    parts: Sequence[Model],
    rivals: Sequence[Model],
    X: Any,
    vectors: Mapping[str, Any],
    by: Sequence[str],
) -> Validation:
    """Validate a model or a product, given by its ``parts``, beside any other's ``rivals``."""
    first, *others = parts
    if others and vectors["y"] is None:
        raise InputError(
            "A product was not fitted to its own outcome, so name that: with y, or with --target."
        )
    if rivals and _outcome_of(rivals[0]) != _outcome_of(first):
        raise InputError("The model to compare with must predict the same kind of outcome.")
    if len(rivals) == len(parts) == 1:
        ours, theirs = (model._table_encoding().spec.target for model in (first, rivals[0]))
        if ours and theirs and ours != theirs:
            message = f"This model predicts {ours!r}, but the one to compare with {theirs!r}."
            warnings.warn(message, DataWarning, stacklevel=3)
    table, vectors = read_table(X, first._table_encoding(), **vectors)
    reader = _outcome_reader(first, X, table, vectors, is_factor=bool(others))
    readers = [reader, *(_reader(part, None, has_drift=True) for part in others)]
    rival_readers = [_reader(part, vectors["offset"], has_drift=False) for part in rivals]
    keys = [_key(table, str(name), parts) for name in by]
    validator = Validator(readers, rival_readers, getattr(first, "classes_", None), keys)

    spec, result = reader.encoder.spec, first.result_
    outputs = result["output"].values.tolist() if "output" in result.dims else None
    outcome = spec.event_column if reader.comparison.baseline else ", ".join(spec.responses)
    if hasattr(first, "classes_") and not outputs:
        outcome = f"{outcome} = {label_of(first.classes_.tolist()[1])}"
    validation = summarise(
        sum_table(table, validator),
        validator,
        outputs,
        outcome_name=str(outcome),
        weight_name=spec.exposure or ("weight" if spec.weight else "rows"),
        data_name=table.short_name,
    )
    for factor in (part._table_encoding().spec for part in parts if others):
        if factor.cap is not None:
            validation.findings.append(
                f"The model of {factor.target!r} was capped at {factor.cap:,.12g}, so the expected "
                "total lacks the excess. The actual one has it."
            )
    return validation


def require_fitted_roles(model: Model, present: Collection[str]) -> None:
    """Refuse rows without a role whose lack makes rates wrong, and not just less precise."""
    fitted = model.result_.attrs
    for role, other in (
        ("exposure", "offset"),
        ("offset", "exposure"),
        ("strata", ""),
        ("entry", ""),
    ):
        stands_in = other in present and not fitted.get(other)
        if fitted.get(role) and role not in present and not stands_in:
            column = model.encoding_ and getattr(model.encoding_.spec, role)
            advice = f"Add the column {column!r}." if column else f"Pass {role}."
            raise InputError(f"The model was fitted with {role}, which these rows lack. {advice}")


def _outcome_of(model: Model) -> tuple[Any, ...]:
    """What two models must share to be compared. The link does not matter."""
    family = model._fitted_family
    classes = model.classes_.tolist() if hasattr(model, "classes_") and family.shape else None
    return family.y_shape, family.predicts_mean, classes


def _outcome_reader(
    model: Model, X: Any, table: Table, vectors: Mapping[str, Any], *, is_factor: bool
) -> Reader:
    """The reader of a model's predictors, and of y and the other vectors."""
    schema = replace(model._schema, encoding=model._table_encoding())
    if is_factor:  # Its own cap is not that of the product's outcome.
        spec = schema.encoding.spec.model_copy(update={"cap": None})  # type: ignore[union-attr]
        schema = replace(schema, encoding=schema.encoding.for_new_rows(spec=spec))  # type: ignore[union-attr]
    stated = with_stated_roles(schema, X).encoding
    assert stated is not None
    encoding = with_roles(stated, table, vectors, ("unit", "stratum"))
    encoding = encoding.for_new_rows(classes=schema.classes)
    family, spec, fitted = model._fitted_family, encoding.spec, model.result_.attrs
    if spec.exposure:
        require_log_link(family)
    if spec.strata and not fitted.get("strata"):
        raise InputError("The model was fitted without strata, so it cannot use them.")
    require_fitted_roles(model, [role for role in ROLES if getattr(spec, role)])
    encoder = RowEncoder(encoding, training=True, seek_totals=True, strata=model._strata())
    return Reader(encoder, model._predictor(), model._comparison(), _references(model, encoding))


def _reader(model: Model, offset: str | None, *, has_drift: bool) -> Reader:
    """The reader of a model's predictors and offset. The exposure is that of the outcome."""
    encoding = model._table_encoding()
    offset = encoding.spec.offset or (offset if model.result_.attrs.get("offset") else None)
    spec = encoding.spec.model_copy(update=dict.fromkeys(ROLES) | {"offset": offset})
    encoder = RowEncoder(encoding.for_new_rows(spec=spec), training=False)
    references = _references(model, encoding) if has_drift else []
    return Reader(encoder, model._predictor(), model._comparison(), references)


def _references(model: Model, encoding: Encoding) -> list[Reference]:
    return [Reference.of(encoding, variable, model.result_) for variable in encoding.main_effects]


def _key(table: Table, name: str, parts: Sequence[Model]) -> Key:
    """A variable to sum by, read as the model reads it if the model has it."""
    variable = find_variable(table, name, "to validate by")
    for encoding in (part._table_encoding() for part in parts):
        known = as_known(variable.label, encoding.main_effects)
        if known in encoding.main_effects:
            basis = encoding.main_effects[known][0]
            variable = replace(basis.transform.variable, column=variable.column)
            return Key(variable, basis, encoding.units.get(basis.column))
    return Key(variable)
