"""The weights of a model of genotypes, as a file for ``plink2 --score``."""

import numpy as np
import xarray as xr

from ..errors import InputError


def as_score_file(result: xr.Dataset) -> str:
    """A line for each variant with an effect: its id, its counted allele and its weight."""
    if "allele" not in result:
        raise InputError("A .score file holds variants, so it needs a model of open_genotypes.")
    coef = np.atleast_2d(result["coef"].values).T
    listed = np.flatnonzero((result["allele"].values != "") & coef.any(axis=1))
    if not len(listed):
        raise InputError("The model selected no variant, so there is nothing to score.")
    outputs = (
        [f"BETA_{name}" for name in result["output"].values]
        if "output" in result.dims
        else ["BETA"]
    )
    ids, alleles = result["feature"].values, result["allele"].values
    lines = [["ID", "A1", *outputs]]
    lines += [[ids[j], alleles[j], *map(repr, coef[j].tolist())] for j in listed]
    # PLINK splits at any white space, and knows no quotes.
    return "".join("\t".join("_".join(field.split()) for field in line) + "\n" for line in lines)
