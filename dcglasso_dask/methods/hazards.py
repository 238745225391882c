"""The test of proportional hazards, and the calibration of survival curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import chdtrc

from ..core.binning import even_bins
from ..errors import InputError
from ..families.cox import TIME_TOLERANCE, BaselineHazard, Cox
from ..matrices.block import Block, concatenate
from ..parallel.chunks import by_rows
from ..parallel.cluster import resources
from ..parallel.graphs import Call
from ..parallel.rows import Rows
from ..solver.losses import RowLoss
from ..solver.passes import LinearPredictors
from ..solver.refit import refit
from ..solver.settings import GramBudget, SolverSettings
from .partial_tests import Information, ridge_inverse
from .sandwich import Scorer, risk_tallies

# The plot shows each effect in so many periods, with about equally many events.
_PERIODS = 6
_RISK_BANDS = 5


class Curve(NamedTuple):
    """Kaplan and Meier's estimate, with the weight at risk and of the events at each event time."""

    times: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, rows: Rows | Block) -> Curve:
        """From rows with a Cox y and an X of zeros. Strata are pooled. It takes two passes."""
        y = by_rows(_in_one_stratum, rows.y, shape=rows.y.shape[1:])
        rows = replace(rows, y=y, offset=None)
        bound = Cox("breslow").bound_to(rows)
        at_zero = LinearPredictors.of(bound, np.zeros(1), np.zeros((1, 1)))
        _, times, log_hazard = cast(Cox, at_zero.on(rows).family).baseline()
        events = bound.events[1, 1:]
        return cls(times, events / np.diff(np.exp(log_hazard), prepend=0), events)

    @property
    def survival(self) -> np.ndarray:
        """The value before each event time, and then that after the last."""
        return np.cumprod(np.append(1.0, (1 - self.events / self.at_risk).clip(0)))

    def n_before(self, times: Any) -> np.ndarray:
        return np.searchsorted(self.times * (1 + TIME_TOLERANCE), times, side="left")

    def at(self, times: Any) -> np.ndarray:
        return self.survival[
            np.searchsorted(self.times, times * (1 + TIME_TOLERANCE), side="right")
        ]


def _in_one_stratum(y: np.ndarray) -> np.ndarray:
    return y * (np.arange(y.shape[1]) != 2)


@dataclass(frozen=True)
class HazardChecks:
    """Each group's test, and its log hazard ratio for a standard deviation of it in each period."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    period_times: np.ndarray  # the median time of each period's events
    effect: np.ndarray
    period_effect: np.ndarray  # (groups, periods)
    period_error: np.ndarray


def hazard_checks(data: Rows, family: Cox, groups: Sequence[np.ndarray]) -> HazardChecks:
    """Test whether each group's effect changes with time, at the unpenalised fit of all columns.

    It is the score test of Grambsch and Therneau (1994) for adding the group's columns times a
    function of time: one less the Kaplan-Meier curve just before it, as in R's ``cox.zph``.
    """
    available = resources()
    if data.n_features > available.max_columns // 2:
        raise InputError(f"Memory does not allow this test of {data.n_features:,} columns.")
    data, family = data.kept_if_small(available), family.precise()
    budget = GramBudget(available.max_columns, None, 1, coupled=True)
    loss = RowLoss(data.summable(), SolverSettings(family, budget=budget))
    if not loss.moments.y_mean[1]:
        raise InputError("These rows hold no event, so there is nothing to test.")
    fit = refit(loss, np.arange(loss.n_features))
    level, coef = loss.on_user_scale(fit.intercept, fit.coef)
    bound = family.bound_to(data.only_vectors().summable())
    models = LinearPredictors.of(bound, np.array([level]), coef[None]).on(data.summable())
    scorer = Scorer(models, loss.centre, loss.factor, np.zeros((loss.n_features + 1, 0)))
    risk_sets, times = cast(Cox, models.family).risk_sets_by_cell(data.sum(risk_tallies, scorer))

    curve = Curve.of(replace(data.only_vectors(), weight=None))
    transformed = 1 - curve.survival[curve.n_before(times)]
    period_of_time = even_bins(curve.events / curve.events.sum(), _PERIODS)
    period = period_of_time[curve.n_before(times).clip(max=len(curve.times) - 1)]
    powers = transformed[:, None] ** np.arange(3)
    by_cell = np.hstack([powers, np.eye(period_of_time[-1] + 1)[period]])
    # With these in the place of the means, a row's tallies give its expected events times each.
    padded = np.pad(by_cell, ((0, 0), (0, 1)))
    centres = replace(risk_sets, means=padded, drift=0 * padded).centres()
    grams, scores = np.split(data.sum(_sums_by_time, scorer, by_cell, centres), [3 * len(coef)])
    absorbed = (risk_sets.absorbed(weights)[:, :-1] for weights in powers.T)
    plain, timed, squared = (
        gram - part.T @ part for gram, part in zip(np.split(grams, 3), absorbed, strict=True)
    )

    scale = np.sqrt(np.where(plain.diagonal() > 0, plain.diagonal(), 1.0))
    plain, timed, squared = (matrix / scale / scale[:, None] for matrix in (plain, timed, squared))
    scores, coef, inverse = scores / scale, fit.coef * scale, ridge_inverse(plain)
    events = risk_sets.expected @ by_cell[:, 3:]
    shares = events / events.sum()
    steps = scores[3:] @ inverse / shares[:, None]
    tests, effects = [], []
    for columns in groups:
        left = squared[np.ix_(columns, columns)] - timed[columns] @ inverse @ timed[:, columns]
        information = Information.of(left)
        score = scores[1, columns] - timed[columns] @ inverse @ scores[0]
        tests.append((information.statistic(score), information.rank))
        reading = _as_one_column(plain, coef, columns) / np.sqrt(events.sum())
        error = np.sqrt(reading @ inverse @ reading / shares)
        effects.append([np.full(len(shares), reading @ coef), steps @ reading, error])
    statistic, df = np.array(tests).reshape(-1, 2).T
    effect, change, error = np.array(effects).reshape(len(groups), 3, len(shares)).swapaxes(0, 1)
    medians = [
        np.quantile(curve.times[is_in], 0.5, weights=curve.events[is_in], method="inverted_cdf")
        for is_in in np.eye(len(shares), dtype=bool)[period_of_time].T
    ]
    p_value = np.where(df > 0, chdtrc(df.clip(1), statistic), np.nan)
    return HazardChecks(
        statistic, df.astype(int), p_value, np.array(medians), effect[:, 0], effect + change, error
    )


def _as_one_column(hessian: np.ndarray, coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Weights that give the coefficient of a group's contribution, scaled to unit curvature."""
    pattern = coef[columns] if len(columns) > 1 else np.ones(1)
    weights = np.zeros(len(coef))
    weights[columns] = hessian[np.ix_(columns, columns)] @ pattern
    return weights / np.sqrt(max(weights[columns] @ pattern, np.finfo(float).tiny))


