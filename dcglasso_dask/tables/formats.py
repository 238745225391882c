"""The registry of file formats: which exist, how each is recognised, and how each is opened.

To add a format, write a module with a `Reader` and its `Partition` (`parquet.py` is a short
example), and add a `FileFormat` to `FORMATS`. Other modules ask the reader, never the format.
Compression is not a format: `File.open_unpacked` removes it.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .delimited import DelimitedFile
from .opening import File, suffix_of
from .options import NO_OPTIONS, ReadOptions
from .parquet import ParquetFile
from .reader import Reader
from .workbooks import WorkbookFile, refuse_old_workbook


@dataclass(frozen=True)
class FileFormat:
    """How the files of one format are recognised and opened.

    Attributes
    ----------
    inspect
        Reads a file's header and returns its reader. It takes the arguments of `inspect_file`.
    signature
        A regular expression for a file's first bytes. A match selects the format.
    suffixes
        The suffixes that select the format. In a folder, only files with these are read.
    weak_suffixes
        Suffixes that other kinds of file have too. They mark a path as a table when the user names
        it, but they select no format, and a folder's files with these suffixes are skipped.
    """

    inspect: Callable[[File, ReadOptions, ReadOptions, Sequence[str]], Reader]
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()
    weak_suffixes: tuple[str, ...] = ()

    def recognises(self, first_bytes: bytes, suffix: str) -> bool:
        """Whether a file has this format's signature or one of its suffixes."""
        if self.signature is not None and re.match(self.signature, first_bytes):
            return True
        return suffix in self.suffixes


_DELIMITED_TEXT = FileFormat(
    DelimitedFile.inspect, suffixes=(".csv", ".tsv", ".tab"), weak_suffixes=(".txt", ".dat")
)

FORMATS = (
    FileFormat(refuse_old_workbook, signature=rb"\xd0\xcf\x11\xe0", weak_suffixes=(".xls",)),
    FileFormat(
        ParquetFile.inspect, signature=rb"PAR1[\x00-\x1f]", suffixes=(".parquet", ".parq", ".pq")
    ),
    # A workbook's first bytes are those of any zip archive, so only its suffix identifies it.
    FileFormat(WorkbookFile.inspect, suffixes=(".xlsx", ".xlsm")),
    _DELIMITED_TEXT,
)
"""The formats in the order in which they are tried. Those with a signature come first."""


def inspect_file(
    file: File, options: ReadOptions, usual: ReadOptions = NO_OPTIONS, known: Sequence[str] = ()
) -> Reader:
    """Read a file's header with the first format that recognises it, or else as delimited text.

    Parameters
    ----------
    file
        The file, from `find_files`.
    options
        The user's settings.
    usual
        The settings of a model's training table. They decide what the file leaves open.
    known
        Column names that are expected. A row that holds them all is the header.
    """
    first_bytes = file.first_bytes()
    suffix = suffix_of(file.path)
    matching = (candidate for candidate in FORMATS if candidate.recognises(first_bytes, suffix))
    return next(matching, _DELIMITED_TEXT).inspect(file, options, usual, known)
