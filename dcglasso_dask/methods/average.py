"""Steps 4 and 5 of DC-gLasso: each shard refits the selected columns, and a tree averages them.

A shard that lacks a factor level, or codes a factor with all its dummies, determines its estimate
``t_k`` only up to a null space. With ``P_k`` the projector on the rest, the average solves

    (sum_k w_k P_k) t = sum_k w_k P_k t_k,

which is the plain weighted mean when every shard has full rank. Estimates are compared on columns
standardised over all rows, and the shortest solution is taken.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from ..parallel.graphs import Call, run, tree_sum, unique
from ..parallel.shards import loaded
from ..solver.losses import local_loss
from ..solver.moments import Coordinates, Moments, predictor_at
from ..solver.refit import Refit, refit
from ..solver.settings import SolverSettings, columns_of
from ..solver.summaries import Summary, SummaryLoss
from .vote import Shard

# An intercept and the selected coefficients, on the user's scale, from which the refits start.
Guess = tuple[Any, np.ndarray]


@dataclass(frozen=True)
class CommonScale:
    """The coordinates that all shards terms: the prediction at ``centre``, then ``size * coef``."""

    centre: np.ndarray
    size: np.ndarray
    shape: tuple[int, ...] = ()  # of the intercept

    @classmethod
    def of(cls, pooled: Coordinates, columns: np.ndarray) -> CommonScale:
        """The coordinates of ``columns``, standardised over all rows."""
        factor = pooled.factor[columns]
        size = pooled.size[columns] / np.where(factor > 0, factor, 1.0)
        return cls(pooled.centre[columns], np.where(size > 0, size, 1.0), pooled.family.shape)

    def on_user_scale(self, estimate: np.ndarray) -> tuple[Any, np.ndarray]:
        """The intercept and the coefficients of a vector in these coordinates."""
        level, coef = np.split(estimate, [prod(self.shape)])
        coef = coef / self.size
        return level.reshape(self.shape) - predictor_at(self.centre, coef, self.shape), coef


@dataclass(frozen=True)
class AverageTerms:
    """The sums of ``w_k``, ``w_k P_k t_k`` and ``w_k (I - P_k)``, over one or more shards."""

    weight: float
    estimate: np.ndarray
    # The weighted sum of the projectors on the null spaces, or a plain zero if there are none. For
    # iterative refits it is just a diagonal, which marks the columns that a shard lacks.
    unknown: np.ndarray | float

    @classmethod
    def of(cls, fit: Refit, loss: Coordinates, scale: CommonScale, weight: float) -> AverageTerms:
        """The terms of one shard, whose ``fit`` is in the coordinates ``loss``."""

        def on_common_scale(at_centre: Any, coef: np.ndarray) -> np.ndarray:
            level = at_centre + predictor_at(scale.centre - loss.centre, coef.T, scale.shape)
            return np.vstack([level.T, coef * scale.size[:, None]])

        factor = np.where(loss.factor > 0, loss.factor, 1.0)[:, None]
        estimate = on_common_scale(fit.intercept, fit.coef[:, None] * factor)[:, 0]
        if fit.null_space is None:
            lacking = np.append(np.zeros(loss.n_outputs), loss.size == 0)
            return cls(weight, weight * estimate, weight * lacking)
        if not fit.null_space.shape[1]:
            return cls(weight, weight * estimate, 0.0)
        basis = np.linalg.qr(on_common_scale(0.0, fit.null_space * factor)).Q
        return cls(
            weight, weight * (estimate - basis @ (basis.T @ estimate)), weight * basis @ basis.T
        )

    def __add__(self, other: AverageTerms) -> AverageTerms:
        return AverageTerms(
            self.weight + other.weight, self.estimate + other.estimate, self.unknown + other.unknown
        )

    def __sizeof__(self) -> int:
        return self.estimate.nbytes + np.asarray(self.unknown).nbytes

    def mean(self) -> np.ndarray:
        """Solve the equation in the module's docstring for the average."""
        if np.ndim(self.unknown) < 2:
            return self.estimate / np.maximum(self.weight - self.unknown, 1e-9 * self.weight)
        known = np.eye(len(self.estimate)) - self.unknown / self.weight
        plain = self.estimate / self.weight
        # As a rule all shards have the same null space, and there is nothing to solve.
        if np.linalg.norm(known @ plain - plain) <= 1e-12 * np.linalg.norm(plain):
            return plain
        return np.linalg.pinv(known, rtol=1e-9, hermitian=True) @ plain


