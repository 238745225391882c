"""A rough path to start from: that of a sample of the rows, or of nearly the same rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..groups import Groups
from .coordinates import Coordinates, predictor_at
from .solutions import Path


@dataclass(frozen=True)
class Guess:
    """Solutions at decreasing alphas, on the user's scale."""

    alphas: np.ndarray
    intercept: np.ndarray
    latent: np.ndarray

    @classmethod
    def of(cls, path: Path, steps: Any = slice(None)) -> Guess:
        latent = path.loss.parts_on_user_scale(path.latent[steps], path.groups)
        return cls(path.alphas[steps], path.on_user_scale(steps)[0], latent)

    def in_coordinates(self, loss: Coordinates, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        level = predictor_at(loss.centre, groups.collapse(self.latent), loss.family.shape)
        return self.intercept + level, loss.parts_from_user_scale(self.latent, groups)
