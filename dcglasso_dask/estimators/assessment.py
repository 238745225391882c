"""What a fitted model does with rows that it has not seen: inference and evaluation."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from ..errors import DataWarning, FitWarning, InputError
from ..families.base import Family
from ..methods.evaluation import evaluate, without_unknown_labels
from ..methods.responses import (
    naming_bad_responses,
    with_exposure_as_offset,
    with_exposure_in_weights,
    with_offset_taken_off,
)
from ..parallel.rows import Rows
from ..stores.models import Schema
from ..terms import Encoding
from .inference import inference_on, labelled_evaluation, without_unseen_levels


class Assessment(ABC):
    """A mixin of `GroupLassoModel`, which has what is declared here."""

    result_: xr.Dataset
    encoding_: Encoding | None
    evaluation_: xr.Dataset | None
    inference_: xr.Dataset | None
    _fitted_family: Family
    _schema: Schema
    get_params: Callable[..., dict[str, Any]]

    @abstractmethod
    def _read(self, X: Any, strata: Any = None, **vectors: Any) -> Rows: ...

    @abstractmethod
    def _with_numbers(self, data: Rows) -> Rows: ...

    @abstractmethod
    def _predicting(self, data: Rows) -> tuple[Rows, np.ndarray, Any]: ...

    @abstractmethod
    def _fitted_result(self) -> xr.Dataset: ...

    @abstractmethod
    def _coefficient_bytes(self) -> bytes: ...

    def infer(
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
    ) -> xr.Dataset:
        """Refit the selected groups on other rows with no penalty, for intervals and p-values.

        The rows must have had no part in the fit. The errors are sandwich errors, so they hold
        where the family's variance is wrong, and they are corrected for few rows or units. It
        takes a few passes, out of core.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, strata
            As `fit` takes them. A row is one observation, whatever its weight.
        unit : array of shape (n_samples,), or a column's name
            Rows of one unit may be correlated. A table or design brings the one of the fit.
        level : float, default=0.95
            The share of such intervals that cover the truth.

        Returns
        -------
        xarray.Dataset
            ``coef``, ``std_error``, ``low`` and ``high`` for each selected feature, and a
            ``p_value`` and ``df`` for each selected group. A factor's levels are set against the
            one with the most weight. What these rows cannot determine is NaN, and ``reason`` or
            ``group_reason`` says why.

        References
        ----------
        D. R. Cox (1975). A note on data-splitting for the evaluation of significance levels.
        Biometrika 62, 441-444.

        H. White (1982). Maximum likelihood estimation of misspecified models. Econometrica 50,
        1-25.

        R. M. Bell and D. F. McCaffrey (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. Survey Methodology 28, 169-181.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import GroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(4000, 4))
        >>> y = 2 * X[:, 0] + rng.normal(size=4000)
        >>> model = GroupLasso().fit(X[:2000], y[:2000])
        >>> found = model.infer(X[2000:], y[2000:]).sel(feature=0)
        >>> bool(1.9 < found.low < 2 < found.high < 2.1)
        True
        """
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure}
        return self._infer(self._read(X, y=y, unit=unit, stratum=strata, **vectors), level)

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
    ) -> Self:
        """Judge the model on held-out rows, and keep that for its report and for `save`.

        The arguments are those of `infer`, whose result becomes ``inference_``. ``evaluation_``
        has the metrics beside those of an intercept alone, and the sums for a lift chart or a
        confusion table.

        Examples
        --------
        >>> from dcglasso_dask import GroupLasso
        >>> from dcglasso_dask.datasets import simulate
        >>> data = simulate(1, 4000)
        >>> model = GroupLasso(data.groups).fit(data.X[:3000], data.y[:3000])
        >>> model = model.assess(data.X[3000:], data.y[3000:])
        >>> bool(model.evaluation_.model.sel(metric="r2") > 0.7)
        True
        """
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure}
        data = self._read(X, y=y, unit=unit, stratum=strata, **vectors)
        self.inference_, self.evaluation_ = self._infer(data, level), self._evaluate(data)
        self._assessed = self._coefficient_bytes()
        if self.inference_.attrs["in_sample"]:
            message = "These are the rows that the model was fitted on, so its metrics flatter it."
            self.evaluation_.attrs["warnings"].append(message)
            warnings.warn(message, FitWarning, stacklevel=2)
        return self

    def _infer(self, data: Rows, level: float) -> xr.Dataset:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        result, family = self._fitted_result(), self._fitted_family
        fitted = result.attrs
        if fitted.get("strata") and data.stratum is None:
            raise InputError("The model was fitted with strata, so it needs those of these rows.")
        with self._judged(data) as rows:
            rows = with_exposure_as_offset(with_exposure_in_weights(rows, family), family)
            rows, n_unseen = without_unseen_levels(rows, result, self.encoding_)
            if n_unseen == data.n_rows:
                raise InputError("Every row has a level that the model was not fitted on.")
            rows = with_offset_taken_off(rows) if family.quadratic else rows
            fit_intercept = self.get_params(deep=False).get("fit_intercept", True)
            found = inference_on(rows, result, self.encoding_, family, fit_intercept, float(level))
        if n_unseen:
            found.attrs["warnings"].append(
                f"The intervals leave out the rows with a level that training lacked: {n_unseen:,}."
            )
        if fitted.get("unit") and data.unit is None:
            found.attrs["warnings"].append(
                "The model was fitted with units, but these rows have none. If a unit's rows are "
                "alike, the intervals are too narrow."
            )
        for message in found.attrs["warnings"]:
            warnings.warn(message, FitWarning, stacklevel=3)
        return found

    def _evaluate(self, data: Rows) -> xr.Dataset:
        with self._judged(data) as rows:
            rows, coef, intercept = self._predicting(rows)
            found = evaluate(rows, self._fitted_family, coef, intercept)
        for message in found.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)
        return labelled_evaluation(found, data, getattr(self, "classes_", None))

    @contextmanager
    def _judged(self, data: Rows) -> Iterator[Rows]:
        """The rows with y as the family takes it."""
        family = self._fitted_family
        if data.stratum is not None and family.separable:
            raise InputError(f"Strata apply to the cox family, and not to {family.name}.")
        with data.naming_bad_values(), naming_bad_responses(data, family, self._schema.responses):
            rows = self._with_numbers(data)
            rows, n_unknown = without_unknown_labels(replace(rows, source_row=None), family)
            if n_unknown == data.n_rows:
                raise InputError("y holds none of the model's classes.")
            if n_unknown:
                message = (
                    f"{n_unknown:,} rows are of a class that the model lacks, and are left out."
                )
                warnings.warn(message, DataWarning, stacklevel=5)
            yield rows
