"""Settings for the files whose form cannot be told from their content."""

import codecs
import csv
import json
import re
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
        The separators inside numbers. If one is a point or a comma, it implies the other.
    header_row
        The line that holds the column names, counting from 1.
    sheet
        The name of a workbook's sheet.
    na_values
        The words that mean a missing value, in place of ``NA``, ``null`` and the like.
    columns
        The column names, for a file without a header or to replace those in ``header_row``.
    date_format
        How dates are written, in the codes of ``strptime``.
    query
        For a database, a ``SELECT`` or a table's name. It is never stored with a model.
    shard_by_file
        Whether to add a column with the name of each row's file, as that row's shard.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    delimiter: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: Literal[".", ",", " ", "'"] | None = None
    header_row: PositiveInt | None = None
    sheet: str | None = None
    na_values: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    date_format: str | None = None
    query: str | None = None
    shard_by_file: bool | None = None

    @field_validator("columns", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> Any:
        if isinstance(given, str):
            return next(csv.reader([given], skipinitialspace=True))
        return given.tolist() if hasattr(given, "tolist") else given

    @field_validator("date_format")
    @classmethod
    def _has_codes(cls, given: str | None) -> str | None:
        codes = re.findall("%(.?)", given or "")
        known = codes and len({*codes}) == len(codes) and {*codes} <= {*"aAbBdfHIjmMpSyYzZ"}
        if given is not None and not known:
            raise ValueError(f"must be a format such as '%d/%m/%Y'; got {given!r}")
        return given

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
# The options that hold for dataframes and Parquet files too, and that a model keeps for new rows.
ANY_SOURCE = {"na_values", "date_format"}


def as_flags(name: str, value: Any) -> str:
    """Spell a setting as flags, such as ``--header-row 3``. A list repeats the flag."""
    flag = {"terms": "term", "na_values": "na-value"}.get(name, name.replace("_", "-"))
    values = value if isinstance(value, list) else [value]
    return " ".join(f"--{flag} {shlex.quote(str(item))}" for item in values)


def as_keyword(name: str, value: Any) -> str:
    """Spell a setting as a Python or TOML keyword, such as ``header_row=3``."""
    return f"{name}={json.dumps(value, ensure_ascii=False)}"


def option(name: str, value: str | int | list[str]) -> str:
    """Spell a setting for a message, both as a flag and as a Python or TOML keyword."""
    return f"{as_flags(name, value)} ({as_keyword(name, value)})"
