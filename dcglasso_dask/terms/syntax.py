"""The parser of terms such as ``spline(carat, df=6):cut``.

term     = part (":" part)*
part     = name | function "(" [argument ("," argument)*] ")"
argument = term | integer | keyword "=" integer
"""

import re
from dataclasses import dataclass, replace
from typing import NoReturn

from ..errors import InputError, list_some, suggest

# For each expansion, its settings in positional order, with their defaults and least values.
_SETTINGS: dict[str, dict[str, tuple[int | None, int]]] = {
    "factor": {"max_levels": (None, 2), "min_count": (None, 1)},
    "poly": {"degree": (2, 1)},
    "spline": {"df": (5, 1), "degree": (3, 1)},
}
_FUNCTIONS = [*_SETTINGS, "pairwise", "keep"]
_PLAIN_NAME = r"[^\s`():,=*+~^]+"
_TOKEN = re.compile(rf"`(?:[^`]|``)+`|{_PLAIN_NAME}|\S")


@dataclass(frozen=True)
class Part:
    """A column, bare or expanded by a function."""

    column: str
    function: str | None = None
    settings: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True)
class Request:
    """A product of parts; with ``pairwise``, every product of two (of all columns if empty)."""

    parts: tuple[Part, ...]
    pairwise: bool = False
    keep: bool = False


def quote(column: str) -> str:
    """Write a column's name as a term must spell it."""
    return column if re.fullmatch(_PLAIN_NAME, column) else f"`{column.replace('`', '``')}`"


def parse_term(text: str) -> list[Request]:
    """Parse one term. ``keep(a, b)`` is the only one to make several requests."""
    parser = _Parser(text)
    requests = parser.term()
    if parser.peek():
        parser.unexpected("the end of the term")
    return requests


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = _TOKEN.findall(text)

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[ahead] if ahead < len(self.tokens) else ""

    def accept(self, *tokens: str) -> bool:
        found = tuple(self.tokens[: len(tokens)]) == tokens
        if found:
            del self.tokens[: len(tokens)]
        return found

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"Cannot read the term {self.text!r}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        if not self.peek():
            self.fail(f"expected {wanted}, but the term ends.")
        self.fail(
            f"expected {wanted}, but found {self.peek()!r}. Give terms one at a time, write an "
            "interaction as a:b, and put a name with spaces or punctuation in `backticks`."
        )

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected("')'")

    def term(self) -> list[Request]:
        if self.accept("keep", "("):
            requests = self.term()
            while self.accept(","):
                requests += self.term()
            self.close()
            return [replace(request, keep=True) for request in requests]
        if self.accept("pairwise", "(", ")"):
            return [Request((), pairwise=True)]
        if self.accept("pairwise", "("):
            parts = self.parts(",")
            self.close()
            if len(parts) < 2:
                self.fail("pairwise() takes at least two columns, or none to mean all.")
            return [Request(parts, pairwise=True)]
        parts = self.parts(":")
        if len(parts) > 3:
            self.fail("an interaction has two or three parts.")
        return [Request(parts)]

    def parts(self, separator: str) -> tuple[Part, ...]:
        parts = [self.part()]
        while self.accept(separator):
            parts.append(self.part())
        return tuple(parts)

    def part(self) -> Part:
        if self.peek(1) != "(":
            return Part(self.name())
        function = self.peek()
        if function in ("keep", "pairwise"):
            self.fail(f"{function}() must enclose the whole term.")
        if function not in _SETTINGS:
            hint = suggest(function, _FUNCTIONS) or f" There are {list_some(_FUNCTIONS)}."
            self.fail(f"there is no function {function!r}.{hint}")
        self.accept(function, "(")
        part = Part(self.name(), function, self.settings(function))
        self.close()
        return part

    def name(self) -> str:
        token = self.peek()
        if len(token) > 2 and token[0] == "`":
            return self.tokens.pop(0)[1:-1].replace("``", "`")
        if not re.fullmatch(_PLAIN_NAME, token):
            self.unexpected("a column's name")
        return self.tokens.pop(0)

    def settings(self, function: str) -> tuple[tuple[str, int], ...]:
        allowed = _SETTINGS[function]
        given: dict[str, int] = {}
        while self.accept(","):
            key = self.peek()
            if not self.accept(key, "="):
                key = [*allowed, ""][len(given)]
            if key not in allowed or key in given:
                self.fail(
                    f"{function}() takes one column and then {list_some(allowed)}, once each."
                    + ("" if key in given else suggest(key, allowed))
                )
            least = allowed[key][1]
            if not self.peek().isdecimal() or int(self.peek()) < least:
                self.fail(f"{key} must be a whole number of at least {least}.")
            given[key] = int(self.tokens.pop(0))
        values = {key: v for key, (default, _) in allowed.items() if (v := given.get(key, default))}
        if function == "spline" and values["df"] < values["degree"]:
            self.fail(f"df must be at least the degree, which is {values['degree']}.")
        return tuple(values.items())
