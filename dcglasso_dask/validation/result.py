"""The result of a validation, from the sums of its pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.locations import Location
from ..methods.evaluation import area_under_curve
from .one_pass import Sums, Validator
from .totals import SUMS, design_effect

# A total is remarked on if it is off by more than this share, and an interval of this level
# excludes 1. With 95 %, one sound model in twenty would be.
_NOTABLE_SHIFT, _SURE_LEVEL = 0.02, 0.99
# A column is remarked on if more than this share of the rows lies outside the training rows.
_MUCH_OUTSIDE = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """A model beside what happened. `validate` returns one, which prints as a report.

    With several classes or responses, ``total`` has a row for each, ``gini`` is a series, and the
    other tables have the output as the first level of their index.

    Attributes
    ----------
    total : pandas.Series
        The sums ``weight`` (times any exposure), ``actual`` and ``expected``; their ``ratio``; and
        its 95 % interval from ``low`` to ``high``.
    by : dict of pandas.DataFrame
        The same for each level or band of each column that was asked for.
    gini : float
        How well the predictions order the rows: 0 at random. For classes it is 2 AUC - 1.
    lift : pandas.DataFrame
        ``weight``, ``actual`` and ``expected`` in up to ten bands of rising prediction.
    double_lift : pandas.DataFrame or None
        The same and the ``other`` model's expected sum, in bands of rising ratio of the two.
    drift : pandas.DataFrame
        For each predictor, the population stability index ``psi`` and the share of the rows that
        is ``outside`` the training range or levels. The largest index is first.
    findings : list of str
        A sentence for each total that is clearly off, and for each column that has clearly moved.
    n_rows : int
    """

    total: Any
    by: dict[str, pd.DataFrame]
    gini: Any
    lift: pd.DataFrame
    double_lift: pd.DataFrame | None
    drift: pd.DataFrame
    findings: list[str]
    n_rows: int
    # What the outcome, the weight and the table are called.
    outcome_name: str
    weight_name: str
    data_name: str

    def __repr__(self) -> str:
        from .display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .display import as_card

        return as_card(self)

    def write_page(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the tables and their plots as one HTML file that needs no other, and no network."""
        from .display import write_page

        write_page(self, path, overwrite=overwrite)


def summarise(
    found: Sums, validator: Validator, outputs: Sequence[Any] | None, **names: str
) -> Validation:
    """Make the result. ``outputs`` name several classes or responses, and are None for one."""
    sums, comparison = found.sums, validator.comparison
    numbers = range(len(outputs or [None]))
    totals = [pd.Series(sums["total", k], SUMS) for k in numbers]
    effects = [design_effect(totals[k], sums.get(("unit", k), np.zeros((2, 1)))) for k in numbers]

    def joined(table_of: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        tables = [*map(table_of, numbers)]
        return pd.concat(tables, keys=outputs, names=["output"]) if outputs else tables[0]

    def by(position: int) -> pd.DataFrame:
        key = validator.keys[position]
        return joined(
            lambda k: comparison.table(key.sums(sums["by", k, position]), totals[k], effects[k])
        )

    def bands(name: str, columns: list[str]) -> pd.DataFrame:
        def of_output(k: int) -> pd.DataFrame:
            by_band = sums[name, k].in_bands()[: len(columns)].T
            return pd.DataFrame(by_band, pd.RangeIndex(1, len(by_band) + 1, name="band"), columns)

        return joined(of_output)

    total = [comparison.total(totals[k], effects[k]) for k in numbers]
    gini = [_gini(sums["lift", k].sums, comparison.family.classifies) for k in numbers]
    findings: list[str] = []
    for k in numbers:
        sure = comparison.total(totals[k], effects[k], _SURE_LEVEL)
        findings += _findings_of_total(sure, f" of {outputs[k]!r}" if outputs else "")
    drift, moved = _drift(found, validator)
    index = outputs and pd.Index(outputs, name="output")
    columns = ["weight", "actual", "expected"]
    return Validation(
        total=pd.DataFrame(total, index) if outputs else total[0],
        by={key.variable.label: by(position) for position, key in enumerate(validator.keys)},
        gini=pd.Series(gini, index) if outputs else gini[0],
        lift=bands("lift", columns),
        double_lift=bands("double lift", [*columns, "other"])
        if ("double lift", 0) in sums
        else None,
        drift=drift,
        findings=[*findings, *moved],
        n_rows=int(totals[0]["rows"]),
        **names,
    )


def _gini(by_rank: np.ndarray, classifies: bool) -> float:
    """Twice the area between the diagonal and the Lorenz curve of the outcome, by rising rate."""
    weight, actual, _, at_risk = by_rank
    if (actual < 0).any():
        return np.nan
    return 2 * area_under_curve(actual, weight - actual if classifies else at_risk) - 1


def _findings_of_total(total: pd.Series, of_output: str) -> Iterator[str]:
    if abs(total["ratio"] - 1) > _NOTABLE_SHIFT and (total["low"] > 1 or total["high"] < 1):
        excess = total["actual"] - total["expected"]
        yield (
            f"The actual total{of_output} is {100 * abs(excess / total['expected']):,.0f} % "
            f"{'above' if excess > 0 else 'below'} the expected one, which is more than chance "
            "explains."
        )


def _drift(found: Sums, validator: Validator) -> tuple[pd.DataFrame, list[str]]:
    """The table of drift, and a sentence for each variable that has clearly moved."""
    rows, findings = {}, {}
    # A variable that two factors of a product share is judged as the first one has it.
    references = [
        (k, one) for k, reader in enumerate(validator.readers) for one in reader.references
    ]
    for position, reference in references:
        if (name := reference.basis.variable) in rows:
            continue
        counts, n_outside = np.split(found.sums["drift", position, name], [-1])
        index, outside = reference.stability_index(counts), n_outside[0] / counts.sum()
        rows[name] = index, outside
        is_much_outside = outside > _MUCH_OUTSIDE + 1 / np.sqrt(counts.sum())
        if reference.is_large(index, counts.sum()) or is_much_outside:
            signs = [f"its stability index is {index:.2f}"] if np.isfinite(index) else []
            if outside >= 0.005:
                signs.append(f"{100 * outside:.0f} % of its values were not seen in training")
            findings[name] = (
                f"{name!r} has moved: {', and '.join(signs)}. Check its unit and its meaning."
            )
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="column"), ["psi", "outside"])
    table = table.sort_values(["psi", "outside"], ascending=False, kind="stable")
    return table, [findings[name] for name in table.index if name in findings]
