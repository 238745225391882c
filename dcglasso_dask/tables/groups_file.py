"""The table of ``feature,group`` pairs that says which columns belong together."""

import os

from ..errors import InputError
from .delimited import warn_of_guesses
from .listing import find_files
from .names import Names, tidy, warn_of_lookalikes
from .options import ReadOptions
from .partitions import Wanted
from .scratch import scratch_folder
from .sources import inspect_file

_HEADER = ("feature", "group")


def read_groups(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Read a table with the columns ``feature`` and ``group`` as each group's features.

    A feature may be listed in several groups. Other columns are ignored.
    """
    groups: dict[str, dict[str, None]] = {}
    for file in find_files(path):
        reader = inspect_file(file, ReadOptions(), known=_HEADER)
        names = Names(reader.columns, file.name)
        purpose = "a groups file needs the header feature,group"
        columns = {name: names.find(name, purpose) for name in _HEADER}
        partitions = reader.split(scratch_folder(), carefully=True)
        warn_of_guesses(partitions)
        for partition in partitions:
            batch = partition.read(Wanted(columns))
            pairs = zip(*(batch.arrays[name].to_pylist() for name in _HEADER), strict=True)
            for row, pair in enumerate(pairs):
                feature, group = ("" if cell is None else tidy(str(cell)) for cell in pair)
                if not (feature and group):
                    lacking = "group" if feature else "feature"
                    raise InputError(f"The {lacking} is blank at {batch.where(row)}.")
                groups.setdefault(group, {})[feature] = None
    if not groups:
        raise InputError(f"{os.fspath(path)} lists no features.")
    warn_of_lookalikes(groups, f"groups in {os.fspath(path)}")
    return {group: list(features) for group, features in groups.items()}
