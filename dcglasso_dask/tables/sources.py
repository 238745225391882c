"""Opening any source of tabular data, whether paths or a dataframe, as a `Table`."""

import os
import posixpath
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import pandas as pd
import pyarrow as pa

from ..core.library_shims import DASK_FRAME_LOCK
from ..core.locations import exists, identity, inside
from ..errors import DataWarning, InputError, list_some, without_password
from ..parallel.graphs import gather, run
from .cells import is_code
from .databases import find_database, query_batches
from .delta import delta_table, is_delta
from .files import TABLE_SUFFIXES, NoTablesFound, find_files
from .formats import inspect_file
from .frames import frame_table, is_frame
from .names import Names, is_unnamed
from .opening import File, suffix_of
from .options import ANY_SOURCE, NO_OPTIONS, ReadOptions, option
from .reader import Reader, warn_of_assumed_encoding
from .scratch import scratch_folder
from .snapshots import Snapshot
from .table import Batch, Partition, Table, Wanted, attempt, opaque, unwrap

_ARRAY_SUFFIXES = {".zarr", ".npy", ".npz", ".nc"}
_SUFFIXES = re.compile(r"\.[a-z]+(\.(gz|bz2|xz|zst|lz4|zip))?$", re.IGNORECASE)
_ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?[0-9]{1,18}(\.[0-9]+)?([eE][-+]?[0-9]+)?|nan")


@dataclass(frozen=True)
class TableSource:
    """A source with the user's settings. It is opened anew for each use, as files may change.

    Attributes
    ----------
    source, options
        The arguments for `open_table`.
    dropped, used, event_value, cap
        What the user gave as ``drop``, ``use``, ``event_value`` and ``cap``.
    name, columns
        The table's name and columns when it was first opened.
    """

    source: Any
    options: ReadOptions
    dropped: tuple[str, ...]
    used: tuple[str, ...]
    name: str
    columns: list[str]
    event_value: tuple[str, ...] = ()
    cap: float | None = None

    def __repr__(self) -> str:
        return f"<Table of {len(self.columns)} columns from {self.name}>"

    def persist(self) -> "TableSource":
        """Read and parse all columns now, so that no fit has to, whatever its terms.

        The rows are kept in scratch files, for as long as the result or a lazy array made from it
        is in use. Workers that cannot see those files are sent the rows.
        """
        if isinstance(self.source, Snapshot | pd.DataFrame):
            return self
        if is_frame(self.source):
            with DASK_FRAME_LOCK:
                return replace(self, source=self.source.persist())
        return replace(self, source=Snapshot.of_table(open_table(self)))


def queried(source: Any, options: ReadOptions) -> tuple[Any, ReadOptions]:
    """If the source is a database, run its query. Return the result, and the other options."""
    paths = _as_paths(source)
    if not any(map(find_database, paths)):
        return source, options
    if len(paths) > 1:
        raise InputError("A database must be the only source. Join its tables in the query.")
    others = options.model_copy(update={"query": None})
    _refuse_unused_options(others, [], "a database")
    name = without_password(paths[0])
    return Snapshot.of_batches(name, query_batches(paths[0], options.query)), others


def _as_paths(source: Any) -> list[str]:
    """The paths that a source consists of, or an empty list if it is not made of paths."""
    items = source if isinstance(source, list | tuple) else [source]
    return [*map(os.fspath, items)] if all(isinstance(i, str | os.PathLike) for i in items) else []


def names_files(source: Any) -> bool:
    """Whether a table's source is files, and not a dataframe, a database or a Delta Lake table."""
    paths = _as_paths(source)
    return bool(paths) and not any(find_database(path) or is_delta(path) for path in paths)


def is_table(source: Any) -> bool:
    """Whether a source is a dataframe or names table files, rather than arrays or a store."""
    if isinstance(source, TableSource) or is_frame(source):
        return True
    paths = _as_paths(source)
    return bool(paths) and all(map(_names_tables, paths))


def _names_tables(path: str) -> bool:
    """Whether a path, glob or folder holds tables. The suffix decides, or else the contents."""
    if find_database(path):
        return True
    suffix = suffix_of(path.rstrip("/"))
    if suffix in TABLE_SUFFIXES or suffix in _ARRAY_SUFFIXES:
        return suffix in TABLE_SUFFIXES
    if any(exists(inside(path, root)) for root in _ZARR_ROOTS):
        return False
    if is_delta(path):
        return True
    try:
        return not any(suffix_of(file.path) in _ARRAY_SUFFIXES for file in find_files(path))
    except NoTablesFound:
        return False


