"""Sums by the values of any column, gathered before it is known what kind of column that is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.utils import natural_sort_key

from ..errors import InputError
from ..tables.cells import Cells, is_code
from ..terms.bases import Basis
from ..terms.curves import bin_labels, roundest, thresholds
from ..terms.missing import MISSING
from ..terms.transforms import WEEKDAYS, Transform, calendar_days, in_unit
from .totals import SUMS

N_BANDS = 10
# A number with no more values than this gets a row for each, as hours and months should.
_FEW_VALUES = 31
# Numbers are rounded down to the finest power of ten that leaves at most so many values.
_MOST_NUMBERS = 2**14
_MOST_LEVELS = 200_000
# An edge may leave its quantile by this share of the weight, to be a rounder number.
_LEEWAY = 0.025


def _summed(keys: np.ndarray, figures: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(figures.T, keys, SUMS).groupby(level=0).sum()


@dataclass(frozen=True)
class _ByNumber:
    """Sums by ``floor(number / 10**power)``. Unlike other bins, these have round edges and nest."""

    sums: pd.DataFrame
    power: int

    @classmethod
    def of(cls, values: np.ndarray, figures: np.ndarray) -> _ByNumber:
        largest = np.abs(values).max(initial=0.0)
        power = int(np.clip(np.ceil(np.log10(largest or 1e-300)) - 12, -290, 290))
        # The small shift keeps a decimal that a float holds inexactly from falling a step.
        return cls(_summed(np.floor(values / 10.0**power + 0.01), figures), power).thinned()

    def at_power(self, power: int) -> pd.DataFrame:
        return self.sums.groupby(self.sums.index // 10.0 ** min(power - self.power, 20)).sum()

    def thinned(self) -> _ByNumber:
        keys, power = self.sums.index.to_numpy(), self.power
        while np.count_nonzero(np.diff(keys // 10.0 ** (power - self.power))) >= _MOST_NUMBERS:
            power += 1
        return self if power == self.power else _ByNumber(self.at_power(power), power)

    def __add__(self, other: _ByNumber) -> _ByNumber:
        power = max(self.power, other.power)
        joined = pd.concat([self.at_power(power), other.at_power(power)])
        return _ByNumber(joined.groupby(level=0).sum(), power).thinned()

    def table(self) -> pd.DataFrame:
        """A row for each of a few values, or else for each band of about equal weight."""
        values = [float(f"{key:.0f}e{self.power}") for key in self.sums.index]
        if len(values) <= _FEW_VALUES:
            are_whole = all(value.is_integer() for value in values)
            return self.sums.set_axis([*map(int, values)] if are_whole else values)
        shares = self.sums["weight"].cumsum().to_numpy() / self.sums["weight"].sum()
        targets = np.arange(1, N_BANDS)[:, None] / N_BANDS + [-_LEEWAY, _LEEWAY]
        ranges = np.searchsorted(shares, targets).clip(max=len(values) - 2).tolist()
        edges = tuple(sorted({roundest(values[low], values[high + 1]) for low, high in ranges}))
        by_band = self.sums.groupby(np.searchsorted(edges, values, "right")).sum()
        return by_band.set_axis([bin_labels(edges)[band] for band in by_band.index])


@dataclass(frozen=True)
class Breakdown:
    """The sums of some rows by label and by number. Either is None where the rows rule it out."""

    by_label: pd.DataFrame | None
    by_number: _ByNumber | None
    of_missing: np.ndarray

    def __add__(self, other: Breakdown) -> Breakdown:
        by_label = by_number = None
        if self.by_label is not None and other.by_label is not None:
            by_label = pd.concat([self.by_label, other.by_label]).groupby(level=0).sum()
            by_label = by_label if len(by_label) <= _MOST_LEVELS else None
        if self.by_number and other.by_number:
            by_number = self.by_number + other.by_number
        return Breakdown(by_label, by_number, self.of_missing + other.of_missing)


@dataclass(frozen=True)
class Key:
    """A variable to sum by. If the model has it, ``basis`` is its main effect, in a ``unit``."""

    variable: Transform
    basis: Basis | None = None
    unit: str | None = None

    @property
    def _edges(self) -> Sequence[float]:
        """The model's own bands, if it has some."""
        return self.basis.band_edges if self.basis else ()

    def breakdowns(
        self, cells: Cells, rows: np.ndarray, figures: list[np.ndarray]
    ) -> list[Breakdown]:
        """Sum each output's ``figures``, which are of the cells at the positions ``rows``."""
        is_factor = self.basis is not None and self.basis.column_type != "numeric"
        if self.basis and not is_factor and not self.variable.field:
            cells = in_unit(cells, self.unit)
        cells = self.variable.read(cells.as_decimals())
        is_present = ~cells.missing[rows]
        present = rows[is_present]
        codes, labels = self._labels(cells)
        is_number = not (is_factor or cells.categorical or cells.words.any() or self._edges)
        is_number = (
            is_number and not cells.are_stored_as_text and not any(map(is_code, labels or ()))
        )
        found = []
        for of_output in figures:
            kept = of_output[:, is_present]
            by_label = by_number = None
            if labels is not None:
                by_code = _summed(codes[present], kept)
                by_label = by_code.groupby(np.array(labels, object)[by_code.index]).sum()
            if is_number:
                by_number = _ByNumber.of(cells.numbers()[present], kept)
            found.append(Breakdown(by_label, by_number, of_output[:, ~is_present].sum(axis=1)))
        return found

    def _labels(self, cells: Cells) -> tuple[np.ndarray, Sequence[str] | None]:
        """Each cell's code, and the codes' labels. Many numbers get none, which would be slow."""
        if self.basis and self._edges:
            values = self.basis.transform.apply(cells.numbers())
            edges = tuple(self._edges)
            return np.searchsorted(thresholds(edges), values, "right"), bin_labels(edges)
        if not self.basis and (days := calendar_days(cells)) is not None:
            codes, months = pd.factorize(days // 100)
            return codes, [f"{month // 100:.0f}-{month % 100:02.0f}" for month in months]
        are_numbers = not (cells.words.any() or cells.categorical or cells.are_stored_as_text)
        has_fractions = are_numbers and (np.nan_to_num(cells.values) % 1).any()
        if has_fractions and len(pd.unique(cells.values)) > _MOST_NUMBERS:
            return np.zeros(0, int), None
        return cells.labels

    def sums(self, found: Breakdown) -> pd.DataFrame:
        """A row of sums for each level or band, in their natural order."""
        name = self.variable.label
        if found.by_number:
            sums = found.by_number.table()
        elif found.by_label is None:
            raise InputError(
                f"{name!r} has too many different values to sum by, and they are not all numbers."
            )
        else:
            known = bin_labels(tuple(self._edges)) if self._edges else WEEKDAYS
            is_known = set(found.by_label.index) <= set(known)
            order = sorted(found.by_label.index, key=known.index if is_known else natural_sort_key)
            sums = found.by_label.loc[order]
        if found.of_missing[0]:
            sums = pd.concat([sums, pd.DataFrame([found.of_missing], [MISSING], SUMS)])
        return sums[sums["rows"] > 0].rename_axis(name)
