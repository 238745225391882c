"""The bases that let a number bend: polynomials, splines, bins and monotone steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context, Decimal
from itertools import pairwise
from math import factorial
from typing import Any, ClassVar, Self, cast

import numpy as np
from scipy.linalg import null_space

from ..core.labels import number_text
from ..errors import InputError, list_some
from ..tables.cells import Cells
from .bases import Basis, Factor, Numeric, Pieces, Setting
from .column_statistics import ColumnStatistics, Histogram
from .grids import Grid, counts_by_bin
from .transforms import Transform

# A mixture of B-splines that varies less than this, beside the others, is constant in the rows.
_LEAST_SPREAD = 1e-7
# A smooth is straight in this share of the rows at each end, which are too few to bend it.
_STRAIGHT_TAIL = 0.005
# No direction of a smooth counts as rougher than this, or rounding would hide it from a refit.
_MOST_ROUGHNESS = 1e5
_DEFAULT_BINS = 10
_DEFAULT_DF = 5


@dataclass(frozen=True)
class Polynomial(Numeric):
    """Polynomials of degree 1 and up that are orthonormal over the training rows.

    Raw powers are nearly collinear, so a group's norm would say little about its effect. These
    follow ``norms[k] * p[k + 1] = (x - centres[k]) * p[k] - norms[k - 1] * p[k - 1]``.
    """

    kind = "poly"
    function = "poly"
    settings: ClassVar = {"degree": Setting(int, default=2)}

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        plain = Numeric.fit(transform, statistics, {}, impute, sign)
        histogram = _histogram_of(statistics)
        degree = settings["degree"]
        require_distinct(transform, histogram, degree + 1, f"a polynomial of degree {degree}")
        x, weights = histogram.values, histogram.counts / histogram.counts.sum()
        centres, norms = [], [0.0]
        previous, current = np.zeros_like(x), np.ones_like(x)
        for _ in range(degree):
            centres.append(float(np.sum(weights * x * current**2)))
            following = (x - centres[-1]) * current - norms[-1] * previous
            norms.append(float(np.sqrt(np.sum(weights * following**2))))
            previous, current = current, following / norms[-1]
        return cls(plain.column, plain.fill, tuple(centres), tuple(norms[1:]), steps=plain.steps)

    @property
    def names(self) -> list[str]:
        return [f"{self.transform.label}:poly[{k + 1}]" for k in range(len(self.norms))]

    def expand(self, values: np.ndarray) -> np.ndarray:
        p = [np.zeros_like(values), np.ones_like(values)]
        for centre, norm, before in zip(self.centres, self.norms, (0, *self.norms), strict=False):
            p.append(((values - centre) * p[-1] - before * p[-2]) / norm)
        return np.column_stack(p[2:])

    def pieces(self) -> Pieces:
        """The same recurrence, on the coefficients of the powers of the distance from the mean."""
        size, origin = len(self.norms) + 1, self.centres[0]
        p = [np.zeros(size), np.eye(size)[0]]
        for centre, norm, before in zip(self.centres, self.norms, (0, *self.norms), strict=False):
            p.append((np.roll(p[-1], 1) + (origin - centre) * p[-1] - before * p[-2]) / norm)
        return Pieces(np.column_stack(p[2:])[None], [origin])


@dataclass(frozen=True)
class Spline(Numeric):
    """Splines with knots at quantiles, continued as straight lines beyond the outer knots.

    Each row of ``mixtures`` weights the B-splines into one feature, so that the features are
    orthonormal over the training rows. B-splines themselves are nearly collinear, and their norm
    would penalise an effect at one end of the range far more than at the other.
    """

    kind = "spline"
    function = "spline"
    settings: ClassVar = {
        "df": Setting(int),
        "degree": Setting(int, default=3),
        "knots": Setting(list),
    }
    can_be_monotone = True

    knots: tuple[float, ...]
    degree: int
    mixtures: tuple[tuple[float, ...], ...]
    # Whether the outer knots are repeated, instead of continued at the last spacing.
    clamped: bool = False

    @classmethod
    def complete_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        settings = _count_or_places(settings, "df", "knots", _DEFAULT_DF)
        if settings.get("df", np.inf) < settings["degree"]:
            raise ValueError(f"df must be at least the degree, which is {settings['degree']}.")
        return settings

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        """Use the interior ``knots`` of the settings, or else quantiles for ``df`` features."""
        plain = Numeric.fit(transform, statistics, {}, impute, sign)
        histogram = _histogram_of(statistics)
        degree = settings["degree"]
        require_distinct(transform, histogram, 2, "a spline")
        ends = histogram.least, histogram.greatest
        if given := settings.get("knots"):
            if outside := [knot for knot in given if not ends[0] < knot < ends[1]]:
                raise InputError(
                    f"Knots must lie inside the range of {transform.label}, from "
                    f"{' to '.join(map(number_text, ends))}; got {list_some(outside)}."
                )
            knots = (ends[0], *given, ends[1])
        else:
            shares = np.linspace(0, 1, settings["df"] - degree + 2)
            knots = tuple(np.unique(histogram.quantiles(shares)).tolist())
        continued = cls(plain.column, plain.fill, knots, degree, (), steps=plain.steps)
        clamped = replace(continued, knots=(ends[0], *knots[1:-1], ends[1]), clamped=True)
        if sign:  # I-splines: a sum of the last B-splines only rises (Ramsay, 1988).
            rising = np.triu(np.ones((len(knots) + degree - 1,) * 2))[1:]
            return replace(clamped.mixed(sign * rising), sign=sign)
        weights = histogram.counts / histogram.counts.sum()
        exact_ends = histogram.values.copy()
        exact_ends[[0, -1]] = ends
        # Both span the same curves, but with an outlier the continued knots lose one to rounding.
        return max(
            continued.orthonormal(histogram.values, weights),
            clamped.orthonormal(exact_ends, weights),
            key=lambda spline: len(spline.mixtures),
        )

    def mixed(self, mixtures: np.ndarray) -> Self:
        """Return the spline whose features are ``mixtures``, (n_features, n_b_splines)."""
        return replace(self, mixtures=tuple(map(tuple, mixtures.tolist())))

    def orthonormal(self, values: np.ndarray, weights: np.ndarray) -> Spline:
        """Mix the B-splines to be centred and orthonormal over weighted ``values``, by an SVD."""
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
        return self.mixed(mixtures)

    @property
    def names(self) -> list[str]:
        return [f"{self.transform.label}:{self.kind}[{k + 1}]" for k in range(len(self.mixtures))]

    def expand(self, values: np.ndarray) -> np.ndarray:
        # Unlike BLAS, einsum rounds a row alike however many come with it.
        return np.einsum("ij,kj->ik", self._b_splines(values), self.mixtures)

    def pieces(self) -> Pieces:
        """Each piece is its Taylor series at its lower knot. The two outer ones are lines."""
        origins, splines = [self.knots[0], *self.knots], self._functions()
        taylor = [splines(origins, nu=power) / factorial(power) for power in range(self.degree + 1)]
        coef = np.stack(taylor, axis=1) @ np.transpose(self.mixtures)
        coef[[0, -1], 2:] = 0.0
        return Pieces(coef, origins, self.knots, list(self.knots))

    def _functions(self) -> Any:
        """Return all B-splines as one vector-valued `scipy.interpolate.BSpline`."""
        from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

        knots, degree = np.array(self.knots), self.degree
        first, last = (0.0, 0.0) if self.clamped else np.diff(knots)[[0, -1]]
        below = np.linspace(knots[0] - degree * first, knots[0] - first, degree)
        above = np.linspace(knots[-1] + last, knots[-1] + degree * last, degree)
        return BSpline(np.r_[below, knots, above], np.eye(len(knots) + degree - 1), degree)

    def _b_splines(self, values: np.ndarray) -> np.ndarray:
        """Evaluate the B-splines, (n_values, n_b_splines), linearly beyond the outer knots."""
        splines = self._functions()
        within = np.clip(values, self.knots[0], self.knots[-1])
        result = splines(within)
        beyond = np.flatnonzero(values != within)
        result[beyond] += (values - within)[beyond, None] * splines(within[beyond], nu=1)
        return result


@dataclass(frozen=True)
class Smooth(Spline):
    """Natural cubic splines, mixed so that the coefficients' squared norm is the curve's roughness.

    That is the integral of its squared second derivative, plus the variance of its straight part,
    which costs as much as the gentlest bend (as in Chouldechova and Hastie, 2015).
    """

    kind = "smooth"
    function = "smooth"
    settings: ClassVar = {"df": Setting(int, default=12, least=2)}
    penalises_curvature = True
    can_be_monotone = False

    @classmethod
    def complete_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return settings

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        plain = Numeric.fit(transform, statistics, {}, impute, sign)
        histogram = _histogram_of(statistics)
        df = settings["df"]
        require_distinct(transform, histogram, 2, "a smooth")
        # A value that many rows share would otherwise use up the knots.
        spread = replace(
            histogram, counts=np.minimum(histogram.counts, max(histogram.counts.sum() // df, 1))
        )
        knots = np.unique(spread.quantiles(np.linspace(_STRAIGHT_TAIL, 1 - _STRAIGHT_TAIL, df + 1)))
        knots = knots if len(knots) > 1 else histogram.values[[0, -1]]
        bare = cls(plain.column, plain.fill, tuple(knots.tolist()), 3, (), True, steps=plain.steps)
        return bare._by_roughness(histogram.values, histogram.counts / histogram.counts.sum())

    def _by_roughness(self, values: np.ndarray, weights: np.ndarray) -> Smooth:
        """Mix the B-splines into natural splines, each scaled down by its roughness."""
        knots = np.array(self.knots)
        splines = self._b_splines(values)
        bends = self._functions()(knots, nu=2)
        mean = weights @ splines
        at_ends = bends[[0, -1]] / np.linalg.norm(bends[[0, -1]], axis=1, keepdims=True)
        natural = null_space(np.vstack([at_ends, np.ones(len(mean))]))
        centred = np.sqrt(weights)[:, None] * (splines - mean) @ natural
        _, spreads, directions = np.linalg.svd(centred, full_matrices=False)
        mixtures = (directions / spreads[:, None])[spreads > 1e-12 * spreads[0]] @ natural.T
        # The second derivative is straight between knots, so two Gauss points are exact.
        gaps = np.diff(knots)[:, None]
        points = knots[:-1, None] + gaps * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        rooted = self._functions()(points.ravel(), nu=2) * np.sqrt(gaps / 2).repeat(2)[:, None]
        _, roots, directions = np.linalg.svd(rooted @ mixtures.T, full_matrices=False)
        mixtures, roughness = directions[::-1] @ mixtures, roots[::-1] ** 2
        mixtures *= np.copysign(1, mixtures[:, -1:])
        gentlest = roughness[1] if len(roughness) > 1 else np.inf
        variances = 1 / np.clip(roughness / gentlest, 1, _MOST_ROUGHNESS)
        variances /= variances.mean()
        mixtures = _equalising(variances) @ (np.sqrt(variances)[:, None] * mixtures)
        return self.mixed(mixtures - (mixtures @ mean)[:, None])


def _equalising(variances: np.ndarray) -> np.ndarray:
    """A rotation that gives each of some uncorrelated features the mean of their variances, 1.

    It keeps the coefficients' norm, which standardising then cannot distort.
    """
    axes = np.eye(len(variances))
    fresh = list(np.argsort(variances, kind="stable"))
    rest = axes[fresh.pop()]
    rotation = []
    while fresh:
        variance = rest**2 @ variances
        other = fresh.pop(0 if variance >= 1 else -1)
        gap = variance - variances[other]
        angle = np.arccos(np.sqrt(np.clip((1 - variances[other]) / gap, 0, 1))) if gap else 0.0
        rotation.append(np.cos(angle) * rest + np.sin(angle) * axes[other])
        rest = np.cos(angle) * axes[other] - np.sin(angle) * rest
    return np.array([*rotation, rest])


def _count_or_places(
    settings: dict[str, Any], count: str, places: str, default: int
) -> dict[str, Any]:
    """Allow the setting named ``count`` or that named ``places``, and default to the count."""
    if places not in settings:
        return {count: default} | settings
    if count in settings:
        raise ValueError(f"give {count} or {places}, not both.")
    return settings


def _histogram_of(statistics: ColumnStatistics) -> Histogram:
    """Return the histogram, which is gathered for every number that a function expands."""
    return cast(Histogram, statistics.histogram)


def require_distinct(transform: Transform, histogram: Histogram, needed: int, purpose: str) -> None:
    """Raise an error that names the ``purpose`` if there are too few different values."""
    if len(histogram.bins) < needed:
        raise InputError(
            f"Column {transform.label!r} needs at least {needed} different values for {purpose}, "
            f"but has {len(histogram.bins)}."
        )


# A value this near to an edge, relative to it, missed it only by the rounding of some arithmetic.
_ROUNDING = 1e-14


def thresholds(edges: tuple[float, ...]) -> np.ndarray:
    """The least value that counts as having reached each edge."""
    return np.array(edges) - _ROUNDING * np.abs(edges)


@dataclass(frozen=True)
class Bins(Factor):
    """A dummy for each interval: below the first edge, from there to below the next, and so on."""

    kind = "bins"
    function: ClassVar[str | None] = "bins"
    settings: ClassVar = {"count": Setting(int, least=2), "edges": Setting(list)}
    can_be_monotone = True
    column_type = "numeric"
    is_binned = True

    edges: tuple[float, ...]

    @classmethod
    def complete_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return _count_or_places(settings, "count", "edges", _DEFAULT_BINS)

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        """Use the ``edges`` of the settings, or else quantiles. Monotone bins become `Steps`."""
        plain = Numeric.fit(transform, statistics, {}, impute, sign)
        histogram = _histogram_of(statistics)
        edges = settings.get("edges")
        if not edges:
            require_distinct(transform, histogram, 2, "bins")
            edges = _quantile_edges(histogram, settings["count"])
        if sign:
            return Steps(plain.column, plain.fill, edges, steps=plain.steps, sign=sign)
        levels = bin_labels(edges)
        fullest = levels[int(histogram.between(edges).argmax())] if impute else None
        return cls(plain.column, fullest, levels, (), edges, steps=plain.steps)

    def read(self, cells: Cells) -> np.ndarray:
        codes = np.searchsorted(thresholds(self.edges), cells.numbers(), "right").astype(np.int32)
        codes[cells.missing] = self.code_of.get(self.fill, -1)
        return codes

    def reference_value(self, grid: Grid) -> float | str | None:
        return _value_in_bin(self.transform, self.edges, grid.reference)

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        return []

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        if statistics.histogram is None:
            return super().count_rows(statistics, n_missing)
        rows = statistics.histogram.between(self.edges).tolist()
        return {"rows": self._with_filled_rows(rows, n_missing)}

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        return counts_by_bin(self.edges, len(row_counts["rows"]), histogram, counts)


@dataclass(frozen=True)
class Steps(Numeric):
    """Monotone bins: for each edge, a feature that says whether the value has reached it."""

    kind = "steps"
    function = "bins"
    is_binned = True
    has_levels = True

    edges: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        prefix = f"{'-' if self.sign < 0 else ''}({self.transform.label}"
        return [f"{prefix}>={number_text(edge)})" for edge in self.edges]

    def expand(self, values: np.ndarray) -> np.ndarray:
        return self.sign * (values[:, None] >= thresholds(self.edges))

    def pieces(self) -> Pieces:
        size = len(self.edges)
        coef = self.sign * np.tri(size + 1, size, -1)[:, None]
        return Pieces(coef, [0.0] * (size + 1), self.edges, thresholds(self.edges).tolist())

    def reference_value(self, grid: Grid) -> float | str | None:
        return _value_in_bin(self.transform, self.edges, grid.reference)

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        if statistics.histogram is None:
            return None
        return {"rows": statistics.histogram.between(self.edges).tolist()}

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        return counts_by_bin(self.edges, len(row_counts["rows"]), histogram, counts)

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        levels = list(bin_labels(self.edges))
        lower_edges = np.array([-np.inf, *self.edges])
        # A step's mean is the share of the weight at or above its edge.
        shares = -np.diff([1, *np.abs(means), 0])
        return self._grid_of_levels(levels, lower_edges, shares, row_counts, n_rows)


def _value_in_bin(transform: Transform, edges: tuple[float, ...], code: int) -> float | None:
    """A value of the untransformed variable in one of the bins, or None for the missing value."""
    if code > len(edges):
        return None
    return float(transform.invert(np.array(value_in_bin(edges, code))))


def value_in_bin(edges: tuple[float, ...], code: int) -> float:
    """A number in one of the bins: the lower edge, or one just below the first."""
    if code or not edges:
        return edges[code - 1] if edges else 1.0
    return edges[0] - (min(1.0, abs(edges[0]) / 10) if edges[0] % 1 else 1.0)


def bin_labels(edges: tuple[float, ...]) -> tuple[str, ...]:
    """Label the ``len(edges) + 1`` intervals, as in ``25 to below 40``."""
    if not edges:
        return ("any",)
    texts = [*map(number_text, edges)]
    inner = (f"{low} to below {high}" for low, high in pairwise(texts))
    return f"below {texts[0]}", *inner, f"{texts[-1]} or more"


def _quantile_edges(histogram: Histogram, count: int) -> tuple[float, ...]:
    """Put edges at quantiles. Equal values share a bin, so there may be fewer than ``count``."""
    ranks = np.arange(1, count) * (histogram.counts.sum() - 1) // count
    last = np.searchsorted(np.cumsum(histogram.counts), ranks, side="right")
    last = np.unique(last.clip(max=len(histogram.bins) - 2))
    values = histogram.values.tolist()
    return tuple(roundest(values[k], values[k + 1]) for k in last)


def roundest(above: float, at_most: float) -> float:
    """Return the number in the interval (above, at_most] that has the fewest digits."""
    exact = Decimal(repr(at_most))
    rounded = (float(Context(digits, ROUND_FLOOR).plus(exact)) for digits in range(1, 18))
    return next(number for number in rounded if number > above)
