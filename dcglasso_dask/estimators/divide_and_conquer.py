"""The estimators that fit by divide and conquer (DC-gLasso), one for each kind of response."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable
from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, Any, Self

import xarray as xr

from ..core.groups import Groups
from ..errors import DataWarning, InputError
from ..families.base import Family
from ..methods.dispersion import alternate_with_dispersion
from ..methods.divide_and_conquer import Outcome, ShardSettings, fit_in_shards, refitted
from ..methods.vote import votes_needed
from ..parallel.splits import SiteSplit, as_seed
from ..solver.settings import SolverSettings
from ..terms import Encoding
from .ballots import why_no_summaries
from .base import parameters
from .diagnostics import has_no_maximum, warnings_of_vote
from .docstrings import FAMILY_DOC, TIES_DOC, documented
from .group_lasso import GroupLassoModel, WithIntercept
from .prediction import Classifier, GeneralisedRegressor, Regressor
from .response import Response
from .results import dc_result, family_attributes
from .sites import heterogeneity_table, shard_effects_table, sites_of, warnings_of_baselines
from .survival import Survival
from .updating import updated

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MAJORITY = 0.5
_PARAMETERS = """{groups}
    n_shards : int or "auto", default="auto"
        How many shards vote. "auto" is the least multiple of the workers that is at least 5; more
        if memory demands it, and fewer, but never 2, if they would be too small. Give a number
        for a result that does not depend on the cluster.
    shuffle : bool, default=True
        Split the rows at random. False takes consecutive rows, as `numpy.array_split` does.
    criterion : {{"bic", "aic", "ebic", "cv"}}, default="bic"
        How a shard chooses its groups on its path, and how refinement judges them. "cv" needs
        ``refine``, and aims at prediction: the shards propose groups, and the fit is a penalised
        one of those on all rows, whose alpha is cross-validated.
    vote_threshold : float, default=0.5
        The share of the shards that must choose a group. A tie keeps it.
    overlap_vote : {{"select-and-discard", "select-in-groups"}}, default="select-and-discard"
        Vote on each column and discard those that complete no group, or vote on each group.
        The two differ only where groups overlap.
    combine : {{"average", "pooled"}}, default="average"
        Average the shards' refits, or refit the selected columns on all rows.
    refine : bool, default=False
        Correct the vote in a few rounds on all rows, and end on the pooled refit.
    {path}
    random_state : int, generator or None, default=0
        The seed of the split. A store that was shuffled when written keeps its own order.
    {table}
    checkpoint : path, URL or None
        A folder for finished shards, from which the same fit resumes if it is killed."""

_ATTRIBUTES = """{fitted}
    n_shards_ : int"""


@parameters
class _DivideAndConquer(GroupLassoModel):
    """The parameters and the solve that the divide-and-conquer estimators share."""

    _: KW_ONLY
    n_shards: int | str = "auto"
    shuffle: bool = True
    criterion: str = "bic"
    vote_threshold: float = _MAJORITY
    overlap_vote: str = "select-and-discard"
    combine: str = "average"
    refine: bool = False

    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        validates = self.criterion == "cv"
        if validates and not self.refine:
            raise InputError(
                'criterion="cv" chooses on all rows, so it needs refine=True (--refine).'
            )
        settings = replace(settings, criterion="bic") if validates else settings
        n_shards: int | str | SiteSplit = self.n_shards
        data, names = response.data, None
        if data.shard is not None:
            if self.n_shards != "auto" or not self.shuffle:
                raise InputError(
                    "--shard (shard) gives each row its shard, so --shards (n_shards) and "
                    "--no-shuffle (shuffle) cannot apply."
                )
            n_shards, names = sites_of(response)
        options = self._options(n_shards)
        keeps_order = (data.shuffled and data.unit is None) or not self.shuffle
        if (keeps_order or names) and not validates and self.random_state not in (0, None):
            why = "the shards are given" if names else "the shards take the rows in their order"
            warnings.warn(f"random_state has no effect, as {why}.", DataWarning, stacklevel=4)
        if validates and self.vote_threshold != _MAJORITY:
            message = 'vote_threshold has no effect, as under "cv" any shard may propose a group.'
            warnings.warn(message, DataWarning, stacklevel=4)

        def fit(family: Family, kept: Outcome | None) -> Outcome:
            family_settings = replace(settings, family=family)
            if kept is not None:
                return refitted(kept, data, groups, family_settings)
            return fit_in_shards(data, groups, family_settings, options, response.rarest)

        outcome, family = alternate_with_dispersion(data, settings.family, fit)
        result = self._labelled(outcome, replace(response, family=family), groups, names)
        if names and "summary_hessian" not in result:
            result.attrs["warnings"].append(
                "The shards' summaries were not kept, so the model cannot compare its shards or "
                f"be updated. {why_no_summaries(result)}"
            )
        return result

    def _options(self, n_shards: int | str | SiteSplit) -> ShardSettings:
        seed = as_seed(self.random_state)
        return ShardSettings(
            n_shards=n_shards,
            seed=seed if self.shuffle else None,
            fold_seed=seed if self.criterion == "cv" else None,
            vote_threshold=self.vote_threshold,
            overlap_vote=self.overlap_vote,
            combine=self.combine,
            refine=self.refine,
            checkpoint=None if self.checkpoint is None else os.fspath(self.checkpoint),
        )

    def _labelled(
        self, outcome: Outcome, response: Response, groups: Groups, names: list[Any] | None
    ) -> xr.Dataset:
        """What becomes ``result_``. ``names`` are those of the shards, if they have any."""
        choice, family = outcome.estimate.choice, response.family
        result = dc_result(outcome, response, self.penalty == "lasso", names).assign_attrs(
            {"alpha": float(choice.path.alphas[choice.step])} if choice else {},
            method="dc",
            **family_attributes(family),
            n_rows=sum(ballot.moments.count for ballot in outcome.ballots),
            criterion=self.criterion,
            votes_needed=votes_needed(len(outcome.ballots), self.vote_threshold),
            combine="pooled" if self.refine else self.combine,
            refine=bool(self.refine),
            sweeps=max(1, *(ballot.sweeps for ballot in outcome.ballots)),
            warnings=list(warnings_of_vote(outcome, groups, family, response.encoding, names)),
            separated=has_no_maximum(outcome),
        )
        # The average finds each slope within a shard, and is not misled.
        if not outcome.estimate.refits or outcome.diagnostics.missed:
            result.attrs["warnings"] += self._doubts_of_pooling(result, family, response.encoding)
        return result

    def _doubts_of_pooling(
        self, result: xr.Dataset, family: Family, encoding: Encoding | None
    ) -> list[str]:
        has_intercept = self.get_params(deep=False).get("fit_intercept")
        return [*warnings_of_baselines(result, family, encoding)] if has_intercept else []

    def update(
        self,
        X: Any,
        y: Any = None,
        *,
        shard: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Return a new model that has these rows as further shards, without the earlier rows.

        The new shards vote beside the earlier ones, and the winners are refitted from the shards'
        summaries. For least squares that equals the fit of all shards. The terms stay as they were
        first learned. ``result_.attrs["update"]`` says what changed.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, strata, entry
            As `fit` takes them. Each role defaults to the column that training had.
        shard : array of shape (n_samples,), a column's name, or a number
            Each row's shard. Without any, the rows are one shard, unless memory needs more.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import DCGroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X, month = rng.normal(size=(900, 3)), np.repeat([1, 2, 3], 300)
        >>> y = X[:, 0] + rng.normal(size=900)
        >>> model = DCGroupLasso().fit(X[:600], y[:600], shard=month[:600])
        >>> model.update(X[600:], y[600:], shard=month[600:]).result_.shard.values.tolist()
        [1, 2, 3]
        """
        vectors = {"y": y, "weight": sample_weight, "offset": offset, "exposure": exposure}
        return updated(self, X, vectors | {"stratum": strata, "entry": entry, "shard": shard})

    def heterogeneity(self) -> pd.DataFrame:
        """Test whether each group's effect differs between the shards. It reads no rows.

        Each shard refits all the groups that any shard chose, from its summary.

        Returns
        -------
        pandas.DataFrame
            By group: Cochran's ``q``, its ``df`` and ``p_value``, and ``i2``, the share of the
            variation between the shards' estimates that is not chance.

        Examples
        --------
        >>> import numpy as np
        >>> from dcglasso_dask import DCGroupLasso
        >>> rng = np.random.default_rng(0)
        >>> X, site = rng.normal(size=(900, 2)), np.repeat([*"abc"], 300)
        >>> y = X[:, 0] + X[:, 1] * (site == "c") + rng.normal(size=900)
        >>> (DCGroupLasso().fit(X, y, shard=site).heterogeneity().p_value < 0.001).tolist()
        [False, True]
        """
        return heterogeneity_table(self)

    def shard_effects(self, group: Hashable) -> pd.DataFrame:
        """Each shard's estimates of one group, selected or not, from the refits of `heterogeneity`.

        Returns
        -------
        pandas.DataFrame
            By feature and shard: ``coef``, ``std_error``, and the 95 % interval ``low`` to
            ``high``. A factor's levels are set against its reference. What a shard cannot
            determine, such as a level that it lacks, is NaN.

        Examples
        --------
        >>> from dcglasso_dask import DCGroupLasso
        >>> X, y = [[0], [1], [2]] * 2, [0, 2, 2, 0, 4, 6]
        >>> model = DCGroupLasso({"dose": [0]}).fit(X, y, shard=[*"aaabbb"])
        >>> model.shard_effects("dose").coef.round(6).tolist()
        [1.0, 3.0]
        """
        return shard_effects_table(self, group)

    def plot_forest(self, group: Hashable, ax: Axes | None = None) -> Axes:
        """The `shard_effects` of a group with their intervals, and their weighted mean."""
        from ..report.plots.studies import plot_forest

        return plot_forest(self.shard_effects(group), group, self._fitted_family, ax)

    def _adopt(self, result: xr.Dataset, *args: Any) -> None:  # type: ignore[override]
        super()._adopt(result, *args)
        self.n_shards_ = result.sizes["shard"]


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
@parameters
class DCGroupLasso(Regressor, WithIntercept, _DivideAndConquer):
    """Linear regression on groups of features, by divide and conquer (Chen and Zhu, 2016).

    Each shard of rows follows the path of::

        ||y - b0 - X b||^2 / (2 n) + alpha * sum_g w_g ||b_g||

    and chooses groups by a criterion. The shards vote, each refits the winners by least squares,
    and the refits are averaged. Several responses select their groups together.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {paper}

    Examples
    --------
    {setup}
    >>> y = eta + rng.normal(size=3000)
    >>> model = dc.DCGroupLasso(groups, n_shards=5, refine=True)
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
@parameters
class DCLogisticGroupLasso(Classifier, WithIntercept, _DivideAndConquer):
    """Logistic regression on groups of features, by divide and conquer.

    As `DCGroupLasso`, with the mean negative log-likelihood as the loss. There may be two classes
    or more, and the random split gives each shard its share of each.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    classes_ : ndarray of shape (n_classes,)

    References
    ----------
    {paper}

    {logistic}

    Examples
    --------
    {setup}
    >>> y = np.where(eta + rng.logistic(size=3000) > 0, "ill", "well")
    >>> model = dc.DCLogisticGroupLasso(groups, n_shards=5, refine=True)
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES, family=FAMILY_DOC)
@parameters
class DCGLMGroupLasso(GeneralisedRegressor, WithIntercept, _DivideAndConquer):
    """Regression of counts, costs and shares on groups of features, by divide and conquer.

    As `DCGroupLasso`, with half the family's mean deviance as the loss.

    Parameters
    ----------
    {parameters}
    {family}

    Attributes
    ----------
    {attributes}
    theta_ : float
        For the negative binomial family.

    References
    ----------
    {paper}

    Examples
    --------
    {setup}
    >>> y = rng.gamma(2, np.exp(eta))
    >>> model = dc.DCGLMGroupLasso(groups, family="gamma", n_shards=5, refine=True)
    >>> model.fit(X, y).selected_groups_
    ['age']
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES, ties=TIES_DOC, intercept="")
@parameters
class DCCoxGroupLasso(Survival, _DivideAndConquer):
    """Cox regression on groups of features, by divide and conquer.

    As `DCGroupLasso`, with minus the log partial likelihood over n as the loss. A shard uses the
    risk sets of its own rows; pooling and refinement use those of all rows.

    Parameters
    ----------
    {parameters}
    {ties}

    Attributes
    ----------
    {attributes}

    References
    ----------
    {paper}

    {cox}

    Examples
    --------
    {setup}
    >>> ends = rng.exponential(np.exp(-eta))
    >>> y = np.column_stack([np.minimum(ends, 2), ends < 2])  # time, event
    >>> model = dc.DCCoxGroupLasso(groups, n_shards=5, refine=True)
    >>> model.fit(X, y).selected_groups_
    ['age']
    """
