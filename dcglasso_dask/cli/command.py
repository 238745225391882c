"""What all commands share: the two output streams, help in sections, and how a command ends."""

import io
import os
import re
import signal
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TextIO

import click

from ..errors import InputError
from .options import Option
from .signals import on_stop


def say(message: str = "") -> None:
    """Print a result to standard output, with unprintable characters escaped."""
    write(_escaped(message), sys.stdout)


def log(message: str) -> None:
    """Print progress, a warning or an error to standard error."""
    write(_escaped(message), sys.stderr)


def print_json(record: dict[str, Any]) -> None:
    """Print a record to standard output as one JSON object."""
    from .pipeline.records import as_json

    write(as_json(record), sys.stdout)


def write(text: str, stream: TextIO) -> None:
    """Print a line and flush it. A closed pipe is not an error."""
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


# Messages name a setting both as a flag and as a key. These patterns find such pairs.
_WORD = r"""(?:'[^']*'(?:"'"'[^']*')*|[^\s(-][^\s(]*|-[\d.]+)"""
_VALUE = r"""(?:"(?:[^"\\]|\\.)*"|[^"()])*"""
# --missing drop (missing="drop"), or --folds (folds)
_FLAG_FIRST = re.compile(rf"(--[a-z-]+)(?: {_WORD})?(?: \1 {_WORD})* \(([a-z_]+(?:={_VALUE})?)\)")
# refine=True (--refine)
_FLAG_LAST = re.compile(r" \((--[a-z-]+)[^()]*\)")
_ALL_FLAGS = re.compile(r"; or as flags:\n  (--[a-z-]+).*")


def without_foreign_flags(command: click.Command, message: str) -> str:
    """Remove from a message the flags that the command lacks, and leave their keys."""
    flags = {flag for parameter in command.params for flag in parameter.opts}
    message = _ALL_FLAGS.sub(
        lambda match: match[0] if match[1] in flags else " to [data].", message
    )
    message = _FLAG_FIRST.sub(lambda match: match[0] if match[1] in flags else match[2], message)
    return _FLAG_LAST.sub(lambda match: match[0] if match[1] in flags else "", message)


# The exit status for an error that the user can mend.
USER_MISTAKE = 2
# `timeout` and `make` pass on a signal that the process also gets directly. So a second signal
# within this time is taken for an echo of the first, and only a later one kills the process.
_ECHO_SECONDS = 1.0


class Command(click.Command):
    """A command with help in sections, plain warnings, and errors without a traceback."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = parameter.section if isinstance(parameter, Option) else "Options"
                sections[title].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

    def invoke(self, ctx: click.Context) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A name that the terminal's encoding lacks is no reason to fail.
            sys.stdout.reconfigure(errors="backslashreplace")
        received: list[int] = []
        try:
            with _interruptible(received), _plain_warnings(self), _progress():
                super().invoke(ctx)
        except BaseException as error:
            # A library that is interrupted may raise something else while it unwinds.
            if received:
                warnings.simplefilter("ignore", RuntimeWarning)  # of coroutines that never ran
                click.echo("\nInterrupted." if sys.stderr.isatty() else "Interrupted.", err=True)
                ctx.exit(128 + received[0])
            if (message := _explain(error)) is None:
                raise
            log(f"Error: {without_foreign_flags(self, message)}")
            ctx.exit(USER_MISTAKE)


def _explain(error: BaseException) -> str | None:
    """Return the message for a failure that the user can mend.

    Return None for anything else, which is a bug or an exception that click handles.
    """
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}".strip()
    if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
        if error.strerror and error.filename:
            return f"{error.strerror}: {error.filename}"
        return error.strerror or f"{type(error).__name__}: {error}"
    return None


def _interruptible(received: list[int]) -> AbstractContextManager[None]:
    """Let each stop signal unwind the stack, which stops workers and removes staged files."""
    first_at = 0.0

    def stop(number: int) -> None:
        nonlocal first_at
        if not received:
            received.append(number)
            first_at = time.monotonic()
            raise KeyboardInterrupt
        if time.monotonic() - first_at > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    return on_stop(stop)


@contextmanager
def _plain_warnings(command: click.Command) -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            log(f"Warning: {without_foreign_flags(command, str(message))}")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        # These are about a workbook's styles and extensions, which are not read.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        yield


def _progress() -> Any:
    """Show progress in a log too, unless Dask's configuration says otherwise."""
    import dask

    return dask.config.set({"dcglasso.progress": dask.config.get("dcglasso.progress", True)})
