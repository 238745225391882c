"""The formula, the first stage: parse terms such as ``spline(log(carat)):cut``, and find columns.

A term is a product of factors. As in R's formulas, a factor here is any operand of ``:``, numeric
or categorical. The grammar, in which ``basis`` is a function from `registry.py`:

term     = wrapper "(" term ("," term)* ")" | product ("*" product)*
product  = factor (":" factor)*
factor   = column | basis "(" column ("," [keyword "="] value)* ")"
column   = name | transform "(" column ("," [keyword "="] number)* ")"
value    = number | "[" number ("," number)* "]" | level

A level may stand in quotes or backticks.
"""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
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
from .bases import Basis, Numeric, Setting
from .registry import bases_by_function
from .spec import PLAIN_NAME, TableSpec, columns_by_role
from .transforms import Transform

# The settings of each function that transforms a column, in positional order.
_TRANSFORMS: dict[str, dict[str, Setting]] = {
    "log": {},
    "log1p": {},
    "clip": {"low": Setting(float), "high": Setting(float)},
    **{field: {} for field in FIELDS},
}
_SIGNS = {"increasing": 1, "decreasing": -1}
_WRAPPERS = ["pairwise", "keep", *_SIGNS]
_QUOTED_LEVEL = r"""(?:(?<=reference=)|(?<=reference = ))(?:"[^"]*"|'[^']*')"""
_TOKEN = re.compile(rf"`(?:[^`]|``)+`|{_QUOTED_LEVEL}|{PLAIN_NAME}|\S")


@dataclass(frozen=True)
class FormulaFactor:
    """One operand of a term: a transformed column, and the function, if any, that expands it.

    ``settings`` are the function's arguments, sorted by name. A ``sign`` of 1 or -1 makes the
    effect rise or fall.
    """

    transform: Transform
    function: str | None = None
    settings: tuple[tuple[str, Any], ...] = ()
    sign: int = 0

    @property
    def column(self) -> str:
        return self.transform.column

    @property
    def basis_type(self) -> type[Basis]:
        """The class that its function names. Without a function, the data may overrule this."""
        return bases_by_function()[self.function] if self.function else Numeric

    @property
    def is_bare(self) -> bool:
        """Whether it is only a column's name, so that the data decide its basis."""
        return self == FormulaFactor(Transform(self.column))

    @property
    def is_categorical(self) -> bool:
        return self.basis_type.is_categorical and not self.sign


@dataclass(frozen=True)
class FormulaTerm:
    """A product of factors; with ``pairwise``, every product of two (of all columns if empty)."""

    factors: tuple[FormulaFactor, ...]
    pairwise: bool = False
    keep: bool = False


def parse_term(text: str) -> list[FormulaTerm]:
    """Parse one of the user's terms. It may stand for several, as ``a*b`` does."""
    parser = _Parser(text)
    parsed_terms = parser.term()
    if parser.peek():
        parser.unexpected("the end of the term")
    return parsed_terms


def find_variable(table: Table, text: str, purpose: str) -> Transform:
    """The table's column of this name, or else a function of one, such as ``month(sold)``."""
    if table.names.get(text) or "(" not in text:
        return Transform(table.names.find(text, purpose))
    parser = _Parser(text)
    transform = parser.transform()
    if parser.peek():
        parser.unexpected("the end of the term")
    return replace(transform, column=table.names.find(transform.column, purpose))


