"""Three or more classes, with the softmax. y has a column for each class."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from ..core.numba_options import compiled
from ..errors import InputError, list_some
from .base import ClassFamily, Family, LossTerms
from .elementary import exp

# A target with more is far likelier to be an id than a classification.
MAX_CLASSES = 100


@dataclass(frozen=True)
class Multinomial(ClassFamily):
    n_classes: int = 3

    name, link_name = "multinomial", "softmax"
    rarest_name, lack = "the rarest class", "lack one of the classes"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_classes,)

    @property
    def n_free(self) -> int:
        return self.n_classes - 1

    def with_outputs(self, count: int) -> Family:
        return Multinomial(count)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return softmax(eta, axis=-1) if eta.size else eta

    def link(self, mean: np.ndarray) -> Any:
        logs = np.log(np.maximum(mean, 1e-12))
        return logs - logs.mean()

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        # With the rows innermost, each loop runs on vectors of them.
        loss = np.array(np.moveaxis(eta, 0, -1), np.float64, order="C")
        shape, marks = loss.shape, np.ascontiguousarray(y.reshape(len(y), self.n_classes).T, float)
        loss = loss.reshape(np.prod(shape[:-2], dtype=int), *shape[-2:])
        loss -= loss.max(axis=1, keepdims=True)
        odds, curvature = np.empty_like(loss), np.empty_like(loss)
        _exponentials(loss.ravel(), odds.ravel())
        totals = odds.sum(axis=1)
        _terms(marks, totals, np.log(totals), loss, odds, curvature)
        loss, residual, curvature = (
            np.moveaxis(term.reshape(shape), -1, 0) for term in (loss, odds, curvature)
        )
        return loss, residual, curvature

    @property
    def couplings(self) -> sparse.csr_array:
        """One for each pair of classes, which weighs the product of their probabilities."""
        size, count = self.n_classes, self.n_couplings
        first, second = np.triu_indices(size, 1)
        corners = (first, first), (first, second), (second, first), (second, second)
        entries = np.column_stack([down * size + across for down, across in corners]).ravel()
        signs = np.tile([1.0, -1.0, -1.0, 1.0], count)
        return sparse.csr_array((signs, entries, 4 * np.arange(count + 1)), (count, size**2))

    @property
    def n_couplings(self) -> int:
        return self.n_classes * (self.n_classes - 1) // 2

    def hessian_weights(self, eta: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        chances, (first, second) = self.mean(eta).T, np.triu_indices(self.n_classes, 1)
        return (chances[first] * chances[second]).T

    def times_hessian_root(
        self, eta: np.ndarray, curvature: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        chances = self.mean(eta)[:, :, None]
        return np.sqrt(chances) * (values - (chances * values).sum(axis=1, keepdims=True))

    def needed_outcomes(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        loss, residual, _ = self.terms(y, eta)
        right = y[np.arange(len(y)), eta.argmax(axis=1)]
        return [right, loss.sum(axis=1), np.square(residual).sum(axis=1), y.sum(axis=1)]

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y.sum(axis=1) == 0

    def rarest(self, mean: np.ndarray) -> float:
        return float(mean.min())


def too_many_classes(target: str, some: Iterable[Any]) -> InputError:
    return InputError(
        f"{target} has more than {MAX_CLASSES} classes, such as {list_some(list(some)[:4])}. That "
        "is likely a mistake: an id, or a number that needs a regression. If it is not, pool the "
        "rare classes."
    )


@compiled
def _exponentials(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = exp(values[i])


@compiled
def _terms(
    y: np.ndarray,
    totals: np.ndarray,
    logs: np.ndarray,
    eta: np.ndarray,
    odds: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Overwrite ``eta`` with the loss, and its exponential ``odds`` with the residual."""
    for point in range(eta.shape[0]):
        for k in range(eta.shape[1]):
            for i in range(eta.shape[2]):
                chance = odds[point, k, i] / totals[point, i]
                eta[point, k, i] = y[k, i] * (logs[point, i] - eta[point, k, i])
                odds[point, k, i] = y[k, i] - chance
                curvature[point, k, i] = chance * (1.0 - chance)
