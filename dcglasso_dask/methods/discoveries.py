"""A test of every group on all rows, given the other selected groups.

Each test is a score test. Its statistic is the squared length of the group's gradient, once the
group's columns are made orthogonal to the selected ones. Two things keep the selection from
flattering it:

- The residuals are those of the *firm* groups alone, which are the selected groups that pass a
  criterion that charges for the number of candidates. A false group was selected because it fits
  the noise, so with many of those the residuals would be too small. What the few that remain
  are expected to absorb is added back.
- In every direction the variance is the larger of the sandwich's and the family's own. The first
  allows for units and a wrong variance, and the second for levels with few events.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..core.groups import Groups
from ..errors import InputError
from ..families.base import Family
from ..matrices.block import Block
from ..parallel.cluster import Resources, local_resources, resources
from ..parallel.rows import Rows
from ..solver.losses import RowLoss
from ..solver.passes import LinearPredictors
from ..solver.refit import refit
from ..solver.settings import GramBudget, SolverSettings
from .criteria import Criterion, room_for_df
from .group_scores import GroupScorer, NullFit, ScoreSums, summed_scores
from .partial_tests import Information, efficient_directions, ridge_inverse
from .stepwise import QuadraticModel, search

# A pass holds about this many copies of its products of all columns with the selected ones.
_COPIES = 16


class FittedModel(NamedTuple):
    """What the tests need of a model. The arrays are on the user's scale."""

    groups: Groups
    selected: np.ndarray
    intercept: Any
    coef: np.ndarray  # (columns, outputs)
    mean: np.ndarray
    spread: np.ndarray
    fit_intercept: bool