def _sums_by_time(block: Block, scorer: Scorer, by_cell: np.ndarray, centres: np.ndarray) -> Any:
    """For functions of time: the Gram matrices under the first three, and the scores under all."""
    family, width = cast(Cox, scorer.models.family), len(scorer.centre)
    grams, scores = np.zeros((3, width, width)), np.zeros((by_cell.shape[1], width))
    for rows, _, X, eta, terms in scorer.tiles(block):
        X = X[:, :-1]
        expected = family.tallies(rows, eta, terms[2], 0, width + 1).T @ centres
        observed = (
            by_cell[family.cell_of(rows.y, width + 1)] * (rows.weights * rows.y[:, 1])[:, None]
        )
        scores += (observed - expected).T @ X
        grams += [(X.T * weights) @ X for weights in expected.T[:3]]
    return np.vstack([*grams, scores])


def calibration(data: Rows, baseline: BaselineHazard, times: np.ndarray) -> dict[str, Any]:
    """Judge the chances to outlive some times, on rows whose X is the linear predictor.

    One worker gets a few numbers for every row. The result holds variables of an xarray dataset.
    """
    return data.add_up("calibration", Call(_listed), Call(_calibration, baseline, times))


def _listed(block: Block, start: int) -> list[Block]:
    return [block]


def _calibration(
    blocks: list[Block], baseline: BaselineHazard, times: np.ndarray
) -> dict[str, Any]:
    block = concatenate(blocks)
    stratum = block.y[:, 2] if block.y.shape[1] > 2 else np.zeros(len(block))
    log_hazards = baseline.log_hazard(stratum[:, None], times) + block.predictor(
        np.ones((1, 1)), 0.0
    )
    # A new stratum has no baseline hazard.
    counted = np.flatnonzero(~np.isnan(log_hazards[:, 0]) & (block.weights > 0))
    if not len(counted):
        raise InputError("No row is of a stratum that the model was fitted on.")
    with np.errstate(over="ignore"):
        block, chances = block[counted], np.exp(-np.exp(log_hazards[counted]))
    curve = Curve.of(block)
    bands = np.full((len(times), _RISK_BANDS, 3), np.nan)
    brier = np.full((len(times), 2), np.nan)
    for k, time in enumerate(times):
        if time > block.y[:, 0].max():
            continue
        has_lived, weights = _known_fates(block, curve, time)
        for side, chance in enumerate([chances[:, k], curve.at(time)]):
            brier[k, side] = np.average((has_lived - chance) ** 2, weights=weights)
        _, places = np.unique(-chances[:, k], return_inverse=True)
        shares = np.bincount(places, block.weights) / block.weights.sum()
        band_of = even_bins(shares, _RISK_BANDS)[places]
        for band in range(band_of.max() + 1):
            rows = block[np.flatnonzero(band_of == band)]
            predicted = np.average(chances[band_of == band, k], weights=rows.weights)
            of_band = Curve.of(rows)
            is_known = time <= rows.y[:, 0].max() or not of_band.survival[-1]
            bands[k, band] = rows.weights.sum(), predicted, of_band.at(time) if is_known else np.nan
    names = "calibration_weight", "calibration_predicted", "calibration_observed"
    found = {name: (("time", "risk_band"), bands[..., k]) for k, name in enumerate(names)}
    return found | {
        "time": ("time", times),
        "brier": ("time", brier[:, 0]),
        "null_brier": ("time", brier[:, 1]),
    }


def _known_fates(block: Block, curve: Curve, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row outlived a time, and its share of the Kaplan-Meier estimate.

    Those shares are Graf's inverse weights for censoring, and allow for late entry too.
    """
    ends, reached = block.y[:, 0], time * (1 + TIME_TOLERANCE)
    has_ended = (block.y[:, 1] > 0) & (ends <= reached)
    has_lived = ~has_ended & (ends * (1 + TIME_TOLERANCE) >= time)
    if block.y.shape[1] > 3:
        has_lived &= block.y[:, 3] < time
    weights = block.weights * has_lived
    weights *= curve.at(time) / (weights.sum() or 1.0)
    slots = curve.n_before(ends[has_ended])
    weights[has_ended] = block.weights[has_ended] * curve.survival[slots] / curve.at_risk[slots]
    return has_lived, weights if weights.any() else weights + np.nan