def open_table(
    source: Any,
    options: ReadOptions | None = None,
    usual: ReadOptions = NO_OPTIONS,
    known: Sequence[str] = (),
    *,
    may_lack_columns: bool = False,
) -> Table:
    """Open a table, reading no more than each file's header. A database's query is run at once.

    Parameters
    ----------
    source
        A path, fsspec URL, glob or folder of CSV, TSV, Parquet or ``.xlsx`` files, a list of
        those, a Delta Lake table, a database's URL or file, or a pandas or Dask dataframe.
    options
        Whatever cannot be detected about text files and workbooks.
    usual, known
        The options and the columns of a model's training table. They decide what ``options``
        and the files themselves leave open.
    may_lack_columns
        Whether a column that a file lacks counts as missing there, as under ``shard_by_file``.

    Returns
    -------
    Table
        The rows of all files in order, with the columns of the first file.
    """
    if isinstance(source, TableSource):
        options = source.options
        source = source.source
    options = options or NO_OPTIONS
    options = options.model_copy(
        update={name: getattr(usual, name) for name in ANY_SOURCE if getattr(options, name) is None}
    )
    source, options = queried(source, options)
    if isinstance(source, Snapshot):
        return source.table(options)
    if is_frame(source):
        _refuse_unused_options(options, [], "a dataframe")
        return frame_table(source, options)
    paths = _as_paths(source)
    if not paths:
        raise InputError(
            f"Expected a dataframe or the paths of table files; got {type(source).__name__}."
        )
    if len(paths) == 1 and suffix_of(paths[0]) not in TABLE_SUFFIXES and is_delta(paths[0]):
        _refuse_unused_options(options, [], "a Delta Lake table")
        return delta_table(paths[0], options)
    files = _without_repeats([file for path in paths for file in find_files(path)])
    readers = [inspect_file(file, options, usual, known) for file in files]
    _refuse_unused_options(options, readers, f"a file of the format of {paths[0]}")
    # Folders such as year=2020 add a column, unless the file has that column already.
    keys = [
        {key: value for key, value in file.keys if key not in reader.columns}
        for file, reader in zip(files, readers, strict=True)
    ]
    keys = _typed_keys(keys, readers[0].noted_as_text)
    headers = [[*reader.columns, *extra] for reader, extra in zip(readers, keys, strict=True)]
    file_column, file_labels = None, _labels_of_files(files) if options.shard_by_file else []
    if options.shard_by_file:
        taken = {name.casefold() for header in headers for name in header}
        file_column = next(name for n in count() if (name := "file" + "_" * n) not in taken)
        for extra, header, label in zip(keys, headers, file_labels, strict=True):
            extra[file_column] = pa.scalar(label)
            header.append(file_column)
    if may_lack_columns or options.shard_by_file:
        _add_lacking_columns(files, headers, keys)
    columns, renames = _align(files, headers)

    def split(carefully: bool) -> list[Partition]:
        scratch = scratch_folder()
        tasks = [opaque(partial(attempt, reader.split))(scratch, carefully) for reader in readers]
        by_file = [unwrap(parts) for parts in run("find rows", gather("files", *tasks))]
        warn_of_assumed_encoding([parts[0] for parts in by_file])
        return [
            _Aligned(part, rename, extra, file.path)
            for parts, rename, extra, file in zip(by_file, renames, keys, files, strict=True)
            for part in parts
        ]

    name = paths[0] + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    table = Table(
        name,
        columns,
        split,
        options,
        index_columns=readers[0].index_columns,
        is_text=any(reader.is_text for reader in readers),
        markers=sorted({marker for reader in readers for marker in reader.markers}),
    )
    table.file_column, table.file_labels = file_column, file_labels
    return table


def _labels_of_files(files: Sequence[File]) -> list[str]:
    """Each file's name without its suffixes, or its path below the others' if two are the same."""
    paths = [_SUFFIXES.sub("", file.path) for file in files]
    names = [posixpath.basename(path) for path in paths]
    if len(set(names)) == len(names):
        return names
    paths = paths if len(set(paths)) == len(paths) else [file.path for file in files]
    common = posixpath.commonpath([posixpath.dirname(path) for path in paths])
    return [path.removeprefix(common).lstrip("/") for path in paths]


