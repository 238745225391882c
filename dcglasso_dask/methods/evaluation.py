"""How well a model predicts some rows, compared with the best model of an intercept alone.

Only sums leave the workers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.float_keys import coarsened, ordered_keys
from ..families.base import Family, share_explained
from ..matrices.block import Block
from ..parallel.chunks import by_rows
from ..parallel.rows import Rows
from .predict import metrics, null_fit, with_predictor_as_X
from .responses import with_exposure_as_offset, with_exposure_in_weights

N_BANDS = 10
# Predictions are ranked exactly up to this many different ones. Beyond, neighbours count as tied.
_MOST_RANKS = 2**19
# They are also tied if they differ only in so many last bits, as equal rows can by rounding.
_ROUNDING_BITS = 12
# An intercept whose deviance is below this share of the model's is perfect but for rounding.
_PERFECT = 1e-8


@dataclass(frozen=True)
class Evaluation:
    """The metrics of a model on some rows, with its calibration and its confusion matrix."""

    # Each metric of the model, and of the intercept alone.
    metrics: dict[str, tuple[float, float]]
    # (3, n_bands): the weight, observed mean and predicted mean of bands of rising prediction.
    bands: np.ndarray | None = None
    # (n_classes, n_classes): the weight of the rows, by observed class and then predicted class.
    confusion: np.ndarray | None = None
    # Why a metric is NaN.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class RankedSums:
    """Sums over the rows of each distinct prediction, in rising order.

    Unlike bins of equal width, ranks lose no resolution to an outlier.
    """

    keys: np.ndarray
    dropped_bits: int
    sums: np.ndarray

    @classmethod
    def of_values(cls, rank: np.ndarray, values: np.ndarray) -> RankedSums:
        """Sum ``values``, of shape (n_sums, n_rows), by ``rank``. The first are the weights."""
        return cls.of(ordered_keys(rank) >> _ROUNDING_BITS, _ROUNDING_BITS, values)

    @classmethod
    def of(cls, keys: np.ndarray, dropped_bits: int, values: np.ndarray) -> RankedSums:
        order = np.argsort(keys, kind="stable")
        keys, starts, more_bits = coarsened(keys[order], _MOST_RANKS)
        return cls(keys, dropped_bits + more_bits, np.add.reduceat(values[:, order], starts, 1))

    def __add__(self, other: RankedSums) -> RankedSums:
        bits = max(self.dropped_bits, other.dropped_bits)
        keys = np.concatenate([side.keys >> (bits - side.dropped_bits) for side in (self, other)])
        return self.of(keys, bits, np.hstack([self.sums, other.sums]))

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.sums.nbytes

    def in_bands(self) -> np.ndarray:
        """The sums in up to `N_BANDS` bands of about equal weight, of shape (n_sums, n_bands)."""
        weight = self.sums[0]
        band = ((np.cumsum(weight) - weight / 2) / weight.sum() * N_BANDS).astype(int)
        sums = np.array([np.bincount(band.clip(max=N_BANDS - 1), row) for row in self.sums], float)
        return sums[:, sums[0] > 0]


def evaluate(data: Rows, family: Family, coef: np.ndarray, intercept: Any) -> Evaluation:
    """Evaluate the model ``coef`` and ``intercept``, shaped as for `predict_linear`, on ``data``.

    ``data`` must still have its exposure, not yet turned into an offset.
    """
    predicted_rows = with_predictor_as_X(data, coef, intercept)
    rows = with_exposure_as_offset(with_exposure_in_weights(predicted_rows, family), family)
    # X holds the linear predictor, so the model's coefficients on it are the identity.
    identity = np.eye(family.n_outputs).reshape(*family.shape, -1)
    zero = np.zeros(family.shape)
    fitted = metrics(rows, family, identity, zero)
    null_intercept = null_fit(rows, family)[0] if family.has_intercept else zero
    null = metrics(rows, family, 0 * identity, null_intercept)
    found = {name: (fitted[name], null[name]) for name in fitted if name not in ("score", "known")}
    warnings: tuple[str, ...] = ()
    if losses := found.get("deviance") or found.get("log_loss"):
        found["explained"] = share_explained(*losses), 0.0
        if losses[1] <= _PERFECT * max(losses[0], 1e-3):
            found["explained"] = np.nan, np.nan
            warnings = (
                "These rows all have the same outcome, so there is nothing to explain or to rank, "
                "and such metrics are NaN.",
            )
    confusion = rows.sum(_confusion, family.n_strata) if family.classifies else None
    if family.shape or not family.predicts_mean:
        return Evaluation(found, None, confusion, warnings)
    # Bands hold the user's own weights, so that their sums are the portfolio's.
    ranked = with_exposure_as_offset(predicted_rows, family).sum(_by_rank, family)
    weight, observed, _ = ranked.sums
    if family.classifies:
        found["auc"] = np.nan if warnings else area_under_curve(observed, weight - observed), 0.5
    sums = ranked.in_bands()
    sums[1:] /= sums[0]
    return Evaluation(found, sums, confusion, warnings)


def without_unknown_labels(data: Rows, family: Family) -> tuple[Rows, int]:
    """Give no weight to the rows of a class that the model lacks, and count them."""
    if not family.classifies:
        return data, 0
    return weighted_only_where(data, ~by_rows(family.outside, data.y, dtype=bool))


def weighted_only_where(data: Rows, kept: Any) -> tuple[Rows, int]:
    """Give no weight to the rows outside the mask ``kept``, and count those that had any."""
    weight = np.ones_like(kept, dtype=float) if data.weight is None else data.weight
    count = int(np.count_nonzero(weight * ~kept))
    return (replace(data, weight=weight * kept) if count else data), count


def _predictors(block: Block, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """What ranks the rows, and what is left of the linear predictor: the log of any exposure."""
    eta, offset = block.X.toarray()[:, 0], 0.0 if block.offset is None else block.offset
    return (eta, offset + 0 * eta) if family.takes_exposure else (eta + offset, 0 * eta)


def _by_rank(block: Block, family: Family) -> RankedSums:
    """The weighted sums of the exposure, of y and of the predicted mean, for each prediction."""
    rank, log_exposure = _predictors(block, family)
    values = np.array([np.exp(log_exposure), block.y, family.mean(rank + log_exposure)])
    return RankedSums.of_values(rank, values * block.weights)


def area_under_curve(positive: np.ndarray, negative: np.ndarray) -> float:
    """The area under the ROC curve, from each class's weight at each rank. Ties count half."""
    pairs = positive.sum() * negative.sum()
    return float(positive @ (np.cumsum(negative) - negative / 2) / pairs) if pairs > 0 else np.nan


def _confusion(block: Block, n_classes: int) -> np.ndarray:
    eta = block.X.toarray() + (0.0 if block.offset is None else block.offset[:, None])
    if block.y.ndim == 1:
        cells = n_classes * (block.y > 0) + (eta[:, 0] > 0)
    else:
        cells = n_classes * block.y.argmax(axis=1) + eta.argmax(axis=1)
    return np.bincount(cells, block.weights, n_classes**2).reshape(n_classes, n_classes)
