"""The parser of terms such as ``spline(log(carat), df=6):cut``.

term     = wrapper "(" term ("," term)* ")" | product ("*" product)*
product  = part (":" part)*
part     = source | expansion "(" source ("," [keyword "="] value)* ")"
source   = name | transform "(" source ("," [keyword "="] number)* ")"
value    = number | "[" number ("," number)* "]"
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import chain, combinations, pairwise
from typing import Any, NoReturn

from ..errors import InputError, list_some, suggest
from ..matrices.coded import MAX_PARTS
from ..tables.dates import FIELDS
from .sources import Source

# For each function, its settings in positional order, with their defaults, and either their least
# whole values or their types.
_TRANSFORMS: dict[str, dict[str, tuple[Any, Any]]] = {
    "log": {},
    "log1p": {},
    "clip": {"low": (None, float), "high": (None, float)},
    **{field: {} for field in FIELDS},
}
_EXPANSIONS: dict[str, dict[str, tuple[Any, Any]]] = {
    "factor": {"max_levels": (None, 2), "min_count": (None, 1)},
    "bins": {"count": (None, 2), "edges": (None, list)},
    "poly": {"degree": (2, 1)},
    "spline": {"df": (None, 1), "degree": (3, 1), "knots": (None, list)},
    "smooth": {"df": (12, 2)},
}
_SIGNS = {"increasing": 1, "decreasing": -1}
_WRAPPERS = ["pairwise", "keep", *_SIGNS]
_FUNCTIONS = [*_EXPANSIONS, *_TRANSFORMS, *_WRAPPERS]
_DEFAULT_BINS, _DEFAULT_DF = 10, 5
_PLAIN_NAME = r"[^\s`():,=*+~^]+"
_TOKEN = re.compile(rf"`(?:[^`]|``)+`|{_PLAIN_NAME}|\S")


@dataclass(frozen=True)
class Part:
    """A source, bare or expanded by a function. A ``sign`` makes it monotone."""

    source: Source
    function: str | None = None
    settings: tuple[tuple[str, Any], ...] = ()
    sign: int = 0

    @property
    def column(self) -> str:
        return self.source.column

    @property
    def is_bare(self) -> bool:
        return self == Part(Source(self.column))

    @property
    def is_factor(self) -> bool:
        return self.function in ("factor", "bins") and not self.sign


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

    def call(self) -> str:
        """The name of the function that is called next, if one is."""
        return self.peek() if self.peek(1) == "(" else ""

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
        if (function := self.call()) in _SIGNS:
            return [Request((self.monotone(function),))]
        products = [self.parts(":")]
        while self.accept("*"):
            products.append(self.parts(":"))
        if sum(map(len, products)) > MAX_PARTS:
            self.fail("an interaction has two or three parts.")
        sizes = range(1, len(products) + 1)
        return [Request(tuple(chain(*own))) for k in sizes for own in combinations(products, k)]

    def monotone(self, function: str) -> Part:
        self.accept(function, "(")
        part = self.part(date_as_factor=False)
        if part.function not in (None, "bins", "spline") or self.peek() in (":", "*"):
            self.fail(f"{function}() takes a number, its bins() or its spline().")
        self.close()
        if self.peek() in (":", "*"):
            self.fail(f"{function}() must enclose the whole term.")
        return replace(part, sign=_SIGNS[function])

    def parts(self, separator: str) -> tuple[Part, ...]:
        parts = [self.part()]
        while self.accept(separator):
            parts.append(self.part())
        return tuple(parts)

    def part(self, date_as_factor: bool = True) -> Part:
        function = self.call()
        if function not in _EXPANSIONS:
            return Part(self.source(), "factor" if function in FIELDS and date_as_factor else None)
        self.accept(function, "(")
        source, settings = self.source(), self.settings(function, _EXPANSIONS[function])
        for count, places, default in (
            ("count", "edges", _DEFAULT_BINS),
            ("df", "knots", _DEFAULT_DF),
        ):
            if count in settings and places in settings:
                self.fail(f"give {count} or {places}, not both.")
            if places in _EXPANSIONS[function] and places not in settings:
                settings.setdefault(count, default)
        if function == "spline" and settings.get("df", math.inf) < settings["degree"]:
            self.fail(f"df must be at least the degree, which is {settings['degree']}.")
        return Part(source, function, tuple(sorted(settings.items())))

    def source(self) -> Source:
        if not (function := self.call()):
            return Source(self.name())
        if function in _WRAPPERS:
            self.fail(f"{function}() must enclose the whole term.")
        if function in _EXPANSIONS:
            self.fail(f"{function}() cannot stand inside another function of a column.")
        if function not in _TRANSFORMS:
            hint = suggest(function, _FUNCTIONS) or f" There are {list_some(_FUNCTIONS, 20)}."
            self.fail(f"there is no function {function!r}.{hint}")
        self.accept(function, "(")
        inner, given = self.source(), self.settings(function, _TRANSFORMS[function])
        if function in FIELDS and inner.steps:
            self.fail(f"{function}() takes a column of dates.")
        bounds = []
        if function == "clip":
            bounds = [given.get("low"), given.get("high")]
            if not given or given.get("low", -math.inf) >= given.get("high", math.inf):
                self.fail("clip() takes a column, then a low bound below a high one.")
        return Source(inner.column, (*inner.steps, (function, *bounds)))

    def name(self) -> str:
        token = self.peek()
        if len(token) > 2 and token[0] == "`":
            return self.tokens.pop(0)[1:-1].replace("``", "`")
        if not re.fullmatch(_PLAIN_NAME, token):
            self.unexpected("a column's name")
        return self.tokens.pop(0)

    def settings(self, function: str, allowed: dict[str, tuple[Any, Any]]) -> dict[str, Any]:
        """Those that follow the column, up to the closing bracket."""
        given: dict[str, Any] = {}
        while self.accept(","):
            key = self.peek()
            if not self.accept(key, "="):
                lists = [
                    own for own, (_, kind) in allowed.items() if kind is list and key[:1] == "["
                ]
                key = lists[0] if lists else [*allowed, ""][len(given)]
            if key not in allowed or key in given:
                rest = f" and then {list_some(allowed)}, once each" if allowed else ""
                hint = "" if key in given else suggest(key, allowed)
                self.fail(f"{function}() takes one column{rest}.{hint}")
            given[key] = self.value(key, allowed[key][1])
        self.close()
        return {key: default for key, (default, _) in allowed.items() if default} | given

    def value(self, key: str, kind: Any) -> Any:
        text = ""
        while self.peek() not in ("", ")") and (
            self.peek() != "," or text.count("[") > text.count("]")
        ):
            text += " " + self.tokens.pop(0)
        text = text.replace(" + ", "+").strip()  # as in 1e+3
        if kind is float:
            return self.number(text, f"{key} must be a number.")
        if kind is not list:
            if not text.isdecimal() or int(text) < kind:
                self.fail(f"{key} must be a whole number of at least {kind}.")
            return int(text)
        rule = f"{key} must be a list of rising numbers, such as [25, 40, 60]."
        numbers = tuple(self.number(own, rule) for own in text[1:-1].split(","))
        if text[:1] + text[-1:] != "[]" or any(a >= b for a, b in pairwise(numbers)):
            self.fail(rule)
        return numbers

    def number(self, text: str, rule: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        return value if math.isfinite(value) else self.fail(rule)
