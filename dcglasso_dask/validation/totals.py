"""Sums of the actual and the expected outcome, and the interval of their ratio."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv, stdtrit

from ..core.labels import label_array
from ..families.base import Family
from ..families.cox import BaselineHazard
from ..matrices.block import Block
from ..parallel.rows import Rows
from ..parallel.splits import scrambled
from ..terms.new_levels import Predictor

# A row's error is its actual less its expected outcome. Its scale is what the error grows with if
# the model is off as a whole: the expected outcome, or for least squares the weight.
SUMS = ("rows", "weight", "actual", "expected", "scale", "error^2", "error*scale", "scale^2")
LEVEL = 0.95
# A level's noise is estimated as if it also had so many typical events or rows. Otherwise a level
# without events would seem to have no noise.
_PRIOR_EVENTS = 5
# Units are hashed into so many buckets, whose sums show how alike the rows of a unit are.
_N_BUCKETS = 1024


@dataclass(frozen=True)
class Outcomes:
    """The outcomes of some rows, each times the row's weight.

    Attributes
    ----------
    weight : ndarray of shape (n_rows,)
        Times the exposure. It is 0 for a row that has no expected outcome.
    actual, expected, scale : ndarray of shape (n_outputs, n_rows)
    rank : ndarray of shape (n_outputs, n_rows)
        The linear predictor without the exposure, which orders the rows by their rates.
    """

    weight: np.ndarray
    actual: np.ndarray
    expected: np.ndarray
    scale: np.ndarray
    rank: np.ndarray

    def figures(self, output: int) -> np.ndarray:
        """Each row's part in the `SUMS` of one output, of shape (n_sums, n_rows)."""
        actual, expected, scale = self.actual[output], self.expected[output], self.scale[output]
        error = actual - expected
        counted = self.weight > 0
        return np.array(
            [counted, self.weight, actual, expected, scale, error**2, error * scale, scale**2]
        )

    def by_unit(self, output: int, unit: np.ndarray) -> np.ndarray:
        """The error and the scale of each bucket of units, of shape (2, n_buckets)."""
        bucket = (scrambled(unit, 0) % _N_BUCKETS).astype(int)
        figures = self.actual[output] - self.expected[output], self.scale[output]
        return np.array([np.bincount(bucket, figure, _N_BUCKETS) for figure in figures])


@dataclass(frozen=True)
class Comparison:
    """Sets a linear predictor beside y. For Cox, the outcome is the event."""

    family: Family
    baseline: BaselineHazard | None = None

    @property
    def is_additive(self) -> bool:
        """Whether outcomes may be negative, so that a model is off by a sum and not a factor."""
        return self.family.quadratic

    def outcomes(self, block: Block, eta: np.ndarray) -> Outcomes:
        """``eta``, of shape (n_rows, n_outputs), has any offset, but not the exposure."""
        weight = block.weights
        exposure = np.ones(len(block)) if block.exposure is None else block.exposure
        if self.baseline is not None:
            time, event, *others = block.y.T
            stratum = others[0] if others else 0 * time
            actual, expected = event[None], np.exp(eta.T + self.baseline.log_hazard(stratum, time))
            for entry in others[1:]:
                expected -= np.exp(eta.T + self.baseline.log_hazard(stratum, entry))
        else:
            actual, expected = block.responses.T, self.family.mean(eta).T * exposure
        is_known = np.isfinite(expected).all(axis=0)
        weight = np.where(is_known, weight, 0.0)
        expected = np.where(is_known, expected, 0.0) * weight
        scale = np.broadcast_to(weight, expected.shape) if self.is_additive else expected
        rank = np.where(is_known, eta.T, 0.0)
        return Outcomes(weight * exposure, actual * weight, expected, scale, rank)

    def table(
        self, sums: pd.DataFrame, total: pd.Series, design_effect: float, level: float = LEVEL
    ) -> pd.DataFrame:
        """Turn rows of `SUMS` into the three totals, the ratio and its interval.

        The variance comes from the rows' errors, so it holds if counts vary more than Poisson's.
        Where outcomes cannot be negative the interval is a gamma distribution's, which for plain
        counts is the exact Poisson interval (Fay and Feuer, 1997).
        """
        actual, expected, tail = sums["actual"], sums["expected"], (1 - level) / 2
        variance, pooled = _variance(sums), _variance(total)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.is_additive:
                n_free = sums["rows"] + _PRIOR_EVENTS - 1
                of_a_row = (variance + _PRIOR_EVENTS * pooled / (total["rows"] - 1)) / n_free
                margin = stdtrit(n_free, 1 - tail) * np.sqrt(
                    design_effect * of_a_row * sums["rows"]
                )
                ends = actual - margin, actual + margin
            else:
                # The size of a typical event, which is 1 for unweighted Poisson counts.
                size = pooled / total["actual"] if total["actual"] > 0 and pooled > 0 else 1.0
                size = (variance + _PRIOR_EVENTS * size**2) / (actual + _PRIOR_EVENTS * size)
                size = size * design_effect
                low = np.where(actual > 0, gammaincinv(actual / size, tail), 0.0)
                ends = size * low, size * gammaincinv(actual / size + 1, 1 - tail)
            ratios = np.sort([end / expected for end in ends], axis=0)
        table = sums[["weight", "actual", "expected"]]
        return table.assign(ratio=actual / expected, low=ratios[0], high=ratios[1])

    def total(self, total: pd.Series, design_effect: float, level: float = LEVEL) -> pd.Series:
        """The one row of `table` for all rows."""
        return self.table(total.to_frame("total").T, total, design_effect, level).iloc[0]


