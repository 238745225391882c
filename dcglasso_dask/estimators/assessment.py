"""What a fitted model does with rows that it has not seen: inference and evaluation."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from ..core.binning import heaviest
from ..core.labels import label_array
from ..errors import DataWarning, FitWarning, InputError, list_some
from ..families.base import Family
from ..matrices.base import Matrix
from ..matrices.dense import Dense
from ..methods.estimates import checksum
from ..methods.evaluation import Evaluation, evaluate, weighted_only_where, without_unknown_labels
from ..methods.inference import Coding, Inferred, infer
from ..methods.predict import predict_linear
from ..methods.responses import (
    naming_bad_responses,
    with_exposure_as_offset,
    with_exposure_in_weights,
    with_offset_taken_off,
)
from ..parallel.rows import Rows
from ..solver.moments import are_dummies
from ..stores.models import Schema
from ..terms import Encoding
from ..terms.bases import Factor
from ..terms.new_levels import Predictor
from ..validation.totals import Comparison, totals_of
from .response import refuse_unused_strata

# The corrections for small samples have not been shown to hold with fewer units than this.
_FEW_UNITS = 10
# Nor have they been shown to hold with fewer rows for each column than this.
_ROWS_PER_COLUMN = 10
# Nor for a level with fewer effective rows than this: three events, or about nine rows of normal
# noise.
_FEW_ROWS = 3
REFERENCE = "the reference level"


def inference_on(
    data: Rows,
    result: xr.Dataset,
    encoding: Encoding | None,
    family: Family,
    fit_intercept: bool,
    level: float,
) -> xr.Dataset:
    """Refit a model's selected columns on ``data``, and label the estimates and tests.

    ``result`` is the model's ``result_``, and ``level`` the coverage of the intervals.
    `Assessment.infer` describes the dataset that is returned.
    """
    columns = np.flatnonzero(result["support"].values)
    chosen = data.select(columns) if len(columns) else data.only_vectors()
    chosen = replace(chosen, feature_names=result["feature"].values[columns].tolist())
    groups = np.flatnonzero(result["selected"].values)
    codings, members = selected_codings(result, encoding), selected_members(result)
    found = infer(chosen, family, fit_intercept, codings, members)
    estimates = found.estimates

    weights = np.eye(len(found.centre) + 1)
    weights[-1, :-1] = -found.centre
    by_output = ("output",) if family.shape else ()
    contrasts = estimates.contrasts(weights)
    errors = contrasts.errors
    if found.plain_covariance is not None:
        plain = replace(estimates, covariance=found.plain_covariance).contrasts(weights)
        errors = np.where(np.isnan(errors), np.nan, plain.errors)
    values, errors, reasons, low, high = (
        array.reshape(*family.shape, -1)
        for array in (contrasts.values, errors, contrasts.reasons, *contrasts.interval(level))
    )
    reasons[..., :-1][..., found.references] = REFERENCE
    by_feature = {"coef": values, "std_error": errors, "low": low, "high": high, "reason": reasons}
    variables: dict = {
        k: ((*by_output, "feature"), v[..., : len(columns)]) for k, v in by_feature.items()
    }
    if fit_intercept and family.has_intercept:
        variables["intercept"] = by_output, values[..., -1]
        variables["intercept_std_error"] = by_output, errors[..., -1]

    by_group = {"p_value": float, "df": int, "group_reason": object, "test": object}
    for k, (name, kind) in enumerate(by_group.items()):
        variables[name] = "group", np.array([test[k] for test in found.tests], dtype=kind)
    variables |= estimates.as_variables()
    coords = {"feature": result["feature"].values[columns], "group": result["group"].values[groups]}
    coords |= {name: result[name].values for name in by_output}
    known = (np.atleast_2d(reasons)[:, :-1] == "").any(axis=0)
    attrs = {"level": level, "n_rows": found.moments.count, "n_units": found.n_units or 0}
    attrs |= {"model": checksum(result["coef"].values)}
    attrs |= {"in_sample": _was_fitted_on(found, result, columns)}
    attrs |= {"family": family.name, "warnings": list(_warnings(found, result, columns, known))}  # type: ignore[dict-item]
    return xr.Dataset(variables, coords, attrs)


def selected_codings(result: xr.Dataset, encoding: Encoding | None) -> list[Coding]:
    """The codings of the selected terms, by position among the selected features."""
    support = result["support"].values
    place = np.cumsum(support) - 1
    return [
        Coding(variables, *(place[indices[support[indices]]] for indices in features))
        for variables, *features in _codings(result, encoding)
    ]


def selected_members(result: xr.Dataset) -> list[np.ndarray]:
    """The features of each selected group, by position among the selected features."""
    place = np.cumsum(result["support"].values) - 1
    groups = np.flatnonzero(result["selected"].values)
    return [place[_members(result, group)] for group in groups.tolist()]


def with_terms_as_columns(
    data: Rows, coef: np.ndarray, result: xr.Dataset, encoding: Encoding | None, family: Family
) -> Rows:
    """Replace X by what each selected term of an additive model adds to each free output."""
    assert encoding is not None
    has_spare_levels = coef.shape[-1] > result.sizes["feature"]
    terms = (encoding.with_spare_levels if has_spare_levels else encoding).term_features
    spans = [terms[group][1] for group in np.flatnonzero(result["selected"].values)]
    return with_contributions(data, spans, np.atleast_2d(coef)[: family.n_free])


def with_contributions(data: Rows, spans: list[slice], coef: np.ndarray) -> Rows:
    """Replace X by what each span of features adds to each row of ``coef``."""
    like = Dense(np.empty((0, len(spans) * len(coef))))
    return data.with_matrices(partial(_contributions, spans, coef), like)


def inference_by_term(
    data: Rows,
    coef: np.ndarray,
    result: xr.Dataset,
    encoding: Encoding | None,
    family: Family,
    level: float,
) -> xr.Dataset:
    """Refit one coefficient for each term of an additive model, which scales the term's table.

    The coefficient is about 1 where the rows confirm the table, and 0 where the term adds nothing
    to the others. With several classes, each class's table but the last is a feature.
    """
    names = result["group"].values[result["selected"].values].tolist()
    features = names
    if family.shape:
        features = [
            f"{name} ({output})" for name in names for output in result["output"].values[:-1]
        ]
    data = with_terms_as_columns(data, coef, result, encoding, family)
    # Each term has a mean of 0 over the training rows, which tells those rows from others.
    of_terms = xr.Dataset(
        {
            "coef": ("feature", np.ones(len(features))),
            "support": ("feature", np.ones(len(features), bool)),
            "feature_mean": ("feature", np.zeros(len(features))),
            "feature_scale": ("feature", np.ones(len(features))),
            "response_mean": result["response_mean"],
            "selected": ("group", np.ones(len(names), bool)),
            "group_weight": ("group", np.ones(len(names))),
            "member_group": ("member", np.arange(len(features)) // family.n_free),
            "member_feature": ("member", np.arange(len(features))),
        },
        {"feature": label_array(features), "group": label_array(names)}
        | {name: result[name].values for name in ("output",) if family.shape},
    )
    found = inference_on(data, of_terms, None, family, True, level)
    return found.assign_attrs(model=checksum(result["coef"].values), by_term=True)


def _contributions(spans: list[slice], coef: np.ndarray, X: Matrix) -> Dense:
    """What the features of each span add to each output, of shape (n_rows, n_spans * n_outputs)."""
    columns = [X.select(np.arange(span.start, span.stop)) @ coef[:, span].T for span in spans]
    return Dense(np.hstack([np.empty((X.shape[0], 0)), *columns]))


def without_unseen_levels(
    data: Rows, result: xr.Dataset, encoding: Encoding | None
) -> tuple[Rows, int]:
    """Give no weight to rows at a new level of a selected factor, which no parameter describes.

    Return the rows, and the number of them that were left out.
    """
    terms = encoding.term_features if encoding else []
    used = {
        basis for bases, span in terms if result["support"].values[span].any() for basis in bases
    }
    dummies = np.zeros(data.n_features)
    n_factors = 0
    for (basis, *others), span in terms:
        if not others and basis in used and basis.is_categorical:
            dummies[span] = 1
            n_factors += 1
    if not n_factors:
        return data, 0
    n_seen = predict_linear(Rows(data.X, like=data.like), dummies, 0.0, allow_nan=True)
    return weighted_only_where(data, ~(n_seen < n_factors))


def _members(result: xr.Dataset, group: int) -> np.ndarray:
    """Return the positions of a group's features."""
    return result["member_feature"].values[result["member_group"].values == group]


