"""Moving out of each interaction what simpler terms can hold (Lengerich et al., 2020).

Afterwards an interaction averages zero over the rows at each code of each of its variables, so a
main effect can be read alone. No prediction changes.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from .codes import Layout, Term

# The means are taken off in turn, until they are this small beside the table. For nearly collinear
# variables an exact projection would put large opposite effects into their two curves.
_PURE = 1e-5
_MOST_ROUNDS = 200


def purified(
    tables: Mapping[Term, np.ndarray], weights: Mapping[Term, np.ndarray], layout: Layout
) -> tuple[dict[Term, np.ndarray], np.ndarray]:
    """Return the pure tables, each of mean zero, and the constant that they gave up.

    Parameters
    ----------
    tables : mapping to ndarray of shape (n_outputs, *cells)
        It must have the main effect of each variable of an interaction.
    weights : mapping to ndarray of shape cells
        The total weight of the rows in each cell of each table.
    """
    pure = {term: table.copy() for term, table in tables.items()}
    constant = 0.0
    for term in sorted(pure, key=len, reverse=True):
        if len(term) == 1:
            mean = pure[term] @ weights[term] / weights[term].sum()
            pure[term] -= mean[:, None]
            constant = constant + mean
            continue
        simpler = [
            part
            for size in range(1, len(term))
            for part in combinations(term, size)
            if part in pure
        ]
        for part, moved in _take_off_means(pure[term], weights[term], term, simpler).items():
            for axis, variable in enumerate(part, 1):
                moved = moved.take(_coarser_codes(layout, variable, len(part), len(term)), axis)
            pure[part] += moved
    return pure, np.asarray(constant)


def _take_off_means(
    table: np.ndarray, weights: np.ndarray, term: Term, parts: list[Term]
) -> dict[Term, np.ndarray]:
    """Take the table's mean within each cell of each part off it in place, and return those."""
    others = {
        part: tuple(axis for axis, variable in enumerate(term, 1) if variable not in part)
        for part in parts
    }
    totals = {part: weights[None].sum(axes, keepdims=True) for part, axes in others.items()}
    moved = {part: np.zeros((len(table), *total.shape[1:])) for part, total in totals.items()}
    size = np.sum(weights * table**2)
    for _ in range(_MOST_ROUNDS):
        left = 0.0
        for part, axes in others.items():
            sums = (weights * table).sum(axes, keepdims=True)
            means = sums / np.where(totals[part] > 0, totals[part], 1.0)
            table -= means
            moved[part] += means
            left += np.vdot(sums, means)
        if left <= _PURE**2 * size:
            break
    return {part: means.squeeze(others[part]) for part, means in moved.items()}


def _coarser_codes(layout: Layout, variable: int, order: int, higher_order: int) -> np.ndarray:
    """For each code of a variable in terms of one order, its code in those of a higher order."""
    maps = {1: np.arange(layout.sizes[variable])} | layout.coarse_codes[variable]
    codes = np.zeros(maps[order].max() + 1, int)
    codes[maps[order]] = maps[higher_order]
    return codes
