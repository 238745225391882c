"""Prediction and scoring for numbers and for classes. Lazy input gives lazy output."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin

from ..errors import InputError, suggest
from ..families import GLM_FAMILIES, get_family
from ..families.base import Family
from ..inputs.classes import coded_labels, to_labels
from ..parallel.chunks import by_rows, is_lazy
from ..parallel.rows import Rows
from .base import Model, parameters
from .parameters import checked_family


class Regressor(RegressorMixin, Model):
    """Prediction and scoring for least squares."""

    _family_name = "gaussian"

    def predict(self, X: Any) -> Any:
        """Predict each row's responses: a NumPy array, or a dask array if X is lazy or a path."""
        return self._linear(self._read(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R², beside an intercept plus any offset; of several responses, the mean R².

        The arguments are those of `fit`.
        """
        return self._metrics(self._read(X, y=y, weight=sample_weight))["score"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class _MeanRegressor(RegressorMixin, Model):
    """Fitting, prediction and scoring for families that take an offset or an exposure."""

    _offset_advice = "Pass theirs, or offset=0 to get rates."

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        *,
        fold: Any = None,
        unit: Any = None,
        shard: Any = None,
    ) -> Self:
        """Fit as the other estimators do.

        ``offset``, an array or a column's name, is added to the linear predictor. With the log
        link, an ``exposure`` adds its logarithm, so that the model is one of rates.
        """
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure}
        return self._fit(X, y=y, **vectors, fold=fold, unit=unit, shard=shard)

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Any:
        """Predict each row's mean. Without an exposure, that is the rate for one unit.

        A table or design brings its own offset and exposure.
        """
        eta = self._linear(self._read(X, offset=offset, exposure=exposure))
        return by_rows(self._fitted_family.mean, eta, shape=eta.shape[1:])

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> float:
        """Return D², the share explained of the deviance of an intercept plus the offset."""
        data = self._read(X, y=y, weight=sample_weight, offset=offset, exposure=exposure)
        return self._metrics(data)["score"]


class CountRegressor(_MeanRegressor):
    """Prediction and scoring for the Poisson family."""

    _family_name = "poisson"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@parameters
class GeneralisedRegressor(_MeanRegressor):
    """The parameters that choose and configure the family of a generalised linear model."""

    _: KW_ONLY
    family: str = "gaussian"
    power: float = 1.5
    theta: float | str = "auto"
    exposure_as: str = "offset"

    def _family(self) -> Family:
        if self.family not in GLM_FAMILIES:
            raise InputError(
                f"family must be one of {', '.join(GLM_FAMILIES)}; got {self.family!r}."
                + (
                    suggest(str(self.family), GLM_FAMILIES)
                    or " Classes and survival times have estimators of their own."
                )
            )
        return checked_family(self.get_params(deep=False), self.family).for_means()

    def _adopt(self, *args: Any) -> None:  # type: ignore[override]
        super()._adopt(*args)
        if "theta" in self.result_.attrs:
            self.theta_ = self.result_.attrs["theta"]
        elif hasattr(self, "theta_"):
            del self.theta_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        is_gaussian = self.family == "gaussian"
        tags.target_tags.positive_only = not is_gaussian
        tags.target_tags.multi_output = is_gaussian
        return tags


def _probabilities(eta: np.ndarray) -> np.ndarray:
    """Turn linear predictors into probabilities, of shape (n_samples, n_classes)."""
    if eta.ndim == 2:
        return get_family("multinomial").mean(eta)
    return np.column_stack([expit(-eta), expit(eta)])


def _likeliest_code(eta: np.ndarray) -> np.ndarray:
    return (eta.argmax(axis=1) if eta.ndim == 2 else eta > 0).astype(np.uint8)


def likeliest(classes: list[Any], eta: np.ndarray) -> np.ndarray:
    """Return each row's likeliest class, as an object array of shape (n_samples,).

    ``eta`` holds log-odds of shape (n_samples,), or scores or probabilities of shape (n_samples,
    n_classes). A row of NaN gets None.
    """
    labels = to_labels(_likeliest_code(eta), np.array(classes, dtype=object))
    labels[np.isnan(eta if eta.ndim == 1 else eta[:, 0])] = None
    return labels


class Classifier(ClassifierMixin, Model):
    """Prediction and scoring for two or more classes."""

    _family_name = "binomial"

    def decision_function(self, X: Any) -> Any:
        """Return each row's log-odds of ``classes_[1]``; of more classes, a score for each."""
        return self._linear(self._read(X))

    def predict_proba(self, X: Any) -> Any:
        """Return each row's probabilities of the ``classes_``, shape (n_samples, n_classes)."""
        return by_rows(_probabilities, self.decision_function(X), shape=self.classes_.shape)

    def predict(self, X: Any) -> Any:
        """Return each row's likeliest class; None for a row that ``missing="drop"`` leaves out."""
        eta = self.decision_function(X)
        spec = self.encoding_.spec if self.encoding_ else None
        drops = self._missing_rule == "drop" or (spec is not None and spec.offset is not None)
        if drops and (is_lazy(eta) or np.isnan(eta).any()):
            return by_rows(partial(likeliest, self.classes_.tolist()), eta, dtype=object)
        return to_labels(by_rows(_likeliest_code, eta, dtype=np.uint8), self.classes_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the accuracy. The arguments are those of `fit`."""
        found = self._metrics(self._read(X, y=y, weight=sample_weight))
        if not found["known"]:
            none = "neither" if len(self.classes_) == 2 else "none"
            raise InputError(f"y holds {none} of the model's classes, {self.classes_.tolist()}.")
        return found["score"]

    def _with_numbers(self, data: Rows) -> Rows:
        if data.y.ndim != 1:
            raise InputError(f"y should be a 1d array, one label a row; got shape {data.y.shape}.")
        y = by_rows(partial(coded_labels, self.classes_), data.y, shape=self._fitted_family.shape)
        return replace(data, y=y)
