"""Every kind of matrix against dense NumPy."""

import pickle
from functools import partial, reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcglasso_dask.matrices.block import as_matrix, stacked
from dcglasso_dask.matrices.categorical import CategoricalMatrix, Operand, Slots
from dcglasso_dask.matrices.genotypes import CallsInMemory, Genotypes

N = 150


def dense(rng):
    values = rng.integers(-3, 4, (N, 9)).astype(np.float32)
    return as_matrix(values), values


def thin(rng, density=0.05):
    values = rng.normal(size=(N, 40)) * (rng.random((N, 40)) < density)
    return as_matrix(sparse.coo_matrix(values)), values


def coded(rng, terms):
    codes = rng.integers(-1, [3, 4, 2], (N, 3)).astype(np.int8)
    numbers = rng.normal(size=(N, 4))
    operands = {
        "a": Operand(True, 0, 3), "b": Operand(True, 1, 4), "c": Operand(True, 2, 2),
        "x": Operand(False, 0, 1), "s": Operand(False, 1, 2), "z": Operand(False, 3, 1),
    }  # fmt: skip

    def expand(name):
        is_factor, first, width = operands[name]
        return codes[:, [first]] == np.arange(width) if is_factor else numbers[:, first:][:, :width]

    def product_of(term):
        return reduce(lambda u, v: (u[:, :, None] * v[:, None]).reshape(N, -1), map(expand, term))

    slots = Slots([[operands[name] for name in term] for term in terms])
    return CategoricalMatrix(codes, numbers, slots), np.hstack([*map(product_of, terms)]).astype(
        float
    )


def selected(rng):
    X, values = coded(rng, ["x", "a", "sb"])
    return X.select(np.array([9, 0, 2, 5])), values[:, [9, 0, 2, 5]]


def calls(rng):
    """Some people of a cohort, in another order, with two covariates among the variants."""
    codes, people = rng.integers(4, size=(7, 208)), rng.permutation(np.arange(20, 201))[:N]
    words = (codes.reshape(7, -1, 16) << 2 * np.arange(16)).sum(axis=2).astype(np.uint32)
    covariates, table = rng.normal(size=(N, 2)), rng.normal(size=(8, 4))
    sources = np.array([~1, 6, 0, 1, ~0, 2, 3, 4])
    columns = [
        covariates[:, ~source] if source < 0 else values[codes[source, people]]
        for source, values in zip(sources, table, strict=True)
    ]
    return Genotypes(CallsInMemory(words), people, covariates, sources, table), np.transpose(
        columns
    )


KINDS = {
    "genotypes": calls,
    "dense": dense,
    "sparse": thin,
    "sparse but full": partial(thin, density=0.6),
    "factors": partial(coded, terms=["a", "b", "ab", "cab"]),
    "mixed": partial(coded, terms=["x", "a", "s", "sb", "as", "xs", "xbs", "xsz"]),
    "numbers": partial(coded, terms=["x", "s", "zs"]),
    "selected": selected,
}


@pytest.fixture(params=KINDS)
def pair(request, rng):
    return KINDS[request.param](rng)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("some", [False, True])
def test_products(pair, some, weighted, rng):
    X, values = pair
    columns = rng.permutation(X.shape[1])[: X.shape[1] // 2 + 1] if some else None
    shift = X.shiftable * (rng.random(X.shape[1]) < 0.3) * 2.5
    tile, values = X.tile(columns, shift), (values - shift)[:, ... if columns is None else columns]
    weight = rng.random(N) if weighted else None
    gram = values.T @ (values * (weight[:, None] if weighted else 1))
    coef, right = rng.normal(size=(values.shape[1], 60)), rng.normal(size=(N, 3))
    assert_allclose(tile.toarray(), values)
    assert_allclose(tile.times(coef, np.arange(len(coef))), values @ coef, atol=1e-12)
    coef[1:] = 0
    assert_allclose(tile.times(coef, np.array([0])), values @ coef, atol=1e-12)
    total = np.ones((values.shape[1], 3))
    tile.add_transposed_times(right, total)
    assert_allclose(total, 1 + values.T @ right, atol=1e-12)
    assert_allclose(tile.square_sums(weight), gram.diagonal())
    assert_allclose(tile.gram(weight), gram, atol=1e-11)
    assert_allclose(tile.gram(weight, 2), gram[2:], atol=1e-11)
    assert_allclose(tile.sparse_gram(weight).toarray(), gram, atol=1e-11)


def test_rows(pair, rng, monkeypatch):
    X, values = pair
    assert X.shape == values.shape
    for rows in (slice(7, 90), slice(0), rng.permutation(N)[:30], rng.random(N) < 0.5):
        assert_allclose(X[rows].toarray(), values[rows])
    copy = X[:0].with_arrays(pickle.loads(pickle.dumps(X[40:])).arrays())
    assert_allclose(stacked([X[:40], X[:0], copy]).compacted().toarray(), values)
    assert X.__sizeof__() == pytest.approx(
        sum(array.nbytes for array in X.arrays().values()), abs=4 * N + 1
    )
    monkeypatch.setattr("dcglasso_dask.matrices.base.TILE_BYTES", 1)
    coef = rng.normal(size=(X.shape[1], 2))
    assert_allclose(X @ coef, values @ coef, atol=1e-12)


def test_the_estimate_of_a_gram_matrix_covers_its_entries(pair):
    X, values = pair
    fill, p = X.gram_fill(N), X.shape[1]
    assert (p**2 if fill is None else np.minimum(fill, p).sum()) >= np.count_nonzero(
        values.T @ values
    )