class _Parser:
    """A recursive-descent parser of the module's grammar. Its methods consume ``tokens``."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.bases = bases_by_function()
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
            parsed_terms = self.term()
            while self.accept(","):
                parsed_terms += self.term()
            self.close()
            return [replace(term, keep=True) for term in parsed_terms]
        if self.accept("pairwise", "(", ")"):
            return [FormulaTerm((), pairwise=True)]
        if self.accept("pairwise", "("):
            factors = self.factors(",")
            self.close()
            if len(factors) < 2:
                self.fail("pairwise() takes at least two columns, or none to mean all.")
            return [FormulaTerm(factors, pairwise=True)]
        if (function := self.call()) in _SIGNS:
            return [FormulaTerm((self.monotone(function),))]
        products = [self.factors(":")]
        while self.accept("*"):
            products.append(self.factors(":"))
        if sum(map(len, products)) > MAX_PARTS:
            self.fail("an interaction has two or three parts.")
        sizes = range(1, len(products) + 1)
        return [
            FormulaTerm(tuple(chain(*subset)))
            for k in sizes
            for subset in combinations(products, k)
        ]

    def monotone(self, function: str) -> FormulaFactor:
        self.accept(function, "(")
        factor = self.factor(date_as_factor=False)
        allowed = [name for name, basis in self.bases.items() if basis.can_be_monotone]
        if factor.function not in (None, *allowed) or self.peek() in (":", "*"):
            *forms, last = ["a number", *(f"its {name}()" for name in allowed)]
            self.fail(f"{function}() takes {', '.join(forms)} or {last}.")
        self.close()
        if self.peek() in (":", "*"):
            self.fail(f"{function}() must enclose the whole term.")
        return replace(factor, sign=_SIGNS[function])

    def factors(self, separator: str) -> tuple[FormulaFactor, ...]:
        factors = [self.factor()]
        while self.accept(separator):
            factors.append(self.factor())
        return tuple(factors)

    def factor(self, date_as_factor: bool = True) -> FormulaFactor:
        function = self.call()
        if function not in self.bases:
            return FormulaFactor(
                self.transform(), "factor" if function in FIELDS and date_as_factor else None
            )
        self.accept(function, "(")
        basis_type = self.bases[function]
        transform = self.transform()
        settings = self.settings(function, basis_type.settings)
        try:
            settings = basis_type.complete_settings(settings)
        except ValueError as error:
            self.fail(str(error))
        return FormulaFactor(transform, function, tuple(sorted(settings.items())))

    def transform(self) -> Transform:
        if not (function := self.call()):
            return Transform(self.name())
        if function in _WRAPPERS:
            self.fail(f"{function}() must enclose the whole term.")
        if function in self.bases:
            self.fail(f"{function}() cannot stand inside another function of a column.")
        if function not in _TRANSFORMS:
            known = [*self.bases, *_TRANSFORMS, *_WRAPPERS]
            hint = suggest(function, known) or f" There are {list_some(known, 20)}."
            self.fail(f"there is no function {function!r}.{hint}")
        self.accept(function, "(")
        inner = self.transform()
        given = self.settings(function, _TRANSFORMS[function])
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
        if not re.fullmatch(PLAIN_NAME, token):
            self.unexpected("a column's name")
        return self.tokens.pop(0)

    def settings(self, function: str, allowed: Mapping[str, Setting]) -> dict[str, Any]:
        """Read the settings that follow the column, up to the closing bracket, and add defaults."""
        given: dict[str, Any] = {}
        while self.accept(","):
            key = self.peek()
            if not self.accept(key, "="):
                lists = [
                    name
                    for name, setting in allowed.items()
                    if setting.value_type is list and key[:1] == "["
                ]
                key = lists[0] if lists else [*allowed, ""][len(given)]
            if key not in allowed or key in given:
                rest = f" and then {list_some(allowed)}, once each" if allowed else ""
                hint = "" if key in given else suggest(key, allowed)
                self.fail(f"{function}() takes one column{rest}.{hint}")
            given[key] = self.value(key, allowed[key])
        self.close()
        return {
            key: setting.default for key, setting in allowed.items() if setting.default is not None
        } | given

    def value(self, key: str, setting: Setting) -> Any:
        text = ""
        while self.peek() not in ("", ")") and (
            self.peek() != "," or text.count("[") > text.count("]")
        ):
            text += " " + self.tokens.pop(0)
        text = text.replace(" + ", "+").strip()  # as in 1e+3
        if setting.value_type is str:
            is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`"
            return text[1:-1].replace("``", "`") if is_quoted else text
        if setting.value_type is float:
            return self.number(text, f"{key} must be a number.")
        if setting.value_type is not list:
            if not text.isdecimal() or int(text) < setting.least:
                self.fail(f"{key} must be a whole number of at least {setting.least}.")
            return int(text)
        rule = f"{key} must be a list of rising numbers, such as [25, 40, 60]."
        numbers = tuple(self.number(item, rule) for item in text[1:-1].split(","))
        if text[:1] + text[-1:] != "[]" or any(a >= b for a, b in pairwise(numbers)):
            self.fail(rule)
        return numbers

    def number(self, text: str, rule: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        return value if math.isfinite(value) else self.fail(rule)


# The factors of one term.
Product = tuple[FormulaFactor, ...]
_MOST_PAIRED = 1000


@dataclass(frozen=True)
class Formula:
    """A spec spelt as the table spells its columns, with every term written out.

    ``terms`` maps each product of factors to whether it is always kept. Main effects come first,
    in the order of the columns.
    """

    spec: TableSpec
    predictors: list[str]
    terms: dict[Product, bool]
    left_out: dict[str, str]
    # The columns that the user's terms name.
    named: set[str] = field(default_factory=set)
    # For an additive model, ``terms`` has only main effects, and these are the variables of the
    # interactions that the user asked for.
    is_additive: bool = False
    interactions: Sequence[Sequence[str]] = ()

    @cached_property
    def factors(self) -> list[FormulaFactor]:
        """The distinct factors of all terms."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def dates(self) -> set[str]:
        """The columns of which a term takes a date's field."""
        return {factor.column for factor in self.factors if factor.transform.field}

    @cached_property
    def binned(self) -> set[str]:
        """The columns that a term cuts into bins."""
        return {factor.column for factor in self.factors if factor.basis_type.is_binned}

    def without(self, left_out: Mapping[str, str]) -> "Formula":
        """Leave out some predictors, each given with its reason, and the terms that use them."""
        return replace(
            self,
            predictors=[name for name in self.predictors if name not in left_out],
            terms={
                term: keep
                for term, keep in self.terms.items()
                if not any(factor.column in left_out for factor in term)
            },
            left_out=self.left_out | dict(left_out),
        )

    def with_fields(self, fields: Mapping[str, Sequence[str]]) -> "Formula":
        """Replace the bare main effect of each column of dates by one for each of its ``fields``.

        The weekday is a factor, and the other fields are numbers.
        """
        terms: dict[Product, bool] = {}
        for term, keep in self.terms.items():
            column = term[0].column
            for name in fields.get(column, ()):
                function = "factor" if name == "weekday" else None
                terms[FormulaFactor(Transform(column, ((name,),)), function),] = keep
            if column not in fields:
                terms[term] = keep
        return replace(self, terms=terms)


