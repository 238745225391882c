"""Prediction and scoring for regression, counts and two classes. Lazy input gives lazy output."""

from __future__ import annotations

from typing import Any, Self

import dask
import numpy as np
from scipy.special import expit, xlogy
from sklearn.base import ClassifierMixin, RegressorMixin

from ..errors import InputError
from ..io.arrays import numeric
from ..io.classes import to_labels
from ..parallel.data import Data, is_lazy
from ..solver.families import Binomial, Gaussian, Poisson
from .base import GroupLassoModel


def _weighted_means(data: Data, *terms: Any) -> list[float]:
    """The means of the terms, from one pass."""
    weight = np.ones_like(data.y, dtype=np.float64) if data.weight is None else data.weight
    total, *sums = dask.compute(weight.sum(), *((weight * term).sum() for term in terms))
    return [float(value / total) for value in sums]


def _explained(residual: float, null: float) -> float:
    return float(1 - residual / null) if null > 0 else float(residual < 1e-20)


class Regressor(RegressorMixin, GroupLassoModel):
    _family = Gaussian()

    def predict(self, X: Any) -> Any:
        """Predict a value for each row: a NumPy array, or a dask array if X is lazy or a path."""
        return self._linear(self._read(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R². The arguments are those of `fit`."""
        data = self._read(X, scored=(y, sample_weight))
        y = numeric(data.y, "y").astype(np.float64)
        # Measured from a value of its own, y keeps its variance when it lies far from zero.
        shifted = y - y[0]
        error, mean, square = _weighted_means(
            data, (y - self._linear(data)) ** 2, shifted, shifted**2
        )
        return _explained(error, square - mean**2)


class CountRegressor(RegressorMixin, GroupLassoModel):
    _family = Poisson()
    _offset_advice = "Pass their offset, or offset=0 to get rates."

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit as the other estimators do.

        ``offset``, an array or a column's name, is added to the linear predictor. For counts over
        unequal exposures it is the logarithm of the exposure.
        """
        return self._fit(X, y, sample_weight, offset)

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Predict each row's mean count. A table or design brings its own offset."""
        return np.exp(self._linear(self._read(X, offset)))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> float:
        """Return D², the share of the Poisson deviance explained."""
        data = self._read(X, offset, scored=(y, sample_weight))
        y, eta = numeric(data.y, "y").astype(np.float64), self._linear(data)
        mean, own, fitted = _weighted_means(data, y, xlogy(y, y), np.exp(eta) - y * eta)
        return _explained(own - mean + fitted, own - xlogy(mean, mean))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _both_classes(eta: np.ndarray) -> np.ndarray:
    return np.column_stack([expit(-eta), expit(eta)])


def _likelier(eta: np.ndarray, classes: list[Any]) -> np.ndarray:
    labels = to_labels(eta > 0, np.array(classes, dtype=object))
    labels[np.isnan(eta)] = None
    return labels


class Classifier(ClassifierMixin, GroupLassoModel):
    _family = Binomial()

    def decision_function(self, X: Any) -> Any:
        """Return the log-odds of ``classes_[1]`` for each row."""
        return self._linear(self._read(X))

    def predict_proba(self, X: Any) -> Any:
        """Return each row's probabilities of the two ``classes_``, shape (n_samples, 2)."""
        eta = self.decision_function(X)
        if not is_lazy(eta):
            return _both_classes(eta)
        return eta.map_blocks(
            _both_classes, new_axis=1, chunks=(*eta.chunks, (2,)), meta=np.empty((0, 2))
        )

    def predict(self, X: Any) -> Any:
        """Return each row's likelier class; None for a row that ``missing="drop"`` leaves out."""
        eta = self.decision_function(X)
        drops = self.encoding_ is not None and self.encoding_.spec.missing == "drop"
        if drops and is_lazy(eta):
            return eta.map_blocks(_likelier, self.classes_.tolist(), meta=np.empty(0, dtype=object))
        if drops and np.isnan(eta).any():
            return _likelier(eta, self.classes_.tolist())
        return to_labels(eta > 0, self.classes_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the accuracy. The arguments are those of `fit`."""
        data = self._read(X, scored=(y, sample_weight))
        first, second = (data.y == label for label in self.classes_.tolist())
        right = np.where(self._linear(data) > 0, second, first)
        accuracy, known = _weighted_means(data, right, first | second)
        if not known:
            raise InputError(f"y holds neither of the model's classes, {self.classes_.tolist()}.")
        return accuracy

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
