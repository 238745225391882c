"""Files that say which columns belong together: ``feature,group`` pairs, or gene sets in GMT."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..errors import DataWarning, InputError, list_some, suggest
from .files import find_files
from .formats import inspect_file
from .names import Names, tidy, warn_of_lookalikes
from .opening import File, suffix_of
from .options import ReadOptions
from .reader import warn_of_assumed_encoding
from .scratch import scratch_folder
from .table import Wanted
from .text_stream import unicode_encoding

_HEADER = ("feature", "group")


class ListedGroups(dict[Any, list[str]]):
    """Maps each group to the names of its features. The groups need not cover all columns.

    If ``skip_unknown``, a feature that the data lacks gets a warning instead of an error.
    """

    skip_unknown = False


def read_groups(path: str | os.PathLike[str], skip_unknown: bool = False) -> ListedGroups:
    """Read which features belong to each group. A feature may be listed in several groups.

    Parameters
    ----------
    path
        A table with the columns ``feature`` and ``group``, or a ``.gmt`` file of gene sets.
    skip_unknown
        Whether to skip, with a warning, features that the data lacks. A ``.gmt`` file implies it.

    Returns
    -------
    ListedGroups
        A dict from each group's name to the names of its features.
    """
    groups: dict[str, dict[str, None]] = {}
    for file in find_files(path):
        is_gmt = suffix_of(file.path) == ".gmt"
        skip_unknown |= is_gmt  # Published sets name many genes that any one study lacks.
        for feature, group in _gene_sets(file) if is_gmt else _pairs(file):
            groups.setdefault(group, {})[feature] = None
    if not groups:
        raise InputError(f"{os.fspath(path)} lists no features.")
    warn_of_lookalikes(groups, f"groups in {os.fspath(path)}")
    listed = ListedGroups({group: list(features) for group, features in groups.items()})
    listed.skip_unknown = skip_unknown
    return listed


def _pairs(file: File) -> Iterator[tuple[str, str]]:
    """Yield (feature, group) for each row of a table."""
    reader = inspect_file(file, ReadOptions(), known=_HEADER)
    names = Names(reader.columns, file.name)
    purpose = "a groups file needs the header feature,group, or a name that ends in .gmt"
    columns = {name: names.find(name, purpose) for name in _HEADER}
    partitions = reader.split(scratch_folder(), carefully=True)
    warn_of_assumed_encoding(partitions)
    for partition in partitions:
        batch = partition.read(Wanted(columns))
        pairs = zip(*(batch.arrays[name].to_pylist() for name in _HEADER), strict=True)
        for row, pair in enumerate(pairs):
            feature, group = ("" if cell is None else tidy(str(cell)) for cell in pair)
            if not (feature and group):
                lacking = "group" if feature else "feature"
                raise InputError(f"The {lacking} is blank at {batch.where(row)}.")
            yield feature, group


def _gene_sets(file: File) -> Iterator[tuple[str, str]]:
    """Yield (gene, set) from a GMT file, whose lines hold a name, a description and genes."""
    with file.open_unpacked() as stream:
        data = stream.read()
    try:
        text = data.decode(unicode_encoding(data[:4096]))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    for number, line in enumerate(text.replace("\r\r", "\r").splitlines(), 1):
        cells = [tidy(cell).strip('"') for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            raise InputError(
                f"Line {number} of {file.name} is not a gene set: a name, a description and "
                "genes, with tabs between them."
            )
        yield from ((gene, cells[0]) for gene in cells[2:] if gene)


def find_members(groups: Mapping[Any, Sequence[Any]], known: Iterable[str]) -> dict[Any, list[str]]:
    """Map each group to its members, spelt as in the column names ``known``.

    A member that is not known is an `InputError`, unless ``groups.skip_unknown`` is set. It is then
    skipped with a warning, and groups that have no member left are dropped.
    """
    known = list(known)
    names = Names(known, "the data")
    found = {}
    unknown: dict[str, Any] = {}
    for group, members in groups.items():
        column_of = {str(member): names.get(str(member)) for member in members}
        unknown |= {member: group for member, name in column_of.items() if name is None}
        if present := [name for name in column_of.values() if name is not None]:
            found[group] = present
    if not unknown:
        return found
    first = next(iter(unknown))
    count = f"{len(unknown):,} {'features' if len(unknown) > 1 else 'feature'}"
    if not found:
        raise InputError(
            f"The groups name no column of the data: they have {list_some(unknown, 4)}, and it "
            f"has {list_some(known, 4)}.{suggest(first, known)}"
        )
    if not getattr(groups, "skip_unknown", False):
        remedy = ""
        if isinstance(groups, ListedGroups):
            remedy = " Skip them with --skip-unknown (skip_unknown=True)."
        raise InputError(
            f"The groups name {count} that the data lacks: {list_some(unknown, 100)}. The first "
            f"is in the group {unknown[first]!r}.{suggest(first, known)}{remedy}"
        )
    message = f"Skipped {count} that the groups name and the data lacks: {list_some(unknown, 5)}."
    if n_empty := len(groups) - len(found):
        message += f" That leaves out {n_empty:,} of the {len(groups):,} groups."
    warnings.warn(message, DataWarning, stacklevel=2)
    return found
