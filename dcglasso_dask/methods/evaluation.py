"""How well a model predicts some rows, beside the best intercept. Only sums leave the workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..families.base import Family, share_explained
from ..families.keyed_sums import KeyedSums
from ..matrices.block import Block
from ..matrices.dense import Dense
from ..parallel.chunks import by_rows
from ..parallel.rows import Rows
from ..solver.moments import block_moments
from .predict import metrics, null_fit, with_predictor_as_X

N_BANDS = 10
# Predictions count as tied within a standard deviation over this, which moves an AUC by about 1e-6.
_STEPS_A_SPREAD = 2048


@dataclass(frozen=True)
class Evaluation:
    # Each metric of the model, and of the intercept alone.
    metrics: dict[str, tuple[float, float]]
    # For rows in bands of rising prediction: their weight, and their observed and predicted means.
    bands: np.ndarray | None = None
    # The weight of each class, down, by the predicted class.
    confusion: np.ndarray | None = None


def evaluate(data: Rows, family: Family, coef: np.ndarray, intercept: Any) -> Evaluation:
    rows = with_predictor_as_X(data, coef, intercept)
    same, zero = np.eye(family.n_outputs).reshape(*family.shape, -1), np.zeros(family.shape)
    own = metrics(rows, family, same, zero)
    null = metrics(rows, family, 0 * same, null_fit(rows, family)[0] if family.separable else zero)
    found = {name: (own[name], null[name]) for name in own if name not in ("score", "known")}
    if losses := found.get("deviance") or found.get("log_loss"):
        found["explained"] = share_explained(*losses), 0.0
    confusion = rows.sum(_confusion, family.n_strata) if family.classifies else None
    if family.shape or not family.separable:
        return Evaluation(found, None, confusion)
    moments = rows.sum(_moments_of_rank, family)
    step = moments.spread[0] / _STEPS_A_SPREAD or 1.0
    weight, observed, predicted = rows.sum(_by_rank, family, moments.mean[0], step).values
    if family.classifies:
        found["auc"] = _area_under_curve(observed, weight - observed), 0.5
    band = ((np.cumsum(weight) - weight / 2) / weight.sum() * N_BANDS).astype(int)
    sums = np.array([np.bincount(band, own) for own in (weight, observed, predicted)], float)
    sums = sums[:, sums[0] > 0]
    sums[1:] /= sums[0]
    return Evaluation(found, sums, confusion)


def without_unknown_labels(data: Rows, family: Family) -> tuple[Rows, int]:
    """Give no weight to the rows of a class that the model lacks, and count them."""
    if not family.classifies:
        return data, 0
    return weighted_only_where(data, ~by_rows(family.outside, data.y, dtype=bool))


def weighted_only_where(data: Rows, kept: Any) -> tuple[Rows, int]:
    """Take the weight from the other rows, and count those that had any."""
    weight = np.ones_like(kept, dtype=float) if data.weight is None else data.weight
    count = int(np.count_nonzero(weight * ~kept))
    return (replace(data, weight=weight * kept) if count else data), count


def _predictors(block: Block, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """What ranks the rows, and what is left of the linear predictor: the log of any exposure."""
    eta, offset = block.X.toarray()[:, 0], 0.0 if block.offset is None else block.offset
    return (eta, offset + 0 * eta) if family.takes_exposure else (eta + offset, 0 * eta)


def _moments_of_rank(block: Block, family: Family) -> Any:
    rank = Dense(_predictors(block, family)[0][:, None])
    return block_moments(Block(rank, block.y, block.weight), False)


def _by_rank(block: Block, family: Family, centre: float, step: float) -> KeyedSums:
    block = block[block.weights > 0]
    rank, log_exposure = _predictors(block, family)
    keys, places = np.unique(np.round((rank - centre) / step), return_inverse=True)
    columns = np.exp(log_exposure), block.y, family.mean(rank + log_exposure)
    sums = [np.bincount(places, block.weights * own, len(keys)) for own in columns]
    return KeyedSums(keys, np.array(sums, float))


def _area_under_curve(positive: np.ndarray, negative: np.ndarray) -> float:
    pairs = positive.sum() * negative.sum()
    return float(positive @ (np.cumsum(negative) - negative / 2) / pairs) if pairs > 0 else np.nan


def _confusion(block: Block, n_classes: int) -> np.ndarray:
    eta = block.X.toarray() + (0.0 if block.offset is None else block.offset[:, None])
    if block.y.ndim == 1:
        cells = n_classes * (block.y > 0) + (eta[:, 0] > 0)
    else:
        cells = n_classes * block.y.argmax(axis=1) + eta.argmax(axis=1)
    return np.bincount(cells, block.weights, n_classes**2).reshape(n_classes, n_classes)
