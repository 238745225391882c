"""A rough path to start from: that of a sample of the rows, or of nearly the same rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..groups import Groups
from .coordinates import Coordinates
from .solutions import Path


@dataclass(frozen=True)
class Guess:
    """Solutions at decreasing alphas, on the user's scale."""

    alphas: np.ndarray
    intercept: np.ndarray
    latent: np.ndarray

    @classmethod
    def of(cls, path: Path, steps: Any = slice(None)) -> Guess:
        latent = path.latent[steps] * path.loss.factor[path.groups.columns]
        return cls(path.alphas[steps], path.on_user_scale(steps)[0], latent)

    def in_coordinates(self, loss: Coordinates, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        factor = loss.factor[groups.columns]
        latent = np.divide(self.latent, factor, out=np.zeros_like(self.latent), where=factor > 0)
        return loss.from_user_scale(self.intercept, groups.collapse(self.latent))[0], latent
