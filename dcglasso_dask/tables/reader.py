"""What the reader of any file format provides. `formats.FORMATS` lists the readers."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..errors import DataWarning
from .table import Partition


class Reader(ABC):
    """One file whose header has been read, and which can be split into partitions.

    Readers and their partitions are sent to workers, so they hold no open file.

    Attributes
    ----------
    used_options
        The fields of `ReadOptions` that the format uses, apart from those in `ANY_SOURCE`.
    is_text
        Whether reading means parsing text. A table keeps such columns between passes.
    index_columns
        The columns that the file declares to be a dataframe's saved index.
    noted_as_text
        The columns that the file declares to be text, even if a folder's name holds their value.
    """

    used_options: ClassVar[frozenset[str]] = frozenset()
    is_text: ClassVar[bool] = False
    index_columns: Sequence[str] = ()
    noted_as_text: Sequence[str] = ()

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The column names, tidied by `column_names`, in the file's order."""

    @property
    def markers(self) -> Sequence[str]:
        """The usual words for a missing value, such as ``NA``, that occur in the first rows."""
        return ()

    @abstractmethod
    def split(self, scratch: str, carefully: bool) -> Sequence[Partition]:
        """Split the file into at least one partition, in row order. This runs in a task.

        Parameters
        ----------
        scratch
            A folder for copies of the parts that would be slow to reach a second time.
        carefully
            If false, a reader may guess where rows begin, and a partition raises `BadCut` when
            the guess was wrong. If true, the boundaries must be exact.
        """


def warn_of_assumed_encoding(partitions: Sequence[Partition]) -> None:
    """Warn of the first partition whose encoding was guessed, as bytes alone cannot prove one."""
    for partition in partitions:
        if message := partition.encoding_warning():
            warnings.warn(message, DataWarning, stacklevel=2)
            return
