"""The formula: parsing terms such as ``spline(log(carat)):cut``, and finding their columns.

term     = wrapper "(" term ("," term)* ")" | product ("*" product)*
product  = part (":" part)*
part     = source | expansion "(" source ("," [keyword "="] value)* ")"
source   = name | transform "(" source ("," [keyword "="] number)* ")"
value    = number | "[" number ("," number)* "]"
"""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain, combinations, pairwise
from typing import Any, NoReturn

from ..errors import DataWarning, InputError, list_some, suggest
from ..matrices.categorical import MAX_PARTS
from ..tables import Table
from ..tables.dates import FIELDS
from ..tables.options import option
from .spec import TableSpec, columns_by_role
from .transforms import Transform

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
class FormulaFactor:
    """A source, bare or expanded by a function. A ``sign`` makes it monotone."""

    source: Transform
    function: str | None = None
    settings: tuple[tuple[str, Any], ...] = ()
    sign: int = 0

    @property
    def column(self) -> str:
        return self.source.column

    @property
    def is_bare(self) -> bool:
        return self == FormulaFactor(Transform(self.column))

    @property
    def is_factor(self) -> bool:
        return self.function in ("factor", "bins") and not self.sign


@dataclass(frozen=True)
class FormulaTerm:
    """A product of parts; with ``pairwise``, every product of two (of all columns if empty)."""

    parts: tuple[FormulaFactor, ...]
    pairwise: bool = False
    keep: bool = False


def quote(column: str) -> str:
    """Write a column's name as a term must spell it."""
    return column if re.fullmatch(_PLAIN_NAME, column) else f"`{column.replace('`', '``')}`"


def parse_term(text: str) -> list[FormulaTerm]:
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

    def term(self) -> list[FormulaTerm]:
        if self.accept("keep", "("):
            requests = self.term()
            while self.accept(","):
                requests += self.term()
            self.close()
            return [replace(request, keep=True) for request in requests]
        if self.accept("pairwise", "(", ")"):
            return [FormulaTerm((), pairwise=True)]
        if self.accept("pairwise", "("):
            parts = self.parts(",")
            self.close()
            if len(parts) < 2:
                self.fail("pairwise() takes at least two columns, or none to mean all.")
            return [FormulaTerm(parts, pairwise=True)]
        if (function := self.call()) in _SIGNS:
            return [FormulaTerm((self.monotone(function),))]
        products = [self.parts(":")]
        while self.accept("*"):
            products.append(self.parts(":"))
        if sum(map(len, products)) > MAX_PARTS:
            self.fail("an interaction has two or three parts.")
        sizes = range(1, len(products) + 1)
        return [FormulaTerm(tuple(chain(*own))) for k in sizes for own in combinations(products, k)]

    def monotone(self, function: str) -> FormulaFactor:
        self.accept(function, "(")
        part = self.part(date_as_factor=False)
        if part.function not in (None, "bins", "spline") or self.peek() in (":", "*"):
            self.fail(f"{function}() takes a number, its bins() or its spline().")
        self.close()
        if self.peek() in (":", "*"):
            self.fail(f"{function}() must enclose the whole term.")
        return replace(part, sign=_SIGNS[function])

    def parts(self, separator: str) -> tuple[FormulaFactor, ...]:
        parts = [self.part()]
        while self.accept(separator):
            parts.append(self.part())
        return tuple(parts)

    def part(self, date_as_factor: bool = True) -> FormulaFactor:
        function = self.call()
        if function not in _EXPANSIONS:
            return FormulaFactor(
                self.source(), "factor" if function in FIELDS and date_as_factor else None
            )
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
        return FormulaFactor(source, function, tuple(sorted(settings.items())))

    def source(self) -> Transform:
        if not (function := self.call()):
            return Transform(self.name())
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
        return Transform(inner.column, (*inner.steps, (function, *bounds)))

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


Product = tuple[FormulaFactor, ...]
_MOST_PAIRED = 1000


@dataclass(frozen=True)
class Formula:
    """A spec spelt as the table spells its columns, with every term written out.

    ``terms`` maps each product of parts to whether it is always kept. Main effects come first,
    in the order of the columns.
    """

    spec: TableSpec
    predictors: list[str]
    terms: dict[Product, bool]
    left_out: dict[str, str]
    # The columns that the user's terms name.
    named: set[str] = field(default_factory=set)

    @cached_property
    def parts(self) -> list[FormulaFactor]:
        return list(dict.fromkeys(part for term in self.terms for part in term))

    @cached_property
    def dates(self) -> set[str]:
        return {part.column for part in self.parts if part.source.field}

    @cached_property
    def binned(self) -> set[str]:
        return {part.column for part in self.parts if part.function == "bins"}

    def without(self, left_out: Mapping[str, str]) -> "Formula":
        """Less some predictors, each with its reason, and the terms that use them."""
        return replace(
            self,
            predictors=[name for name in self.predictors if name not in left_out],
            terms={
                term: keep
                for term, keep in self.terms.items()
                if not any(part.column in left_out for part in term)
            },
            left_out=self.left_out | dict(left_out),
        )


