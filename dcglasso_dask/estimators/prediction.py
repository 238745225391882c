"""Prediction and scoring for regression, counts and two classes. Lazy input gives lazy output."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin

from ..errors import InputError
from ..families.binomial import Binomial
from ..families.gaussian import Gaussian
from ..families.poisson import Poisson
from ..inputs.classes import to_labels
from ..parallel.chunks import is_lazy
from .base import GroupLassoModel


class Regressor(RegressorMixin, GroupLassoModel):
    _family = Gaussian()

    def predict(self, X: Any) -> Any:
        """Predict a value for each row: a NumPy array, or a dask array if X is lazy or a path."""
        return self._linear(self._read(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R², beside an intercept plus any offset. The arguments are those of `fit`."""
        return self._metrics(self._read(X, scored=(y, sample_weight)))["score"]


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
        """Return D², the share explained of the deviance of an intercept plus the offset."""
        return self._metrics(self._read(X, offset, scored=(y, sample_weight)))["score"]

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


def _class_codes(y: np.ndarray, classes: list[Any]) -> np.ndarray:
    """0 and 1 for the classes, -1 for any other label, and NaN for none."""
    missing = pd.isna(y)
    codes, labels = np.full(len(y), np.nan), y[~missing]
    codes[~missing] = np.select([labels == label for label in classes], [0, 1], -1)
    return codes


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
        found = self._metrics(self._read(X, scored=(y, sample_weight)))
        if not found["known"]:
            raise InputError(f"y holds neither of the model's classes, {self.classes_.tolist()}.")
        return found["score"]

    def _as_numbers(self, y: Any) -> Any:
        classes = self.classes_.tolist()
        return (
            y.map_blocks(_class_codes, classes, meta=np.empty(0))
            if is_lazy(y)
            else _class_codes(y, classes)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
