"""Reading a pipeline file into checked settings, with every path made absolute."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...core.locations import anchored
from ...core.settings import validated
from ...errors import InputError, suggest
from ...tables.files import TABLE_SUFFIXES, suffix_of
from ...tables.text_stream import unicode_encoding
from .cluster import ClusterSpec
from .spec import FORMAT, Pipeline, Recipe

# Far more than any pipeline, and less than the data that may be given in its place.
_MOST_BYTES = 2**22


def read_document(path: Path) -> dict[str, Any]:
    """Parse a pipeline file in any Unicode encoding, and check its format version."""
    text = _read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from None
    version = document.get("format")
    if version is None:
        raise InputError(f"{path} must start with the line `format = {FORMAT}`.")
    if type(version) is not int or version != FORMAT:
        raise InputError(
            f"{path} has format = {version!r}, but this version of dcglasso-dask reads "
            f"format = {FORMAT}."
        )
    return document


def _read_text(path: Path) -> str:
    if suffix_of(path.name) in {*TABLE_SUFFIXES, ".zarr"} - {".txt"}:
        raise InputError(f"{path} is data, and `run` takes a TOML file. Try `dcglasso fit`.")
    try:
        with path.open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.name, (other.name for other in path.parent.glob("*.toml")))
        raise InputError(f"There is no pipeline file {path}.{hint}") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a pipeline file. For data, use `fit`.")
    encoding = unicode_encoding(data[:4096])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {path} is not valid {encoding} text. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Advice on the slips that word processors and Windows paths cause."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return " Use straight quotes."
    if "\u00a0" in line:
        return " The line holds a no-break space."
    if "\\" in line:
        return " Put a path with backslashes in 'single quotes'."
    return ""


# The tables and keys whose values are paths.
_PATHS = [
    ("data", "path"),
    ("data", "groups"),
    ("data", "phenotypes"),
    ("data", "genes"),
    ("model", "checkpoint"),
    ("validate", "against"),
    ("multiply", "by"),
    ("update", "of"),
    ("output", "folder"),
    ("store", "path"),
]


def load_job(
    document: Mapping[str, Any],
    file: Path,
    *,
    data: str | None,
    out: str | None,
    cluster: ClusterSpec,
) -> Pipeline | Recipe:
    """A pipeline, or a recipe if there is a ``[store]`` table. The arguments outrank the file.

    Paths in the file are relative to the file, and the arguments to the working directory.
    """
    tables = {k: dict(v) if isinstance(v, dict) else v for k, v in document.items()}
    for name, key in _PATHS:
        if isinstance(tables.get(name), dict) and key in tables[name]:
            tables[name][key] = _anchored(tables[name][key], file.parent)

    def put(name: str, key: str, value: str) -> None:
        # A value that is not a table is left alone, for validation to report.
        if isinstance(tables.setdefault(name, {}), dict):
            tables[name][key] = value

    is_recipe = "store" in tables
    if data is not None:
        if "simulation" in tables:
            raise InputError(f"--data does not apply to {file}, which simulates its data.")
        put("data", "path", _anchored(data, Path.cwd()))
    if out is not None:
        if is_recipe:
            put("store", "path", out)
        else:
            put("output", "folder", out)
    elif not is_recipe and not _has(tables, "output", "folder"):
        put("output", "folder", str(Path("runs", file.stem)))
    if cluster != ClusterSpec():
        tables["cluster"] = cluster.model_dump(exclude_none=True)
    try:
        return validated(Recipe, tables) if is_recipe else validated(Pipeline, tables)
    except InputError as error:
        lacks_path = "data" in tables and not _has(tables, "data", "path")
        advice = " Say where the data is with --data PATH." if lacks_path else ""
        raise InputError(f"{file}: {error}{advice}") from None


def _has(tables: Mapping[str, Any], name: str, key: str) -> bool:
    return isinstance(tables.get(name), dict) and key in tables[name]


def _anchored(value: Any, base: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, base) for item in value]
    return anchored(value, base) if isinstance(value, str) and value else value
