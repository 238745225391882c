"""A model's description as one SELECT statement.

The statement works in stages, each a subquery that adds columns: the variables, their codes, the
linear predictors, and the predictions. Users' text stands only in quoted names and literals.
"""

from __future__ import annotations

import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from textwrap import indent
from typing import Any

from ..errors import DataWarning, InputError, suggest
from .description import Description

# The prefix of the stages' columns, which no column of the user's table is likely to have.
_PREFIX = "dcglasso_"
# A choice among no more values than this is written out, for people to read.
_FEW = 24
# What counts as a space in a level: tab, line feed, vertical tab, form feed, return, and the
# no-break, narrow and ideographic spaces.
_SPACES = (9, 10, 11, 12, 13, 160, 8239, 12288)
# DuckDB reads such a file in the place of a table.
_FILE = re.compile(r"/|\.(csv|tsv|parquet|json|gz|zst)$", re.IGNORECASE)
_PLACE_IN_ISO = {"year": (1, 4), "month": (6, 2), "day": (9, 2)}

Stage = dict[str, str]
"""The expression of each column that a stage adds, by its name in SQL."""


def name(text: str) -> str:
    """Quote a name."""
    _refuse_nul(text)
    return '"' + text.replace('"', '""') + '"'


def number(value: float) -> str:
    """Write a float exactly. With an exponent, no dialect takes it for a decimal."""
    text = repr(float(value))
    return text if "e" in text else f"{text}e0"


def _refuse_nul(text: str) -> None:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the NUL character of {text!r}.")


def _listed(stage: Stage) -> str:
    return ",\n".join(f"{expression} AS {column}" for column, expression in stage.items())


def _case(subject: str, choices: Sequence[tuple[str, str]], otherwise: str) -> str:
    lines = [f"  WHEN {condition} THEN {result}" for condition, result in choices]
    return (
        "\n".join([f"CASE {subject}".strip(), *lines, f"  ELSE {otherwise} END"])
        if lines
        else otherwise
    )


def _search(
    subject: str, edges: Sequence[str], result: Callable[[int], str], first: int = 0
) -> str:
    """A binary search for the first of the rising ``edges`` that is above the subject."""
    if not edges:
        return result(first)
    middle = len(edges) // 2
    below = _search(subject, edges[:middle], result, first)
    above = _search(subject, edges[middle + 1 :], result, first + middle + 1)
    return f"CASE WHEN {subject} < {edges[middle]} THEN {below} ELSE {above} END"


class Dialect(ABC):
    """What differs between databases."""

    title: str
    character = "chr"
    greatest = "greatest"

    def text(self, value: str) -> str:
        _refuse_nul(value)
        return "'" + value.replace("'", "''") + "'"

    def double(self, expression: str) -> str:
        """A number as a double, with NULL for NaN."""
        return f"NULLIF(CAST({expression} AS DOUBLE PRECISION), CAST('NaN' AS DOUBLE PRECISION))"

    def decimal(self, expression: str) -> str:
        """The same, but a number of single precision counts as the decimal that it prints as."""
        return self.double(f"CAST({expression} AS TEXT)")

    def weekday(self, day: str) -> str:
        return f"EXTRACT(ISODOW FROM CAST({day} AS DATE))"

    def clock(self, column: str, zone: str | None, variable: str) -> str:
        """A date or time as ISO text, on the clock of ``zone`` if there is one."""
        if zone and zone[0] in "+-":
            offset = f"CAST({self.text(zone.lstrip('+'))} AS INTERVAL)"
            column = f"(CAST({column} AS TIMESTAMPTZ) AT TIME ZONE 'UTC') + {offset}"
        elif zone:
            column = f"CAST({column} AS TIMESTAMPTZ) AT TIME ZONE {self.text(zone)}"
        return f"CAST({column} AS TEXT)"

    @abstractmethod
    def entry(self, values: Sequence[float], position: str) -> str:
        """One of many ``values``, by its position from 0."""

    @abstractmethod
    def code(self, subject: str, codes: dict[Any, int], otherwise: int) -> str:
        """The code of one of many levels."""

    @abstractmethod
    def statement(self, table: str, stages: Sequence[Stage], outputs: Stage) -> str:
        """Select the table's columns and the ``outputs``, which may use the stages' columns."""

    def literal(self, value: Any) -> str:
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, str):
            return self.text(value)
        return str(value) if isinstance(value, int) else number(value)


