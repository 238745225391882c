"""Lining up another cohort's variants with those of a model."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataWarning, InputError, list_some
from ..matrices.base import Matrix
from ..matrices.dense import Dense
from ..matrices.genotypes import Genotypes
from ..parallel.rows import Rows
from ..stores.models import Variants

# What stands for the allele that nobody in a cohort has.
_UNSEEN = ["0", "."]


def carried_variants(X: xr.DataArray) -> Variants | None:
    """What the X of `open_genotypes` says of its features, or None for any other X."""
    if "genotypes" not in X.attrs or not {"allele", "other_allele"} <= X.coords.keys():
        return None
    roles = json.loads(X.attrs["genotypes"])
    return Variants(
        X["allele"].values, X["other_allele"].values, roles["target"], roles["covariates"]
    )


def cohort_name(X: xr.DataArray) -> str:
    """What a summary calls the genotypes behind the X of `open_genotypes`."""
    return json.loads(X.attrs["genotypes"])["name"]


def matched_rows(
    rows: Rows,
    found: Variants,
    names: Sequence[Hashable],
    trained: Variants,
    means: np.ndarray,
    is_used: np.ndarray,
) -> Rows:
    """Return rows with a model's features, whose ``names`` and training ``means`` are given.

    A variant matches by its id and both alleles, in either order. One that is absent counts as its
    training mean, and a covariate's level that nobody has as 0.
    """
    if lacking := [name for name in trained.covariates if name not in found.covariates]:
        raise InputError(
            f"The model needs the covariates {list_some(lacking)}. Give them, with --phenotypes "
            "(phenotypes and covariates)."
        )
    offered = pd.Index(rows.feature_names or (), dtype=object)
    place = offered.get_indexer(pd.Index(names, dtype=object))
    is_variant, has_id = trained.allele != "", place >= 0
    counted, other = found.allele[place], found.other_allele[place]
    is_same = has_id & _agree(counted, trained.allele) & _agree(other, trained.other_allele)
    is_swapped = (
        has_id & ~is_same & _agree(counted, trained.other_allele) & _agree(other, trained.allele)
    )
    is_absent = is_variant & ~is_same & ~is_swapped
    if is_absent.sum() == is_variant.sum():
        raise InputError(
            "These genotypes have none of the model's variants, by id and alleles. The model has "
            f"{list_some((names[j] for j in np.flatnonzero(is_variant).tolist()), 3)}."
        )
    if is_absent.any():
        warnings.warn(
            f"These genotypes lack {is_absent.sum():,} of the model's {is_variant.sum():,} "
            f"variants, which count as their training means. Of those, "
            f"{(is_absent & is_used).sum():,} have an effect, and {(is_absent & has_id).sum():,} "
            "are there with other alleles.",
            DataWarning,
            stacklevel=5,
        )
    levels = offered[found.allele == ""].difference(pd.Index(names, dtype=object))
    if new := [name for name in levels if name.partition("=")[0] in trained.covariates]:
        covariate = new[0].partition("=")[0]
        known = [name for name in map(str, names) if name.partition("=")[0] == covariate]
        raise InputError(
            f"The covariate {covariate!r} is coded differently here. These people have "
            f"{list_some(new)}, and the model knows {list_some(known)}."
        )
    if not (is_same.all() and np.array_equal(place, np.arange(len(offered)))):
        slope = 1.0 * is_same - is_swapped
        recode = partial(
            _recoded, place.clip(0), slope, np.where(is_absent, means, 2.0 * is_swapped)
        )
        rows = rows.with_matrices(recode, recode(rows.sample[:0]))
    return replace(rows, feature_names=names)


def _agree(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    one, other = (pd.Series(alleles, dtype=object).str.upper() for alleles in (one, other))
    return np.asarray((one == other) | np.isin(one, _UNSEEN) | np.isin(other, _UNSEEN))


def _recoded(columns: np.ndarray, slope: np.ndarray, constant: np.ndarray, X: Matrix) -> Matrix:
    """Each of the ``columns`` times its ``slope``, plus its ``constant``."""
    if not isinstance(X, Genotypes):
        return Dense(X.select(columns).toarray() * slope + constant)
    # A constant column is any variant, with one value for all its codes.
    sources = np.where(slope == 0, 0, X.sources[columns])
    return replace(X, sources=sources, table=X.table[columns] * slope[:, None] + constant[:, None])
