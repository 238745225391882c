"""The ways in which one column expands into features. Each holds plain data only."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from dask.utils import natural_sort_key

from ..errors import InputError
from ..tables.cells import Cells
from .sketches import Histogram

OTHER = "(other)"
# A mixture of B-splines that varies less than this, beside the others, is constant in the rows.
_LEAST_SPREAD = 1e-7


@dataclass(frozen=True)
class Numeric:
    """A column of numbers as it is. ``fill`` replaces a missing value, if those are imputed."""

    kind: ClassVar[str] = "numeric"
    column: str
    fill: float | None

    @property
    def names(self) -> list[str]:
        return [self.column]

    def read(self, cells: Cells) -> np.ndarray:
        """One finite value a row. Rows with a value missing and no fill are discarded later."""
        values = cells.numbers(boolean=isinstance(self, Boolean) or cells.are_boolean)
        return np.where(cells.missing, self.fill or 0.0, values) if cells.missing.any() else values

    def expand(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]


@dataclass(frozen=True)
class Boolean(Numeric):
    """True and false as 1 and 0."""

    kind = "boolean"


@dataclass(frozen=True)
class Polynomial(Numeric):
    """Polynomials of degree 1 and up that are orthonormal over the training rows.

    Raw powers are nearly collinear, so a group's norm would say little about its effect. These
    follow ``norms[k] * p[k + 1] = (x - centres[k]) * p[k] - norms[k - 1] * p[k - 1]``.
    """

    kind = "poly"
    centres: tuple[float, ...]
    norms: tuple[float, ...]

    @classmethod
    def learn(cls, column: str, fill: float | None, seen: Histogram, degree: int) -> Polynomial:
        _require_distinct(column, seen, degree + 1, f"a polynomial of degree {degree}")
        x, weights = seen.values, seen.counts / seen.counts.sum()
        centres, norms = [], [0.0]
        previous, current = np.zeros_like(x), np.ones_like(x)
        for _ in range(degree):
            centres.append(float(np.sum(weights * x * current**2)))
            following = (x - centres[-1]) * current - norms[-1] * previous
            norms.append(float(np.sqrt(np.sum(weights * following**2))))
            previous, current = current, following / norms[-1]
        return cls(column, fill, tuple(centres), tuple(norms[1:]))

    @property
    def names(self) -> list[str]:
        return [f"{self.column}:poly[{k + 1}]" for k in range(len(self.norms))]

    def expand(self, values: np.ndarray) -> np.ndarray:
        p = [np.zeros_like(values), np.ones_like(values)]
        for centre, norm, before in zip(self.centres, self.norms, (0, *self.norms), strict=False):
            p.append(((values - centre) * p[-1] - before * p[-2]) / norm)
        return np.column_stack(p[2:])


@dataclass(frozen=True)
class Spline(Numeric):
    """Splines with knots at quantiles, continued as straight lines beyond the outer knots.

    Each row of ``mixtures`` weights the B-splines into one feature, so that the features are
    orthonormal over the training rows. B-splines themselves are nearly collinear, and their norm
    would penalise an effect at one end of the range far more than at the other.
    """

    kind = "spline"
    knots: tuple[float, ...]
    degree: int
    mixtures: tuple[tuple[float, ...], ...]
    # Whether the outer knots are repeated, instead of continued at the last spacing.
    clamped: bool = False

    @classmethod
    def learn(
        cls, column: str, fill: float | None, seen: Histogram, df: int, degree: int
    ) -> Spline:
        _require_distinct(column, seen, 2, "a spline")
        knots = tuple(np.unique(seen.quantiles(np.linspace(0, 1, df - degree + 2))).tolist())
        weights, exact_ends = seen.counts / seen.counts.sum(), seen.values.copy()
        exact_ends[[0, -1]] = ends = seen.least, seen.greatest
        clamped = cls(column, fill, (ends[0], *knots[1:-1], ends[1]), degree, (), clamped=True)
        # Both span the same curves, but beside a far value the first loses one to rounding.
        return max(
            cls(column, fill, knots, degree, ()).orthonormal(seen.values, weights),
            clamped.orthonormal(exact_ends, weights),
            key=lambda spline: len(spline.mixtures),
        )

    def orthonormal(self, values: np.ndarray, weights: np.ndarray) -> Spline:
        splines = self._b_splines(values)
        mean = weights @ splines
        centred = np.sqrt(weights)[:, None] * (splines - mean)
        scale = np.linalg.norm(centred, axis=0) if self.clamped else np.ones(len(mean))
        scale[scale == 0] = np.inf
        _, spreads, directions = np.linalg.svd(centred / scale, full_matrices=False)
        varying = spreads > _LEAST_SPREAD * spreads[0]
        mixtures = directions[varying] / spreads[varying, None] / scale
        # The signs are arbitrary, and would differ between builds of LAPACK.
        mixtures *= np.copysign(1, mixtures[:, -1:])
        # B-splines add up to 1, so this takes each feature's mean off.
        mixtures -= (mixtures @ mean)[:, None]
        return replace(self, mixtures=tuple(map(tuple, mixtures.tolist())))

    @property
    def names(self) -> list[str]:
        return [f"{self.column}:spline[{k + 1}]" for k in range(len(self.mixtures))]

    def expand(self, values: np.ndarray) -> np.ndarray:
        # Unlike BLAS, einsum rounds a row alike however many come with it.
        return np.einsum("ij,kj->ik", self._b_splines(values), self.mixtures)

    def _b_splines(self, values: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

        knots, degree = np.array(self.knots), self.degree
        first, last = np.diff(knots)[[0, -1]] * (not self.clamped)
        below = np.linspace(knots[0] - degree * first, knots[0] - first, degree)
        above = np.linspace(knots[-1] + last, knots[-1] + degree * last, degree)
        splines = BSpline(np.r_[below, knots, above], np.eye(len(knots) + degree - 1), degree)
        within = np.clip(values, knots[0], knots[-1])
        result, beyond = splines(within), np.flatnonzero(values != within)
        result[beyond] += (values - within)[beyond, None] * splines(within[beyond], nu=1)
        return result


def _require_distinct(column: str, seen: Histogram, needed: int, purpose: str) -> None:
    if len(seen.bins) < needed:
        raise InputError(
            f"Column {column!r} needs at least {needed} different values for {purpose}, but has "
            f"{len(seen.bins)}."
        )


@dataclass(frozen=True)
class Factor:
    """A dummy for each level, and one more for the ``pooled`` rare levels if there are any."""

    kind: ClassVar[str] = "factor"
    column: str
    fill: str | None
    levels: tuple[str, ...]
    pooled: tuple[str, ...]

    @classmethod
    def learn(
        cls,
        column: str,
        counts: Counter[str],
        impute: bool,
        max_levels: int | None = None,
        min_count: int = 1,
    ) -> Factor:
        ranked = sorted(counts, key=lambda level: (-counts[level], level))
        n_own = sum(count >= min_count for count in counts.values())
        if max_levels is not None and n_own + (n_own < len(ranked)) > max_levels:
            n_own = max_levels - 1
        own = sorted(ranked[:n_own], key=lambda level: (natural_sort_key(level), level))
        return cls(column, ranked[0] if impute else None, tuple(own), tuple(sorted(ranked[n_own:])))

    @cached_property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels + (OTHER,) * bool(self.pooled)]

    @cached_property
    def _code_of(self) -> dict[str, int]:
        own = {level: code for code, level in enumerate(self.levels)}
        return {**dict.fromkeys(self.pooled, len(own)), **own}

    def read(self, cells: Cells) -> np.ndarray:
        """The position of each row's dummy, or -1 where it has none."""
        codes, labels = cells.labels
        unseen = len(self.levels) if self.pooled else -1
        lookup = [self._code_of.get(label, unseen) for label in [*labels, self.fill or ""]]
        return np.array(lookup, dtype=np.int32).take(codes)

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        """The labels in the masked rows that training did not have."""
        codes, labels = cells.labels
        new = np.array([label not in self._code_of for label in labels] + [False])
        if not new.any():
            return []
        return sorted({labels[code] for code in np.unique(codes[rows & new[codes]]).tolist()})

    def expand(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(len(self.names))


Basis = Numeric | Factor
BASES = {basis.kind: basis for basis in (Numeric, Boolean, Polynomial, Spline, Factor)}