def make_formula(table: Table, spec: TableSpec) -> Formula:
    """Match a spec's roles and terms to the table's column names, and write out every term.

    A predictor without a main effect in the spec gets a bare one. A name that is unknown, or used
    in two roles, raises `InputError`.
    """
    if spec.event_value and spec.event_column is None:
        stated = option("event_value", list(spec.event_value))
        raise InputError(f"{stated} needs the names of a time and an event column.")
    find = table.names.find
    found = [(role, find(name, f"the {role}")) for role, name in columns_by_role(spec)]
    roles: dict[str, Any] = dict(found)
    for several in (role for role in roles if isinstance(getattr(spec, role), tuple)):
        roles[several] = tuple(name for role, name in found if role == several)
    drop = tuple(find(name, "to drop") for name in spec.drop)
    # The shard's column may also be the strata or a term, to give each site its own baseline.
    site = roles.get("shard")
    uses = [name for role, name in found if (role, name) != ("strata", site)]
    for name, count in Counter([*uses, *set(drop)]).items():
        if count > 1:
            raise InputError(
                f"Column {name!r} is named twice. It can be only one of the target, the weight, "
                "the offset, another role and a dropped column."
            )
    taken = dict.fromkeys(drop, "dropped") | {name: f"the {role}" for role, name in found}
    barred = {name: use for name, use in taken.items() if name != site}
    parsed_terms = [
        term for text in spec.terms for term in _parse_with_columns(text, table, barred)
    ]

    named = {factor.column for term in parsed_terms for factor in term.factors}
    taken = barred if site in named else taken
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
    for product, keep in _products(parsed_terms, predictors):
        product = first_spelling.setdefault(frozenset(product), product)  # b:a is a:b.
        terms[product] = keep or terms.get(product, False)
    _warn_of_undone_signs(list(terms))
    spec = spec.model_copy(update={**roles, "drop": drop})
    return Formula(spec, predictors, terms, left_out, named)


