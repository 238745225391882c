"""Where the rows lie along each variable and pair, for showing effects. It holds counts only."""

from __future__ import annotations

from typing import Any

import numpy as np

from .bases import MISSING, Basis, Boolean, Factor
from .bins import Bins, Steps
from .examine import Examination
from .labels import label_number
from .profiles import Profile
from .sketches import Histogram
from .survey import shown_source

GRID_POINTS = 101
# In a pair, a number is shown at about this many of its points.
PAIRED_POINTS = 26


def take_census(found: Examination) -> dict[str, Any]:
    """As JSON data, which `docs/formats.md` describes."""
    variables: dict[str, dict[str, Any]] = {}
    shown = {}
    for part, *others in found.plan.terms:
        basis, source = found.basis_of[part], found.reading(shown_source(part))
        if not others and basis.variable not in variables:
            n_missing = found.tally.imputed[part.column]
            if noted := _of_variable(basis, found.profile(source), n_missing):
                variables[basis.variable], shown[source] = noted, basis
    pairs = []
    for sources, table in found.survey.crosses.items():
        counts: Any = table.counts if all(own in shown for own in sources) else None
        for source, axis in zip(sources, table.axes, strict=True):
            if counts is not None:
                basis = shown[source]
                counts = _regrouped(basis, variables[basis.variable], axis, counts)
        if counts is not None:
            pairs.append([*(shown[own].variable for own in sources), counts.tolist()])
    targets = [found.profile(name) for name in found.spec.responses]
    binary = [(own.least, own.greatest, own.fractions) for own in targets] == [(0, 1, False)]
    return {"variables": variables, "pairs": pairs, "binary_target": binary}


def _of_variable(basis: Basis, profile: Profile, n_missing: int) -> dict[str, Any] | None:
    seen = profile.histogram
    if isinstance(basis, Bins | Steps) and seen:
        rows = seen.between(basis.edges).tolist()
    elif isinstance(basis, Factor):
        rows = [profile.levels[level] for level in basis.levels if level != MISSING]
        pooled = sum(profile.levels[level] for level in basis.pooled)
        return {"rows": _with_missing(basis, rows, n_missing) + [pooled] * bool(basis.pooled)}
    elif isinstance(basis, Boolean):
        return {"rows": [profile.levels["False"], profile.levels["True"]]}
    elif seen:
        median = float(np.clip(seen.quantiles(0.5), seen.least, seen.greatest))
        points = _grid(basis, profile, median)
        return {"points": points.tolist(), "median": median} | {
            "rows": seen.between(midpoints(points)).tolist()
        }
    else:
        return None
    return {"rows": _with_missing(basis, rows, n_missing) if isinstance(basis, Bins) else rows}


def _with_missing(basis: Factor, rows: list[int], n_missing: int) -> list[int]:
    rows = rows + [0] * (len(basis.levels) - len(rows))
    if basis.fill in basis.levels:
        rows[basis.levels.index(basis.fill)] += n_missing
    return rows


def _grid(basis: Basis, profile: Profile, median: float) -> np.ndarray:
    """Even steps, on the scale of a logarithm if the term has one, with the median among them."""
    least, greatest = profile.least, profile.greatest
    shift = {"log": 0, "log1p": 1}.get(basis.steps[0][0]) if basis.steps else None
    if shift is not None:
        points = np.geomspace(least + shift, greatest + shift, GRID_POINTS) - shift
    elif profile.fractions:
        points = np.linspace(least, greatest, GRID_POINTS)
    else:
        step = max(np.ceil((greatest - least) / (GRID_POINTS - 1)), 1)
        points = np.append(np.arange(least, greatest, step), greatest)
    points = points if profile.fractions else points.round()
    points[[0, -1]] = least, greatest
    if len(points) > 2 and least < median < greatest:
        points[1 + np.abs(points[1:-1] - median).argmin()] = median
    return np.unique(points)


def midpoints(points: np.ndarray) -> np.ndarray:
    return points[:-1] + np.diff(points) / 2


def paired_points(points: np.ndarray, median: float) -> np.ndarray:
    step = max((len(points) - 1) // (PAIRED_POINTS - 1), 1)
    thinned = points[np.abs(points - median).argmin() % step :: step]
    return np.union1d(thinned, points[[0, -1]])


def _regrouped(
    basis: Basis, variable: dict[str, Any], axis: Histogram, counts: np.ndarray
) -> np.ndarray | None:
    """Counts by the bins of ``axis``, down, become counts by level or point, across."""
    if "points" in variable:
        points = paired_points(np.array(variable["points"]), variable["median"])
        return axis.between(midpoints(points), counts).T
    regrouped = np.zeros((len(variable["rows"]), counts.shape[1]), np.int64)
    if isinstance(basis, Bins | Steps):
        regrouped[: len(basis.edges) + 1] = axis.between(basis.edges, counts)
        return regrouped.T
    code_of = basis.code_of if isinstance(basis, Factor) else {"False": 0, "True": 1}
    by_number = {label_number(MISSING): code_of.get(basis.fill, 0)}
    by_number |= {label_number(level): code for level, code in code_of.items()}
    codes = [by_number.get(value) for value in axis.values.tolist()]
    if None in codes:  # There were more levels than bins.
        return None
    np.add.at(regrouped, codes, counts)  # type: ignore[arg-type]
    return regrouped.T
