"""Cox models: strata and entry, the baseline hazard, survival curves, and their checks."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import KW_ONLY
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from ..errors import DataWarning, InputError
from ..families.base import Family
from ..families.cox import Cox
from ..methods.hazards import calibration, hazard_checks
from ..parallel.chunks import by_rows
from ..parallel.rows import Rows
from ..solver.passes import LinearPredictors
from .assessment import with_contributions
from .base import Model, parameters
from .results import required_baseline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TEST_COLUMNS = "statistic", "df", "p_value"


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
        entry: Any = None,
        shard: Any = None,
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
            Labels. Each stratum has a baseline hazard of its own. Of several columns, each
            combination is a stratum.
        entry : array of shape (n_samples,), or a column's name
            A row is at risk after its entry and up to its time. For start-stop rows, give each
            person as a ``unit`` too.
        """
        vectors = {"weight": sample_weight, "stratum": strata, "entry": entry}
        return self._fit(X, y=y, **vectors, fold=fold, unit=unit, shard=shard)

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
        )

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

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        strata: Any = None,
        *,
        entry: Any = None,
    ) -> float:
        """Return Harrell's concordance, within any strata. The arguments are those of `fit`."""
        data = self._read(X, y=y, weight=sample_weight, stratum=strata, entry=entry)
        return self._metrics(data)["score"]

    def assess(
        self,
        X: Any,
        y: Any = None,
        unit: Any = None,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        strata: Any = None,
        entry: Any = None,
        times: Any = None,
    ) -> Self:
        """Judge the model on held-out rows, as the other estimators do.

        At each of the ``times``, ``evaluation_`` also has the ``brier`` score, and for five bands
        of risk the predicted survival beside Kaplan and Meier's.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import CoxGroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 1))
        >>> y = np.column_stack([rng.exponential(np.exp(-X[:, 0])), np.ones(2000)])
        >>> model = CoxGroupLasso().fit(X[:1000], y[:1000]).assess(X[1000:], y[1000:], times=[1])
        >>> bool(model.evaluation_.brier < model.evaluation_.null_brier)
        True
        """
        horizons = None if times is None else _as_horizons(times)
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure, "entry": entry}
        data = self._read(X, self._strata(), y=y, unit=unit, stratum=strata, **vectors)
        self._assess(data, level)
        if horizons is not None and self.evaluation_ is not None:
            self.evaluation_ = self.evaluation_.assign(self._calibration(data, horizons))
        return self

    def _calibration(self, data: Rows, times: Any) -> xr.Dataset:
        with self._refitted(data) as rows:
            rows, coef, _ = self._predicting(rows)
            rows = with_contributions(rows, [slice(0, len(coef))], coef[None])
            baseline = required_baseline(self.result_)
            return xr.Dataset(calibration(rows, baseline, np.unique(_as_horizons(times))))

    def check_hazards(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> pd.DataFrame:
        """Test whether each selected group's effect changes with time.

        The arguments are those of `fit`, and the training rows will do. The selected columns are
        refitted without a penalty. The model keeps the result for `plot_hazards` and its report.

        Returns
        -------
        pandas.DataFrame
            By group, the ``statistic``, ``df`` and ``p_value`` of the score test of Grambsch and
            Therneau (1994), as R's ``cox.zph`` gives them. An additive model's term has one df.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import CoxGroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X = rng.integers(2, size=(500, 1))
        >>> y = np.column_stack([rng.weibull(1 + 2 * X[:, 0]), np.ones(500)])
        >>> CoxGroupLasso(alpha=0).fit(X, y).check_hazards(X, y).p_value.round(3).tolist()
        [0.0]
        """
        data = self._read(X, y=y, weight=sample_weight, stratum=strata, entry=entry)
        result = self._fitted_result()
        if not result["selected"].any():
            raise InputError("The model selected no group, so it has no hazard ratio to check.")
        with self._refitted(data) as rows:
            rows, members = self._selected_columns(rows)
            found = hazard_checks(rows, cast(Cox, self._fitted_family), members)
        tests = {name: ("group", getattr(found, name)) for name in _TEST_COLUMNS}
        by_period = {
            name: (("group", "period"), getattr(found, name))
            for name in ("period_effect", "period_error")
        }
        self._findings["hazards"] = xr.Dataset(
            tests | by_period | {"effect": ("group", found.effect)},
            {
                "group": result["group"].values[result["selected"].values],
                "period": found.period_times,
            },
        )
        return self._findings["hazards"][list(_TEST_COLUMNS)].to_dataframe()

    def plot_hazards(self, group: Hashable | None = None, ax: Axes | None = None) -> Axes:
        """A group's effect in each period of time, after `check_hazards`.

        By default it is the group with the least p-value.
        """
        from ..report.plots.studies import plot_hazards

        check_is_fitted(self)
        if "hazards" not in self._findings:
            raise InputError("Call check_hazards first, with the rows.")
        return plot_hazards(self._findings["hazards"], group, ax)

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