class _WithArrays(Dialect):
    def code(self, subject: str, codes: dict[Any, int], otherwise: int) -> str:
        kind = "TEXT" if isinstance(next(iter(codes)), str) else "DOUBLE PRECISION"
        levels = f"CAST(ARRAY[{', '.join(map(self.literal, codes))}] AS {kind}[])"
        of_levels = f"(ARRAY[{', '.join(map(str, codes.values()))}])"
        return f"COALESCE({of_levels}[array_position({levels}, {subject})], {otherwise})"


def _nested(stages: Sequence[Stage], barrier: str) -> str:
    """Subqueries for one row of the table. The ``barrier`` has each computed just once."""
    query = f"SELECT\n{indent(_listed(stages[0]), '  ')}\n{barrier}"
    for level, stage in enumerate(stages[1:]):
        source = f"(\n{query}\n) AS stage_{level}"
        query = f"SELECT *,\n{indent(_listed(stage), '  ')}\nFROM {source} {barrier}"
    return query


class PostgreSQL(_WithArrays):
    title = "PostgreSQL"

    def text(self, value: str) -> str:
        # With the prefix, a backslash means the same under every setting of the server.
        quoted = super().text(value)
        return "E" + quoted.replace("\\", "\\\\") if "\\" in value else quoted

    def entry(self, values: Sequence[float], position: str) -> str:
        return f"(CAST('{{{','.join(map(repr, values))}}}' AS DOUBLE PRECISION[]))[{position} + 1]"

    def statement(self, table: str, stages: Sequence[Stage], outputs: Stage) -> str:
        return (
            f"SELECT scored_rows.*,\n{indent(_listed(outputs), '  ')}\n"
            f"FROM {table} AS scored_rows\n"
            f"CROSS JOIN LATERAL (\n{_nested(stages, 'OFFSET 0')}\n) AS model"
        )


class DuckDB(_WithArrays):
    title = "DuckDB"

    def entry(self, values: Sequence[float], position: str) -> str:
        return f"(CAST('[{','.join(map(repr, values))}]' AS DOUBLE[]))[{position} + 1]"

    def statement(self, table: str, stages: Sequence[Stage], outputs: Stage) -> str:
        query = f"{table} AS scored_rows"
        for stage in stages:
            query = f"(\nSELECT *,\n{indent(_listed(stage), '  ')}\nFROM {query}\n)"
        added = ", ".join(column for stage in stages for column in stage)
        return f"SELECT * EXCLUDE ({added}),\n{indent(_listed(outputs), '  ')}\nFROM {query}"


class SQLite(Dialect):
    title = "SQLite 3.35 or later, with its mathematical functions"
    character = "char"
    greatest = "max"

    def double(self, expression: str) -> str:
        # Text that is no number would be cast to 0.
        is_number = f"typeof({expression}) <> 'text' OR {expression} GLOB '*[0-9]*'"
        return f"CASE WHEN {is_number} THEN CAST({expression} AS REAL) END"

    def decimal(self, expression: str) -> str:
        return self.double(expression)

    def weekday(self, day: str) -> str:
        return f"(strftime('%w', {day}) + 6) % 7 + 1"

    def clock(self, column: str, zone: str | None, variable: str) -> str:
        if zone is None:
            return f"CAST({column} AS TEXT)"
        if zone != "UTC":
            raise InputError(
                f"{variable} is on the clock of {zone}, and SQLite knows no time zones. Export for "
                "postgresql or duckdb, or fit the model on local times without a zone."
            )
        return f"datetime({column})"

    def entry(self, values: Sequence[float], position: str) -> str:
        def of_run(run: int) -> str:
            some = enumerate(values[run * 16 : run * 16 + 16], run * 16)
            return f"CASE {position} {' '.join(f'WHEN {k} THEN {number(v)}' for k, v in some)} END"

        return _search(position, [*map(str, range(16, len(values), 16))], of_run)

    def code(self, subject: str, codes: dict[Any, int], otherwise: int) -> str:
        # SQLite orders text by its bytes in UTF-8, which is the order of the code points.
        levels = sorted(codes)

        def of_run(run: int) -> str:
            some = (
                f"WHEN {self.literal(k)} THEN {codes[k]}" for k in levels[run * 16 : run * 16 + 16]
            )
            return f"CASE {subject} {' '.join(some)} ELSE {otherwise} END"

        return _search(subject, [*map(self.literal, levels[16::16])], of_run)

    def statement(self, table: str, stages: Sequence[Stage], outputs: Stage) -> str:
        # Without lateral joins, each output needs the stages for itself.
        model = _nested(stages, "LIMIT -1 OFFSET 0")
        outputs = {
            column: f"(SELECT {value} FROM (\n{model}\n))" for column, value in outputs.items()
        }
        return f"SELECT scored_rows.*,\n{_listed(outputs)}\nFROM {table} AS scored_rows"


