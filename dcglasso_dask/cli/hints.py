"""Messages are written for `fit` and for Python. This fits their hints to the command at hand."""

import re

import click

_WORD = r"""(?:'[^']*'(?:"'"'[^']*')*|[^\s(-][^\s(]*|-[\d.]+)"""
_VALUE = r"""(?:"(?:[^"\\]|\\.)*"|[^"()])*"""
# --missing drop (missing="drop"), or --folds (folds)
_FLAG_FIRST = re.compile(rf"(--[a-z-]+)(?: {_WORD})?(?: \1 {_WORD})* \(([a-z_]+(?:={_VALUE})?)\)")
# refine=True (--refine)
_FLAG_LAST = re.compile(r" \((--[a-z-]+)[^()]*\)")
_ALL_FLAGS = re.compile(r"; or as flags:\n  (--[a-z-]+).*")


def fitted_to(command: click.Command, message: str) -> str:
    """Where the command lacks a flag, only the key of Python and of pipeline files is left."""
    flags = {flag for parameter in command.params for flag in parameter.opts}
    message = _ALL_FLAGS.sub(lambda own: own[0] if own[1] in flags else " to [data].", message)
    message = _FLAG_FIRST.sub(lambda own: own[0] if own[1] in flags else own[2], message)
    return _FLAG_LAST.sub(lambda own: own[0] if own[1] in flags else "", message)
