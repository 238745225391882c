"""The effect of a level that training lacked, which is the average of the factor's levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..matrices.base import Matrix
from ..matrices.block import Block
from ..matrices.categorical import CategoricalMatrix
from ..matrices.sparse import Sparse
from ..parallel.rows import Rows
from .encoding import Encoding

# The code of a level that training lacked, and that of a missing value which counts as the average.
NEW, UNRECORDED = -1, -2


@dataclass(frozen=True)
class Predictor:
    """What a task needs of a model to predict encoded rows. An array's model has no encoding."""

    coef: np.ndarray
    intercept: np.ndarray
    means: np.ndarray
    encoding: Encoding | None

    def linear(self, X: Matrix, offset: np.ndarray | None) -> np.ndarray:
        """The linear predictor with any offset, of shape (n_rows, n_outputs)."""
        rows, coef = Rows(X), self.coef
        if self.encoding is not None:
            rows, coef = with_average_levels(rows, coef, self.encoding, self.means)
        eta = rows.X @ np.atleast_2d(coef).T + self.intercept
        return eta if offset is None else eta + offset[:, None]


def with_average_levels(
    data: Rows, coef: np.ndarray, encoding: Encoding, means: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Prepare rows and coefficients so that a level unseen in training gets the average effect.

    Setting none of the factor's dummies would not do. The dummies span the intercept, and their
    products with a number span its slope, so such a row would lose a part of both.

    Parameters
    ----------
    data : Rows
        The rows to predict.
    coef : ndarray of shape (n_features,) or (n_outputs, n_features)
        The model's coefficients.
    encoding : Encoding
        The encoding of the training table.
    means : ndarray of shape (n_features,)
        The features' means in training. Those of dummies are the levels' shares.

    Returns
    -------
    data : Rows
        If the rows may hold new levels, each factor has one spare level for them.
    coef : ndarray
        The coefficients that match the columns of those rows.
    """
    if not any(basis.is_categorical for basis in encoding.bases):
        return data, coef
    sample = data.sample
    may_have_new = isinstance(sample, CategoricalMatrix) and sample.selected is None
    if isinstance(sample, CategoricalMatrix) and data.in_memory:
        may_have_new &= bool((sample.codes < 0).any())
    coef = with_average_effects(coef, encoding, means, spare_level=may_have_new)
    if not may_have_new:
        return data, coef
    empty = encoding.with_spare_levels.empty_matrix()
    assert isinstance(empty, CategoricalMatrix)
    spare = np.array([len(basis.names) for basis in encoding.bases if basis.is_categorical])
    recode = partial(_at_spare_levels, empty, spare.astype(empty.codes.dtype))
    return data.with_matrices(recode, empty), coef


def _at_spare_levels(
    empty: CategoricalMatrix, spare: np.ndarray, X: CategoricalMatrix
) -> CategoricalMatrix:
    """Recode each unknown level, whose code is negative, as its factor's spare level."""
    return replace(empty, codes=np.where(X.codes < 0, spare, X.codes), numbers=X.numbers)


def with_shares_at_unknown_levels(
    data: Rows, encoding: Encoding, means: np.ndarray
) -> tuple[Rows, dict[str, float]]:
    """Prepare rows for a fit with an earlier encoding, whose ``means`` are given.

    At an unknown level, the dummies get the levels' shares. Such a row is then fitted as it is
    predicted, and says nothing of how the levels differ. Also return each factor's share of rows at
    new levels, if it has any.
    """
    empty = data.sample[:0]
    if not isinstance(empty, CategoricalMatrix):
        return data, {}
    n_new, n_unrecorded = data.sum(_count_unknown)
    if not (n_new + n_unrecorded).any():
        return data, {}
    factors = [basis.variable for basis in encoding.bases if basis.is_categorical]
    shares = {name: int(n) / data.n_rows for name, n in zip(factors, n_new, strict=True) if n}
    spared, mixing = with_average_levels(data, np.eye(len(means)), encoding, means)
    mix = partial(_mixed, sparse.csr_array(mixing.T))
    one_row = {
        name: np.ones((1, a.shape[1]), a.dtype) for name, a in spared.sample.arrays().items()
    }
    return spared.with_matrices(mix, mix(spared.sample.with_arrays(one_row))), shares


def _count_unknown(block: Block) -> np.ndarray:
    codes = block.X.arrays()["codes"]
    return np.array([(codes == NEW).sum(axis=0), (codes == UNRECORDED).sum(axis=0)])


def _mixed(mixing: sparse.csr_array, X: Matrix) -> Sparse:
    """The product of X and ``mixing``."""
    dense, positions, rest = X.tile().parts()
    assert rest is not None
    product = rest.tocsr() @ mixing
    if dense is not None:
        product += sparse.csr_array(dense.toarray()) @ mixing[positions]
    return Sparse.of(product)


def with_average_effects(
    coef: np.ndarray, encoding: Encoding, means: np.ndarray, spare_level: bool
) -> np.ndarray:
    """Give a factor's average effect to each level that had no rows in training.

    A holdout can leave a level without rows. With ``spare_level``, each factor also gains one more
    level, which has the average effect.
    """
    shares = {bases[0]: means[span] for bases, span in encoding.term_features if len(bases) == 1}
    coef_by_output = np.atleast_2d(coef)
    terms = []
    for bases, span in encoding.term_features:
        widths = [len(basis.names) for basis in bases]
        table = coef_by_output[:, span].reshape(len(coef_by_output), *widths)
        for axis, basis in enumerate(bases):
            if not basis.is_categorical:
                continue
            # A factor with no main effect has its shares from the term itself.
            cells = np.moveaxis(np.abs(means[span]).reshape(widths), axis, 0)
            weights = shares[basis] if basis in shares else cells.reshape(len(cells), -1).sum(1)
            table = np.moveaxis(table, axis + 1, -1)
            average = (table @ weights / (weights.sum() or 1.0))[..., None]
            table = table if basis.interpolates else np.where(weights > 0, table, average)
            table = np.concatenate([table, average], -1) if spare_level else table
            table = np.moveaxis(table, -1, axis + 1)
        terms.append(table.reshape(len(coef_by_output), -1))
    return np.hstack(terms).reshape(*coef.shape[:-1], -1)


def spread_to_spare_levels(values: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Extend a value for each feature to the spare levels, which get that of the level before."""
    terms = []
    for bases, span in encoding.term_features:
        table = values[span].reshape([len(basis.names) for basis in bases])
        terms.append(
            np.pad(table, [(0, int(basis.is_categorical)) for basis in bases], "edge").ravel()
        )
    return np.concatenate(terms)
