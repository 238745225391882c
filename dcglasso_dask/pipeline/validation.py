"""Checking a TOML document against a model, with errors in the document's own terms."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ..errors import InputError, list_some, suggest

Model = TypeVar("Model", bound=BaseModel)
_MOST_FAULTS = 5


class Strict(BaseModel):
    """A table of a pipeline file: it cannot change, and an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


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
        raise InputError("\n".join(list(by_key.values())[:_MOST_FAULTS])) from None


def _key_of(fault: Mapping[str, Any], document: Any) -> tuple[Any, ...]:
    """Where in the document a fault lies. Pydantic also lists the members of unions there."""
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
    if fault["type"] == "value_error":
        message = fault["msg"].removeprefix("Value error, ")
        return f"{name}: {message}" if name else message
    wanted = "Input should be a table" if fault["type"] == "model_type" else fault["msg"]
    return f"{name} {wanted.removeprefix('Input ')}; got {fault['input']!r}."


def _advice(root: type[BaseModel], name: str) -> str:
    table, _, leaf = name.rpartition(".")
    known = [key.rpartition(".") for key in dict.fromkeys(_keys(root))]
    if home := next((parent for parent, _, own in known if own == leaf), None):
        return f" It belongs in [{home}]."
    siblings = [own for parent, _, own in known if parent == table]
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
