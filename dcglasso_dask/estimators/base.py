"""What all estimators share: reading input, fitted attributes and saving."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..checks.ranges import with_range_check
from ..core.locations import Location
from ..core.settings import from_arguments
from ..errors import DataWarning, FitWarning, InputError
from ..families.base import Family
from ..genotypes.matching import matched_rows
from ..inputs.reading import read_rows
from ..inputs.tables import numeric_encoding
from ..methods.predict import metrics_with_score, predict_linear, with_offsets_added
from ..methods.responses import (
    naming_bad_responses,
    with_checked_numbers,
    with_exposure_as_offset,
    with_exposure_in_weights,
)
from ..parallel.rows import Rows
from ..stores.models import Schema, StoredModel, write_model
from ..terms import Encoding
from ..terms.new_levels import Predictor, with_average_levels
from ..terms.roles import Numbering
from ..validation.totals import Comparison
from .assessment import Assessment
from .decisions import Decisions
from .display import Display
from .grids import predicted_grid
from .parameters import checked_family
from .response import warnings_of_lacking_roles, with_numeric_y
from .results import family_of, required_baseline, with_coefficients


class Model(Display, Assessment, Decisions, BaseEstimator, ABC):
    """The base of every estimator.

    A concrete estimator joins two subclasses. One gives the method, by defining `_fit` (see
    `group_lasso` and `additive`). The other gives the family and the predictions (see `prediction`
    and `survival`).
    """

    _family_name: ClassVar[str]
    _offset_advice: ClassVar[str] = "Pass a design that holds their offset."

    def _family(self) -> Family:
        """Validate the parameters, and return the family as it is before y is seen."""
        return checked_family(self.get_params(deep=False), self._family_name)

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        fold: Any = None,
        unit: Any = None,
        shard: Any = None,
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
        shard : array of shape (n_samples,), or a column's name
            For divide and conquer, each row's hospital, month or other shard, in the place of
            random ones.
        """
        return self._fit(X, y=y, weight=sample_weight, fold=fold, unit=unit, shard=shard)

    @abstractmethod
    def _fit(self, X: Any, **vectors: Any) -> Self:
        """Read the data, solve, and issue the warnings. Every public ``fit`` ends here.

        ``vectors`` are y and the other values for each row, named as `read_training` names them.
        """

    def _with_baseline(
        self, result: xr.Dataset, data: Rows, family: Family, coef: np.ndarray, means: np.ndarray
    ) -> xr.Dataset:
        """Add to a result what the family has in the place of an intercept, if anything.

        ``coef`` and ``means`` are the coefficients and the means of the columns of ``data``.
        """
        return result

    def _finish_fit(
        self,
        result: xr.Dataset,
        schema: Schema,
        classes: np.ndarray | None,
        data: Rows,
        messages: list[str],
    ) -> Self:
        """Record which roles the training rows had, adopt the result, and issue its warnings."""
        result.attrs |= {name: name in data.vectors for name in ("offset", "exposure", "unit")}
        if "stratum" in result:
            result.attrs |= {"strata": data.stratum is not None, "entry": data.entry is not None}
        schema = replace(schema, fitted_on=date.today().isoformat())
        self._adopt(result.assign_attrs(warnings=messages), schema, classes)
        for message in messages:
            warnings.warn(message, FitWarning, stacklevel=4)
        return self

    def _adopt(self, result: xr.Dataset, schema: Schema, classes: np.ndarray | None) -> None:
        """Set the fitted attributes, after a fit or from a store."""
        labels = [] if classes is None else classes.tolist()
        are_words = labels and all(isinstance(label, str | bool) for label in labels)
        schema = replace(schema, classes=labels if are_words else None)
        if variants := schema.variants:
            alleles = {"allele": variants.allele, "other_allele": variants.other_allele}
            result = result.assign({name: ("feature", values) for name, values in alleles.items()})
        self.result_ = result
        self._schema = schema
        self.encoding_ = schema.encoding
        self.evaluation_ = self.inference_ = self._training_totals = None
        # What `discoveries` and `check_hazards` last found, for the report and for `save`.
        self._findings: dict[str, xr.Dataset] = {}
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
        given = schema.before_filling
        names = schema.encoding.input_columns if schema.encoding else given.feature_names
        self.n_features_in_ = given.n_features if names is None else len(names)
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
            schema = replace(schema, encoding=encoding.for_new_rows(ranges=ranges))
        match = None
        if schema.variants:
            means = self.result_["feature_mean"].values
            match = partial(
                matched_rows,
                names=schema.feature_names or (),
                trained=schema.variants,
                means=means,
                is_used=used,
            )
        data = read_rows(X, schema, type(self).__name__, strata, match, **vectors)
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

    @property
    def _parts(self) -> Sequence[Model]:
        check_is_fitted(self)
        return [self]

    def _predictor(self) -> Predictor:
        return Predictor(*self._coefficients, self.result_["feature_mean"].values, self.encoding_)

    def _comparison(self) -> Comparison:
        family = self._fitted_family
        return Comparison(family, None if family.predicts_mean else required_baseline(self.result_))

    def _strata(self) -> Numbering | None:
        """How the labels of strata were numbered in training, if the family has strata."""
        if "stratum" not in self.result_:
            return None
        return Numbering(
            frozenset(self.result_["stratum"].values.tolist()), self._schema.strata_by_value
        )

    def _table_encoding(self) -> Encoding:
        """How the model reads a table. A dataframe of numbers was fitted without an encoding."""
        check_is_fitted(self)
        if self.encoding_ is not None:
            return self.encoding_
        if self._schema.feature_names is None or self._schema.filling:
            raise InputError(
                "This model was fitted on an array, so it knows no columns. Fit it on a table."
            )
        encoding = numeric_encoding(self._schema.feature_names)
        means, spreads = self.result_["feature_mean"].values, self.result_["feature_scale"].values
        # Where the ranges were too costly to find, nearly all values lie within these.
        ends = np.transpose(self._schema.ranges or [means - 10 * spreads, means + 10 * spreads])
        return replace(
            encoding, ranges=dict(zip(encoding.input_columns, ends.tolist(), strict=True))
        )

    @property
    def _missing_rule(self) -> str:
        """What the fit did with a missing value."""
        if self.encoding_ is not None:
            return self.encoding_.spec.missing
        return self._schema.filling.rule if self._schema.filling else "error"

    def predict_grid(self, dataset: xr.Dataset) -> xr.DataArray:
        """Predict each cell of an xarray dataset, on its own grid, lazily if the dataset is lazy.

        A masked cell is NaN, or None for a class. Where the fit filled missing values in, only a
        cell that lacks all its variables counts as masked.

        Examples
        --------
        >>> import numpy as np
        >>> import xarray as xr
        >>> from dcglasso_dask import GroupLasso
        >>> rain = xr.DataArray([[1, 2], [np.nan, 4]], dims=["lat", "lon"])
        >>> grid = xr.Dataset({"rain": rain, "crop": 10 * rain})
        >>> GroupLasso(alpha=0).fit(grid, "crop").predict_grid(grid).values.round(6)
        array([[10., 20.],
               [nan, 40.]])
        """
        return predicted_grid(self, dataset)

    def _linear(self, data: Rows) -> Any:
        """Return each row's linear predictor, with any offset and log exposure added."""
        bare = replace(data, offset=None, exposure=None, stratum=None)
        eta = predict_linear(*self._predicting(bare), allow_nan=self._missing_rule == "drop")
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

    def simplify(
        self,
        X: Any,
        y: Any = None,
        *,
        max_bands: int = 8,
        min_share: float = 0.01,
        interactions: int = 0,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unit: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Any:
        """Return a model of the same columns in a few bands and sets, refitted on these rows.

        The edges are round numbers, and a monotone term stays monotone. The result is an exact fit
        with no penalty on its main effects. Its summary says what the simplification cost.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, unit, strata, entry
            A table, as `fit` takes it. Each role defaults to the column that training had.
        max_bands : int
            The most bands of a number, and the most sets of a factor's levels.
        min_share : float
            The least share of the weight, times any exposure, that a band or set may have.
        interactions : int
            Keep at most so many of the most important interactions.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from dcglasso_dask import GAMRegressor
        >>> rng = np.random.default_rng(0)
        >>> rows = pd.DataFrame({"age": rng.uniform(18, 80, 9000)})
        >>> rows["claims"] = rng.poisson(np.where(rows.age < 25, 6, 2))
        >>> tariff = GAMRegressor("poisson").fit(rows, "claims").simplify(rows, max_bands=2)
        >>> tariff.effects("age").ratio.round(1).to_dict()
        {'below 25': 3.0, '25 or more': 1.0}
        """
        from .simplification import Simplicity, simplified  # It needs the concrete estimators.

        settings = {"max_bands": max_bands, "min_share": min_share, "interactions": interactions}
        vectors = {"y": y, "weight": sample_weight, "offset": offset, "exposure": exposure}
        vectors |= {"unit": unit, "stratum": strata, "entry": entry}
        return simplified(self, X, vectors, from_arguments(Simplicity, settings))

    def adjust(
        self,
        X: Any,
        y: Any = None,
        *,
        fixed: Mapping[str, Mapping[Any, float]],
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unit: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Return a copy in which some `effects` have given values, and the rest is refitted.

        The copy records the change, and its report shows it. Earlier adjustments stay in force.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, unit, strata, entry
            As `fit` takes them. Each role defaults to the column that training had.
        fixed : mapping
            For each column, the value of some of its levels or bands: a ``ratio`` where `effects`
            has those, and otherwise an ``effect``.

        Examples
        --------
        >>> import pandas as pd
        >>> from dcglasso_dask import PoissonGroupLasso
        >>> rows = pd.DataFrame({"area": ["city", "farm", "farm"], "claims": [8, 2, 2]})
        >>> model = PoissonGroupLasso(alpha=0).fit(rows, "claims")
        >>> model.adjust(rows, fixed={"area": {"city": 2}}).predict(rows).round(3)
        array([6., 3., 3.])
        """
        from .adjustment import adjusted  # It needs the concrete estimators.

        vectors = {"y": y, "weight": sample_weight, "offset": offset, "exposure": exposure}
        return adjusted(self, X, vectors | {"unit": unit, "stratum": strata, "entry": entry}, fixed)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the fitted model to a Zarr store, at a path or fsspec URL, for `load_model`."""
        write_model(path, [self._stored()], overwrite=overwrite)

    def _stored(self) -> StoredModel:
        check_is_fitted(self)
        params = self.get_params(deep=False)
        if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
            params["random_state"] = None
        public_class = next(
            kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__)
        )
        held_out = {name: getattr(self, f"{name}_") for name in ("evaluation", "inference")}
        held_out |= {"training": self._training_totals} | self._findings
        held_out = {name: found for name, found in held_out.items() if found is not None}
        classes = getattr(self, "classes_", None)
        result = self._fitted_result()
        if held_out and self._assessed != self._coefficient_bytes():
            message = "The coefficients were edited, so what assess found is not saved with them."
            warnings.warn(message, DataWarning, stacklevel=3)
            held_out = {}
        return StoredModel(public_class.__name__, params, result, self._schema, classes, held_out)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.get_params(deep=False)["missing"] != "error"
        return tags


_Class = TypeVar("_Class")


@dataclass_transform(eq_default=False)
def parameters(kind: type[_Class]) -> type[_Class]:
    """Make an ``__init__`` that stores the annotated attributes, as scikit-learn wants it."""
    return dataclass(kind, eq=False, repr=False)  # type: ignore[call-overload]
