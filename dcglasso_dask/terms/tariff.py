"""The encodings of a simplified model: first with many candidate bands, and then with a few."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import numpy as np
from dask.utils import natural_sort_key

from .bases import Basis, Boolean, Factor, Indicator
from .curves import Bins, Steps, bin_labels, roundest, value_in_bin
from .encoding import Encoding
from .fitting import assign_groups
from .lookups import Quantised, Sets, Truth
from .missing import MISSING

# A set's label lists its levels up to about so many characters.
_LONGEST_LABEL = 60


def term_for(basis: Basis, is_kept: bool) -> str:
    """The term that gives an additive model a main effect's variable, and what is known of it."""
    variable = f"`{basis.column.replace('`', '``')}`"
    if field := basis.transform.field:
        variable = f"{field}({variable})"
    if basis.band_edges:
        edges = basis.transform.invert(np.array(basis.band_edges))
        term = f"bins({variable}, edges={edges.tolist()})"
    elif basis.column_type == "categorical" and not basis.transform.numeric_steps:
        term = f"factor({variable})"
    else:
        # The field of a date would be a factor on its own.
        term = f"smooth({variable})" if field and not basis.sign else variable
    if basis.sign:
        term = f"{'increasing' if basis.sign > 0 else 'decreasing'}({term})"
    return f"keep({term})" if is_kept else term


def as_candidates(basis: Basis, known: Basis) -> Basis:
    """Move a number's edges to the roundest numbers between its bins, and keep a chosen reference.

    ``known`` is the variable's basis in the model that is to be simplified.
    """
    if not isinstance(basis, Quantised):
        assert isinstance(basis, Factor)
        reference = getattr(known, "reference", None)
        if isinstance(known, Sets) and reference:
            reference = known.members[known.labels.index(reference)][0]
        return replace(basis, reference=reference if reference in basis.labels else None)
    if basis.is_banded:
        return basis
    edges = tuple(0.0 if a < 0 <= b else roundest(a, b) for a, b in pairwise(basis.centres))
    levels = (*bin_labels(edges), *basis.levels[len(edges) + 1 :])
    fill = basis.fill and levels[basis.code_of[basis.fill]]
    return replace(basis, edges=edges, levels=levels, fill=fill, is_smooth=False)


def n_digits(number: float) -> float:
    """How unround a number is: its significant digits, of which a last 5 counts half."""
    digits = Decimal(f"{number:.15g}").normalize().as_tuple().digits
    return len(digits) - (0.5 if len(digits) > 1 and digits[-1] == 5 else 0.0)


def merged(basis: Basis, codes: np.ndarray, rows: np.ndarray) -> tuple[list[Basis], np.ndarray]:
    """Give a candidate basis the bands or sets ``codes``. ``rows`` counts each of its own codes.

    Return the new basis, followed by any indicator of missing values, and its grid's rows.
    """
    assert isinstance(basis, Factor)
    counts = np.bincount(codes, rows)
    if not isinstance(basis, Quantised):
        if codes.max() + 1 == len(codes):
            return [basis], rows
        by_size = np.argsort(-rows, kind="stable")
        members = (
            [basis.labels[k] for k in by_size if codes[k] == code] for code in range(len(counts))
        )
        return [Sets.of(basis, codes, [*map(_label_of_set, members)])], counts
    n_bins = len(basis.edges) + 1
    edges = tuple(basis.edges[k] for k in np.flatnonzero(np.diff(codes[:n_bins])))
    fill = None if basis.fill is None else int(codes[basis.code_of[basis.fill]])
    is_own_band = fill is not None and fill > len(edges)
    indicator = [Indicator(basis.column, None, steps=basis.steps)] if is_own_band else []
    if isinstance(basis, Truth):
        value = 0.0 if is_own_band else fill and 1.0 * fill
        return [Boolean(basis.column, value), *indicator], np.bincount(
            codes[:2], rows[:2]
        ) if is_own_band else counts
    if basis.sign and edges:
        band = int(counts[: len(edges) + 1].argmax()) if is_own_band else fill
        value = None if band is None else value_in_bin(edges, band)
        steps = Steps(basis.column, value, edges, steps=basis.steps, sign=basis.sign)
        return [steps, *indicator], np.bincount(codes[:n_bins], rows[:n_bins])
    levels = (*bin_labels(edges), *[MISSING] * is_own_band)
    level = None if fill is None else levels[fill]
    return [Bins(basis.column, level, levels, (), edges, steps=basis.steps)], counts


def _label_of_set(levels: Sequence[str]) -> str:
    """List the levels, or the commonest of them, which come first."""
    lengths = np.cumsum([len(level) + 2 for level in levels])
    n_shown = max(int(np.searchsorted(lengths, _LONGEST_LABEL)), 1)
    if n_shown + 1 >= len(levels):
        return ", ".join(sorted(levels, key=natural_sort_key))
    return f"{', '.join(levels[:n_shown])} and {len(levels) - n_shown:,} more"


def tariff_encoding(
    candidates: Encoding,
    variables: Mapping[str, tuple[list[Basis], np.ndarray]],
    interactions: Sequence[Sequence[str]],
) -> Encoding:
    """The encoding of the `merged` variables, which are never penalised, and their interactions."""
    terms: dict[tuple[Basis, ...], bool] = {
        (basis,): True for bases, _ in variables.values() for basis in bases
    }
    terms |= {tuple(variables[name][0][0] for name in names): False for names in interactions}
    groups, always_kept = assign_groups(terms, {}, ())
    bases = list(dict.fromkeys(basis for term in terms for basis in term))
    unused = set(candidates.input_columns) - {basis.column for basis in bases}
    counted = {name: {"rows": rows.astype(int).tolist()} for name, (_, rows) in variables.items()}
    return replace(
        candidates,
        bases=bases,
        terms=[[bases.index(basis) for basis in term] for term in terms],
        groups=groups,
        always_kept=always_kept,
        ranges={name: ends for name, ends in candidates.ranges.items() if name in variables},
        cells_imputed={k: n for k, n in candidates.cells_imputed.items() if k not in unused},
        left_out=candidates.left_out | dict.fromkeys(sorted(unused), "one band is enough for it"),
        census=candidates.census | {"variables": counted, "pairs": []},
        is_additive=False,
        # A row that lacks only a column that is no longer used is complete now.
        fitted_to=None if unused and candidates.rows_dropped else candidates.fitted_to,
    )