def _add_lacking_columns(
    files: Sequence[File], headers: list[list[str]], keys: list[dict[str, Any]]
) -> None:
    """Give each file the named columns that only others have, as constants that are missing."""
    by_folded = {name.casefold(): name for header in reversed(headers) for name in header}
    columns = [name for name in by_folded.values() if not is_unnamed(name)]
    for file, header, extra in zip(files, headers, keys, strict=True):
        found = Names(header, file.name).match(columns)
        if lacking := [name for name in columns if name not in found]:
            message = f"{file.name} lacks {list_some(lacking)}, whose values count as missing."
            warnings.warn(message, DataWarning, stacklevel=4)
            extra.update(dict.fromkeys(lacking, pa.scalar(None)))
            header += lacking


def _without_repeats(files: Sequence[File]) -> list[File]:
    """Drop, with a warning, each file that an earlier path or link has already named."""
    first_named: dict[Hashable, File] = {}
    repeated = [
        file.name
        for file in files
        if first_named.setdefault(identity(file.fs, file.path), file) is not file
    ]
    if repeated:
        message = f"Some files are named more than once, and are read once: {list_some(repeated)}."
        warnings.warn(message, DataWarning, stacklevel=3)
    return list(first_named.values())


def _refuse_unused_options(options: ReadOptions, readers: Sequence[Reader], name: str) -> None:
    """Raise an error for an option that none of the readers uses, as it must be a mistake."""
    unused = set(options.model_dump(exclude_none=True, exclude=ANY_SOURCE))
    unused -= {"shard_by_file"} if readers else set()
    for reader in readers:
        unused -= reader.used_options
    if unused:
        key = min(unused)
        value = ",".join(options.columns or ()) if key == "columns" else getattr(options, key)
        raise InputError(f"{option(key, value)} does not apply to {name}.")


def _typed_keys(
    keys: Sequence[Mapping[str, str]], noted_as_text: Sequence[str]
) -> list[dict[str, Any]]:
    """Convert each file's Hive partition keys (``year=2020``) to Arrow scalars.

    A key becomes a number if all its values are numbers, none is a code such as 007, and it is not
    in ``noted_as_text``.
    """
    text = set(noted_as_text)
    for key, value in {pair for file_keys in keys for pair in file_keys.items()}:
        if value not in ("", _HIVE_NULL) and (is_code(value) or not _NUMBER.fullmatch(value)):
            text.add(key)

    def typed(key: str, value: str) -> pa.Scalar:
        if value in ("", _HIVE_NULL):
            return pa.scalar(None, pa.string() if key in text else pa.int64())
        if key in text:
            return pa.scalar(value)
        return pa.scalar(int(value) if value.lstrip("-").isdigit() else float(value))

    return [{key: typed(key, value) for key, value in file_keys.items()} for file_keys in keys]


def _align(
    files: Sequence[File], headers: Sequence[list[str]]
) -> tuple[list[str], list[dict[str, str]]]:
    """Match the files' headers, whatever their order and letter case.

    Returns the table's columns and, for each file, a mapping from the table's name to the file's
    name where the two differ. Files with different columns are an error.
    """
    everywhere = set(headers[0]).intersection(*headers)
    columns = [name for name in headers[0] if name in everywhere or not is_unnamed(name)]
    renames = []
    for file, header in zip(files, headers, strict=True):
        found = Names(header, file.name).match(columns)
        matched = set(found.values())
        lacks = [name for name in columns if name not in found]
        adds = [name for name in header if name not in matched and not is_unnamed(name)]
        if lacks or adds:
            faults = []
            if lacks:
                faults.append(f"lacks {list_some(lacks)}")
            if adds:
                faults.append(f"adds {list_some(adds)}")
            raise InputError(
                f"The files have different columns: compared with {files[0].name}, "
                f"{file.name} {' and '.join(faults)}."
            )
        renames.append({name: in_file for name, in_file in found.items() if name != in_file})
    return columns, renames


@dataclass(frozen=True)
class _Aligned(Partition):
    """A file's partition under the table's column names, with its Hive keys as constant columns."""

    partition: Partition
    rename: Mapping[str, str]
    keys: Mapping[str, pa.Scalar]
    file: str

    def read(self, wanted: Wanted) -> Batch:
        file_columns = {
            name: self.rename.get(column, column) for name, column in wanted.columns.items()
        }
        in_file = {name: column for name, column in file_columns.items() if column not in self.keys}
        batch = self.partition.read(replace(wanted, columns=in_file))
        for name, column in file_columns.items():
            if column in self.keys:
                batch.arrays[name] = pa.repeat(self.keys[column], batch.n_rows)
                batch.typed |= {name}
        return replace(batch, file=self.file)
