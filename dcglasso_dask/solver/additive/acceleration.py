"""Anderson's (1965) acceleration of the sweeps, which crawl where variables are correlated."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

# So many earlier steps are combined.
_DEPTH = 5
# The steps are forgotten when a sweep moves this many times as far as the one before.
_ASTRAY = 2.0


class Step(NamedTuple):
    """A change of each term's table, and the change that this makes in the linear predictor."""

    tables: list[np.ndarray]
    eta: np.ndarray


class Anderson:
    """Proposes where the next sweep should begin: the mixture of past steps that it would keep."""

    def __init__(self) -> None:
        self._steps: deque[Step] = deque(maxlen=_DEPTH)
        self._moves: deque[np.ndarray] = deque(maxlen=_DEPTH + 1)

    def forget(self) -> None:
        self._steps.clear()
        self._moves.clear()

    def record(self, step: Step, move: np.ndarray) -> None:
        """Note a whole step, and as one vector the ``move`` that its sweep alone made."""
        if self._moves and move @ move > _ASTRAY**2 * (self._moves[-1] @ self._moves[-1]):
            self.forget()
        if self._moves:
            self._steps.append(step)
        self._moves.append(move)

    def head_start(self) -> Step | None:
        """The step to take before the next sweep, or None if too little is known."""
        if not self._steps:
            return None
        differences = np.diff(self._moves, axis=0)
        products = differences @ differences.T
        weights = -np.linalg.lstsq(products, differences @ self._moves[-1], rcond=1e-10)[0]

        def mixed(arrays: list[np.ndarray]) -> np.ndarray:
            return sum(map(np.multiply, weights[1:], arrays[1:]), weights[0] * arrays[0])

        by_term = zip(*(step.tables for step in self._steps), strict=True)
        return Step(
            [mixed(list(changes)) for changes in by_term], mixed([step.eta for step in self._steps])
        )
