"""What happened at each level or band of a variable, beside what the model expects there."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.binning import even_bins
from ..terms.curves import bin_labels
from ..terms.lookups import Quantised, Sets
from .groups import number
from .summary import ModelSummary

# The narrow bins of an additive model's curve are merged into so many bands.
_N_BANDS = 8


def experience_of(summary: ModelSummary, variable: str) -> pd.DataFrame | None:
    """``exposure``, ``events``, and the ``observed`` and ``fitted`` rates, by level or band.

    The result is None for a variable that has neither, or if no rows were summed.
    """
    totals, encoding = summary.level_totals, summary.encoding
    if totals is None or encoding is None:
        return None
    basis, span = encoding.main_effects[variable]
    features, by_feature = totals["level_feature"].values, totals["level_sums"].values
    sums = by_feature[(features >= span.start) & (features < span.stop)]
    if not len(sums):
        return None
    labels = encoding.grid(variable, summary.result).labels
    if not basis.is_categorical:
        # Each feature says whether a row has reached the next band. A missing value is filled in.
        reached = np.vstack([totals["total"].values[0, :3], (basis.sign or 1) * sums])
        sums = -np.diff(reached, axis=0, append=np.zeros((1, 3)))
    elif isinstance(basis, Quantised) and not basis.is_banded:
        n_bins = len(basis.centres)
        starts = np.flatnonzero(np.diff(even_bins(sums[:n_bins, 0], _N_BANDS), prepend=-1))
        edges = basis.transform.invert(np.array(basis.edges)[starts[1:] - 1])
        if not (basis.points[:n_bins] % 1).any():  # Of whole numbers, below 50.5 is below 51.
            edges = np.ceil(edges)
        labels = [*bin_labels(tuple(float(f"{edge:.10g}") for edge in edges)), *labels[n_bins:]]
        sums = np.add.reduceat(sums, [*starts, *range(n_bins, len(sums))])
    exposure, events, expected = sums.round(9).T
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = {"observed": events / exposure, "fitted": expected / exposure}
    return pd.DataFrame({"exposure": exposure, "events": events} | rates, labels)


def experience_texts(summary: ModelSummary, variable: str) -> dict[str, list[str]]:
    """The cells of `experience_of` as text, by level."""
    table = experience_of(summary, variable)
    if table is None:
        return {}
    texts = {}
    for level, (exposure, events, *rates) in zip(table.index, table.values.tolist(), strict=True):
        sums = [number(int(total) if total.is_integer() else total) for total in (exposure, events)]
        texts[str(level)] = [*sums, *(number(rate, 3) for rate in rates)]
    return texts


def members_of_sets(summary: ModelSummary, variable: str) -> list[tuple[str, str]]:
    """The label and the levels of each set whose label does not list them all."""
    assert summary.encoding is not None
    basis = summary.encoding.main_effects[variable][0]
    if not isinstance(basis, Sets):
        return []
    sets = zip(basis.labels, basis.members, strict=True)
    return [
        (label, ", ".join(levels)) for label, levels in sets if not all(k in label for k in levels)
    ]