def _codings(result: xr.Dataset, encoding: Encoding | None) -> Iterator[Coding]:
    """Yield each selected term's features, and those that may serve as its reference.

    A factor's reference is the level that the user chose, or that with the most weight in training.
    """
    means, used = result["feature_mean"].values, result["support"].values
    if encoding is None:
        dummies = are_dummies(means, result["feature_scale"].values)
        for group in np.flatnonzero(result["selected"].values).tolist():
            members = _members(result, group)
            is_factor = len(members) > 1 and dummies[members].all()
            yield Coding(
                frozenset([group]),
                members,
                members[[heaviest(means[members])]] if is_factor else members[:0],
            )
        return
    mains = {bases[0]: span for bases, span in encoding.term_features if len(bases) == 1}
    for bases, span in sorted(encoding.term_features, key=lambda term: len(term[0])):
        if not used[span].any():
            continue
        features = np.arange(span.start, span.stop)
        is_reference = []
        cells = means[span].reshape([len(basis.names) for basis in bases])
        for axis, basis in enumerate(bases):
            others = tuple(k for k in range(len(bases)) if k != axis)
            weight = means[mains[basis]] if basis in mains else np.abs(cells).sum(axis=others)
            flags = np.zeros(len(weight), int)
            if isinstance(basis, Factor):
                flags[basis.reference_code(weight)] = 1
            is_reference.append(flags)
        # For each of the term's features, how many of its factors are at their reference level.
        n_references = reduce(np.add.outer, is_reference).ravel()
        candidates = features[np.argsort(n_references, kind="stable")][np.sort(n_references) > 0]
        yield Coding(frozenset(basis.variable for basis in bases), features, candidates)


