"""The two streams: results go to standard output, and all else to standard error."""

import os
import sys
from typing import Any, TextIO


def say(message: str = "") -> None:
    write(_escaped(message), sys.stdout)


def log(message: str) -> None:
    write(_escaped(message), sys.stderr)


def print_json(record: dict[str, Any]) -> None:
    from ..pipeline.records import as_json

    write(as_json(record), sys.stdout)


def write(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Python would otherwise fail on the same text again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        # A reader that has seen enough, such as `head`, must not cost the model.
        if not isinstance(error, BrokenPipeError):
            raise


def _escaped(message: str) -> str:
    from ..report import printable

    return "\n".join(map(printable, message.split("\n")))