DIALECTS: dict[str, Dialect] = {"postgresql": PostgreSQL(), "duckdb": DuckDB(), "sqlite": SQLite()}


def as_sql(model: Description, dialect: str, table: str) -> str:
    """Write a SELECT of the ``table``'s columns and its predictions, in one of the `DIALECTS`."""
    if dialect not in DIALECTS:
        known = ", ".join(DIALECTS)
        raise InputError(
            f"dialect must be one of {known}; got {dialect!r}.{suggest(dialect, DIALECTS)}"
        )
    is_file = isinstance(table, str) and dialect == "duckdb" and bool(_FILE.search(table))
    if not isinstance(table, str) or not (is_file or all(table.split("."))):
        raise InputError(f'table must be a name, such as "input" or "sales.quotes"; got {table!r}.')
    sql = DIALECTS[dialect]
    variables, axes = model["variables"], model["axes"]
    cells = {f"{_PREFIX}cell_{k}": _cell(sql, variable) for k, variable in enumerate(variables)}
    values, problems = {}, []
    for k, variable in enumerate(variables):
        values[f"{_PREFIX}x_{k}"], invalid = _value(sql, variable, f"{_PREFIX}cell_{k}")
        problems += invalid
    codes = {f"{_PREFIX}code_{k}": _code(sql, axis) for k, axis in enumerate(axes)}
    distances = {
        f"{_PREFIX}distance_{k}": _distance(sql, k, axis)
        for k, axis in enumerate(axes)
        if axis["degree"]
    }
    predictors = {}
    for output, base in enumerate(model["base"]):
        terms = [f"\n+ {_term(sql, model, term, output)}" for term in model["terms"]]
        total = f"CAST({number(base)} AS DOUBLE PRECISION){''.join(terms)}"
        if problems:
            total = f"CASE WHEN {' OR '.join(problems)} THEN NULL ELSE\n{total}\nEND"
        predictors[f"{_PREFIX}eta_{output}"] = total
    outputs = _outputs(sql, model, list(predictors))
    for variable in variables:
        if name(variable["column"]).casefold() in map(str.casefold, outputs):
            raise InputError(
                f"The column {variable['column']!r} has the name of an output. Rename it."
            )
    stages = [stage for stage in (cells, values, codes, distances, predictors) if stage]
    source = sql.text(table) if is_file else ".".join(map(name, table.split(".")))
    statement = sql.statement(source, stages, outputs)
    for variable in variables:
        if variable.get("date_order") or variable.get("date_format"):
            warnings.warn(
                f"The dates of {variable['column']!r} were text in another form than 2024-12-31. "
                "The SQL needs that form or a column of dates, and gives NULL for other text.",
                DataWarning,
                stacklevel=4,
            )
    return (
        f"-- Predictions of {_remark(model['target'])}, for one unit of exposure and no offset.\n"
        f"-- Written by dcglasso-dask for {sql.title}.\n"
        "-- An edge such as 25 is written a hair lower, so that rounding cannot keep 25 below it.\n"
        f"{statement}\n"
    )