def _warnings(
    found: Inferred, result: xr.Dataset, columns: np.ndarray, known: np.ndarray
) -> Iterator[str]:
    """Yield the warnings of an inference. ``known`` marks the columns that have an estimate."""
    was_selected = result.attrs.get("alpha") != 0 and result["group_weight"].values.any()
    was_selected = was_selected or "simplified" in result.attrs
    if was_selected and _was_fitted_on(found, result, columns):
        yield (
            "These are the rows that the model was fitted on. Selection chose the groups that suit "
            "them, so the intervals are too narrow and the p-values too small. Infer on other rows."
        )
    if found.n_units and found.n_units < _FEW_UNITS:
        yield f"With only {found.n_units} units, the intervals and p-values are rough."
    n_columns = np.count_nonzero(~found.references[: len(columns)])
    is_thin = known & (found.effective_rows < _FEW_ROWS) & found.moments.dummies
    thin = result["feature"].values[columns[is_thin[: len(columns)]]]
    if found.moments.count < _ROWS_PER_COLUMN * n_columns:
        yield (
            f"{found.moments.count:,} rows are few for a refit of {n_columns:,} columns, so its "
            "intervals are rough or missing. Hold out more rows, or select fewer groups."
        )
    elif len(thin):
        yield (
            "Very few rows or events stand behind the intervals of these features, which may be "
            f"too narrow: {list_some(thin.tolist(), 5)}."
        )
    if found.imprecision:
        yield found.imprecision
    if not found.converged:
        yield "The refit did not converge, so its estimates and intervals are in doubt."


def _was_fitted_on(found: Inferred, result: xr.Dataset, columns: np.ndarray) -> bool:
    """Tell whether these are the training rows, by comparing the means of X and y."""
    moments, n = found.moments, len(columns)
    trained = [*result["feature_mean"].values[columns], float(result.get("response_mean", np.nan))]
    distance = np.abs(np.append(moments.mean[:n], moments.y_mean[0]) - trained)
    tolerance = 1e-9 * np.append(moments.spread[:n], moments.y_spread) + 1e-13 * np.abs(trained)
    return bool(n) and not (distance > tolerance).any()


def labelled_evaluation(found: Evaluation, data: Rows, classes: np.ndarray | None) -> xr.Dataset:
    """Return an evaluation as the dataset that becomes ``evaluation_``."""
    model, null = np.array([*found.metrics.values()]).T
    variables: dict = {"model": ("metric", model), "null": ("metric", null)}
    coords = {"metric": label_array(found.metrics)}
    if found.bands is not None:
        names = "band_weight", "band_observed", "band_predicted"
        variables |= {name: ("band", sums) for name, sums in zip(names, found.bands, strict=True)}
    if found.confusion is not None and classes is not None:
        variables["confusion"] = ("observed", "predicted"), found.confusion
        coords |= dict.fromkeys(("observed", "predicted"), label_array(classes.tolist()))
    attrs = {"n_rows": data.n_rows, "weighted": data.weight is not None}
    return xr.Dataset(variables, coords, attrs | {"warnings": list(found.warnings)})