def make_formula(table: Table, spec: TableSpec) -> Formula:
    if spec.event_value and spec.event_column is None:
        stated = option("event_value", list(spec.event_value))
        raise InputError(f"{stated} needs the names of a time and an event column.")
    find = table.names.find
    found = [(role, find(name, f"the {role}")) for role, name in columns_by_role(spec)]
    roles: dict[str, Any] = dict(found)
    if isinstance(spec.target, tuple):
        roles["target"] = tuple(name for role, name in found if role == "target")
    drop = tuple(find(name, "to drop") for name in spec.drop)
    for name, count in Counter([*(name for _, name in found), *set(drop)]).items():
        if count > 1:
            raise InputError(
                f"Column {name!r} is named twice. It can be only one of the target, the weight, "
                "the offset, another role and a dropped column."
            )
    taken = dict.fromkeys(drop, "dropped") | {name: f"the {role}" for role, name in found}
    requests = [own for text in spec.terms for own in _requests(text, table, taken)]

    named = {part.column for request in requests for part in request.parts}
    chosen = _chosen(table, spec.use) if spec.use else set(table.columns) - set(table.not_data)
    left_out = {
        name: table.not_data.get(name, "it is not among those to use")
        for name in table.columns
        if name not in chosen and name not in named and name not in taken
    }
    left_out |= dict.fromkeys(drop, "it was dropped")
    predictors = [name for name in table.columns if name not in taken and name not in left_out]
    if not predictors:
        raise InputError(f"No column of {table.name} is left to predict from.")

    terms: dict[Product, bool] = {}
    first_spelling: dict[frozenset[FormulaFactor], Product] = {}
    for product, keep in _products(requests, predictors):
        product = first_spelling.setdefault(frozenset(product), product)  # b:a is a:b.
        terms[product] = keep or terms.get(product, False)
    _warn_of_undone_signs(list(terms))
    spec = spec.model_copy(update={**roles, "drop": drop})
    return Formula(spec, predictors, terms, left_out, named)


def _requests(text: str, table: Table, taken: Mapping[str, str]) -> Iterator[FormulaTerm]:
    for request in parse_term(text):
        parts = []
        for part in request.parts:
            column = table.names.find(part.column, f"in the term {text!r}")
            if column in taken:
                raise InputError(f"The term {text!r} uses {column!r}, which is {taken[column]}.")
            parts.append(replace(part, source=replace(part.source, column=column)))
        if len({part.source.variable for part in parts}) < len(parts):
            raise InputError(f"The term {text!r} uses a column twice. For powers, use poly().")
        yield replace(request, parts=tuple(parts))


def _chosen(table: Table, patterns: tuple[str, ...]) -> set[str]:
    """A pattern is a glob only if no column has that name. Letter case counts where it can."""
    chosen, data = set(), [name for name in table.columns if name not in table.not_data]
    for pattern in patterns:
        matches = [] if table.names.get(pattern) else [n for n in data if fnmatchcase(n, pattern)]
        if not matches and not table.names.get(pattern):
            matches = [name for name in data if fnmatchcase(name.casefold(), pattern.casefold())]
        chosen.update(matches or [table.names.find(pattern, "to use")])
    return chosen


def _products(requests: list[FormulaTerm], predictors: list[str]) -> Iterator[tuple[Product, bool]]:
    mains: dict[str, list[tuple[FormulaFactor, bool]]] = defaultdict(list)
    kept_columns = set()
    for request in requests:
        if len(request.parts) == 1:
            (part,) = request.parts
            if request.keep and part.is_bare:
                kept_columns.add(part.column)  # keep(age) keeps age in whatever form it has.
            else:
                mains[part.column].append((part, request.keep))
    # A date has no form but its fields, so those in interactions are its main effects too.
    for part in (part for request in requests for part in request.parts if part.source.field):
        if all(own.source.variable != part.source.variable for own, _ in mains[part.column]):
            mains[part.column].append((FormulaFactor(part.source.variable, "factor"), False))

    # A column declared a factor is one wherever it is named bare.
    own_parts = [part for parts in mains.values() for part, _ in parts]
    factors = {part.column: part for part in own_parts if part.is_factor and not part.source.field}

    def declared(part: FormulaFactor) -> FormulaFactor:
        return factors.get(part.column, part) if part.is_bare else part

    everything = []
    for column in predictors:
        bare = FormulaFactor(Transform(column))
        for part, keep in mains.get(column) or [(bare, False)]:
            yield (declared(part),), keep or column in kept_columns
        fields = {p.source.variable: p for p, _ in mains.get(column, ()) if p.source.field}
        everything += [replace(part, sign=0) for part in fields.values()] or [bare]
    for request in requests:
        parts = tuple(map(declared, request.parts or everything))
        if request.pairwise:
            if len(parts) > _MOST_PAIRED:
                raise InputError(
                    f"pairwise() over {len(parts):,} columns would make over half a million "
                    "groups. Name the columns to pair, as in pairwise(a, b, c)."
                )
            yield from ((pair, request.keep) for pair in combinations(parts, 2))
        elif len(parts) > 1:
            yield parts, request.keep


def _warn_of_undone_signs(terms: list[Product]) -> None:
    signs = {part.source.variable: part.sign for part, *_ in terms if part.sign}
    undone = {
        part.source.variable.label: None
        for term in (terms if signs else ())
        for part in term
        if part.sign != signs.get(part.source.variable, part.sign)
    }
    if undone:
        warnings.warn(
            f"{list_some(undone)} is monotone in one term, but other terms use it too, so its "
            "whole effect need not be.",
            DataWarning,
            stacklevel=3,
        )
