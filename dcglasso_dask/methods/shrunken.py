"""Divide and conquer for prediction: the shards propose, and cross-validation shrinks."""

from dataclasses import replace

import numpy as np

from ..groups import Groups
from ..parallel.rows import Rows
from ..solver.settings import SolverSettings
from .cross_validation import choose_by_cross_validation
from .exact import Choice
from .vote import Ballot

N_FOLDS = 5
# The path is coarse and short, and goes on only while the held-out loss falls. Its far end, where a
# likelihood overfits, would take most of the time.
_MOST_ALPHAS, _FIRST_RATIO = 26, 3e-3


def candidates_of(ballots: list[Ballot], groups: Groups) -> np.ndarray:
    """The groups on any shard's path, which runs well past that shard's own choice."""
    entered = np.concatenate([ballot.entered for ballot in ballots])
    return groups.closed(np.isin(np.arange(len(groups)), entered) | groups.unpenalised)


def shrunken_fit(
    data: Rows,
    groups: Groups,
    candidates: np.ndarray,
    settings: SolverSettings,
    seed: int,
    rarest: int,
) -> Choice:
    """The penalised fit of the ``candidates`` on all rows. It has just their columns."""
    columns = np.flatnonzero(groups.union(candidates))
    if len(columns) < data.n_features:
        data, settings = replace(data.select(columns), fingerprint=None), settings.select(columns)
    n_alphas = min(settings.n_alphas, _MOST_ALPHAS)
    settings = replace(settings, n_alphas=n_alphas, first_ratio=_FIRST_RATIO)
    return choose_by_cross_validation(
        data, groups.subset(candidates), settings, N_FOLDS, seed, rarest
    )
