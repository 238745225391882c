"""Settings for the files whose form cannot be told from their content."""

import codecs
import json
import shlex
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, PositiveInt, field_validator, model_validator

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


class ReadOptions(BaseModel):
    """How to read text files and workbooks. Whatever is left as ``None`` is detected.

    Attributes
    ----------
    delimiter
        The character between cells, or ``"tab"``.
    encoding
        A Python codec name such as ``"cp1252"``.
    decimal, thousands
        The marks inside numbers. Either one settles the other.
    header_row
        The line that holds the column names, counting from 1.
    sheet
        The name of a workbook's sheet.
    na_values
        The words that mean a missing value, in place of ``NA``, ``null`` and the like.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    delimiter: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: Literal[".", ",", " ", "'"] | None = None
    header_row: PositiveInt | None = None
    sheet: str | None = None
    na_values: tuple[str, ...] | None = None

    @field_validator("na_values", mode="before")
    @classmethod
    def _as_words(cls, given: Any) -> Any:
        given = (given,) if isinstance(given, str | Real) else given
        if not isinstance(given, Iterable):
            return given
        return tuple(str(word).strip() if isinstance(word, str | Real) else word for word in given)

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given is None:
            return None
        delimiter = _DELIMITER_NAMES.get(given.lower(), given)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise ValueError(f"must be one character such as ';', or 'tab'; got {given!r}")
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _known_codec(cls, given: str | None) -> str | None:
        if given is None:
            return None
        try:
            "a".encode(given)
        except LookupError:
            raise ValueError(f"{given!r} is not a text encoding such as 'cp1252'") from None
        return codecs.lookup(given).name

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError("decimal and thousands must differ")
        return self


NO_OPTIONS = ReadOptions()


def option(name: str, value: str | int | list[str]) -> str:
    """Spell a setting for a message, both as a flag and as a Python or TOML keyword."""
    flag = {"terms": "term", "na_values": "na-value"}.get(name, name.replace("_", "-"))
    values = value if isinstance(value, list) else [value]
    flags = " ".join(f"--{flag} {shlex.quote(str(item))}" for item in values)
    return f"{flags} ({name}={json.dumps(value, ensure_ascii=False)})"