class Assessment(ABC):
    """The methods `infer` and `assess`, as a mixin of `Model`.

    The attributes and abstract methods that are declared here come from `Model`.
    """

    result_: xr.Dataset
    encoding_: Encoding | None
    evaluation_: xr.Dataset | None
    inference_: xr.Dataset | None
    # The `totals_of` the training rows, if a command had no holdout to take them from.
    _training_totals: xr.Dataset | None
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
    def _predictor(self) -> Predictor: ...

    @abstractmethod
    def _comparison(self) -> Comparison: ...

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
        entry: Any = None,
    ) -> xr.Dataset:
        """Refit the selected groups on other rows with no penalty, for intervals and p-values.

        The rows must have had no part in the fit. The errors are sandwich errors, so they hold
        where the family's variance is wrong, and they are corrected for few rows or units. It
        takes a few passes, out of core.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, strata, entry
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
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure, "entry": entry}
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
        entry: Any = None,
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
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure, "entry": entry}
        return self._assess(self._read(X, y=y, unit=unit, stratum=strata, **vectors), level)

    def _assess(self, data: Rows, level: float) -> Self:
        self.inference_, self.evaluation_ = self._infer(data, level), self._evaluate(data)
        self._assessed = self._coefficient_bytes()
        if self.inference_.attrs["in_sample"]:
            message = "These are the rows that the model was fitted on, so its metrics flatter it."
            self.evaluation_.attrs["warnings"].append(message)
            warnings.warn(message, FitWarning, stacklevel=3)
        return self

    def _infer(self, data: Rows, level: float) -> xr.Dataset:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        with self._refitted(data) as rows:
            found = self._inference_on(rows, self._fitted_family, float(level))
        if self.result_.attrs.get("unit") and data.unit is None:
            found.attrs["warnings"].append(
                "The model was fitted with units, but these rows have none. If a unit's rows are "
                "alike, the intervals are too narrow."
            )
        for message in found.attrs["warnings"]:
            warnings.warn(message, FitWarning, stacklevel=3)
        return found

    def _inference_on(self, rows: Rows, family: Family, level: float) -> xr.Dataset:
        """Refit the selected features, on rows whose y is as the solver takes it."""
        result = self._fitted_result()
        known, n_unseen = without_unseen_levels(rows, result, self.encoding_)
        if n_unseen == rows.n_rows:
            raise InputError("Every row has a level that the model was not fitted on.")
        fit_intercept = self.get_params(deep=False).get("fit_intercept", True)
        found = inference_on(known, result, self.encoding_, family, fit_intercept, level)
        if n_unseen:
            found.attrs["warnings"].append(
                f"The intervals leave out the rows with a level that training lacked: {n_unseen:,}."
            )
        return found

    def _selected_columns(self, rows: Rows) -> tuple[Rows, list[np.ndarray]]:
        """The rows with the columns that a refit takes, and each selected group's among them."""
        result = self._fitted_result()
        return rows.select(np.flatnonzero(result["support"].values)), selected_members(result)

    def _evaluate(self, data: Rows) -> xr.Dataset:
        with self._judged(data) as rows:
            predicted, coef, intercept = self._predicting(rows)
            found = evaluate(predicted, self._fitted_family, coef, intercept)
            totals = self._totals(rows)
        for message in found.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)
        return labelled_evaluation(found, data, getattr(self, "classes_", None)).assign(totals)

    def _totals(self, rows: Rows) -> xr.Dataset:
        """The `totals_of` rows whose y is as the family takes it."""
        if not (self._fitted_family.predicts_mean or "baseline_time" in self.result_):
            return xr.Dataset()
        return totals_of(rows, self._predictor(), self._comparison())

    @contextmanager
    def _refitted(self, data: Rows) -> Iterator[Rows]:
        """Yield the rows as the solver takes them: `_judged`, with any exposure in the offset."""
        family = self._fitted_family
        if self.result_.attrs.get("strata") and data.stratum is None:
            raise InputError("The model was fitted with strata, so it needs those of these rows.")
        with self._judged(data) as rows:
            rows = with_exposure_as_offset(with_exposure_in_weights(rows, family), family)
            yield with_offset_taken_off(rows) if family.quadratic else rows

    @contextmanager
    def _judged(self, data: Rows) -> Iterator[Rows]:
        """Yield the rows with y as the family takes it, leaving out those of unknown classes."""
        family = self._fitted_family
        refuse_unused_strata(data, family)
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
