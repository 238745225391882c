"""Fitting with strata, the baseline hazard, and predictions of survival."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from ..errors import DataWarning, InputError
from ..families.base import Family
from ..families.cox import Cox
from ..parallel.chunks import by_rows
from ..parallel.rows import Rows
from ..solver.passes import LinearPredictors
from .base import Model, parameters
from .results import required_baseline


@parameters
class Survival(Model):
    """Fitting, prediction and scoring for Cox models."""

    _: KW_ONLY
    ties: str = "efron"

    _family_name = "cox"

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        strata: Any = None,
        *,
        fold: Any = None,
        unit: Any = None,
    ) -> Self:
        """Fit as the other estimators do.

        Parameters
        ----------
        y : array or dataframe of shape (n_samples, 2), two columns' names, or a record array
            The time, and whether the event was observed then. A record array is as
            scikit-survival makes it.
        sample_weight : array of shape (n_samples,), or a column's name
            Under Efron's rule, tied events count with their mean weight, as in R's survival.
        strata : array of shape (n_samples,), or a column's name
            Labels. Each stratum has a baseline hazard of its own.
        """
        return self._fit(X, y=y, weight=sample_weight, stratum=strata, fold=fold, unit=unit)

    def _with_baseline(
        self, result: xr.Dataset, data: Rows, family: Family, coef: np.ndarray, means: np.ndarray
    ) -> xr.Dataset:
        """Add each stratum's baseline hazard."""
        # The hazard is found for the mean row, where no exponential overflows.
        mean_eta = coef @ means
        bound = family.bound_to(data.only_vectors().summable())
        predictors = LinearPredictors.of(bound, np.array([-mean_eta]), coef[None])
        family = cast(Cox, predictors.on(data.summable()).family)
        stratum, time, log_hazard = family.baseline()
        return result.assign(
            baseline_stratum=("event_time", stratum),
            baseline_time=("event_time", time),
            baseline_log_hazard=("event_time", log_hazard - mean_eta),
            stratum=np.unique(family.slots.real),
        ).assign_attrs(strata=data.y.shape[1] > 2)

    def predict(self, X: Any) -> Any:
        """Return each row's log relative hazard, ``X @ coef_``."""
        return self._linear(self._read(X))

    def predict_survival(self, X: Any, times: Any, strata: Any = None) -> Any:
        """Return each row's chance to outlive each of the ``times``: (n_samples, n_times).

        A model with strata needs those of the rows, which a table or design brings itself.
        """
        times = _as_horizons(times)
        check_is_fitted(self)
        result = self.result_
        baseline = required_baseline(result)
        if self._fitted_result() is not result:
            message = "The coefficients were edited, but the baseline hazard is that of the fit."
            warnings.warn(message, DataWarning, stacklevel=2)
        data = self._read(X, self._strata(), stratum=strata)
        if result.attrs["strata"] and data.stratum is None:
            raise InputError("The model was fitted with strata, so it needs those of these rows.")
        if strata is not None and not result.attrs["strata"]:
            raise InputError("The model was fitted without strata, so it cannot use them.")
        curves = partial(
            _survival, baseline.strata, baseline.log_hazard(baseline.strata[:, None], times)
        )
        strata = [data.stratum] if result.attrs["strata"] else []
        return by_rows(curves, self._linear(data), *strata, shape=times.shape)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, strata: Any = None) -> float:
        """Return Harrell's concordance, within any strata. The arguments are those of `fit`."""
        return self._metrics(self._read(X, y=y, weight=sample_weight, stratum=strata))["score"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _as_horizons(times: Any) -> np.ndarray:
    """Return the times as floats, of shape (n_times,).

    Durations and dates are refused, as NumPy would turn them into counts of nanoseconds.
    """
    try:
        given = np.atleast_1d(times)
        if pd.api.types.infer_dtype(given.ravel()).startswith(("timedelta", "date", "period")):
            raise InputError(
                "times must be numbers in the unit of the fit's times, which the model does not "
                "know. Divide a duration by that unit, as in times / pd.Timedelta(days=1)."
            )
        # By way of its shortest text, a float32 0.1 stays 0.1.
        horizons = (given.astype(str) if given.dtype.kind == "f" else given).astype(np.float64)
    except InputError:
        raise
    except (TypeError, ValueError):
        horizons = np.empty(0)
    if horizons.ndim != 1 or not horizons.size or np.isnan(horizons).any():
        raise InputError("times must be one or more numbers.")
    return horizons


def _survival(
    strata: np.ndarray, log_hazards: np.ndarray, eta: np.ndarray, stratum: np.ndarray | None = None
) -> np.ndarray:
    """Return the survival probabilities of a chunk's rows, of shape (n_rows, n_times)."""
    position = np.zeros(len(eta), int)
    if stratum is not None:
        eta = np.where(np.isnan(stratum), np.nan, eta)
        position = np.searchsorted(strata, stratum).clip(max=len(strata) - 1)
        if ((strata[position] != stratum) & ~np.isnan(eta)).any():
            raise InputError(
                "Some rows are of a stratum that the model was not fitted on, and so have no "
                "baseline hazard."
            )
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(log_hazards[position] + eta[:, None]))