class GroupTests(NamedTuple):
    """For each group: a chi-squared statistic, its degrees of freedom and its p-value."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    n_units: int


class _FirmCriterion(Criterion):
    """AIC, plus twice the log of the number of models of the same size.

    A further group then costs about what Benjamini and Hochberg's rule asks of it at 0.1.
    """

    def __call__(self, df: float, n_groups: float) -> float:
        return 2 * df + 2 * math.log(math.comb(self.total, min(int(n_groups), self.total // 2)))

    def absorbed(self, df: np.ndarray, n_groups: int) -> float:
        """The expected fall in deviance by the groups of noise that join a model of this size.

        ``df`` has each candidate's. Of a chi-squared variable, that is the mean beyond the charge.
        """
        charges = 2 * df + self(0, n_groups) - self(0, n_groups - 1)
        return float(df @ chdtrc(df + 2, charges))


def group_tests(data: Rows, family: Family, model: FittedModel) -> GroupTests:
    """Test every group of a model on its training rows, whose y is as the solver takes it."""
    available = local_resources() if data.in_memory else resources()
    groups, size = model.groups, family.n_outputs
    largest = max(int(groups.union(model.selected).sum()), int(groups.sizes.max())) * size
    if largest > available.max_columns:
        raise InputError(
            f"The tests need dense matrices of {largest:,} columns, but memory allows "
            f"{available.max_columns:,}. Pool rare levels, or select fewer groups."
        )
    data = data.kept_if_small(available)
    given, firm, n_parameters, optimism = _firm_fit(data, family.precise(), model, available)
    support = groups.union(given)
    holders = np.bincount(groups.columns[np.repeat(given, groups.sizes)], minlength=len(support))
    # A group is tested on the columns that no other selected group has.
    tested = [groups[g][holders[groups[g]] == given[g]] for g in range(len(groups))]
    outside = np.flatnonzero(~given & np.array([*map(len, tested)], bool))
    # A pass takes as many groups as memory allows.
    room = available.task_bytes / (8 * _COPIES * size**2 * (support.sum() + 1))
    pass_of = np.cumsum(groups.sizes[outside]) // max(room, 1)
    centre = model.mean * model.fit_intercept
    scale = np.hypot(model.spread, model.mean - centre)
    statistic, df = np.zeros(len(groups)), np.zeros(len(groups), int)
    for number in np.unique(pass_of) if len(outside) else [0]:
        members = outside[pass_of == number]
        sets = [tested[g] for g in members]
        scorer = GroupScorer.of(firm, centre, scale, np.flatnonzero(support), sets)
        sums = summed_scores(data, scorer, available)
        spare = sums.n_units - (n_parameters if data.unit is None else 1)
        if spare < 1:
            raise InputError("There are too few rows or units to test the groups.")
        tester = _Tester(sums, scorer, sums.n_units / spare / (1 - optimism))
        for g, found in zip(members, tester.of_outside(), strict=True):
            statistic[g], df[g] = found
    for g in np.flatnonzero(given).tolist():
        statistic[g], df[g] = tester.of_selected(tested[g])
    # With few units, or few rows to spare, the variance is uncertain too.
    p_value = np.where(df > 0, fdtrc(df.clip(1), spare, statistic / df.clip(1)), np.nan)
    return GroupTests(np.where(df > 0, statistic, np.nan), df, p_value, sums.n_units)


def _firm_fit(
    data: Rows, family: Family, model: FittedModel, available: Resources
) -> tuple[np.ndarray, NullFit, int, float]:
    """Return the groups that the tests are given, and the fit of the firm ones.

    Then come that fit's rank, and the share of the noise that its false groups likely absorb.
    """
    size, given = family.n_outputs, model.selected.copy()
    columns = np.flatnonzero(model.groups.union(given))
    narrow = data.select(columns) if len(columns) else data.only_vectors()
    narrow = narrow.kept_if_small(available)
    budget = GramBudget(available.max_columns, None, size, coupled=True)
    settings = SolverSettings(family, fit_intercept=model.fit_intercept, budget=budget)
    loss = RowLoss(narrow.summable(), settings)
    if loss.constant_response:
        raise InputError("These rows all have the same outcome, so there is nothing to test.")
    features, start, optimism = columns[:0], None, 0.0
    if len(columns):
        groups = model.groups.subset(given).for_outputs(size)
        level, coef = loss.from_user_scale(model.intercept, model.coef[columns].ravel())
        level = level if family.has_intercept else 0.0
        around = QuadraticModel(loss, groups, np.arange(len(coef)), level, coef)
        criterion = _FirmCriterion("aic", loss.n, len(given))
        firm = search(around, groups.unpenalised, criterion, room_for_df(loss))
        features, start = np.flatnonzero(firm.support), firm.as_refit()
        if n_firm := int((firm.selected & ~groups.unpenalised).sum()):
            absorbed = criterion.absorbed(model.groups.sizes * family.n_free, n_firm)
            optimism = min(absorbed / (loss.moments.count * family.n_free), 0.5)
        if len(coef) > room_for_df(loss) / 2:  # So many columns would leave little to test.
            given[given] = firm.selected
    fit = refit(loss, features, start)
    level, coef = loss.on_user_scale(fit.intercept, fit.coef)
    bound = family.bound_to(narrow.only_vectors().summable())
    models = LinearPredictors.of(bound, np.array([level]), coef[None]).on(narrow.summable())
    whole = np.zeros_like(model.coef)
    whole[columns] = coef.reshape(-1, size)[: len(columns)]
    n_parameters = fit.rank // family.n_free + model.fit_intercept
    whitener = _whitener(family, *narrow.sum(_residual_products, models))
    has_intercept = model.fit_intercept and family.has_intercept
    return (
        given,
        NullFit(models.family, level, whole, has_intercept, whitener),
        n_parameters,
        optimism,
    )


def _residual_products(block: Block, models: LinearPredictors) -> np.ndarray:
    """The products of the weighted residuals, and the curvatures on a diagonal: (2, K, K)."""
    size = models.family.n_outputs
    total = np.zeros((2, size, size))
    for rows, _, eta in models.predictors(block):
        terms = models.family.terms(block.y[rows, None], eta)
        residuals, curvatures = (t.reshape(-1, size) * block.weights[rows, None] for t in terms[1:])
        total += [residuals.T @ residuals, np.diag(curvatures.sum(axis=0))]
    return total


def _whitener(family: Family, products: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """The matrix that gives residuals a dispersion of 1, and several responses no correlation."""
    if not products.trace() > 0:
        raise InputError("The selected groups fit these rows exactly, so no test is possible.")
    if not family.quadratic:
        return np.eye(len(products)) * np.sqrt(curvatures.trace() / products.trace())
    sizes = np.sqrt(products.diagonal().clip(np.finfo(float).tiny))
    values, axes = np.linalg.eigh(products / sizes / sizes[:, None])
    return axes / sizes[:, None] * np.sqrt(curvatures[0, 0] / values.clip(1e-9))


class _Tester:
    """Turns the sums of one pass into statistics and their degrees of freedom.

    ``inflation`` makes up for the parameters that were fitted to the residuals.
    """

    def __init__(self, sums: ScoreSums, scorer: GroupScorer, inflation: float) -> None:
        self.sums, self.scorer, self.inflation = sums, scorer, inflation
        self.n_given = n_given = sums.with_given.shape[-1]
        # Dividing by the total curvature gives each column a curvature of about 1.
        self.hessian, self.meat = sums.with_given / sums.curvature
        self.scores = sums.scores / sums.curvature
        self.inverse = ridge_inverse(self.hessian[:n_given])

    def of_outside(self) -> Iterator[tuple[float, int]]:
        """Test each of the scorer's sets of columns, which are not among the given ones."""
        given, first, start = slice(self.n_given), self.n_given, 0
        for columns in self.scorer.sets:
            width = len(columns) * self.scorer.fit.family.n_outputs
            tested = slice(first, first + width)
            blocks = self.sums.blocks[:, start : start + width**2] / self.sums.curvature
            hessian, meat = blocks.reshape(2, width, width)
            first, start = tested.stop, start + width**2
            slopes = self.hessian[tested] @ self.inverse
            mixed = slopes @ self.meat[tested].T
            yield self._test(
                self.scores[tested] - slopes @ self.scores[given],
                hessian - slopes @ self.hessian[tested].T,
                meat - mixed - mixed.T + slopes @ self.meat[given] @ slopes.T,
            )

    def of_selected(self, columns: np.ndarray) -> tuple[float, int]:
        """Test some of the given columns, with the score that they would have without an effect."""
        if not len(columns):
            return np.nan, 0
        scorer, given = self.scorer, slice(self.n_given)
        size = scorer.fit.family.n_outputs
        tested = (size * np.searchsorted(scorer.given, columns)[:, None] + np.arange(size)).ravel()
        directions = efficient_directions(self.inverse, tested)
        hessian, meat = (directions.T @ m[given] @ directions for m in (self.hessian, self.meat))
        effect = scorer.fit.coef[columns] * scorer.scale[columns, None] @ scorer.fit.whitener
        return self._test(self.scores[given] @ directions + hessian @ effect.ravel(), hessian, meat)

    def _test(self, score: np.ndarray, hessian: np.ndarray, meat: np.ndarray) -> tuple[float, int]:
        information = Information.of(hessian)
        ratios, axes = np.linalg.eigh(information.root.T @ meat @ information.root)
        squares = (score @ information.root @ axes) ** 2 / ratios.clip(1)
        return squares.sum() * self.sums.curvature / self.inflation, information.rank
