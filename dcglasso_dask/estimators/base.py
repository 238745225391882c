"""What all estimators share: parameters, reading input, fitted attributes and saving."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..checks.ranges import training_ranges, with_range_check
from ..core.groups import Groups
from ..core.locations import Location
from ..errors import DataWarning, FitWarning, InputError
from ..inputs.reading import read_rows, read_training
from ..matrices.block import VECTORS
from ..methods.predict import metrics_with_score, predict_linear, with_offsets_added
from ..methods.responses import (
    naming_bad_responses,
    with_checked_numbers,
    with_exposure_as_offset,
    with_exposure_in_weights,
)
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..solver.settings import SolverSettings
from ..stores.arrays import fingerprint
from ..stores.models import Schema, StoredModel, write_model
from ..terms.roles import Numbering
from .assessment import Assessment
from .diagnostics import (
    warnings_of_labels,
    warnings_of_levels,
    warnings_of_offset,
    warnings_of_size,
    warnings_of_total,
)
from .display import Display
from .parameters import CROSS_VALIDATED, groups_for_solver, solver_settings
from .response import Response, prepare_response, warnings_of_lacking_roles, with_numeric_y
from .results import family_of, penalty_attributes, with_average_levels, with_coefficients


class GroupLassoModel(Display, Assessment, BaseEstimator, ABC):
    """The base of every estimator.

    A concrete estimator joins two subclasses. One gives the method, by defining `_solve` (see
    `exact` and `divide_and_conquer`). The other gives the family and the predictions (see
    `prediction` and `survival`).
    """

    _family_name: ClassVar[str]
    _offset_advice: ClassVar[str] = "Pass a design that holds their offset."

    def _settings(self) -> SolverSettings:
        """Validate the parameters, and return the solver's settings before y is seen."""
        return solver_settings(self.get_params(deep=False), self._family_name)

    @abstractmethod
    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        """Fit, and return what becomes ``result_``."""

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        fold: Any = None,
        unit: Any = None,
    ) -> Self:
        """Fit on the active Dask client, or on local threads if there is none.

        Parameters
        ----------
        X : array, dataframe, design or path
            NumPy, SciPy sparse, pandas, Dask, xarray or Zarr, or the path of a table or a store.
            A design from `open_design` brings its own y, weights and groups.
        y : array of shape (n_samples,), or a column's name
            For several responses, an array with a column for each, or a list of names.
        sample_weight : array of shape (n_samples,), or a column's name
            A weight of 2 counts as a repeated row, and 0 as a removed one.
        fold : array of shape (n_samples,), or a column's name
            Each row's fold for cross-validation, in the place of random ones.
        unit : array of shape (n_samples,), or a column's name
            Each row's customer, patient or other unit, whose rows stay in one fold or shard.
        """
        return self._fit(X, y=y, weight=sample_weight, fold=fold, unit=unit)

    def _fit(self, X: Any, **vectors: Any) -> Self:
        """Read the data, solve, and issue the warnings. Every public ``fit`` ends here.

        ``vectors`` are y and the other values for each row, named as `read_training` names them.
        """
        params = self.get_params(deep=False)
        settings = self._settings()
        family = settings.family
        self._check_splitters(vectors["fold"] is not None, vectors["unit"] is not None)
        reading = {name: params[name] for name in ("groups", "terms", "missing", "skip_unknown")}
        with ProgressLine("fit"):
            design = read_training(X, **vectors, **reading, classifies=family.classifies)
            if design.schema.encoding and not params["checkpoint"]:
                design = replace(design, rows=design.rows.in_memory_if_tiny())
            groups = design.make_groups(params["group_weights"])
            if params["checkpoint"]:
                rows = replace(design.rows, fingerprint=_fingerprint(design.rows))
                design = replace(design, rows=rows)
            design = design.without_zero_weights()
            data = design.rows
            names = design.schema.responses
            with data.naming_bad_values(), naming_bad_responses(data, family, names, design.row):
                response = prepare_response(design, family, adapt=True)
                messages = [*warnings_of_offset(data, family), *warnings_of_labels(design, family)]
                response = replace(response, groups=groups)
                solver_groups, settings = groups_for_solver(
                    params, groups, design, response, settings
                )
                result = self._solve(response, solver_groups, settings)
            messages += result.attrs["warnings"]
            # MCP and SCAD level off, so they do not hold back the effect of a separated level.
            is_bounded = settings.penalty in ("mcp", "scad") and not family.quadratic
            if result.attrs.pop("separated") or is_bounded:
                messages += warnings_of_levels(result, response)
            messages += warnings_of_total(result, data, response)
        result.attrs |= penalty_attributes(settings)
        result.attrs |= {name: name in data.vectors for name in ("offset", "exposure", "unit")}
        messages += warnings_of_size(result, data.n_rows)
        schema = replace(
            design.schema, ranges=None if design.schema.encoding else training_ranges(data)
        )
        self._adopt(result.assign_attrs(warnings=messages), schema, response.classes)
        for message in messages:
            warnings.warn(message, FitWarning, stacklevel=3)
        return self

    def _check_splitters(self, has_fold: bool, has_unit: bool) -> None:
        """Refuse a ``fold`` argument that the fit would ignore, and warn of such a ``unit``.

        Only arguments are checked. A design may carry folds or units that are meant for other fits.
        """
        params = self.get_params(deep=False)
        validates = params.get("alpha", params.get("criterion")) in CROSS_VALIDATED
        if has_fold and not validates:
            raise InputError('fold is for cross-validation. Add alpha="cv", or criterion="cv".')
        if has_unit and not validates and "n_shards" not in params:
            message = "unit changes nothing here, as this fit has neither folds nor shards."
            warnings.warn(message, DataWarning, stacklevel=4)

    def _adopt(self, result: xr.Dataset, schema: Schema, classes: np.ndarray | None) -> None:
        """Set the fitted attributes, after a fit or from a store."""
        labels = [] if classes is None else classes.tolist()
        are_words = labels and all(isinstance(label, str | bool) for label in labels)
        schema = replace(schema, classes=labels if are_words else None)
        self.result_ = result
        self._schema = schema
        self.encoding_ = schema.encoding
        self.evaluation_ = self.inference_ = None
        self._fitted_family = family_of(result, classifies=classes is not None)
        self.coef_: np.ndarray = result["coef"].values.copy()
        self.intercept_: Any = result["intercept"].values.copy()
        if classes is not None:
            self.classes_ = classes
            self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        elif not self.intercept_.ndim:
            self.intercept_ = float(self.intercept_)
        self.support_ = result["support"].values.copy()
        self.selected_groups_ = result["group"].values[result["selected"].values].tolist()
        self.n_iter_ = result.attrs["sweeps"]
        self._assessed = self._coefficient_bytes()
        names = schema.encoding.input_columns if schema.encoding else schema.feature_names
        self.n_features_in_ = schema.n_features if names is None else len(names)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _read(self, X: Any, strata: Numbering | None = None, **vectors: Any) -> Rows:
        """Read new rows as the training rows were read.

        If ``vectors`` has a y, the rows are to be scored, and those of weight 0 are dropped.
        """
        check_is_fitted(self)
        schema, encoding = self._schema, self.encoding_
        scored = "y" in vectors
        used = np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0
        if encoding:  # A far value matters only in a column that the model uses.
            variables = {
                basis.variable for term in encoding.terms_of(np.flatnonzero(used)) for basis in term
            }
            ranges = {name: ends for name, ends in encoding.ranges.items() if name in variables}
            schema = replace(schema, encoding=encoding.with_ranges(ranges))
        data = read_rows(X, schema, type(self).__name__, strata, **vectors)
        fitted = self.result_.attrs
        spec = encoding.spec if encoding else None
        for message in warnings_of_lacking_roles(data, fitted, spec, scored, self._offset_advice):
            warnings.warn(message, DataWarning, stacklevel=3)
        data = data.without_zero_weights() if scored else data
        if encoding is None and (data.in_memory or not scored):
            data = with_range_check(data, self.result_, used, schema.ranges)
        return data

    @property
    def _coefficients(self) -> tuple[np.ndarray, Any]:
        """``coef_`` and ``intercept_`` in the family's shape."""
        shape = self._fitted_family.shape
        return np.reshape(self.coef_, (*shape, -1)), np.reshape(self.intercept_, shape)

    def _coefficient_bytes(self) -> bytes:
        """Return the coefficients as bytes, to detect edits made after `assess`."""
        return np.append(self.coef_, self.intercept_).astype(np.float64).tobytes()

    def _predicting(self, data: Rows) -> tuple[Rows, np.ndarray, Any]:
        """The rows, coefficients and intercept that give the predictions."""
        coef, intercept = self._coefficients
        if self.encoding_ is not None:
            means = self.result_["feature_mean"].values
            data, coef = with_average_levels(data, coef, self.encoding_, means)
        return data, coef, intercept

    def _linear(self, data: Rows) -> Any:
        """Return each row's linear predictor, with any offset and log exposure added."""
        encoding = self.encoding_
        allow_nan = encoding is not None and encoding.spec.missing == "drop"
        bare = replace(data, offset=None, exposure=None, stratum=None)
        eta = predict_linear(*self._predicting(bare), allow_nan)
        return with_offsets_added(eta, data, self._fitted_family)

    def _metrics(self, data: Rows) -> dict[str, float]:
        """Return the family's metrics on rows that have a y, among them "score"."""
        family = self._fitted_family
        with naming_bad_responses(data, family, self._schema.responses):
            scored = with_exposure_as_offset(with_exposure_in_weights(data, family), family)
            scored, coef, intercept = self._predicting(self._with_numbers(scored))
            return metrics_with_score(scored, family, coef, intercept)

    def _fitted_result(self) -> xr.Dataset:
        """``result_``, with any edits of ``coef_`` and ``intercept_``."""
        check_is_fitted(self, "result_")
        return with_coefficients(self.result_, *self._coefficients)

    def _with_numbers(self, data: Rows) -> Rows:
        """Return the rows with y checked and converted to the numbers that the family takes."""
        return with_checked_numbers(with_numeric_y(data), self._fitted_family)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the fitted model to a Zarr store, at a path or fsspec URL, for `load_model`."""
        check_is_fitted(self)
        params = self.get_params(deep=False)
        if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
            params["random_state"] = None
        public_class = next(
            kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__)
        )
        held_out = {name: getattr(self, f"{name}_") for name in ("evaluation", "inference")}
        held_out = {name: found for name, found in held_out.items() if found is not None}
        classes = getattr(self, "classes_", None)
        result = self._fitted_result()
        if held_out and self._assessed != self._coefficient_bytes():
            message = "The coefficients were edited, so what assess found is not saved with them."
            warnings.warn(message, DataWarning, stacklevel=2)
            held_out = {}
        model = StoredModel(public_class.__name__, params, result, self._schema, classes, held_out)
        write_model(path, model, overwrite=overwrite)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _fingerprint(data: Rows) -> str | None:
    """Return a hash of the data, by which a checkpoint recognises its fit.

    Vectors that are None keep their places, so that a weight is not taken for an offset.
    """
    return fingerprint(data.X, *(getattr(data, name) for name in VECTORS if name != "source_row"))


_Class = TypeVar("_Class")


@dataclass_transform(eq_default=False)
def parameters(kind: type[_Class]) -> type[_Class]:
    """Make an ``__init__`` that stores the annotated attributes, as scikit-learn wants it."""
    return dataclass(kind, eq=False, repr=False)  # type: ignore[call-overload]


@parameters
class Configured(GroupLassoModel):
    """The parameters that every estimator has. `core.parameter_table` says what each allows."""

    groups: Any = None
    _: KW_ONLY
    group_weights: Mapping[Hashable, float] | float | None = None
    penalty: str = "lasso"
    concavity: float | None = None
    within_ratio: float = 0.0
    positive: bool | Sequence[Hashable] = False
    hierarchy: bool = False
    standardize: bool | str = True
    n_alphas: int = 100
    alpha_min_ratio: float | None = None
    tol: float = 1e-4
    max_iter: int = 10_000
    random_state: Any = 0
    terms: Sequence[str] | None = None
    missing: str = "error"
    skip_unknown: bool = False
    checkpoint: str | os.PathLike[str] | None = None


@parameters
class WithIntercept(Configured):
    """The parameters of every estimator but the Cox models, which have no intercept."""

    _: KW_ONLY
    fit_intercept: bool = True
