"""Genes as groups of variants, from a BED file of named intervals."""

from __future__ import annotations

import csv
import os
import re
import warnings

import numpy as np
import pandas as pd

from ..core.locations import Location, resolve
from ..errors import DataWarning, InputError, list_some

# PLINK's numbers for the human chromosomes that have letters.
_LETTERED = {"23": "X", "24": "Y", "25": "X", "XY": "X", "26": "M", "MT": "M"}
_COMMENT = re.compile(r"#|(track|browser)\b")
_SPACED_START = re.compile(r"\s*[^\s,;]+\s+[^\s,;]+\s")
_POSITION = re.compile(r"\d+(\.0{1,2}|(\.\d+)?[eE]\+?\d+)?")
_LAYOUT = (
    "Each line must begin with a chromosome, a start, an end that is no less, and a name. "
    "Convert other layouts, such as GTF, first."
)


def chromosome_key(name: str) -> str:
    """One spelling of a chromosome's name: ``chr1`` and ``1`` are the same."""
    name = name.upper().removeprefix("CHR").lstrip("0") or "0"
    return _LETTERED.get(name, name)


def _intervals(location: Location) -> list[tuple[str, int, int, str]]:
    """Each line's chromosome, start, end and name."""
    fs, path = resolve(location)
    try:
        with fs.open(path, "rb", compression="infer") as file:
            content = file.read()
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read the genes in {location}: {error}") from None
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    records = [
        (number, fields)
        for number, line in enumerate(content.decode(encoding, "replace").splitlines(), 1)
        if any(fields := _fields(line)) and not _COMMENT.match(fields[0])
    ]
    if records and all(_position(field) is None for field in records[0][1]):
        del records[0]  # It names the columns.
    if not records:
        raise InputError(f"{os.fspath(location)} lists no genes.")
    intervals = []
    for number, fields in records:
        chromosome, first, last, name = [*fields, "", "", ""][:4]
        start, end = _position(first), _position(last)
        if start is None or end is None or start > end or name in ("", "."):
            raise InputError(f"Line {number:,} of {os.fspath(location)} is no BED line. {_LAYOUT}")
        intervals.append((chromosome_key(chromosome), start, end, name))
    if all(name.isdecimal() and int(name) >= end for _, _, end, name in intervals):
        raise InputError(
            f"{os.fspath(location)} seems to have the start and the end in its third and fourth "
            f"columns, as MAGMA's files do. {_LAYOUT}"
        )
    return intervals


def _fields(line: str) -> list[str]:
    """Split a line at tabs or spaces, or as a spreadsheet or R saves it."""
    delimiter = next((mark for mark in "\t;," if line.count(mark) > 2), " ")
    if delimiter != "\t" and _SPACED_START.match(
        line
    ):  # Later fields may list blocks, with commas.
        delimiter = " "
    line = " ".join(line.split()) if delimiter == " " else line
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter), [])]


def _position(text: str) -> int | None:
    """A whole number of 0 or more. R writes a round one as 1e+05."""
    return int(float(text)) if _POSITION.fullmatch(text) and float(text).is_integer() else None


def members_of_genes(location: Location, variants: pd.DataFrame) -> dict[str, list[int]]:
    """The positions among ``variants`` of each gene's. A gene may have several intervals.

    A BED interval counts from 0 and leaves its end out, and a variant's position counts from 1.
    """
    keys = variants["chromosome"].map(
        {c: chromosome_key(c) for c in variants["chromosome"].unique()}
    )
    by_chromosome = {
        key: (positions.to_numpy(), positions.index.to_numpy())
        for key, positions in variants["position"]
        .reset_index(drop=True)
        .sort_values(kind="stable")
        .groupby(keys.reset_index(drop=True))
    }
    intervals = _intervals(location)
    members: dict[str, set[int]] = {name: set() for *_, name in intervals}
    for chromosome, start, end, name in intervals:
        if chromosome in by_chromosome:
            positions, places = by_chromosome[chromosome]
            first, stop = np.searchsorted(positions, [start, end], side="right")
            members[name].update(places[first:stop].tolist())
    empty = [name for name, found in members.items() if not found]
    if not (listed := {interval[0] for interval in intervals}) & by_chromosome.keys():
        raise InputError(
            f"No variant lies in a gene of {os.fspath(location)}, whose chromosomes are "
            f"{list_some(sorted(listed), 3)}. The variants are on {list_some(by_chromosome, 3)}."
        )
    if len(empty) == len(members):
        raise InputError(
            f"No variant lies in a gene of {os.fspath(location)}. Check that both use the same "
            "build of the genome."
        )
    if empty:
        message = (
            f"Genes with no variant are left out: {len(empty):,}, such as {list_some(empty, 3)}."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return {name: sorted(found) for name, found in members.items() if found}
