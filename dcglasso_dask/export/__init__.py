"""A model as plain data, and the files that are written from that.

`description.describe` turns a model into variables, axes and lookup tables. `scoring.py` evaluates
such a description with the standard library alone, and is the exported Python module. `sql.py` and
`workbook.py` translate it. No writer knows of bases, families or estimators. `weights.py` stands
apart: it writes the variants of a model of genotypes.
"""

from __future__ import annotations

import json
from importlib.resources import files
from pathlib import PurePosixPath

from ..core.locations import Location, innermost_path
from ..errors import InputError
from ..stores.atomic import refuse_existing, write_file
from .description import Description

SUFFIXES = (".sql", ".py", ".xlsx", ".json", ".score")
DEFAULT_DIALECT, DEFAULT_TABLE = "postgresql", "input"


def suffix_of_export(path: Location, dialect: str, table: str) -> str:
    """The suffix that names an export's format, if the format takes the other settings."""
    suffix = PurePosixPath(innermost_path(str(path))).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"End the export's name in {', '.join(SUFFIXES)}; got {str(path)!r}.")
    if suffix != ".sql" and (dialect, table) != (DEFAULT_DIALECT, DEFAULT_TABLE):
        raise InputError(f"dialect and table apply to a .sql file, and not to {suffix}.")
    return suffix


def write_export(
    description: Description, path: Location, dialect: str, table: str, *, overwrite: bool
) -> None:
    """Write a description in the format that the path's suffix names."""
    suffix = suffix_of_export(path, dialect, table)
    refuse_existing(path, overwrite=overwrite)
    if suffix == ".sql":
        from .sql import as_sql

        content = as_sql(description, dialect, table).encode()
    elif suffix == ".xlsx":
        from .workbook import as_workbook

        content = as_workbook(description)
    else:
        text = json.dumps(description, allow_nan=False)
        content = (_as_module(text) if suffix == ".py" else f"{text}\n").encode()
    write_file(path, content, overwrite=overwrite)


def _as_module(text: str) -> str:
    """The scoring code, followed by the description as one string of ASCII, which is never code."""
    source = files(__package__).joinpath("scoring.py").read_text("utf-8")
    return f"{source}\n\nMODEL = json.loads({text!r})\npredict = Scorer(MODEL).predict\n"
