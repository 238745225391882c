"""What all five estimators share: reading input, the fitted attributes, and saving."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..errors import DataWarning, FitWarning
from ..families.base import Family
from ..groups import Groups
from ..inputs.front_door import read_rows, read_training
from ..locations import Location
from ..methods.predict import metrics, predict_linear
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..solver.settings import SolverSettings
from ..stores.arrays import fingerprint
from ..stores.models import Schema, StoredModel, write_model
from .diagnostics import warnings_of_size
from .display import Display
from .parameters import solver_settings
from .response import Response, checked_numbers, prepare_response


class GroupLassoModel(Display, BaseEstimator, ABC):
    _family: ClassVar[Family]
    _offset_advice: ClassVar[str] = "Pass a design that holds their offset."

    @abstractmethod
    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        """Fit, and return what becomes ``result_``."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on the active Dask client, or on local threads if there is none.

        Parameters
        ----------
        X : array, dataframe, design or path
            NumPy, SciPy sparse, pandas, Dask, xarray or Zarr, or the path of a table or a store.
            A design from `open_design` brings its own y, weights and groups.
        y : array of shape (n_samples,), or a column's name
        sample_weight : array of shape (n_samples,), or a column's name
            A weight of 2 counts as a repeated row, and 0 as a removed one.
        """
        return self._fit(X, y, sample_weight, None)

    def _fit(self, X: Any, y: Any, weight: Any, offset: Any) -> Self:
        params = self.get_params(deep=False)
        settings = solver_settings(params, self._family)
        reading = {name: params[name] for name in ("groups", "terms", "missing")}
        with ProgressLine("fit"):
            given = read_training(X, y, weight, offset, **reading)
            groups, data = given.make_groups(params["group_weights"]), given.rows
            known = params.get("checkpoint") and fingerprint(
                data.X, data.y, data.weight, data.offset
            )
            data = replace(data, source_row=None, fingerprint=known)
            response = replace(prepare_response(data, self._family), encoding=given.schema.encoding)
            result = self._solve(response, groups, settings)
        result.attrs["offset"] = data.offset is not None
        support = result["support"].values
        result.attrs["warnings"] += warnings_of_size(
            result.attrs["criterion"], data.n_rows, support
        )
        self._adopt(result, given.schema, response.classes)
        for message in self.result_.attrs["warnings"]:
            warnings.warn(message, FitWarning, stacklevel=3)
        return self

    def _adopt(self, result: xr.Dataset, schema: Schema, classes: np.ndarray | None) -> None:
        """Set the fitted attributes, after a fit or from a store."""
        labels = [] if classes is None else classes.tolist()
        spelt = labels and all(isinstance(label, str | bool) for label in labels)
        schema = replace(schema, classes=labels if spelt else None)
        self.result_, self._schema, self.encoding_ = result, schema, schema.encoding
        coef, intercept = result["coef"].values.copy(), float(result["intercept"])
        self.coef_: np.ndarray = coef if classes is None else coef[None]
        self.intercept_: Any = intercept if classes is None else np.array([intercept])
        if classes is not None:
            self.classes_ = classes
        self.support_ = result["support"].values.copy()
        self.selected_groups_ = result["group"].values[result["selected"].values].tolist()
        self.n_iter_ = result.attrs["sweeps"]
        names = schema.encoding.input_columns if schema.encoding else schema.feature_names
        self.n_features_in_ = schema.n_features if names is None else len(names)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _read(self, X: Any, offset: Any = None, scored: tuple[Any, Any] | None = None) -> Rows:
        check_is_fitted(self)
        data = read_rows(X, self._schema, type(self).__name__, offset, scored)
        if data.offset is None and self.result_.attrs["offset"]:
            message = "The model was fitted with an offset, but these rows have none, so it is 0."
            warnings.warn(f"{message} {self._offset_advice}", DataWarning, stacklevel=3)
        return data

    def _linear(self, data: Rows) -> Any:
        encoding = self.encoding_
        allow_nan = encoding is not None and encoding.spec.missing == "drop"
        return predict_linear(data, self.coef_.ravel(), np.ravel(self.intercept_)[0], allow_nan)

    def _metrics(self, data: Rows) -> dict[str, float]:
        data = replace(data, y=self._as_numbers(data.y))
        return metrics(data, self._family, self.coef_.ravel(), np.ravel(self.intercept_)[0])

    def _as_numbers(self, y: Any) -> Any:
        return checked_numbers(y, self._family)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the fitted model to a Zarr store, at a path or fsspec URL, for `load_model`."""
        check_is_fitted(self)
        params = self.get_params(deep=False)
        if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
            params["random_state"] = None
        own = next(kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__))
        model = StoredModel(
            own.__name__, params, self.result_, self._schema, getattr(self, "classes_", None)
        )
        write_model(path, model, overwrite=overwrite)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
