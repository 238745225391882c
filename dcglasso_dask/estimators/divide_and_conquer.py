"""The estimators that fit by divide and conquer (DC-gLasso), one for each kind of response."""

from __future__ import annotations

import os
import warnings
from dataclasses import KW_ONLY, replace
from typing import Any

import xarray as xr

from ..core.groups import Groups
from ..errors import DataWarning, InputError
from ..families.base import Family
from ..methods.dispersion import alternate_with_dispersion
from ..methods.divide_and_conquer import Outcome, ShardSettings, fit_in_shards, refitted
from ..methods.vote import votes_needed
from ..parallel.splits import as_seed
from ..solver.settings import SolverSettings
from .base import parameters
from .diagnostics import has_no_maximum, warnings_of_vote
from .docstrings import FAMILY_DOC, TIES_DOC, documented
from .group_lasso import GroupLassoModel, WithIntercept
from .prediction import Classifier, GeneralisedRegressor, Regressor
from .response import Response
from .results import dc_result, family_attributes
from .survival import Survival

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
        seed = as_seed(self.random_state)
        options = ShardSettings(
            n_shards=self.n_shards,
            seed=seed if self.shuffle else None,
            fold_seed=seed if validates else None,
            vote_threshold=self.vote_threshold,
            overlap_vote=self.overlap_vote,
            combine=self.combine,
            refine=self.refine,
            checkpoint=None if self.checkpoint is None else os.fspath(self.checkpoint),
        )
        data = response.data
        keeps_order = (data.shuffled and data.unit is None) or not self.shuffle
        if keeps_order and not validates and self.random_state not in (0, None):
            message = "random_state has no effect, as the shards take the rows in their order."
            warnings.warn(message, DataWarning, stacklevel=4)
        if validates and self.vote_threshold != _MAJORITY:
            message = 'vote_threshold has no effect, as under "cv" any shard may propose a group.'
            warnings.warn(message, DataWarning, stacklevel=4)

        def fit(family: Family, kept: Outcome | None) -> Outcome:
            family_settings = replace(settings, family=family)
            if kept is not None:
                return refitted(kept, data, groups, family_settings)
            return fit_in_shards(data, groups, family_settings, options, response.rarest)

        outcome, family = alternate_with_dispersion(data, settings.family, fit)
        choice = outcome.estimate.choice
        return dc_result(outcome, response, settings.penalty == "lasso").assign_attrs(
            {"alpha": float(choice.path.alphas[choice.step])} if choice else {},
            method="dc",
            **family_attributes(family),
            n_rows=data.n_rows,
            criterion=self.criterion,
            votes_needed=votes_needed(len(outcome.ballots), self.vote_threshold),
            combine="pooled" if self.refine else self.combine,
            refine=bool(self.refine),
            sweeps=max(1, *(ballot.sweeps for ballot in outcome.ballots)),
            warnings=list(warnings_of_vote(outcome, groups, family, response.encoding)),
            separated=has_no_maximum(outcome),
        )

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
