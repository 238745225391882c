"""Reading a pipeline file as a TOML document."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest
from ..tables.charsets import unicode_encoding
from ..tables.files import TABLE_SUFFIXES, suffix_of
from .spec import FORMAT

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
