"""The people, the variants and the calls of PLINK 1 files, or of a VCF Zarr store."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from glob import has_magic
from typing import Any

import numpy as np
import pandas as pd
import zarr
from fsspec.implementations.local import LocalFileSystem

from ..core.locations import Location, beside, exists, full_name, inside, resolve, version
from ..errors import InputError, list_some
from ..matrices.genotypes import Calls
from ..matrices.packed_calls import MISSING_CODE, PEOPLE_A_WORD
from ..stores.reading import zarr_store

_MAGIC, _BY_VARIANT = b"\x6c\x1b", b"\x01"
_HEADER_BYTES = 3
_BIM = ["chromosome", "id", "distance", "position", "allele", "other_allele"]
_FAM = ["FID", "IID", "father", "mother", "sex", "phenotype"]


@dataclass(frozen=True)
class Cohort:
    """``people`` has the columns FID and IID, and ``variants`` those of a ``.bim`` file."""

    name: str
    people: pd.DataFrame
    variants: pd.DataFrame
    calls: Calls


def is_genotypes(source: Any) -> bool:
    """Whether a source names a ``.bed`` file, its stem or a VCF Zarr store, or lists those."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    if not isinstance(first, str | os.PathLike):
        return False
    path = os.fspath(first).rstrip("/")
    is_store = path.endswith((".zarr", ".vcz")) and exists(inside(path, "call_genotype"))
    is_stem = not os.path.exists(path) and all(map(os.path.isfile, (f"{path}.bed", f"{path}.fam")))
    return is_store or is_stem or path.lower().endswith(".bed")


def open_cohort(source: Location | Sequence[Location]) -> Cohort:
    """Open one store, or PLINK files by their paths, stems or a glob. It reads no calls."""
    listed = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths = [path for item in listed for path in _expanded(os.fspath(item))]
    if not paths:
        raise InputError(f"No genotype file matches {list_some(map(os.fspath, listed))}.")
    if len(paths) == 1 and exists(inside(paths[0], "call_genotype")):
        return _open_zarr(paths[0])
    if any(path.lower().endswith((".pgen", ".bgen", ".vcf", ".vcf.gz", ".ped")) for path in paths):
        raise InputError(f"{paths[0]} is not a .bed file. Convert it with plink2 --make-bed.")
    stems = [re.sub(r"\.(bed|bim|fam)$", "", path, flags=re.IGNORECASE) for path in paths]
    return _open_plink(list(dict.fromkeys(stems)))


def _expanded(location: str) -> list[str]:
    """The matches of a glob, with chr2 before chr10."""
    fs, path = resolve(location)
    if not has_magic(path) or fs.exists(path):
        return [location]

    def natural(name: str) -> list[Any]:
        return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    found = sorted(fs.glob(path), key=natural)
    return found if isinstance(fs, LocalFileSystem) else [*map(fs.unstrip_protocol, found)]


def _read_columns(location: str, names: list[str]) -> pd.DataFrame:
    """Read a ``.bim`` or ``.fam`` file as text."""
    fs, path = resolve(location)
    try:
        with fs.open(path, "rb") as file:
            table = pd.read_csv(
                file, sep=r"\s+", header=None, dtype=object, na_filter=False,
                quoting=csv.QUOTE_NONE, encoding="utf-8-sig", encoding_errors="replace",
            )  # fmt: skip
    except FileNotFoundError:
        raise InputError(f"{location} does not exist. A .bed needs its .bim and .fam.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {location}: {error}") from None
    if table.shape[1] != len(names) or (table.iloc[:, -1] == "").any():
        raise InputError(f"Each line of {location} must have six fields: {', '.join(names)}.")
    return table.set_axis(names, axis=1)


