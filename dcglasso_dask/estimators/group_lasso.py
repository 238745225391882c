"""What the group-lasso estimators share: their parameters, and the steps of a fit."""

from __future__ import annotations

import os
import warnings
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import false_discovery_control

from ..checks.intervals import warnings_of_intervals
from ..checks.ranges import training_ranges
from ..core.groups import Groups
from ..errors import DataWarning, FitWarning, InputError
from ..families.base import Family
from ..inputs.reading import read_training
from ..matrices.block import VECTORS
from ..methods.discoveries import FittedModel, group_tests
from ..methods.responses import naming_bad_responses
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..solver.settings import SolverSettings
from ..stores.arrays import fingerprint
from ..terms import Encoding
from .base import Model, parameters
from .diagnostics import (
    warnings_of_labels,
    warnings_of_levels,
    warnings_of_offset,
    warnings_of_size,
    warnings_of_total,
)
from .parameters import CROSS_VALIDATED, groups_for_solver, solver_settings
from .response import ONLY_DC_HAS_SHARDS, Response, prepare_response
from .results import groups_of, penalty_attributes, spreads_over_norms


@parameters
class GroupLassoModel(Model):
    """The base of the group-lasso estimators. `core.parameter_table` says what a parameter allows.

    A subclass gives the method, by defining `_solve`: see `exact` and `divide_and_conquer`.
    """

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

    def _settings(self) -> SolverSettings:
        """Validate the parameters, and return the solver's settings before y is seen."""
        return solver_settings(self.get_params(deep=False), self._family())

    @abstractmethod
    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        """Fit, and return what becomes ``result_``."""

    def _fit(self, X: Any, **vectors: Any) -> Self:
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
            if design.rows.shard is not None and "n_shards" not in params:
                raise InputError(ONLY_DC_HAS_SHARDS)
            design = design.without_zero_weights()
            data = design.rows
            names = design.schema.responses
            with data.naming_bad_values(), naming_bad_responses(data, family, names, design.row):
                response = prepare_response(design, family, adapt=True)
                messages = [*warnings_of_offset(data, family), *warnings_of_labels(design, family)]
                messages += warnings_of_intervals(design, family)
                response = replace(response, groups=groups, shard_names=design.shard_names)
                solver_groups, settings = groups_for_solver(
                    params, groups, design, response, settings
                )
                result = self._solve(response, solver_groups, settings)
                coef, means = result["coef"].values, result["feature_mean"].values
                result = self._with_baseline(result, response.data, response.family, coef, means)
            messages += result.attrs["warnings"]
            # MCP and SCAD level off, so they do not hold back the effect of a separated level.
            is_bounded = settings.penalty in ("mcp", "scad") and not family.quadratic
            if result.attrs.pop("separated") or is_bounded:
                messages += warnings_of_levels(result, response)
            messages += warnings_of_total(result, data, response, coef)
        result.attrs |= penalty_attributes(settings)
        messages += warnings_of_size(result, data.n_rows)
        schema = replace(
            design.schema,
            ranges=None if design.schema.encoding else training_ranges(data),
            spreads_over_norms=spreads_over_norms(result, data),
        )
        return self._finish_fit(result, schema, response.classes, data, messages)

    def discoveries(
        self,
        X: Any,
        y: Any = None,
        fdr: float = 0.05,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unit: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> pd.DataFrame:
        """Test every group given the other selected groups, and control the false discovery rate.

        It takes a few passes, out of core. It assumes that the selected groups hold every strong
        effect: a group that is correlated with a missed one may be discovered in its place. The
        model keeps the result for its report.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, unit, strata, entry
            The training rows, as `fit` took them. Rows of one unit may be correlated.
        fdr : float, default=0.05
            The expected share of the discoveries that are false.

        Returns
        -------
        pandas.DataFrame
            By group, selected or not: a chi-squared ``statistic`` with its ``df`` and ``p_value``,
            Benjamini and Hochberg's ``q_value``, and whether it is ``discovered``. A group that
            the other selected groups span has no test, and NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import GroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(500, 40))
        >>> y = X[:, 7] + rng.normal(size=500)
        >>> GroupLasso().fit(X, y).discoveries(X, y).query("discovered").index.tolist()
        [7]
        """
        if not isinstance(fdr, Real) or not 0 < fdr < 1:
            raise InputError(f"fdr must be between 0 and 1, such as 0.05; got {fdr!r}.")
        vectors = {"weight": sample_weight, "offset": offset, "exposure": exposure, "entry": entry}
        data = self._read(X, y=y, unit=unit, stratum=strata, **vectors)
        result = self._fitted_result()
        if result.attrs.get("unit") and data.unit is None:
            raise InputError("The model was fitted with units, so it needs those of these rows.")
        for message in self._doubts_of_pooling(result, self._fitted_family, self.encoding_):
            warnings.warn(message, FitWarning, stacklevel=2)
        if "update" in result.attrs and data.n_rows < result.attrs["n_rows"]:
            message = (
                f"The tests use just these {data.n_rows:,} rows, and not all "
                f"{result.attrs['n_rows']:,} of the model's shards."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        coef, intercept = self._coefficients
        model = FittedModel(
            groups_of(result), result["selected"].values, intercept, np.atleast_2d(coef).T,
            result["feature_mean"].values, result["feature_scale"].values,
            self.get_params(deep=False).get("fit_intercept", True),
        )  # fmt: skip
        with self._refitted(data) as rows, ProgressLine("discoveries"):
            found = group_tests(rows, self._fitted_family, model)
        q_value, is_tested = found.p_value.copy(), found.df > 0
        q_value[is_tested] = false_discovery_control(found.p_value[is_tested])
        columns = {"statistic": found.statistic, "df": found.df, "p_value": found.p_value}
        columns |= {"q_value": q_value, "discovered": q_value <= float(fdr)}
        self._findings["discoveries"] = xr.Dataset(
            {name: ("group", values) for name, values in columns.items()},
            {"group": result["group"].values},
            {"fdr": float(fdr), "n_rows": data.n_rows},
        )
        return self._findings["discoveries"].to_dataframe()

    def _doubts_of_pooling(
        self, result: xr.Dataset, family: Family, encoding: Encoding | None
    ) -> list[str]:
        """The warnings for a step that takes all rows as one sample."""
        return []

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


@parameters
class WithIntercept(GroupLassoModel):
    """The parameters of every group lasso but the Cox models, which have no intercept."""

    _: KW_ONLY
    fit_intercept: bool = True


def _fingerprint(data: Rows) -> str | None:
    """Return a hash of the data, by which a checkpoint recognises its fit.

    Vectors that are None keep their places, so that a weight is not taken for an offset.
    """
    return fingerprint(data.X, *(getattr(data, name) for name in VECTORS if name != "source_row"))
