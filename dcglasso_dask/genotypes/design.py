"""A cohort, its phenotypes and its genes, as one lazy design."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..core.labels import label_array, to_plain
from ..core.locations import Location
from ..errors import DataWarning, InputError, list_some
from ..matrices.block import Block
from ..matrices.genotypes import Genotypes
from ..matrices.packed_calls import COUNT_OF_CODE, MISSING_CODE
from ..parallel.chunks import CHUNK_BYTES, even_sizes, from_tasks
from ..parallel.graphs import Call, tasks, unique
from ..parallel.rows import Rows
from .cohorts import open_cohort
from .genes import chromosome_key, members_of_genes
from .phenotypes import match_phenotypes

# A chunk has at most so many people. Each variant's calls of those fill one page of a disk.
CHUNK_PEOPLE = 2**14
# Fewer calls than this are not worth a second chunk.
_FEW_CALLS = 2**24


@dataclass(eq=False)
class Expanded:
    """Genotypes as a dense array, for `dask.array.from_array`."""

    X: Genotypes
    ndim = 2
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return self.X[index[0]].select(np.arange(self.shape[1])[index[1]]).toarray()


# By the name of its Dask array, which any operation on that array changes.
_EXPANDED: WeakValueDictionary[str, Expanded] = WeakValueDictionary()


def genotypes_behind(X: Any) -> Rows | None:
    """The packed rows behind a design's X, if that is unchanged since `open_genotypes`."""
    values = X.data if isinstance(X, xr.DataArray) and X.chunks else X
    found = _EXPANDED.get(values.name) if isinstance(values, da.Array) else None
    return None if found is None else _in_chunks(found.X)


