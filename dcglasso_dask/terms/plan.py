"""Matching a spec to a table's header, before any row is read."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from ..errors import InputError
from ..tables import Table
from .spec import TableSpec, columns_by_role
from .syntax import Part, Request, parse_term


@dataclass(frozen=True)
class TermPlan:
    """A spec spelt as the table spells its columns, with every term written out.

    ``terms`` maps each product of parts to whether it is always kept. Main effects come first,
    in the order of the columns.
    """

    spec: TableSpec
    predictors: list[str]
    terms: dict[tuple[Part, ...], bool]
    left_out: dict[str, str]

    def columns_under(self, *functions: str) -> set[str]:
        return {part.column for term in self.terms for part in term if part.function in functions}


def make_plan(table: Table, spec: TableSpec) -> TermPlan:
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

    requests = []
    for text in spec.terms:
        for request in parse_term(text):
            columns = [find(part.column, f"in the term {text!r}") for part in request.parts]
            for column in columns:
                if column in taken:
                    raise InputError(
                        f"The term {text!r} uses {column!r}, which is {taken[column]}."
                    )
            if len(set(columns)) < len(columns):
                raise InputError(f"The term {text!r} uses a column twice. For powers, use poly().")
            parts = (replace(p, column=c) for p, c in zip(request.parts, columns, strict=True))
            requests.append(replace(request, parts=tuple(parts)))

    named = {part.column for request in requests for part in request.parts} | set(taken)
    left_out = {name: why for name, why in table.not_data.items() if name not in named}
    left_out |= dict.fromkeys(drop, "it was dropped")
    predictors = [name for name in table.columns if name not in taken and name not in left_out]
    if not predictors:
        raise InputError(f"No column of {table.name} is left to predict from.")

    terms: dict[tuple[Part, ...], bool] = {}
    first_spelling: dict[frozenset[Part], tuple[Part, ...]] = {}
    for product, keep in _products(requests, predictors):
        product = first_spelling.setdefault(frozenset(product), product)  # b:a is a:b.
        terms[product] = keep or terms.get(product, False)
    return TermPlan(spec.model_copy(update={**roles, "drop": drop}), predictors, terms, left_out)


def _products(
    requests: list[Request], predictors: list[str]
) -> Iterator[tuple[tuple[Part, ...], bool]]:
    mains = defaultdict(list)
    kept_columns = set()
    for request in requests:
        if len(request.parts) == 1:
            (part,) = request.parts
            if request.keep and part.function is None:
                kept_columns.add(part.column)  # keep(age) keeps age in whatever form it has.
            else:
                mains[part.column].append((part, request.keep))

    # A column declared a factor is one wherever it is named bare.
    factors = {p.column: p for parts in mains.values() for p, _ in parts if p.function == "factor"}

    def declared(part: Part) -> Part:
        return part if part.function else factors.get(part.column, part)

    for column in predictors:
        for part, keep in mains.get(column) or [(Part(column), False)]:
            yield (declared(part),), keep or column in kept_columns
    for request in requests:
        parts = tuple(map(declared, request.parts or map(Part, predictors)))
        if request.pairwise:
            if len(parts) > 1000:
                raise InputError(
                    f"pairwise() over {len(parts):,} columns would make over half a million "
                    "groups. Name the columns to pair, as in pairwise(a, b, c)."
                )
            yield from ((pair, request.keep) for pair in combinations(parts, 2))
        elif len(parts) > 1:
            yield parts, request.keep
