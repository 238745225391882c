"""Additive models, which learn each column's shape and find the interactions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from ..checks.intervals import warnings_of_intervals
from ..errors import InputError
from ..families.base import Family
from ..inputs.design import Design
from ..inputs.reading import read_training
from ..methods.additive import (
    JOURNALLED,
    AdditiveFit,
    AdditiveSettings,
    as_packed,
    fit_additive,
    layout_of,
    with_fitted_predictor,
)
from ..methods.responses import naming_bad_responses
from ..methods.resume import with_journal
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.spill import kept
from ..parallel.splits import as_seed
from ..solver.additive.codes import Variable
from ..solver.additive.screening import Search
from ..stores.models import Schema
from ..terms import Encoding
from ..terms.additive import Recoder, find_interaction, with_interactions
from ..terms.bases import Factor
from ..terms.lookups import Quantised
from ..terms.roles import Numbering
from .assessment import inference_by_term, with_terms_as_columns
from .base import Model, parameters
from .diagnostics import warnings_of_labels, warnings_of_offset, warnings_of_total
from .docstrings import FAMILY_DOC, TIES_DOC, documented
from .prediction import Classifier, GeneralisedRegressor
from .response import ONLY_DC_HAS_SHARDS, Response, prepare_response
from .results import additive_result
from .survival import Survival

_PARAMETERS = """interactions : "auto", int or list of str, default="auto"
        "auto" keeps every interaction that the rows support. A number is the most to keep, and 0
        gives main effects only. A list such as ``["age:power"]`` gives just those.
    max_order : {{2, 3}}, default=2
        3 also seeks interactions of three columns, among those that extend a pair.
    terms : list of str or None
        What is known of the columns, such as ``["factor(zip)", "increasing(age)", "keep(dose)",
        "bins(x, edges=[1, 5])", "a:b"]``. A monotone column takes part in no interaction.
    missing : {{"indicate", "error", "drop", "impute"}}, default="indicate"
        By default a missing value is a bin or a level of its own.
    tol : float, default=1e-4
        Stop when a step gains less than this share of the deviance that is explained, or of the
        deviance that is left if that is less. An interaction must gain as much.
    random_state : int, generator or None, default=0
        The seed of the sample from which a fit of more than a million rows starts.
    checkpoint : path, URL or None
        A folder for finished passes, from which the same fit resumes if it is killed."""

_ATTRIBUTES = """selected_groups_ : list of str
        The terms, such as ``"age"`` and ``"age:power"``.
    coef_ : ndarray of shape (n_features,), or (n_outputs, n_features)
        The terms' tables end to end. `effects` shows them by value.
    intercept_ : float, or ndarray with a value for each row of ``coef_``
        Every term averages zero over the training rows.
    result_ : xarray.Dataset
        The fit in full, labelled by feature and group.
    encoding_ : object
        The bins and levels learned from the table.
    n_features_in_ : int
    feature_names_in_ : ndarray of str"""

_REFERENCES = """T. Hastie and R. Tibshirani (1990). Generalized Additive Models. Chapman and Hall.

    Y. Lou, R. Caruana, J. Gehrke and G. Hooker (2013). Accurate intelligible models with pairwise
    interactions. Proceedings of KDD, 623-631."""

_SETUP = """>>> import numpy as np
    >>> import pandas as pd
    >>> import dcglasso_dask as dc
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(-1, 1, (4000, 4)), columns=["age", "dose", "diet", "sleep"])
    >>> eta = np.sin(3 * X.age) + 2 * X.age * X.dose"""

# A mean weight above this is likelier a survey's than a count of rows.
_MANY_REPEATS = 10


@parameters
class _Additive(Model):
    """The parameters and the fit that the additive models share."""

    _: KW_ONLY
    interactions: Any = "auto"
    max_order: int = 2
    terms: Sequence[str] | None = None
    missing: str = "indicate"
    tol: float = 1e-4
    random_state: Any = 0
    checkpoint: str | os.PathLike[str] | None = None

    def _fit(self, X: Any, **vectors: Any) -> Self:
        family, seed = self._family(), as_seed(self.random_state)
        if vectors["fold"] is not None:
            raise InputError("fold is for cross-validation, which an additive model does without.")
        with ProgressLine("fit"):
            design = read_training(
                X, **vectors, terms=self.terms, missing=self.missing,
                classifies=family.classifies, is_additive=True,
            )  # fmt: skip
            if design.rows.shard is not None:
                raise InputError(ONLY_DC_HAS_SHARDS)
            encoding = design.schema.encoding
            assert encoding is not None
            variables = variables_of(encoding)
            settings = AdditiveSettings(self._search(encoding), self.tol, seed)
            with kept(as_packed(design.rows, variables)) as rows:
                design = replace(design, rows=rows).without_zero_weights()
                rows, names = design.rows, design.schema.responses
                with (
                    rows.naming_bad_values(),
                    naming_bad_responses(rows, family, names, design.row),
                ):
                    response = prepare_response(design, family, adapt=True)
                    _refuse_several_outputs(response, variables)
                    result, encoding = self._solve(response, rows, variables, settings)
                messages = [*warnings_of_offset(rows, family), *warnings_of_labels(design, family)]
                messages += warnings_of_intervals(design, family)
        names = encoding.feature_names
        schema = replace(
            design.schema, n_features=len(names), feature_names=names, encoding=encoding
        )
        messages += result.attrs["warnings"]
        return self._finish_fit(result, schema, response.classes, rows, messages)

    def _solve(
        self, response: Response, given: Rows, variables: list[Variable], settings: AdditiveSettings
    ) -> tuple[xr.Dataset, Encoding]:
        """Fit, and return what becomes ``result_``, and the encoding with the interactions.

        ``given`` are the rows before the response was prepared.
        """
        encoding = response.encoding
        assert encoding is not None
        checkpoint = self.checkpoint and os.fspath(self.checkpoint)
        data = with_journal(response.data, checkpoint, JOURNALLED)
        fit = fit_additive(data, response.family, variables, settings)
        layout = layout_of(variables, fit)
        interactions = [tuple(table.variables) for table in fit.tables[len(variables) :]]
        weights = [table.weights for table in fit.tables]
        encoding = with_interactions(encoding, interactions, layout.coarse_codes, weights)
        result = additive_result(fit, encoding, response)
        messages = list(_warnings(fit, given))
        if not response.family.canonical:
            # The sum of the terms stands in for X, with a coefficient of 1 and a mean of 0.
            response = replace(response, data=with_fitted_predictor(data, layout, fit))
            one, zero = np.ones(1), np.zeros(1)
            result = self._with_baseline(result, response.data, response.family, one, zero)
            messages += warnings_of_total(result, given, response, one)
        return result.assign_attrs(warnings=messages), encoding

    def _search(self, encoding: Encoding) -> Search:
        """Which interactions the terms and the parameters allow."""
        is_listed = not isinstance(self.interactions, str | int | np.integer)
        names = [*encoding.interactions, *(self.interactions if is_listed else ())]
        given = list(dict.fromkeys(find_interaction(encoding, name) for name in names))
        most = (
            None if self.interactions == "auto" else len(given) if is_listed else self.interactions
        )
        if most is not None and most < len(given):
            raise InputError(f"interactions is {most}, but the terms name {len(given)}.")
        if self.max_order > 2 and most == len(given):
            raise InputError("max_order applies to the search, but interactions leaves it no room.")
        return Search(given, most, self.max_order)

    def _adopt(self, result: xr.Dataset, schema: Schema, classes: np.ndarray | None) -> None:
        super()._adopt(result, schema, classes)
        assert self.encoding_ is not None
        if (width := self.encoding_.n_unnamed_columns) is not None:
            self.n_features_in_ = width
            del self.feature_names_in_

    def _read(self, X: Any, strata: Numbering | None = None, **vectors: Any) -> Rows:
        """Rows that were encoded for the fit get the codes of the interactions too."""
        check_is_fitted(self)
        if isinstance(X, Design):
            assert self.encoding_ is not None
            recoder = Recoder(self.encoding_)
            rows = X.rows.with_matrices(recoder, recoder.empty)
            X = replace(X, rows=replace(rows, feature_names=self.encoding_.feature_names))
        return super()._read(X, strata, **vectors)

    def _inference_on(self, rows: Rows, family: Family, level: float) -> xr.Dataset:
        return inference_by_term(
            *self._predicting(rows)[:2], self._fitted_result(), self.encoding_, family, level
        )

    def _selected_columns(self, rows: Rows) -> tuple[Rows, list[np.ndarray]]:
        result, family = self._fitted_result(), self._fitted_family
        rows = with_terms_as_columns(*self._predicting(rows)[:2], result, self.encoding_, family)
        return rows, list(np.arange(rows.n_features).reshape(-1, family.n_free))


def variables_of(encoding: Encoding) -> list[Variable]:
    """What the solver must know of each variable of an additive encoding."""
    variables = []
    # The groups of any interactions follow those of the main effects.
    for (basis, _), group in zip(encoding.main_effects.values(), encoding.groups, strict=False):
        size, is_kept = len(basis.names), group in encoding.always_kept
        if isinstance(basis, Quantised):
            centres = np.array(basis.centres)
            variables.append(
                Variable(size, centres, basis.sign, is_kept, basis.is_smooth, basis.is_banded)
            )
        else:
            assert isinstance(basis, Factor)
            chosen = None if basis.reference is None else basis.labels.index(basis.reference)
            variables.append(Variable(size, is_kept=is_kept, chosen_reference=chosen))
    return variables


def _refuse_several_outputs(response: Response, variables: Sequence[Variable]) -> None:
    if response.family.shape and not response.family.classifies:
        raise InputError(
            "y should be a 1d array: an additive model has one response. Fit one model for each."
        )
    if response.family.shape and any(variable.sign for variable in variables):
        raise InputError(
            "A monotone term has no meaning for three or more classes: adding one number to every "
            "class's effect changes no probability."
        )


def _warnings(fit: AdditiveFit, rows: Rows) -> Iterator[str]:
    if not fit.has_converged:
        yield "The fit did not converge. Raise tol, or look for columns that give the outcome away."
    if fit.n_observations > _MANY_REPEATS * rows.n_rows and rows.unit is None:
        yield (
            f"The weights are whole numbers, so the {rows.n_rows:,} rows count as "
            f"{fit.n_observations:,.0f}. If they are not counts of rows, as a survey's are not, "
            "the model has too much detail: divide them by their mean."
        )


_shared = partial(
    documented, parameters=_PARAMETERS, attributes=_ATTRIBUTES, references=_REFERENCES,
    additive_setup=_SETUP,
)  # fmt: skip


@_shared(family=FAMILY_DOC)
@parameters
class GAMRegressor(GeneralisedRegressor, _Additive):
    """An additive model with interactions, for numbers, counts, costs and shares.

    It learns each column's shape, shrinks rare levels, finds the interactions and drops the columns
    that do not matter. Every choice maximises a marginal likelihood, so there is nothing to tune.

    Parameters
    ----------
    {family}
    {parameters}

    Attributes
    ----------
    {attributes}
    theta_ : float
        For the negative binomial family.

    References
    ----------
    {references}

    Examples
    --------
    {additive_setup}
    >>> model = dc.GAMRegressor("poisson").fit(X, rng.poisson(np.exp(eta)))
    >>> model.selected_groups_
    ['age', 'dose', 'age:dose']
    """

    family: str = "gaussian"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags


@_shared()
@parameters
class GAMClassifier(Classifier, _Additive):
    """An additive model with interactions, for two or more classes. See `GAMRegressor`.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    classes_ : ndarray of shape (n_classes,)

    References
    ----------
    {references}

    Examples
    --------
    {additive_setup}
    >>> y = np.where(eta + rng.logistic(size=4000) > 0, "ill", "well")
    >>> dc.GAMClassifier().fit(X, y).selected_groups_
    ['age', 'dose', 'age:dose']
    """


@_shared(ties=TIES_DOC)
@parameters
class CoxGAM(Survival, _Additive):
    """An additive model with interactions, for the log of the hazard. See `GAMRegressor`.

    Parameters
    ----------
    {parameters}
    {ties}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {references}

    {cox}

    Examples
    --------
    {additive_setup}
    >>> ends = rng.exponential(np.exp(-eta))
    >>> y = np.column_stack([np.minimum(ends, 2), ends < 2])  # time, event
    >>> dc.CoxGAM().fit(X, y).selected_groups_
    ['age', 'dose', 'age:dose']
    """
