"""From a pipeline file's document to checked settings, with every path made absolute."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..locations import anchored
from ..validation import validated
from .cluster import ClusterSpec
from .spec import Pipeline, Recipe

_PATHS = [
    ("data", "path"),
    ("data", "groups"),
    ("model", "checkpoint"),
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
        # What is no table is left for validation to name.
        if isinstance(tables.setdefault(name, {}), dict):
            tables[name][key] = value

    is_recipe = "store" in tables
    if data is not None:
        if "simulation" in tables:
            raise InputError(f"--data does not apply to {file}, which simulates its data.")
        put("data", "path", _anchored(data, Path.cwd()))
    if out is not None:
        put(*(("store", "path") if is_recipe else ("output", "folder")), out)
    elif not is_recipe and not _has(tables, "output", "folder"):
        put("output", "folder", str(Path("runs", file.stem)))
    if cluster != ClusterSpec():
        tables["cluster"] = cluster.model_dump(exclude_none=True)
    try:
        return validated(Recipe, tables) if is_recipe else validated(Pipeline, tables)
    except InputError as error:
        lacks_path = "data" in tables and not _has(tables, "data", "path")
        advice = " Say where the data is with --data PATH." * lacks_path
        raise InputError(f"{file}: {error}{advice}") from None


def _has(tables: Mapping[str, Any], name: str, key: str) -> bool:
    return isinstance(tables.get(name), dict) and key in tables[name]


def _anchored(value: Any, base: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, base) for item in value]
    return anchored(value, base) if isinstance(value, str) and value else value
