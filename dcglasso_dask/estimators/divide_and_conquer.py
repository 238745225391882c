"""DC-gLasso for linear and for logistic regression."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from ..groups import Groups
from ..methods.divide_and_conquer import ShardSettings, fit_in_shards
from ..methods.vote import votes_needed
from ..parallel.split import as_seed
from ..solver.settings import SolverSettings
from .base import GroupLassoModel
from .diagnostics import warnings_of_vote
from .parameters import documented
from .prediction import Classifier, Regressor
from .response import Response
from .results import dc_result

_PARAMETERS = """{groups}
    n_shards : int or "auto", default="auto"
        How many shards vote. "auto" is the least multiple of the workers that is at least 5; more
        if memory demands it, and fewer, but never 2, if they would be too small. Give a number
        for a result that does not depend on the cluster.
    shuffle : bool, default=True
        Split the rows at random. False takes consecutive rows, as `numpy.array_split` does.
    criterion : {{"bic", "aic", "ebic"}}, default="bic"
        How a shard chooses its groups on its path, and how refinement judges them.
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


class _DivideAndConquer(GroupLassoModel):
    def __init__(
        self,
        groups: Any = None,
        *,
        n_shards: int | str = "auto",
        shuffle: bool = True,
        criterion: str = "bic",
        vote_threshold: float = 0.5,
        overlap_vote: str = "select-and-discard",
        combine: str = "average",
        refine: bool = False,
        group_weights: Mapping[Hashable, float] | float | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        random_state: Any = 0,
        terms: Sequence[str] | None = None,
        missing: str = "error",
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.groups = groups
        self.n_shards = n_shards
        self.shuffle = shuffle
        self.criterion = criterion
        self.vote_threshold = vote_threshold
        self.overlap_vote = overlap_vote
        self.combine = combine
        self.refine = refine
        self.group_weights = group_weights
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.terms = terms
        self.missing = missing
        self.checkpoint = checkpoint

    def _solve(self, response: Response, groups: Groups, settings: SolverSettings) -> xr.Dataset:
        options = ShardSettings(
            n_shards=self.n_shards,
            seed=as_seed(self.random_state) if self.shuffle else None,
            vote_threshold=self.vote_threshold,
            overlap_vote=self.overlap_vote,
            combine=self.combine,
            refine=self.refine,
            checkpoint=None if self.checkpoint is None else os.fspath(self.checkpoint),
        )
        data = response.data
        outcome = fit_in_shards(data, groups, settings, options, response.rarest)
        return dc_result(outcome, groups, data.feature_names).assign_attrs(
            method="dc",
            family=settings.family.name,
            n_rows=data.n_rows,
            criterion=self.criterion,
            votes_needed=votes_needed(len(outcome.ballots), self.vote_threshold),
            combine="pooled" if self.refine else self.combine,
            refine=bool(self.refine),
            sweeps=max(1, *(ballot.sweeps for ballot in outcome.ballots)),
            warnings=list(warnings_of_vote(outcome, groups, response.encoding)),
        )

    def _adopt(self, result: xr.Dataset, *args: Any) -> None:  # type: ignore[override]
        super()._adopt(result, *args)
        self.n_shards_ = result.sizes["shard"]


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
class DCGroupLasso(Regressor, _DivideAndConquer):
    """Linear regression on groups of features, by divide and conquer (Chen and Zhu, 2016).

    Each shard of rows follows the path of::

        ||y - b0 - X b||^2 / (2 n) + alpha * sum_g w_g ||b_g||

    and chooses groups by a criterion. The shards vote, each refits the winners by least squares,
    and the refits are averaged.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    """


@documented(parameters=_PARAMETERS, attributes=_ATTRIBUTES)
class DCLogisticGroupLasso(Classifier, _DivideAndConquer):
    """Logistic regression on groups of features, by divide and conquer.

    As `DCGroupLasso`, with the mean negative log-likelihood as the loss. Any two labels work, and
    the random split gives each shard its share of both.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    classes_ : ndarray of shape (2,)
    """