def _remark(text: str) -> str:
    """A name for a comment: on one line, with nothing that could end a comment or a statement."""
    return "".join(c if c.isalnum() or c in " _:()=,.+-" else "_" for c in text.replace("--", "-_"))


def _cell(sql: Dialect, variable: dict[str, Any]) -> str:
    """The column as tidy text or as a double, or NULL where it is missing."""
    column = f"scored_rows.{name(variable['column'])}"
    if variable["type"] == "number":
        return sql.decimal(column) if variable["as_decimals"] else sql.double(column)
    if variable["type"] == "date":
        return f"NULLIF(trim({sql.clock(column, variable['zone'], variable['name'])}), '')"
    text = f"CAST({column} AS TEXT)"
    for space in _SPACES:
        text = f"replace({text}, {sql.character}({space}), ' ')"
    # Of a run of spaces, each marked at both ends, only the outer marks meet no other.
    opens, closes = f"{sql.character}(1)", f"{sql.character}(2)"
    text = f"replace({text}, ' ', {opens} || {closes})"
    return f"trim(replace(replace({text}, {closes} || {opens}, ''), {opens} || {closes}, ' '))"


def _value(sql: Dialect, variable: dict[str, Any], cell: str) -> tuple[str, list[str]]:
    """The variable's value, which is NULL if missing, and the conditions for no prediction."""
    missing = variable["missing_numbers" if variable["type"] == "number" else "missing_texts"]
    if missing:
        cell = f"CASE WHEN {cell} NOT IN ({', '.join(map(sql.literal, missing))}) THEN {cell} END"
    invalid = [] if variable["if_missing"] == "see the axes" else [f"{cell} IS NULL"]
    value = cell
    if variable["type"] == "boolean":
        words = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
        value = _case(f"lower({cell})", [(sql.text(k), str(v)) for k, v in words.items()], "NULL")
        invalid.append(f"({cell} IS NOT NULL AND {value} IS NULL)")
    elif variable["type"] == "date":
        value = _field(sql, variable["field"], cell)
        invalid.append(f"({cell} IS NOT NULL AND {value} IS NULL)")
    for function, *bounds in variable["steps"]:
        if function == "clip":
            low, high = bounds
            limits = [(f"{value} < {number(low)}", number(low))] if low is not None else []
            limits += [(f"{value} > {number(high)}", number(high))] if high is not None else []
            value = _case("", limits, value)
        else:
            argument = value if function == "log" else f"1 + {value}"
            invalid.append(f"{argument} <= 0")
            value = f"CASE WHEN {argument} > 0 THEN ln({argument}) END"
    return value, invalid


def _field(sql: Dialect, field: str, text: str) -> str:
    """A field of a date in ISO text, or NULL if the text has another form."""
    is_iso = f"{text} LIKE '____-__%'"
    if field == "hour":
        of_time = f"substr({text}, 3, 1) = ':'", f"substr({text}, 1, 2)"
        value = _case("", [of_time, (is_iso, f"NULLIF(substr({text}, 12, 2), '')")], "NULL")
    elif field == "weekday":
        value = f"CASE WHEN {is_iso} THEN {sql.weekday(f'substr({text}, 1, 10)')} END"
    else:
        start, length = _PLACE_IN_ISO[field]
        value = f"CASE WHEN {is_iso} THEN NULLIF(substr({text}, {start}, {length}), '') END"
    return f"CAST({value} AS DOUBLE PRECISION)"


def _code(sql: Dialect, axis: dict[str, Any]) -> str:
    value = f"{_PREFIX}x_{axis['variable']}"
    if "edges" in axis:
        edges = [*map(number, axis["edges"])]
        if len(edges) > _FEW:
            code = _search(value, edges, str)
        else:
            choices = [(f"{value} < {edge}", str(k)) for k, edge in enumerate(edges)]
            code = _case("", choices, str(len(edges)))
    else:
        codes = _with_other_spellings(dict(axis["levels"]))
        if len(codes) > _FEW:
            code = sql.code(value, codes, axis["new_code"])
        else:
            choices = [(sql.literal(level), str(k)) for level, k in codes.items()]
            code = _case(value, choices, str(axis["new_code"]))
    return f"CASE WHEN {value} IS NULL THEN {axis['missing_code']} ELSE {code} END"