def _variance(sums: pd.DataFrame | pd.Series) -> np.ndarray:
    """The sum of the squared errors, once the error of the whole is taken off."""
    scale = np.asarray(sums["scale"])
    shift = np.asarray(sums["actual"] - sums["expected"]) / np.where(scale > 0, scale, np.inf)
    squares = sums["error^2"] - 2 * shift * sums["error*scale"] + shift**2 * sums["scale^2"]
    return np.maximum(np.asarray(squares), 0.0)


def design_effect(total: pd.Series, by_unit: np.ndarray) -> float:
    """The factor by which alike rows of a unit raise the variance of the total, at least 1."""
    error, scale = by_unit
    n_buckets, of_rows = np.count_nonzero(scale), float(_variance(total))
    if n_buckets < 2 or not of_rows:
        return 1.0
    of_units = np.sum((error - error.sum() / scale.sum() * scale) ** 2)
    return max(float(of_units * n_buckets / (n_buckets - 1) / of_rows), 1.0)


@dataclass(frozen=True)
class FeatureSums:
    """What `sum_by_feature` adds up.

    Attributes
    ----------
    total : ndarray of shape (n_outputs, n_sums)
    by_unit : ndarray of shape (n_outputs, 2, n_buckets)
    by_feature : ndarray of shape (n_features, 3)
        Each feature times the weight, the actual and the expected outcome of the first output.
    """

    total: np.ndarray
    by_unit: np.ndarray
    by_feature: np.ndarray

    def __add__(self, other: FeatureSums) -> FeatureSums:
        return FeatureSums(
            self.total + other.total,
            self.by_unit + other.by_unit,
            self.by_feature + other.by_feature,
        )


def totals_of(rows: Rows, predictor: Predictor, comparison: Comparison) -> xr.Dataset:
    """Make one pass over encoded rows for their totals, as a whole and by level.

    Returns
    -------
    xarray.Dataset
        ``total`` has a row of `Comparison.table` for each output. ``level_sums`` has the weight,
        the actual and the expected outcome times each ``level_feature``: those of the main effects
        with levels or bands, if there is one output.
    """
    terms = predictor.encoding.term_features if predictor.encoding else []
    spans = [
        np.arange(span.start, span.stop)
        for (basis, *others), span in terms
        if not others and (basis.has_levels or basis.is_categorical) and not comparison.family.shape
    ]
    features = np.concatenate([np.zeros(0, int), *spans])
    found = rows.sum(sum_by_feature, predictor, comparison, features)
    sums = [pd.Series(of_output, SUMS) for of_output in found.total]
    total = pd.DataFrame(map(comparison.total, sums, map(design_effect, sums, found.by_unit)))
    variables = {"total": (("total_output", "figure"), total.values)}
    if len(features):
        variables["level_sums"] = ("level_feature", "sum"), found.by_feature
    coords = {"figure": label_array(total.columns)}
    return xr.Dataset(variables, coords | ({"level_feature": features} if len(features) else {}))


def sum_by_feature(
    block: Block, predictor: Predictor, comparison: Comparison, features: np.ndarray
) -> FeatureSums:
    """The totals of rows that are encoded already. For a dummy, they are those of its level."""
    outcomes = comparison.outcomes(block, predictor.linear(block.X, block.offset))
    outputs = range(len(outcomes.actual))
    by_unit = np.zeros((len(outputs), 2, 1))
    if block.unit is not None:
        by_unit = np.array([outcomes.by_unit(k, block.unit) for k in outputs])
    by_row = np.column_stack([outcomes.weight, outcomes.actual[0], outcomes.expected[0]])
    by_feature = block.X.select(features).transposed_times(by_row) if len(features) else by_row[:0]
    total = np.array([outcomes.figures(k).sum(axis=1) for k in outputs])
    return FeatureSums(total, by_unit, by_feature)
