"""Matching a spec to a table's header, before any row is read."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import combinations
from typing import Any

from ..errors import DataWarning, InputError, list_some
from ..tables import Table
from ..tables.options import option
from .sources import Source
from .spec import TableSpec, columns_by_role
from .syntax import Part, Request, parse_term

Product = tuple[Part, ...]
_MOST_PAIRED = 1000


@dataclass(frozen=True)
class TermPlan:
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
    def parts(self) -> list[Part]:
        return list(dict.fromkeys(part for term in self.terms for part in term))

    @cached_property
    def dates(self) -> set[str]:
        return {part.column for part in self.parts if part.source.field}

    @cached_property
    def binned(self) -> set[str]:
        return {part.column for part in self.parts if part.function == "bins"}

    def without(self, left_out: Mapping[str, str]) -> "TermPlan":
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


def make_plan(table: Table, spec: TableSpec) -> TermPlan:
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
    first_spelling: dict[frozenset[Part], Product] = {}
    for product, keep in _products(requests, predictors):
        product = first_spelling.setdefault(frozenset(product), product)  # b:a is a:b.
        terms[product] = keep or terms.get(product, False)
    _warn_of_undone_signs(list(terms))
    spec = spec.model_copy(update={**roles, "drop": drop})
    return TermPlan(spec, predictors, terms, left_out, named)


def _requests(text: str, table: Table, taken: Mapping[str, str]) -> Iterator[Request]:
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


def _products(requests: list[Request], predictors: list[str]) -> Iterator[tuple[Product, bool]]:
    mains: dict[str, list[tuple[Part, bool]]] = defaultdict(list)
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
            mains[part.column].append((Part(part.source.variable, "factor"), False))

    # A column declared a factor is one wherever it is named bare.
    own_parts = [part for parts in mains.values() for part, _ in parts]
    factors = {part.column: part for part in own_parts if part.is_factor and not part.source.field}

    def declared(part: Part) -> Part:
        return factors.get(part.column, part) if part.is_bare else part

    everything = []
    for column in predictors:
        bare = Part(Source(column))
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