def _parse_with_columns(text: str, table: Table, taken: Mapping[str, str]) -> Iterator[FormulaTerm]:
    """Parse a term, and spell its columns as the table does. ``taken`` ones are refused."""
    for term in parse_term(text):
        factors = []
        for factor in term.factors:
            column = table.names.find(factor.column, f"in the term {text!r}")
            if column in taken:
                raise InputError(f"The term {text!r} uses {column!r}, which is {taken[column]}.")
            factors.append(replace(factor, transform=replace(factor.transform, column=column)))
        if len({factor.transform.variable for factor in factors}) < len(factors):
            raise InputError(f"The term {text!r} uses a column twice. For powers, use poly().")
        yield replace(term, factors=tuple(factors))


def _chosen(table: Table, patterns: tuple[str, ...]) -> set[str]:
    """Return the columns that ``use`` selects.

    A pattern is a glob only if no column has that name. Letter case is ignored only if nothing
    matches otherwise.
    """
    chosen = set()
    data = [name for name in table.columns if name not in table.not_data]
    for pattern in patterns:
        matches = [] if table.names.get(pattern) else [n for n in data if fnmatchcase(n, pattern)]
        if not matches and not table.names.get(pattern):
            matches = [name for name in data if fnmatchcase(name.casefold(), pattern.casefold())]
        chosen.update(matches or [table.names.find(pattern, "to use")])
    return chosen


def _products(
    parsed_terms: list[FormulaTerm], predictors: list[str]
) -> Iterator[tuple[Product, bool]]:
    """Yield each product of factors and whether it is always kept, main effects first."""
    mains: dict[str, list[tuple[FormulaFactor, bool]]] = defaultdict(list)
    kept_columns = set()
    for term in parsed_terms:
        if len(term.factors) == 1:
            (factor,) = term.factors
            if term.keep and factor.is_bare:
                kept_columns.add(factor.column)  # keep(age) keeps age in whatever form it has.
            else:
                mains[factor.column].append((factor, term.keep))
    # A date has no form but its fields, so those in interactions are its main effects too.
    for factor in (
        factor for term in parsed_terms for factor in term.factors if factor.transform.field
    ):
        if all(
            main.transform.variable != factor.transform.variable for main, _ in mains[factor.column]
        ):
            mains[factor.column].append((FormulaFactor(factor.transform.variable, "factor"), False))

    # A column declared categorical is so wherever it is named bare.
    main_factors = [factor for factors in mains.values() for factor, _ in factors]
    categorical = {
        factor.column: factor
        for factor in main_factors
        if factor.is_categorical and not factor.transform.field
    }

    def declared(factor: FormulaFactor) -> FormulaFactor:
        return categorical.get(factor.column, factor) if factor.is_bare else factor

    everything = []
    for column in predictors:
        bare = FormulaFactor(Transform(column))
        for factor, keep in mains.get(column) or [(bare, False)]:
            yield (declared(factor),), keep or column in kept_columns
        fields = {
            main.transform.variable: main
            for main, _ in mains.get(column, ())
            if main.transform.field
        }
        everything += [replace(factor, sign=0) for factor in fields.values()] or [bare]
    for term in parsed_terms:
        factors = tuple(map(declared, term.factors or everything))
        if term.pairwise:
            if len(factors) > _MOST_PAIRED:
                raise InputError(
                    f"pairwise() over {len(factors):,} columns would make over half a million "
                    "groups. Name the columns to pair, as in pairwise(a, b, c)."
                )
            yield from ((pair, term.keep) for pair in combinations(factors, 2))
        elif len(factors) > 1:
            yield factors, term.keep


def _warn_of_undone_signs(terms: list[Product]) -> None:
    """Warn where a variable is monotone in one term, but not in another."""
    signs = {factor.transform.variable: factor.sign for factor, *_ in terms if factor.sign}
    undone = {
        factor.transform.variable.label: None
        for term in (terms if signs else ())
        for factor in term
        if factor.sign != signs.get(factor.transform.variable, factor.sign)
    }
    if undone:
        warnings.warn(
            f"{list_some(undone)} is monotone in one term, but other terms use it too, so its "
            "whole effect need not be.",
            DataWarning,
            stacklevel=3,
        )