def _open_plink(stems: list[str]) -> Cohort:
    tables, files, people = [], [], None
    for stem in stems:
        bed = _require_bed(beside(stem, ".bed"))
        fam = _read_columns(beside(stem, ".fam"), _FAM)[["FID", "IID"]]
        if people is not None and not fam.equals(people):
            raise InputError(
                f"{stem}.fam does not list the people of {stems[0]}.fam in the same order."
            )
        people, bim = fam, _read_columns(beside(stem, ".bim"), _BIM)
        positions = pd.to_numeric(bim["position"], errors="coerce")
        if positions.isna().any():
            line = int(positions.isna().argmax()) + 1
            raise InputError(f"Line {line:,} of {stem}.bim has a position that is not a number.")
        tables.append(bim.assign(position=positions.astype(np.int64)))
        fs, path = resolve(bed)
        size, needed = fs.size(path), _HEADER_BYTES + len(bim) * -(-len(fam) // 4)
        if size != needed:
            fault = "is truncated" if size < needed else "does not go with its .bim and .fam"
            raise InputError(
                f"{bed} {fault}: it has {size:,} bytes, but {len(bim):,} variants of "
                f"{len(fam):,} people take {needed:,}."
            )
        files.append((full_name(bed, path), version(fs, path)))
    assert people is not None
    starts = np.cumsum([0, *map(len, tables)])
    variants = pd.concat(tables, ignore_index=True)
    name = f"{stems[0]}.bed" + (f" and {len(stems) - 1} more" if len(stems) > 1 else "")
    return Cohort(name, people, variants, BedFiles(tuple(files), starts, len(people)))


def _require_bed(location: str) -> str:
    fs, path = resolve(location)
    if not fs.isfile(path):
        raise InputError(f"{location} does not exist.")
    header = fs.cat_file(path, 0, _HEADER_BYTES)
    if header[:2] != _MAGIC[: len(header)]:
        raise InputError(
            f"{location} is not a PLINK .bed file of genotypes. A BED file of intervals goes to "
            "--genes (genes)."
        )
    if len(header) == _HEADER_BYTES and header[2:] != _BY_VARIANT:
        raise InputError(f"{location} is sample-major. Rewrite it with plink --make-bed.")
    return location


@dataclass(frozen=True)
class BedFiles(Calls):
    """``.bed`` files of the same people. Each is open only while it is read."""

    files: tuple[tuple[str, tuple[str, ...]], ...]  # each one's location and version
    starts: np.ndarray  # each one's first variant, and then the number of variants
    n_people: int

    def read(self, variants: np.ndarray, first: int, stop: int) -> np.ndarray:
        row_bytes = -(-self.n_people // 4)
        wanted = slice(4 * first, min(4 * stop, row_bytes))
        packed = np.zeros((len(variants), 4 * (stop - first)), np.uint8)
        file_of = np.searchsorted(self.starts, variants, side="right") - 1
        for number in np.unique(file_of).tolist():
            rows = variants[file_of == number] - self.starts[number]
            part = self._rows(number, rows, row_bytes, wanted)
            packed[file_of == number, : part.shape[1]] = part
        return packed.view("<u4")

    def _rows(self, number: int, rows: np.ndarray, row_bytes: int, wanted: slice) -> np.ndarray:
        location, opened = self.files[number]
        fs, path = resolve(location)
        try:
            if version(fs, path) != opened:
                raise InputError(f"{location} has changed since it was opened. Open it again.")
        except FileNotFoundError:
            raise InputError(
                f"{location} is gone, or a worker cannot see it. Put it where all workers can."
            ) from None
        if isinstance(fs, LocalFileSystem):
            shape = int(np.diff(self.starts)[number]), row_bytes
            return np.memmap(path, np.uint8, "r", _HEADER_BYTES, shape)[rows, wanted]
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        ends = _HEADER_BYTES + row_bytes * np.array([(run[0], run[-1] + 1) for run in runs])
        content = b"".join(fs.cat_ranges([path] * len(runs), *ends.T.tolist(), on_error="raise"))
        return np.frombuffer(content, np.uint8).reshape(len(rows), row_bytes)[:, wanted]


def _open_zarr(location: str) -> Cohort:
    """The allele that is counted is the first alternative one, as in plink2's ``.bed`` files."""
    location = full_name(location, resolve(location)[1])
    group = zarr.open_group(zarr_store(location, read_only=True), mode="r")

    def values(name: str) -> np.ndarray:
        if name not in group:
            raise InputError(f"{location} has call_genotype, but lacks the array {name!r}.")
        return np.asarray(group[name][...])  # type: ignore[index]

    def texts(array: np.ndarray) -> list[str]:
        return [text.decode() if isinstance(text, bytes) else str(text) for text in array.tolist()]

    alleles, positions = values("variant_allele"), values("variant_position")
    contigs = group.attrs.get("contigs") if "contig_id" not in group else texts(values("contig_id"))
    if contigs is None:
        raise InputError(f"{location} has call_genotype, but lacks the array 'contig_id'.")
    variants = pd.DataFrame(
        {
            "chromosome": np.array(contigs, object)[values("variant_contig")],
            "id": texts(values("variant_id")) if "variant_id" in group else ".",
            "position": positions.astype(np.int64),
            "allele": [text or "." for text in texts(alleles[:, 1])],
            "other_allele": texts(alleles[:, 0]),
        }
    )
    people = pd.DataFrame({"FID": "0", "IID": texts(values("sample_id"))})
    return Cohort(location, people, variants, ZarrCalls(location))


@dataclass(frozen=True)
class ZarrCalls(Calls):
    """The array ``call_genotype``, of shape (variants, people, ploidy), packed as it is read."""

    location: str

    def read(self, variants: np.ndarray, first: int, stop: int) -> np.ndarray:
        array = zarr.open_array(
            zarr_store(self.location, read_only=True), path="call_genotype", mode="r"
        )
        if array.shape[2] > 2:
            raise InputError(f"{self.location} has a ploidy of {array.shape[2]}, and not 1 or 2.")
        calls = np.asarray(array.oindex[variants, PEOPLE_A_WORD * first : PEOPLE_A_WORD * stop, :])
        # A haploid call has -2 for its second allele, and counts twice, as in PLINK.
        one, other = calls[..., 0], np.where(calls[..., -1] == -2, calls[..., 0], calls[..., -1])
        code_of_count = np.array([3, 2, 0], np.uint8)
        codes = np.zeros((len(variants), PEOPLE_A_WORD * (stop - first)), np.uint8)
        known = code_of_count[(one == 1).view(np.uint8) + (other == 1)]
        codes[:, : one.shape[1]] = np.where((one < 0) | (other < 0), MISSING_CODE, known)
        packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
        return packed.view("<u4")
