"""The interface of a basis, and the plain bases: numbers, booleans and factors.

A basis expands one column into features. It answers for its settings in a formula, its fit to
column statistics, and the grid on which its effect is shown. `curves.py` has the other bases.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from dask.utils import natural_sort_key
from scipy import sparse

from ..core.binning import heaviest
from ..core.labels import as_known, is_number_label, label_of, number_label
from ..errors import DataWarning, InputError, list_some, suggest
from ..tables.cells import Cells
from ..tables.names import warn_of_lookalikes
from ..tables.options import option
from .column_statistics import ColumnStatistics, Histogram
from .column_types import TableError, equal_as_numbers
from .grids import GRID_POINTS, Grid, counts_by_level, grid_points, midpoints, paired_points
from .missing import MISSING
from .transforms import WEEKDAYS, Step, Transform

# The label of the level into which rare levels are pooled.
OTHER = "(other)"


@dataclass(frozen=True)
class Setting:
    """An argument that follows the column in a formula's function, as ``df`` in ``spline``.

    Its ``value_type`` is ``int`` for a whole number of at least ``least``, ``float`` for any
    number, ``list`` for a list of rising numbers, or ``str`` for a level.
    """

    value_type: type
    default: Any = None
    least: int = 1


@dataclass(frozen=True)
class Pieces:
    """A basis's features as piecewise polynomials of its transformed column, for exports.

    Attributes
    ----------
    coef : ndarray of shape (n_pieces, degree + 1, n_features)
        The coefficient of each power of the distance from the piece's origin.
    origins : list of length n_pieces
    edges, thresholds : list of length n_pieces - 1
        Where each further piece begins: as it is shown, and exactly.
    """

    coef: np.ndarray
    origins: list[float]
    edges: tuple[float, ...] = ()
    thresholds: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Basis:
    """How one column, or a transform of it, expands into features.

    The fields of a basis are stored under their names, so they hold plain, hashable data.

    Attributes
    ----------
    column
        The column's name in the training table.
    fill
        What replaces a missing value, or None.
    steps
        The functions applied to the column first: see `Transform`.
    sign
        1 or -1 if nonnegative coefficients make the effect rise or fall; otherwise 0.
    """

    # The name under which the class is registered and stored.
    kind: ClassVar[str]
    # The function that asks for it in a formula, and that function's settings in positional order.
    function: ClassVar[str | None] = None
    settings: ClassVar[dict[str, Setting]] = {}
    # Whether increasing() and decreasing() may enclose the function.
    can_be_monotone: ClassVar[bool] = False
    # What it reads the column as: "numeric", "boolean" or "categorical" (labels).
    column_type: ClassVar[str] = "numeric"
    # Whether `read` gives level codes, which the design matrix holds without expanding them.
    is_categorical: ClassVar[bool] = False
    # Whether its features can be stored as bytes of 0 or 1.
    is_binary: ClassVar[bool] = False
    # Whether it compares numbers with edges.
    is_binned: ClassVar[bool] = False
    # Whether it marks the missing values of a variable, instead of being its main effect.
    is_indicator: ClassVar[bool] = False
    # Whether its effect is shown by level, instead of as a curve.
    has_levels: ClassVar[bool] = False
    # Whether a code that had no training rows has an effect of its own, from its neighbours.
    interpolates: ClassVar[bool] = False
    # Whether its features are scaled so that the group's norm measures the curve's curvature.
    penalises_curvature: ClassVar[bool] = False

    column: str
    fill: Any
    steps: tuple[Step, ...] = field(default=(), kw_only=True)
    sign: int = field(default=0, kw_only=True)

    @classmethod
    def complete_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Add the defaults that depend on other settings. Raise ValueError if they conflict."""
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
        """Fit a basis to the training rows, or raise `InputError` if they do not allow it.

        Parameters
        ----------
        transform
            The column, with the functions applied to it.
        statistics
            The statistics of the transformed column over all training rows.
        settings
            The arguments of the formula's function, with their defaults.
        impute
            Whether the basis needs a ``fill`` for missing values.
        sign
            1 inside increasing(), -1 inside decreasing(), and otherwise 0.
        """
        raise NotImplementedError

    def with_missing_level(self) -> Basis:
        """Give missing values a level, if it is categorical. Other bases get an `Indicator`."""
        return self

    def with_spare_level(self) -> Basis:
        """Add one more dummy after the others, if it is categorical."""
        return self

    @cached_property
    def transform(self) -> Transform:
        """The transform whose values it expands."""
        return Transform(self.column, self.steps)

    @cached_property
    def variable(self) -> str:
        """The name by which its effect is shown: the column, or a date's field as ``month(d)``."""
        return self.transform.variable.label if self.steps else self.column

    @property
    def compares_decimals(self) -> bool:
        """Whether a float32 must be read as the decimal that it prints as, to meet an edge."""
        return self.is_binned

    @property
    def band_edges(self) -> tuple[float, ...]:
        """Where the bands begin that its effect is shown by; empty if it has no such bands."""
        return getattr(self, "edges", ()) if self.compares_decimals else ()

    @property
    def is_curve(self) -> bool:
        """Whether it is a smooth function of a number, which may depend on the training rows."""
        return self.function is not None and not (self.is_categorical or self.is_binned)

    @property
    def form(self) -> str:
        """The basis as a term without settings, such as ``increasing(spline(log(x)))``."""
        text = self.transform.label
        if self.function and self.column_type != "categorical":
            text = f"{self.function}({text})"
        return f"{'increasing' if self.sign > 0 else 'decreasing'}({text})" if self.sign else text

    @property
    def names(self) -> list[str]:
        """The name of each feature."""
        raise NotImplementedError

    def read(self, cells: Cells) -> np.ndarray:
        """Turn the cells of the transformed column into numbers or level codes, (n_rows,)."""
        raise NotImplementedError

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Turn the result of `read`, (n_rows,), into features, (n_rows, n_features)."""
        raise NotImplementedError

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        """Return the labels that training did not have, in the cells that ``rows`` masks."""
        return []

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        """Count the training rows along the grid, as JSON data; None if they cannot be counted.

        ``statistics`` are those of the variable, which had ``n_missing`` values filled in.
        """
        raise NotImplementedError

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        """Regroup a pair's counts from (n_bins, k) to (n_grid_values, k); None if that fails.

        The bins are those of ``histogram``, and ``row_counts`` is the result of `count_rows`.
        """
        raise NotImplementedError

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        """Return the values of the variable at which its effect is shown.

        Parameters
        ----------
        row_counts
            The stored result of `count_rows`, which is empty if there was none.
        means : (n_features,)
            The weighted mean of each of this basis's features over the training rows.
        ranges
            The least and greatest training value of each numeric variable.
        n_rows
            The number of training rows.
        """
        raise NotImplementedError

    def features_on(self, grid: Grid) -> Any:
        """Return the features at each value of a grid, (n_values, n_features); maybe sparse."""
        raise NotImplementedError

    def reference_value(self, grid: Grid) -> float | str | None:
        """A number or a level of the variable at its grid's reference; None for a missing value."""
        value = float(grid.values[grid.reference])
        return None if np.isnan(value) else value

    def pieces(self) -> Pieces:
        """Its features as piecewise polynomials, if it is not categorical."""
        raise InputError(f"The term {self.form} is no piecewise polynomial, so it has no export.")

    def _grid_of_levels(
        self,
        levels: list[str],
        values: np.ndarray,
        shares: np.ndarray,
        row_counts: Mapping[str, Any],
        n_rows: int,
    ) -> Grid:
        """Build a grid whose reference is the level with the greatest share of the weight."""
        rows = np.array(row_counts.get("rows", np.round(shares * n_rows)), float)
        return Grid(self.variable, values, rows, heaviest(shares), levels)


