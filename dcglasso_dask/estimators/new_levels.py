"""A level that the fit has not seen behaves as the weighted average of those that it has.

Setting none of a factor's dummies would not do. The dummies span the intercept, and their products
with a number span its slope, so that such a row would lose a part of both.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..matrices.coded import Coded
from ..parallel.rows import Rows
from ..terms import Encoding
from ..terms.bases import Factor


def with_average_levels(
    data: Rows, coef: np.ndarray, encoding: Encoding, means: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Rows and coefficients for prediction. ``means`` are those of the features in the fit."""
    if not any(isinstance(basis, Factor) for basis in encoding.bases):
        return data, coef
    sample = data.sample
    may_have_new = isinstance(sample, Coded) and sample.selected is None
    if isinstance(sample, Coded) and data.in_memory:
        may_have_new &= bool((sample.codes < 0).any())
    coef = _with_averages(coef, encoding, means, spare_level=may_have_new)
    if not may_have_new:
        return data, coef
    empty = encoding.with_spare_levels.empty_matrix()
    assert isinstance(empty, Coded)
    spare = np.array([len(basis.names) for basis in encoding.bases if isinstance(basis, Factor)])
    recode = partial(_at_spare_levels, empty, spare.astype(empty.codes.dtype))
    return data.with_matrices(recode, empty), coef


def _at_spare_levels(empty: Coded, spare: np.ndarray, X: Coded) -> Coded:
    return replace(empty, codes=np.where(X.codes < 0, spare, X.codes), numbers=X.numbers)


def _with_averages(
    coef: np.ndarray, encoding: Encoding, means: np.ndarray, spare_level: bool
) -> np.ndarray:
    """The average stands at each level that had no rows, as in a holdout, and at a spare one."""
    shares = {bases[0]: means[at] for bases, at in encoding.term_features if not bases[1:]}
    by_output, terms = np.atleast_2d(coef), []
    for bases, at in encoding.term_features:
        widths = [len(basis.names) for basis in bases]
        table = by_output[:, at].reshape(len(by_output), *widths)
        for axis, basis in enumerate(bases):
            if not isinstance(basis, Factor):
                continue
            # A factor with no main effect has its shares from the term itself.
            cells = np.moveaxis(np.abs(means[at]).reshape(widths), axis, 0)
            weights = shares[basis] if basis in shares else cells.reshape(len(cells), -1).sum(1)
            table = np.moveaxis(table, axis + 1, -1)
            average = (table @ weights / (weights.sum() or 1.0))[..., None]
            table = np.where(weights > 0, table, average)
            table = np.concatenate([table, average], -1) if spare_level else table
            table = np.moveaxis(table, -1, axis + 1)
        terms.append(table.reshape(len(by_output), -1))
    return np.hstack(terms).reshape(*coef.shape[:-1], -1)
