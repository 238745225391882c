"""Divide and conquer for prediction: the shards propose, and cross-validation shrinks."""

from dataclasses import replace

import numpy as np

from ..groups import Groups
from ..parallel.rows import Rows
from ..solver.settings import SolverSettings
from .cross_validation import choose_by_cross_validation
from .exact import Choice
from .vote import Ballot

# The shards are the folds if there are this many. Otherwise there are five.
_SHARDS_AS_FOLDS = range(3, 11)


def candidates_of(ballots: list[Ballot], groups: Groups) -> np.ndarray:
    """The groups on any shard's path, which runs well past that shard's own choice."""
    entered = np.concatenate([ballot.entered for ballot in ballots])
    return groups.closed(np.isin(np.arange(len(groups)), entered) | groups.unpenalised)


def shrunken_fit(
    data: Rows,
    groups: Groups,
    candidates: np.ndarray,
    settings: SolverSettings,
    n_shards: int,
    seed: int,
    rarest: int,
) -> Choice:
    """The penalised fit of the ``candidates`` on all rows. It has just their columns."""
    columns = np.flatnonzero(groups.union(candidates))
    if len(columns) < data.n_features:
        data, settings = replace(data.select(columns), fingerprint=None), settings.select(columns)
    n_folds = n_shards if n_shards in _SHARDS_AS_FOLDS else min(5, data.n_rows)
    return choose_by_cross_validation(
        data, groups.subset(candidates), settings, n_folds, seed, rarest
    )
