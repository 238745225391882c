"""The paper's two simulation models. Each turns a random stream into a block of rows."""

from dataclasses import dataclass

import numpy as np

SIGNAL_TO_NOISE = 3.0


@dataclass(frozen=True)
class Factors:
    """Standard normal factors, of which any two have the same correlation."""

    count: int
    correlation: float

    def draw(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        normal = rng.standard_normal((n_rows, self.count + 1))
        shared, own = normal[:, :1], normal[:, 1:]
        return np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own

    def squared_norms(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        """The sums of squares of the factors' squares (first row) and of their cubes."""
        square = np.square(self.draw(rng, n_rows))
        fourth = np.square(square)
        return np.array([fourth.sum(axis=0), (fourth * square).sum(axis=0)])


@dataclass(frozen=True)
class CubicModel:
    """Scenarios 1 to 6: a group is a factor, its square and its cube, times ``scale``."""

    factors: Factors
    scale: np.ndarray  # (factor, power)
    coef: np.ndarray

    @staticmethod
    def draw_coef(rng: np.random.Generator, n_factors: int, spacing: int) -> np.ndarray:
        strength = rng.choice([1.0, -1.0], n_factors) * (3 + rng.standard_normal(n_factors))
        strength[np.arange(1, n_factors + 1) % spacing != 0] = 0.0
        return np.outer(strength, [2 / 3, -1, 1 / 3]).ravel() + 0.0  # no negative zeros

    @property
    def noise(self) -> float:
        """The noise's standard deviation, from the signal's variance in the population."""
        linear, square, cube = (self.coef.reshape(-1, 3) * self.scale).T
        # Hermite polynomials of different degree are uncorrelated, and those of degree k in two
        # factors have the covariance k! * correlation**k.
        variance = 0.0
        for degree, factorial, terms in [(1, 1, linear + 3 * cube), (2, 2, square), (3, 6, cube)]:
            shared = self.factors.correlation**degree
            variance += factorial * (shared * terms.sum() ** 2 + (1 - shared) * terms @ terms)
        return float(np.sqrt(variance / SIGNAL_TO_NOISE))

    def draw_features(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        factors = self.factors.draw(rng, n_rows)
        square = np.square(factors)
        powers = np.stack([factors, square, square * factors], axis=2)
        powers *= self.scale
        return powers.reshape(n_rows, -1)


@dataclass(frozen=True)
class OverlapModel:
    """Independent normal features, in groups of ten that overlap by half."""

    coef: np.ndarray
    noise = 0.01

    @staticmethod
    def members(n_features: int) -> list[range]:
        return [range(first, first + 10) for first in range(0, n_features - 9, 5)]

    @classmethod
    def draw(cls, rng: np.random.Generator, n_features: int) -> "OverlapModel":
        members = np.array(cls.members(n_features))
        support = np.unique(members[rng.random(len(members)) < 0.1])
        coef = np.zeros(n_features)
        coef[support] = rng.standard_normal(len(support))
        return cls(coef)

    def draw_features(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        return rng.standard_normal((n_rows, len(self.coef)))
