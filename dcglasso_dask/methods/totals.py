"""The sum of a model's predictions over the observed sum, which a log link need not keep at 1."""

from typing import Any

import numpy as np

from ..families.base import Family
from ..matrices.block import Block
from ..parallel.rows import Rows


def ratio_of_totals(data: Rows, family: Family, coef: np.ndarray, intercept: Any) -> float:
    predicted, observed = data.sum(_totals, family, coef, intercept)
    return float(predicted / observed) if observed > 0 else np.nan


def _totals(block: Block, family: Family, coef: np.ndarray, intercept: Any) -> np.ndarray:
    predicted = family.mean(block.predictor(coef, intercept))
    return np.array([block.weights @ predicted, block.weights @ block.y])
