"""Three or more classes, with the softmax. y has a column for each class."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from ..errors import InputError, list_some
from .base import ClassFamily, Family, LossTerms
from .elementary import exp, log
from .formulas import Formula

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

    @property
    def formula(self) -> Formula:
        return _Softmax(self.n_classes)

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        # In this order each class has a run of its own.
        return super().terms(y, np.asfortranarray(eta))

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


class _Softmax(NamedTuple):
    n_classes: int

    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        # The runs of the first class hold the largest predictor and the sum of the odds at first.
        size = len(eta) // self.n_classes
        if not size:
            return
        largest, total = loss[:size], curvature[:size]
        for i in range(size):
            largest[i], total[i] = eta[i], 0.0
        for start in range(size, len(eta), size):
            of_class = eta[start : start + size]
            for i in range(size):
                largest[i] = of_class[i] if of_class[i] > largest[i] else largest[i]
        for start in range(0, len(eta), size):
            of_class, odds = eta[start : start + size], residual[start : start + size]
            for i in range(size):
                odds[i] = exp(of_class[i] - largest[i])
                total[i] += odds[i]
        for i in range(size):
            largest[i] += log(total[i])
        for start in range(len(eta) - size, -1, -size):
            run = slice(start, start + size)
            of_class, marks, losses = eta[run], y[run], loss[run]
            for i in range(size):
                losses[i] = marks[i] * (largest[i] - of_class[i])
            odds, curvatures = residual[run], curvature[run]
            for i in range(size):
                chance = odds[i] / total[i]
                odds[i], curvatures[i] = marks[i] - chance, chance * (1.0 - chance)
