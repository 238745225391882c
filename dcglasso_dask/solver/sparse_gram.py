"""The Gram matrix of sparse rows, which SciPy forms slowly because it keeps the result sparse."""

import numpy as np

from ..compiling import compiled


@compiled
def sparse_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Write ``X' diag(weight) X`` into zeros, for a CSR matrix with no duplicate entries."""
    for row in range(len(weight)):
        for i in range(indptr[row], indptr[row + 1]):
            scaled = weight[row] * data[i]
            for j in range(i, indptr[row + 1]):
                out[indices[i], indices[j]] += scaled * data[j]
    # Tiles keep the transposed accesses in cache.
    for top in range(0, len(out), 32):
        for j in range(top, len(out)):
            for i in range(top, min(top + 32, j)):
                out[i, j] = out[j, i] = out[i, j] + out[j, i]