# The usual rule of thumb. With fewer a logistic fit is biased, and an average keeps the bias.
EVENTS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class ShardRefit:
    """One shard's unpenalised coefficients, with the reasons to distrust them."""

    coef: np.ndarray  # on the user's scale; NaN for a column that is constant in the shard
    separated: bool
    converged: bool
    too_few_rows: bool
    too_few_events: bool


def shard_weights(moments: list[Moments]) -> np.ndarray:
    """Each shard's weight in the average.

    The weights are equal, as in the paper, unless the shards differ by more than one row.
    """
    totals = np.array([shard.weight for shard in moments])
    one_row = totals.sum() / sum(shard.count for shard in moments)
    return totals if np.ptp(totals) > one_row * (1 + 1e-9) else np.ones(len(totals))


@dataclass(frozen=True)
class Refits:
    """Some shards' terms of the average, and what each of them found."""

    terms: AverageTerms
    found: list[ShardRefit]

    def __add__(self, other: Refits) -> Refits:
        return Refits(self.terms + other.terms, self.found + other.found)

    def __sizeof__(self) -> int:
        return self.terms.__sizeof__() + sum(one.coef.nbytes for one in self.found)


def refit_shard(
    shard: Shard | Summary,
    number: int,
    weights: np.ndarray,
    features: np.ndarray,
    scale: CommonScale,
    settings: SolverSettings,
    guess: Guess | None,
) -> Refits:
    """Step 4: fit the coefficients ``features`` on the shard ``number``, without a penalty."""
    family, columns = settings.family, columns_of(features, settings.family.n_outputs)
    narrow, settings = loaded(shard.select(columns)), settings.select(columns)
    loss = (
        SummaryLoss(narrow, settings)
        if isinstance(narrow, Summary)
        else local_loss(narrow, settings)
    )
    everything = np.arange(len(features))
    start = guess and Refit(everything, *loss.from_user_scale(*guess), 0.0, 0, None)
    fit = refit(loss, everything, start)
    coef = np.where(loss.size > 0, fit.coef * loss.factor, np.nan)
    too_few_rows = loss.moments.count < len(columns) + settings.fit_intercept
    events = loss.moments.count * family.rarest(loss.moments.y_mean)
    n_coefficients = fit.rank / family.n_free + settings.fit_intercept
    too_few_events = bool(events < EVENTS_PER_COEFFICIENT * n_coefficients)
    found = ShardRefit(coef, fit.separated, fit.converged, too_few_rows, too_few_events)
    return Refits(AverageTerms.of(fit, loss, scale, float(weights[number])), [found])


def _on_block(call: Call, shard: Shard, block_id: tuple[int]) -> Refits:
    return call(shard, *block_id)


def refit_each(
    shards: da.Array | list[Summary],
    weights: np.ndarray,
    columns: np.ndarray,
    scale: CommonScale,
    settings: SolverSettings,
    guess: Guess | None,
) -> Refits:
    """Step 4 for all shards, which are the blocks of a lazy array or else summaries at hand."""
    call = Call(refit_shard, weights, columns, scale, settings, guess)
    if isinstance(shards, list):
        return reduce(operator.add, map(call, shards, range(len(shards))))
    meta = np.empty(0, dtype=object)
    refits = da.map_blocks(_on_block, call.shared(), shards, name=unique("refit"), meta=meta)
    by_shard = list(refits.to_delayed(optimize_graph=False))
    return run("refit and average", tree_sum("average", by_shard))


def average(refits: Refits, scale: CommonScale) -> tuple[Any, np.ndarray, list[ShardRefit]]:
    """Step 5: return the refits' mean intercept and coefficients, and each refit."""
    return *scale.on_user_scale(refits.terms.mean()), refits.found