def _chunk_sizes(X: Genotypes) -> list[int]:
    n_rows, n_columns = X.shape
    most = n_rows if n_rows * n_columns < _FEW_CALLS else -(-n_rows // 2)
    return even_sizes(n_rows, min(most, CHUNK_PEOPLE))


def _in_chunks(X: Genotypes) -> Rows:
    sizes = _chunk_sizes(X)
    ends = np.cumsum(sizes).tolist()
    chunks = tasks("genotypes", Call(_chunk, X), np.subtract(ends, sizes).tolist(), ends)
    return Rows(from_tasks(chunks, sizes, np.float64, X.shape[1]), like=X[:0])


def _chunk(first: int, stop: int, X: Genotypes) -> Genotypes:
    return X[first:stop]


def _count_calls(block: Block) -> np.ndarray:
    assert isinstance(block.X, Genotypes)
    return block.X.code_counts()


def open_genotypes(
    path: Location | Sequence[Location],
    phenotypes: Any = None,
    target: str | Sequence[str] | None = None,
    *,
    covariates: Sequence[str] = (),
    genes: Location | None = None,
    min_maf: float = 0.0,
    max_missing: float = 1.0,
) -> xr.Dataset:
    """Open genotypes as a lazy design, for ``fit``, ``predict`` or ``discoveries``.

    A feature counts a variant's first allele, and a missing call is the variant's mean among these
    people. Finding those means reads the calls once. A fit keeps each call in two bits.

    Parameters
    ----------
    path : path, glob, or a list of those
        PLINK's ``.bed``, with its ``.bim`` and ``.fam`` beside it; one for each chromosome; or an
        sgkit or VCF Zarr store, whose first alternative allele is counted.
    phenotypes : table or its path, optional
        It has a column ``IID``. People who lack a row or a value are left out, and counted.
    target : str or list of str, optional
        The outcome's column; or a time's and an event's. Predictions need none.
    covariates : list of str
        Columns that are in every model, without a penalty. Text becomes dummies.
    genes : path, optional
        A BED file of named intervals. Each name is a group, and a variant in none is its own.
    min_maf, max_missing : float
        Leave out a variant whose rarer allele has less than this frequency, or of whose calls more
        than this share is missing.

    Returns
    -------
    xarray.Dataset
        ``X(sample, feature)`` and any ``y``. ``sample`` has the ids, in the order of the genotypes,
        and ``FID`` their families. The covariates come first among the features. Each variant has a
        ``chromosome``, a ``position``, its ``allele`` and ``other_allele``, and its ``frequency``.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pandas as pd
    >>> from dcglasso_dask import open_genotypes
    >>> _ = Path("study.bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b01_11_10_00]))
    >>> _ = Path("study.bim").write_text("1 rs1 0 100 A G")
    >>> _ = Path("study.fam").write_text("".join(f"0 p{k} 0 0 0 -9\\n" for k in range(4)))
    >>> people = pd.DataFrame({"IID": ["p3", "p2", "p1", "p0"], "height": [170, 160, 170, 180]})
    >>> open_genotypes("study.bed", people, "height").X.values.T
    array([[2., 1., 0., 1.]])
    """
    for name, value, most in ("min_maf", min_maf, 0.5), ("max_missing", max_missing, 1):
        if not isinstance(value, Real) or not 0 <= value <= most:
            raise InputError(f"{name} must be from 0 to {most}; got {value!r}.")
    targets = [target] if isinstance(target, str) else list(target or ())
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    cohort = open_cohort(path)
    matched = match_phenotypes(cohort, phenotypes, targets, covariates)
    variants = cohort.variants.assign(id=_unique_ids(cohort.variants, cohort.name))
    table = np.zeros((len(variants), 4))
    X = Genotypes(
        cohort.calls,
        matched.people,
        matched.covariates.to_numpy(float),
        np.arange(len(table)),
        table,
    )

    counts = _in_chunks(X).sum(_count_calls)
    n_called = len(matched.people) - counts[:, MISSING_CODE]
    means = counts @ np.nan_to_num(COUNT_OF_CODE) / n_called.clip(1)
    # The allowance keeps a frequency that equals the limit, but for rounding.
    is_kept = np.minimum(means, 2 - means) / 2 >= min_maf - 1e-12
    is_kept &= counts[:, MISSING_CODE] / len(matched.people) <= max_missing
    if not is_kept.any():
        raise InputError(f"No variant of {cohort.name} passes min_maf and max_missing.")
    variants = variants.assign(frequency=means / 2)[is_kept]
    table = np.where(np.isnan(COUNT_OF_CODE), means[is_kept, None], COUNT_OF_CODE)
    n_dense = matched.covariates.shape[1]
    sources = np.append(~np.arange(n_dense), np.flatnonzero(is_kept))
    X = replace(X, sources=sources, table=np.pad(table, ((n_dense, 0), (0, 0))))

    ids = variants["id"].tolist()
    in_genes = {} if genes is None else members_of_genes(genes, variants)
    placed = {j for members in in_genes.values() for j in members}
    groups = [
        *matched.features_of.items(),
        *((name, [ids[j] for j in members]) for name, members in in_genes.items()),
        *((name, [name]) for j, name in enumerate(ids) if j not in placed),
    ]
    features = pd.Index([*matched.covariates.columns, *ids], dtype=object)
    for names in features, pd.Index([name for name, _ in groups]):
        if names.has_duplicates:
            shared = list_some(names[names.duplicated()])
            raise InputError(f"{shared} names more than one covariate, gene or variant.")

    blank = {"chromosome": "", "position": 0, "allele": "", "other_allele": "", "frequency": np.nan}
    coords: dict[str, Any] = {
        name: (
            "feature",
            np.append(
                np.full(n_dense, fill, object if fill == "" else None),
                variants[name].to_numpy(object if fill == "" else None),
            ),
        )
        for name, fill in blank.items()
    }
    coords |= {
        "feature": features.to_numpy(),
        "sample": cohort.people["IID"].to_numpy(object)[matched.people],
        "FID": ("sample", cohort.people["FID"].to_numpy(object)[matched.people]),
    }
    n_filtered = int((~is_kept).sum())
    name = os.path.basename(cohort.name.rstrip("/"))
    name += f", less {n_filtered:,} rare or often missing variants" if n_filtered else ""
    roles = {"target": targets, "covariates": list(matched.features_of), "name": name}
    attrs = {"groups": json.dumps(to_plain(dict(groups))), "genotypes": json.dumps(roles)}
    design = xr.Dataset({"X": (("sample", "feature"), _expanded(X), attrs)}, coords)
    design.attrs["n_variants_filtered"] = n_filtered
    return design.assign(y=_outcome(matched.y)) if targets else design


def _unique_ids(variants: pd.DataFrame, cohort: str) -> pd.Series:
    """The variants' ids. One that is absent or repeated gives way to the place and the alleles."""
    ids = variants["id"]
    is_unclear = ids.duplicated(keep=False) | ids.isin([".", ""])
    if not is_unclear.any():
        return ids
    unclear = variants[is_unclear]
    place = unclear["chromosome"].map(chromosome_key) + ":" + unclear["position"].astype(str)
    other, counted = unclear["other_allele"].str.upper(), unclear["allele"].str.upper()
    as_listed = place + ":" + other + ":" + counted
    # With sorted alleles, a cohort that counts the other allele has the same name. Only an
    # insertion and a deletion at one place need the order.
    names = as_listed.where(other <= counted, place + ":" + counted + ":" + other)
    ids = ids.mask(is_unclear, names.mask(names.duplicated(keep=False), as_listed))
    if ids.duplicated().any():
        raise InputError(f"{cohort} has the variant {list_some(ids[ids.duplicated()])} twice.")
    warnings.warn(
        f"Variants with no id of their own are named by place and alleles: {is_unclear.sum():,}, "
        f"such as {ids[is_unclear].iloc[0]!r}.",
        DataWarning,
        stacklevel=3,
    )
    return ids


def _expanded(X: Genotypes) -> da.Array:
    name, sizes = unique("read"), _chunk_sizes(X)
    _EXPANDED[name] = expanded = Expanded(X)
    chunks = tuple(sizes), max(CHUNK_BYTES // (8 * sizes[0]), 1)
    return da.from_array(
        expanded, chunks, name=name, meta=np.empty((0, 0)), fancy=False, asarray=False
    )


def _outcome(columns: pd.DataFrame) -> xr.DataArray:
    if columns.shape[1] > 1:
        coords = {"response": label_array(columns.columns)}
        return xr.DataArray(columns.to_numpy(), coords, ("sample", "response"))
    values = columns.iloc[:, 0].to_numpy()
    attrs = {"classes": sorted(set(values))} if values.dtype == object else {}
    return xr.DataArray(values, dims="sample", attrs=attrs)
