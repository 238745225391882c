"""Validating settings with pydantic, with errors in the terms of Python, a flag or a TOML key."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, WrapValidator

from ..errors import InputError, list_some, suggest

Model = TypeVar("Model", bound=BaseModel)
_MAX_ERRORS = 5
# Plain words for pydantic's types of error.
_WANTED = {
    "model_type": "should be a table",
    "tuple_type": "should be a list",
    "bool_type": "should be true or false",
    "int_type": "should be a whole number",
    "float_type": "should be a number",
    "string_type": "should be text in quotes",
    "string_too_short": "should not be empty",
}

# Strict, because `true` would otherwise pass for 1.
Count = Annotated[int, Field(strict=True, gt=0)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**32)]
Text = Annotated[str, Field(min_length=1)]
Positive = Annotated[float, Field(strict=True, gt=0)]


class Strict(BaseModel):
    """A table of a pipeline file: it cannot change, and an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def one_of(allowed: str) -> WrapValidator:
    """Annotate a union, so that a wrong value gets one message instead of one for each member.

    ``allowed`` completes the sentence "must be ...".
    """

    def check(value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(
                f"must be {allowed}; got {value!r}.{_suggest_choice(value, allowed)}"
            ) from None

    return WrapValidator(check)


def validated(model_class: type[Model], document: Mapping[str, Any]) -> Model:
    """Build ``model_class`` from ``document``, or raise an `InputError` that names the keys."""
    try:
        return model_class.model_validate(document)
    except ValidationError as error:
        # A misspelt key also makes the right one go missing, so it is reported first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        by_key: dict[tuple[Any, ...], str] = {}
        for fault in faults:
            key = _key_of(fault, document)
            by_key.setdefault(key, _explain(model_class, key, fault))
        raise InputError("\n".join(list(by_key.values())[:_MAX_ERRORS])) from None


def _key_of(fault: Mapping[str, Any], document: Any) -> tuple[Any, ...]:
    """The path of keys to an error, without the members of unions that pydantic also lists."""
    key = []
    for step in fault["loc"]:
        is_item = isinstance(document, list | tuple) and isinstance(step, int)
        if is_item or (isinstance(document, Mapping) and step in document):
            key.append(step)
            document = document[step]
    return (*key, fault["loc"][-1]) if fault["type"] == "missing" else tuple(key)


def _explain(root: type[BaseModel], key: Sequence[Any], fault: Mapping[str, Any]) -> str:
    name = ".".join(step for step in key if isinstance(step, str))
    if fault["type"] == "extra_forbidden":
        return f"Unknown key {name!r}.{_advice(root, name)}"
    if fault["type"] == "missing":
        return f"The key {name!r} is missing."
    separator = ": " if fault["type"] == "value_error" else " "
    return separator.join(filter(None, [name, complaint(fault)]))


def complaint(fault: Mapping[str, Any]) -> str:
    """Describe one of pydantic's errors, in words that follow the name of the key or flag."""
    if fault["type"] == "value_error":
        return fault["msg"].removeprefix("Value error, ")
    given = fault["input"]
    wanted = _WANTED.get(fault["type"], fault["msg"].removeprefix("Input "))
    wanted = wanted.replace("less than or equal to", "at most")
    if isinstance(given, str) and fault["type"] in ("bool_type", "int_type", "float_type"):
        wanted += ", without quotes"
    return f"{wanted}; got {given!r}.{_suggest_choice(given, wanted)}"


def _suggest_choice(given: Any, wanted: str) -> str:
    """Suggest the nearest of the choices that the text ``wanted`` has in single quotes."""
    return suggest(given, wanted.split("'")[1::2]) if isinstance(given, str) else ""


def from_arguments(
    model: type[Model], values: Mapping[str, Any], names: Mapping[str, str] | None = None
) -> Model:
    """Build ``model`` from arguments or flags, or raise an `InputError` for the first bad one.

    ``names`` maps a field to the name that the user knows it by, where the two differ.
    """
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    try:
        return model(**plain)
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0]) if fault["loc"] else ""
        raise InputError(f"{(names or {}).get(key, key)} {complaint(fault)}".strip()) from None


def _advice(root: type[BaseModel], name: str) -> str:
    """For an unknown key, name the table that it belongs in, a near spelling, or the valid keys."""
    table, _, leaf = name.rpartition(".")
    known = [key.rpartition(".") for key in dict.fromkeys(_keys(root))]
    if home := next((parent for parent, _, child in known if child == leaf), None):
        return f" It belongs in [{home}]."
    siblings = [child for parent, _, child in known if parent == table]
    return suggest(leaf, siblings) or f" The keys here are {list_some(siblings, 30)}."


def _keys(annotation: Any, prefix: str = "") -> Iterator[str]:
    """Every dotted key that a model allows."""
    for member in get_args(annotation):
        yield from _keys(member, prefix)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = prefix + (field.alias or name)
            yield key
            yield from _keys(field.annotation, f"{key}.")