@dataclass(frozen=True)
class Numeric(Basis):
    """A column of numbers as it is. Curves inherit how it reads numbers and lays out its grid."""

    kind = "numeric"

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        mean = float(statistics.total / statistics.n_summed) if impute else None
        return cls(transform.column, mean, steps=transform.steps, sign=sign)

    @property
    def names(self) -> list[str]:
        return [f"-{self.transform.label}" if self.sign < 0 else self.transform.label]

    def read(self, cells: Cells) -> np.ndarray:
        """Return finite numbers. A row with a missing value and no fill is discarded later."""
        values = cells.numbers(boolean=self.column_type == "boolean" or cells.are_boolean)
        return np.where(cells.missing, self.fill or 0.0, values) if cells.missing.any() else values

    def expand(self, values: np.ndarray) -> np.ndarray:
        return (-values if self.sign < 0 else values)[:, None]

    def pieces(self) -> Pieces:
        if self.function:  # A curve must give its own.
            return super().pieces()
        return Pieces(np.array([[[0.0], [self.sign or 1.0]]]), [0.0])

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        histogram = statistics.histogram
        if histogram is None:
            return None
        median = float(np.clip(histogram.quantiles(0.5), histogram.least, histogram.greatest))
        points = grid_points(self.transform, statistics, median)
        rows = histogram.between(midpoints(points))
        return {"points": points.tolist(), "median": median, "rows": rows.tolist()}

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        points = paired_points(np.array(row_counts["points"]), row_counts["median"])
        return histogram.between(midpoints(points), counts)

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        if row_counts:
            points, centre = np.array(row_counts["points"]), row_counts["median"]
        else:  # Of a wide table, or a model of format 1, only the range and the mean are known.
            least, greatest = ranges[self.variable]
            points = np.linspace(least, greatest, GRID_POINTS)
            is_plain = not self.function and not self.steps
            centre = means[0] * (self.sign or 1) if is_plain else points[GRID_POINTS // 2]
            points = np.unique(np.append(points, centre))
        rows = np.array(row_counts.get("rows", np.nan * points), float)
        reference = int(np.abs(points - centre).argmin())
        is_log = bool(self.steps) and self.steps[0][0] == "log"
        return Grid(self.variable, points, rows, reference, is_log=is_log)

    def features_on(self, grid: Grid) -> Any:
        values = grid.values if grid.levels else self.transform.apply(grid.values)
        return 1.0 * self.expand(np.where(np.isnan(grid.values), self.fill or 0.0, values))


@dataclass(frozen=True)
class Boolean(Numeric):
    """True and false as 1 and 0."""

    kind = "boolean"
    column_type = "boolean"
    is_binary = True
    has_levels = True

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        commonest = float(statistics.levels["True"] > statistics.levels["False"])
        return cls(transform.column, commonest if impute else None)

    def pieces(self) -> Pieces:
        return Pieces(np.array([[[0.0]], [[1.0]]]), [0.0, 1.0], (0.5,), [0.5])

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        rows = [statistics.levels["False"], statistics.levels["True"]]
        if self.fill is not None:
            rows[int(self.fill)] += n_missing
        return {"rows": rows}

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        return counts_by_level({"False": 0, "True": 1}, str(bool(self.fill)), 2, histogram, counts)

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        values, shares = np.array([0.0, 1.0]), np.append(1 - means, means)
        return self._grid_of_levels(["False", "True"], values, shares, row_counts, n_rows)


@dataclass(frozen=True)
class Indicator(Boolean):
    """1 where a number is missing, and 0 elsewhere."""

    kind = "indicator"
    is_indicator = True

    @property
    def names(self) -> list[str]:
        return [f"{self.variable}={MISSING}"]

    def read(self, cells: Cells) -> np.ndarray:
        return cells.missing.astype(np.float64)

    def pieces(self) -> Pieces:
        """No number reaches the second piece, which is that of a missing value."""
        return Pieces(super().pieces().coef, [0.0, 1.0])

    def features_on(self, grid: Grid) -> Any:
        return 1.0 * np.isnan(grid.values)[:, None]


@dataclass(frozen=True)
class Factor(Basis):
    """A dummy for each level, and one more for the ``pooled`` rare levels if there are any."""

    kind = "factor"
    function: ClassVar[str | None] = "factor"
    settings: ClassVar = {
        "max_levels": Setting(int, least=2),
        "min_count": Setting(int),
        "reference": Setting(str),
    }
    column_type = "categorical"
    is_categorical = True
    is_binary = True
    has_levels = True

    levels: tuple[str, ...]
    pooled: tuple[str, ...]
    # Whether the levels were numbers, which new rows may then give as text in any spelling.
    of_numbers: bool = field(default=False, kw_only=True)
    # The level that the user wants effects to be measured against.
    reference: str | None = field(default=None, kw_only=True)

    @classmethod
    def fit(
        cls,
        transform: Transform,
        statistics: ColumnStatistics,
        settings: Mapping[str, Any],
        impute: bool,
        sign: int,
    ) -> Basis:
        column = transform.column
        if statistics.too_many_levels:
            raise TableError(
                f"Column {column!r} has more different values than memory allows for a "
                f"factor. Leave it out with {option('drop', [column])}.",
                drop=[column],
            )
        are_numbers = not statistics.stored_as_text and not statistics.n_words
        if are_numbers:
            # In place, because `count_rows` looks the levels up in these statistics.
            statistics.levels = _without_padding(statistics.levels)
        pooling = {name: value for name, value in settings.items() if name != "reference"}
        factor = cls._from_counts(transform, statistics.levels, impute, **pooling)
        if "reference" in settings:
            factor = replace(factor, reference=factor.find_level(settings["reference"]))
        if are_numbers and all(map(is_number_label, factor.levels)):
            factor = replace(factor, of_numbers=True)
        warn_of_lookalikes(factor.levels, f"levels of {column!r}")
        # A column stored as text means its spelling, but a text file may spell a number two ways.
        if not statistics.stored_as_text and (equal := equal_as_numbers(factor.levels)):
            warnings.warn(
                f"{list_some(equal)} are equal as numbers, but count as different levels of "
                f"{column!r}. If they are one, spell them alike.",
                DataWarning,
                stacklevel=3,
            )
        return factor

    @classmethod
    def _from_counts(
        cls,
        transform: Transform,
        counts: Counter[str],
        impute: bool,
        max_levels: int | None = None,
        min_count: int = 1,
    ) -> Factor:
        """Keep the commonest levels and pool the rest. The pool counts towards ``max_levels``."""
        ranked = sorted(counts, key=lambda level: (-counts[level], level))
        n_kept = sum(count >= min_count for count in counts.values())
        n_dummies = n_kept + 1 if n_kept < len(ranked) else n_kept
        if max_levels is not None and n_dummies > max_levels:
            n_kept = max_levels - 1
        are_weekdays = transform.steps and transform.steps[-1][0] == "weekday"
        levels = sorted(ranked[:n_kept], key=WEEKDAYS.index if are_weekdays else _natural_order)
        fill = ranked[0] if impute else None
        pooled = tuple(sorted(ranked[n_kept:]))
        return cls(transform.column, fill, tuple(levels), pooled, steps=transform.steps)

    def find_level(self, given: Any) -> str:
        """The label of the dummy that the user means, or an `InputError` if there is none."""
        level = as_known(label_of(given), self.labels)
        if level not in self.labels:
            hint = suggest(level, self.labels) or f" It has {list_some(self.labels)}."
            raise InputError(f"{self.variable!r} has no level {level!r} of its own.{hint}")
        return level

    def reference_code(self, shares: np.ndarray) -> int:
        """The code that effects are measured against, given each code's share of the weight."""
        return heaviest(shares) if self.reference is None else self.labels.index(self.reference)

    def reference_value(self, grid: Grid) -> float | str | None:
        code = int(grid.values[grid.reference])
        level = next(level for level, of_level in self.code_of.items() if of_level == code)
        return None if level == MISSING else level

    def with_missing_level(self) -> Factor:
        return replace(self, fill=MISSING, levels=tuple(dict.fromkeys([*self.levels, MISSING])))

    def with_spare_level(self) -> Factor:
        return replace(self, levels=(*self.labels, ""), pooled=())

    @cached_property
    def labels(self) -> list[str]:
        """The label of each dummy."""
        return [*self.levels, OTHER] if self.pooled else list(self.levels)

    @cached_property
    def names(self) -> list[str]:
        prefix = self.transform.label
        return [f"{prefix}={level}" for level in self.labels]

    @cached_property
    def code_of(self) -> dict[str, int]:
        """The position of the dummy of each training level, pooled or not."""
        codes = {level: code for code, level in enumerate(self.levels)}
        return {**dict.fromkeys(self.pooled, len(codes)), **codes}

    @property
    def code_of_new_levels(self) -> int:
        """The position of the dummy of a level that training lacked, or -1 if there is none."""
        return len(self.levels) if self.pooled else -1

    def read(self, cells: Cells) -> np.ndarray:
        """Return the position of each row's dummy, or -1 where it has none."""
        codes, labels = cells.labels_among(self.code_of, self.of_numbers)
        unseen = self.code_of_new_levels
        lookup = [self.code_of.get(label, unseen) for label in [*labels, self.fill or ""]]
        return np.array(lookup, dtype=np.int32).take(codes)

    def is_unseen(self, cells: Cells) -> np.ndarray:
        """Mask the cells whose label training did not have."""
        codes, labels = cells.labels_among(self.code_of, self.of_numbers)
        return np.array([label not in self.code_of for label in labels] + [False])[codes]

    def unseen(self, cells: Cells, rows: np.ndarray) -> list[str]:
        codes, labels = cells.labels_among(self.code_of, self.of_numbers)
        new = np.array([label not in self.code_of for label in labels] + [False])
        if not new.any():
            return []
        return sorted({labels[code] for code in np.unique(codes[rows & new[codes]]).tolist()})

    def expand(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None] == np.arange(len(self.names))

    def count_rows(self, statistics: ColumnStatistics, n_missing: int) -> dict[str, Any] | None:
        rows = [statistics.levels[level] for level in self.levels if level != MISSING]
        rows = self._with_filled_rows(rows, n_missing)
        if self.pooled:
            rows.append(sum(statistics.levels[level] for level in self.pooled))
        return {"rows": rows}

    def _with_filled_rows(self, rows: list[int], n_missing: int) -> list[int]:
        """Add the rows with a missing value to the count of the level that replaces it."""
        rows = rows + [0] * (len(self.levels) - len(rows))
        if self.fill in self.levels:
            rows[self.levels.index(self.fill)] += n_missing
        return rows

    def counts_on_grid(
        self, row_counts: Mapping[str, Any], histogram: Histogram, counts: np.ndarray
    ) -> np.ndarray | None:
        return counts_by_level(self.code_of, self.fill, len(row_counts["rows"]), histogram, counts)

    def grid(
        self,
        row_counts: Mapping[str, Any],
        means: np.ndarray,
        ranges: Mapping[str, list[float]],
        n_rows: int,
    ) -> Grid:
        grid = self._grid_of_levels(self.labels, np.arange(len(means)), means, row_counts, n_rows)
        return replace(
            grid, reference=self.reference_code(means), is_chosen=self.reference is not None
        )

    def features_on(self, grid: Grid) -> Any:
        return sparse.eye_array(len(self.names), format="csr")[grid.values]


def _natural_order(level: str) -> Any:
    return natural_sort_key(level), level


def _without_padding(levels: Counter[str]) -> Counter[str]:
    """Drop trailing zeros if all decimals have the same number of digits.

    A text file's 0.25 and 0.50 are numbers in one format, unlike the versions 3.9 and 3.10.
    """
    fractions = [level for level in levels if re.fullmatch(r"-?(0|[1-9]\d*)\.\d+", level)]
    if len({len(level.partition(".")[2]) for level in fractions}) != 1:
        return levels
    plain = {level: number_label(float(level)) for level in fractions}
    return Counter({plain.get(level, level): count for level, count in levels.items()})
