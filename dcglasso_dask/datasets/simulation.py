"""The paper's two simulation models, and data sets drawn from them in memory or chunk by chunk."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..errors import InputError, list_some

SIGNAL_TO_NOISE = 3.0


@dataclass(frozen=True)
class Factors:
    """Standard normal factors, of which any two have the same correlation."""

    count: int
    correlation: float

    def draw(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        """Return a sample of shape (n_rows, count)."""
        normal = rng.standard_normal((n_rows, self.count + 1))
        shared, independent = normal[:, :1], normal[:, 1:]
        return np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * independent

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


# Each scenario's factors, and the spacing of the true ones: 10 means every tenth factor.
CUBIC_SCENARIOS = {
    1: (Factors(100, 0.5), 10),
    2: (Factors(100, 0.5), 20),
    3: (Factors(1000, 0.5), 10),
    4: (Factors(1000, 0.5), 20),
    5: (Factors(1000, 0.0), 10),
    6: (Factors(1000, 0.0), 20),
}
OVERLAP_FEATURES = 1000
SCENARIOS: tuple[int | str, ...] = (*CUBIC_SCENARIOS, "overlap")
SCALINGS = ("rms", "norm")

# Each block of rows has its own random streams, so no value depends on the chunks.
BLOCK_ROWS = 1000
CHUNK_BYTES = 64 * 2**20
# What a random stream is for.
COEFFICIENTS, FEATURES, NOISE = range(3)

SimulationModel = CubicModel | OverlapModel


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated rows and the truth behind them.

    ``true_groups`` names the groups all of whose coefficients are nonzero. With overlap that
    includes a group that its two neighbours cover.
    """

    X: Any
    y: Any
    groups: dict[str, list[int]]
    true_groups: list[str]
    coef: np.ndarray


def simulate(
    scenario: int | str, n_rows: int, *, seed: int = 0, scaling: str = "rms", lazy: bool = False
) -> Simulation:
    """Draw a data set of Chen and Zhu (2016), section 5.1.

    Parameters
    ----------
    scenario : 1 to 6, or "overlap"
    n_rows : int
    seed : int
        Fixes the coefficients, whatever ``n_rows`` is, and the rows.
    scaling : "rms" or "norm"
        In scenarios 1 to 6, each square and cube has unit root mean square, or unit Euclidean
        norm as the paper's text says. The latter leaves them almost no part in ``y``.
        The overlap design has neither squares nor cubes.
    lazy : bool
        Return dask arrays with the same values. No rows are kept in memory, but the call draws
        the factors of scenarios 1 to 6 once, to find their scale.

    Examples
    --------
    >>> from dcglasso_dask.datasets import simulate
    >>> data = simulate(1, 100)
    >>> data.X.shape, len(data.groups), len(data.true_groups)
    ((100, 300), 100, 10)
    """
    scenario = _checked(scenario, n_rows, seed, scaling)
    # A block is its first row and its number of rows.
    blocks = [(first, min(BLOCK_ROWS, n_rows - first)) for first in range(0, n_rows, BLOCK_ROWS)]
    model: SimulationModel
    if scenario == "overlap":
        model = OverlapModel.draw(_stream(seed, COEFFICIENTS), OVERLAP_FEATURES)
        members = OverlapModel.members(OVERLAP_FEATURES)
    else:
        model = _cubic_model(int(scenario), seed, blocks, scaling, lazy)
        members = [range(first, first + 3) for first in range(0, len(model.coef), 3)]

    X, y = _lazy_rows(model, seed, blocks) if lazy else _rows(model, seed, blocks)
    groups = {f"g{number}": list(columns) for number, columns in enumerate(members, 1)}
    true_groups = [name for name, columns in groups.items() if model.coef[columns].all()]
    return Simulation(X, y, groups, true_groups, model.coef.copy())


def _checked(scenario: int | str, n_rows: int, seed: int, scaling: str) -> int | str:
    known = {str(name): name for name in SCENARIOS}
    if str(scenario) not in known:
        raise InputError(f"scenario must be one of {list_some(SCENARIOS)}; got {scenario!r}.")
    if scaling not in SCALINGS:
        raise InputError(f"scaling must be one of {list_some(SCALINGS)}; got {scaling!r}.")
    for name, value, least in [("n_rows", n_rows, 1), ("seed", seed, 0)]:
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return known[str(scenario)]


def _stream(seed: int, purpose: int, first_row: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, first_row)))


def _chunks(blocks: list[tuple[int, int]], n_features: int) -> list[list[tuple[int, int]]]:
    """Gather consecutive blocks into chunks of about `CHUNK_BYTES`."""
    length = max(CHUNK_BYTES // (8 * BLOCK_ROWS * n_features), 1)
    return [blocks[start : start + length] for start in range(0, len(blocks), length)]


def _cubic_model(
    scenario: int, seed: int, blocks: list[tuple[int, int]], scaling: str, lazy: bool
) -> CubicModel:
    factors, spacing = CUBIC_SCENARIOS[scenario]
    task = dask.delayed(_squared_norms) if lazy else _squared_norms
    parts = [task(factors, seed, chunk) for chunk in _chunks(blocks, 3 * factors.count)]
    squared_norms = np.concatenate(dask.compute(*parts) if lazy else parts).sum(axis=0)
    wanted = sum(rows for _, rows in blocks) if scaling == "rms" else 1
    scale = np.column_stack([np.ones(factors.count), *np.sqrt(wanted / squared_norms)])
    coef = CubicModel.draw_coef(_stream(seed, COEFFICIENTS), factors.count, spacing)
    return CubicModel(factors, scale, coef)


def _squared_norms(factors: Factors, seed: int, blocks: list[tuple[int, int]]) -> np.ndarray:
    return np.array(
        [factors.squared_norms(_stream(seed, FEATURES, first), rows) for first, rows in blocks]
    )


def _rows(
    model: SimulationModel, seed: int, blocks: list[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Draw X, (n_rows, n_features), and y, (n_rows,), for consecutive blocks."""
    n_rows = sum(rows for _, rows in blocks)
    X, y = np.empty((n_rows, len(model.coef))), np.empty(n_rows)
    support = np.flatnonzero(model.coef)
    for first, rows in blocks:
        here = slice(first - blocks[0][0], first - blocks[0][0] + rows)
        X[here] = model.draw_features(_stream(seed, FEATURES, first), rows)
        # Not a BLAS product, whose rounding may depend on its threads.
        y[here] = (X[here, support] * model.coef[support]).sum(axis=1)
        y[here] += model.noise * _stream(seed, NOISE, first).standard_normal(rows)
    return X, y


def _lazy_rows(
    model: SimulationModel, seed: int, blocks: list[tuple[int, int]]
) -> tuple[da.Array, da.Array]:
    width = len(model.coef)
    shared_model = dask.delayed(model, traverse=False, pure=True)
    X_parts, y_parts = [], []
    for chunk in _chunks(blocks, width):
        n_rows = sum(rows for _, rows in chunk)
        X, y = dask.delayed(_rows, pure=True, nout=2)(shared_model, seed, chunk)
        X_parts.append(da.from_delayed(X, (n_rows, width), float))
        y_parts.append(da.from_delayed(y, (n_rows,), float))
    return da.concatenate(X_parts), da.concatenate(y_parts)
