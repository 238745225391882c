"""Genes as groups of variants, from a BED file of named intervals."""

from __future__ import annotations

import os
import warnings

import numpy as np
import pandas as pd

from ..core.locations import Location, resolve
from ..errors import DataWarning, InputError, list_some

# PLINK's numbers for the human chromosomes that have letters.
_LETTERED = {"23": "X", "24": "Y", "25": "X", "XY": "X", "26": "M", "MT": "M"}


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
    intervals: list[tuple[str, int, int, str]] = []
    for number, line in enumerate(content.decode(encoding, "replace").splitlines(), 1):
        fields = (
            [field.strip() for field in line.split("\t")] if line.count("\t") > 2 else line.split()
        )
        if not any(fields) or fields[0].startswith("#") or fields[0] in ("track", "browser"):
            continue
        has_name = len(fields) > 3 and fields[3] not in ("", ".")
        if (
            has_name
            and fields[1].isdecimal()
            and fields[2].isdecimal()
            and int(fields[1]) <= int(fields[2])
        ):
            intervals.append((chromosome_key(fields[0]), int(fields[1]), int(fields[2]), fields[3]))
        elif intervals or not has_name or fields[1][:1].isdecimal():  # Else it names the columns.
            raise InputError(
                f"Line {number:,} of {os.fspath(location)} is not a named interval: a chromosome, "
                "a start, an end that is no less, and a name."
            )
    return intervals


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
