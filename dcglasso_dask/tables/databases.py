"""The result of a query in SQLite, DuckDB or PostgreSQL, as a stream of Arrow batches.

To add a database, subclass `Database` and list it in `DATABASES`.
"""

from __future__ import annotations

import os
import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from ..errors import PASSWORD, InputError, list_some, without_password
from .arrow_types import from_pandas
from .options import option

# A batch from a driver has about this many values. Those of SQLite are Python objects at first.
_BATCH_VALUES = 2**19


def require_driver(module: str, extra: str, source: str) -> Any:
    """Import an optional library, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"Reading {source} needs the package {package}. Install it, or this package with the "
            f"extra [{extra}]."
        ) from None


class Database(ABC):
    """A read-only connection. ``address`` is a file's path, or a server's whole URL."""

    # The schemes of its URLs, and the suffixes and the signature of its files.
    schemes: ClassVar[tuple[str, ...]]
    suffixes: ClassVar[tuple[str, ...]] = ()
    signature: ClassVar[bytes | None] = None
    # A query whose rows name the user's tables and views.
    listing: ClassVar[str]

    connection: Any

    @abstractmethod
    def __init__(self, address: str) -> None: ...

    @abstractmethod
    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        """Run one query. The first batch gives the columns, even if there are no rows."""

    def close(self) -> None:
        self.connection.close()

    def as_sql(self, query: str | None, name: str) -> str:
        """The user's query as SQL. It may be a table's name, or None if there is just one table."""
        tables = [table for batch in self.batches(self.listing) for table in batch[0].to_pylist()]
        if query is None and len(tables) != 1:
            example = option("query", tables[0] if tables else "SELECT ...")
            holds = f"the tables {list_some(sorted(tables))}" if tables else "no table"
            raise InputError(f"{name} has {holds}. Give a table or a query, as in {example}.")
        query = tables[0] if query is None else query.strip()
        if query in tables:
            return 'SELECT * FROM "' + query.replace('"', '""') + '"'
        is_name = re.fullmatch(r'(?:(?:[\w$]+|"[^"]+")\.?)+', query)
        return f"SELECT * FROM {query}" if is_name else query.rstrip("; \n")


def with_columns(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    yield pa.RecordBatch.from_arrays(
        [pa.nulls(0, f.type) for f in reader.schema], schema=reader.schema
    )
    yield from reader


class SQLite(Database):
    """Through Python's own driver. ADBC's fails where a column's type changes between rows."""

    schemes, suffixes, signature = ("sqlite",), (".sqlite", ".sqlite3"), b"SQLite format 3"
    listing = (
        "SELECT name FROM sqlite_master "
        "WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
    )

    def __init__(self, address: str) -> None:
        self.connection = sqlite3.connect(f"{Path(address).resolve().as_uri()}?mode=ro", uri=True)
        # Even a read-only connection could write other files, by ATTACH or VACUUM INTO.
        self.connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        cursor = self.connection.execute(query)
        names = [column[0] for column in cursor.description or ()]
        yield pa.RecordBatch.from_arrays([pa.nulls(0)] * len(names), names)
        while names and (rows := cursor.fetchmany(_BATCH_VALUES // len(names) + 1)):
            columns = (pd.Series(column, dtype=object) for column in zip(*rows, strict=True))
            yield pa.RecordBatch.from_arrays([*map(from_pandas, columns)], names)


class DuckDB(Database):
    schemes, suffixes, signature = ("duckdb",), (".duckdb", ".ddb"), b"(?s).{8}DUCK"
    listing = (
        "SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema()"
    )

    def __init__(self, address: str) -> None:
        self.driver = require_driver("duckdb", "duckdb", "DuckDB")
        # Its cache would otherwise grow to hold the whole table.
        self.connection = self.driver.connect(address, True, {"memory_limit": "1GB"})

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        # Even a read-only connection could write other files, by COPY.
        kinds = [statement.type for statement in self.connection.extract_statements(query)]
        if kinds != [self.driver.StatementType.SELECT]:
            raise InputError("The query must be one SELECT, as the database is only read.")
        result = self.connection.execute(query)
        stream = getattr(result, "to_arrow_reader", None) or result.fetch_record_batch
        yield from with_columns(stream(_BATCH_VALUES // len(result.description) + 1))


class PostgreSQL(Database):
    schemes = ("postgresql", "postgres")
    listing = (
        "SELECT CAST(table_name AS TEXT) FROM information_schema.tables "
        "WHERE table_schema = ANY(current_schemas(false))"
    )

    def __init__(self, address: str) -> None:
        driver = require_driver("adbc_driver_postgresql.dbapi", "postgresql", "PostgreSQL")
        # SQLAlchemy's URLs name a driver, as in postgresql+psycopg://.
        self.connection = driver.connect("postgresql://" + address.partition("://")[2])
        with self.connection.cursor() as cursor:
            cursor.execute("SET TRANSACTION READ ONLY")
            # A scan would otherwise begin wherever another one is, and so order the rows anew.
            cursor.execute("SET LOCAL synchronize_seqscans = off")

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        with self.connection.cursor() as cursor:
            # The line end closes any comment, as the driver puts the query in brackets.
            cursor.execute(f"{query}\n")
            for batch in with_columns(cursor.fetch_record_batch()):
                arrays = [*map(_from_postgresql, batch.columns, batch.schema)]
                yield pa.RecordBatch.from_arrays(arrays, batch.schema.names)


def _from_postgresql(array: pa.Array, field: pa.Field) -> pa.Array:
    """The driver gives a NUMERIC as text, with its type in the metadata."""
    if (field.metadata or {}).get(b"ADBC:postgresql:typname") != b"numeric":
        return array
    text = getattr(array, "storage", array)
    with suppress(pa.ArrowInvalid):  # Long ids stay exact.
        return text.cast(pa.int64())
    return text.cast(pa.float64())


DATABASES: tuple[type[Database], ...] = (SQLite, DuckDB, PostgreSQL)


def find_database(location: str) -> tuple[type[Database], str] | None:
    """The kind and the address of the database at a URL or path, or None if it is not one."""
    scheme, is_url, rest = location.partition("://")
    if is_url:
        kind = next((k for k in DATABASES if scheme.lower().partition("+")[0] in k.schemes), None)
        if kind is None:
            return None
        if not kind.signature:
            return kind, location
        # As in SQLAlchemy, a relative path follows three slashes, and an absolute one four. But
        # people also write an absolute path after three.
        path = os.path.expanduser(rest.removeprefix("/"))
        return kind, path if os.path.isfile(path) or not os.path.isfile(rest) else rest
    path, first_bytes = os.path.expanduser(location), b""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            first_bytes = file.read(16)
    for kind in DATABASES:
        if kind.signature and re.match(kind.signature, first_bytes):
            return kind, path
    return next(((kind, path) for kind in DATABASES if path.lower().endswith(kind.suffixes)), None)


def query_batches(location: str, query: str | None) -> Iterator[pa.RecordBatch]:
    """Run a query once, and yield its batches. A fault gets the database's own message."""
    found = find_database(location)
    assert found is not None
    kind, address = found
    name = without_password(location)
    if kind.signature and not os.path.isfile(address):
        raise InputError(f"Cannot read {name}: there is no such file.")
    try:
        with closing(kind(address)) as database:
            yield from database.batches(database.as_sql(query, name))
        return
    except InputError:
        raise
    except Exception as error:  # Each driver has exceptions of its own.
        message = _without(_passwords_in(location), str(error).strip())
    # Raised out here, the error has no context that could show the password.
    raise InputError(f"Cannot read {name}: {message}")


def _passwords_in(url: str) -> list[str]:
    """Each password as written and decoded, and the pieces that a driver may take it apart into."""
    written = [found["password"] or found["value"] or "" for found in PASSWORD.finditer(url)]
    pieces = [piece for word in written for piece in re.split("[@/:?#]", word) if len(piece) > 2]
    return sorted({*written, *map(unquote, written), *pieces} - {""}, key=len, reverse=True)


def _without(passwords: Sequence[str], text: str) -> str:
    for password in passwords:
        text = re.sub(rf"(?<![^\W_]){re.escape(password)}(?![^\W_])", "***", text)
    return text
