"""The two streams: results go to standard output, and all else to standard error."""

import sys
from typing import Any, TextIO


def say(message: str = "") -> None:
    _write(message, sys.stdout)


def log(message: str) -> None:
    _write(message, sys.stderr)


def print_json(record: dict[str, Any]) -> None:
    from ..pipeline.records import as_json

    print(as_json(record), flush=True)


def _write(message: str, stream: TextIO) -> None:
    from ..report import printable

    text, encoding = "\n".join(map(printable, message.split("\n"))), stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