def _with_other_spellings(codes: dict[Any, int]) -> dict[Any, int]:
    """Add the spellings that mean the same: separate accents, and true and false in any case."""
    others = {}
    for level, code in codes.items():
        if isinstance(level, str):
            others[unicodedata.normalize("NFD", level)] = code
        if level in ("True", "False"):
            others |= dict.fromkeys([level.lower(), level.upper(), str(int(level == "True"))], code)
    return others | codes


def _choose(
    sql: Dialect, values: Sequence[float], position: str, labels: Sequence[str] = ()
) -> str:
    """The value at a position. A few values are written out, each beside any label."""
    if len(set(values)) == 1:
        return number(values[0])
    if len(values) > _FEW:
        return sql.entry(values, f"({position})")
    remarks = [f" /* {_remark(label)} */" for label in labels] or [""] * len(values)
    texts = [number(value) + remark for value, remark in zip(values, remarks, strict=True)]
    return _case(position, [(str(k), text) for k, text in enumerate(texts[:-1])], texts[-1])


def _distance(sql: Dialect, position: int, axis: dict[str, Any]) -> str:
    origin = _choose(sql, axis["origins"], f"{_PREFIX}code_{position}")
    return (
        f"COALESCE({_PREFIX}x_{axis['variable']} - ({origin}), {number(axis['missing_distance'])})"
    )


def _term(sql: Dialect, model: Description, term: dict[str, Any], output: int) -> str:
    """What a term adds to one output: its cell's entry, or its cell's polynomial."""
    axes = [model["axes"][position] for position in term["axes"]]
    sizes = [len(axis["labels"]) for axis in axes]
    cell = " + ".join(
        f"{_PREFIX}code_{position}" + (f" * {prod(sizes[k + 1 :])}" if sizes[k + 1 :] else "")
        for k, position in enumerate(term["axes"])
    )
    monomials = list(product(*(range(axis["degree"] + 1) for axis in axes)))
    parts, labels = [], axes[0]["labels"] if len(axes) == 1 else ()
    for k, powers in enumerate(monomials):
        values = term["values"][output][k :: len(monomials)]
        if any(values):
            factors = [
                f" * {_PREFIX}distance_{position}" * power
                for position, power in zip(term["axes"], powers, strict=True)
            ]
            parts.append(f"({_choose(sql, values, cell, labels)}){''.join(factors)}")
    return f"/* {_remark(term['name'])} */ ({' + '.join(parts) or '0'})"


def _outputs(sql: Dialect, model: Description, predictors: list[str]) -> Stage:
    """The columns that ``dcglasso predict`` writes."""

    def exp(exponent: str, largest: int) -> str:
        # PostgreSQL raises an error where the result overflows or underflows.
        limits = f"WHEN {exponent} > {largest} THEN {largest} WHEN {exponent} < -700 THEN -700"
        return f"exp(CASE {limits} ELSE {exponent} END)"

    first, classes = predictors[0], model["classes"]
    if model["outputs"]:
        return {
            name(f"prediction_{k}"): eta
            for k, eta in zip(model["outputs"], predictors, strict=True)
        }
    if not classes:
        means = {
            "identity": first,
            "log": exp(first, 150),
            "logit": f"1 / (1 + {exp(f'-{first}', 700)})",
        }
        return {name("prediction"): means[model["link"]]}
    scores = predictors if model["link"] == "softmax" else [f"(0 * {first})", first]
    best = f"{sql.greatest}({', '.join(scores)})"
    total = " + ".join(exp(f"{score} - {best}", 0) for score in scores)
    likeliest = [
        (f"{s} = {best}", sql.literal(label)) for s, label in zip(scores, classes, strict=True)
    ]
    return {name("prediction"): _case("", likeliest, "NULL")} | {
        name(f"probability_{label}"): f"{exp(f'{score} - {best}', 0)} / ({total})"
        for score, label in zip(scores, classes, strict=True)
    }
