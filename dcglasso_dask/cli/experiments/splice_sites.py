"""The experiment on MEMset's donor splice sites. The test sites decide nothing."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import matthews_corrcoef

from ...datasets.memset import MEMSET_SPEC, read_memset, split_memset
from ...estimators import DCLogisticGroupLasso, group_lasso_path
from ...matrices.base import Matrix
from ...tables import open_table
from ...terms import Encoding, encode, fit_encoding
from .spec import Memset
from .trials import ALL_ROWS, CROSS_VALIDATED, REFINED, VOTE, Cell, Measures, describe, timed

# The package's default penalty, and that of the paper's equation 3.
PENALTIES: tuple[dict[str, Any], ...] = ({}, {"group_weights": 1.0, "standardize": False})
# The factor within which `best_threshold` smooths the correlation.
WINDOW = 1.15


def memset_cells(spec: Memset, folder: str) -> list[Cell]:
    """For each split, the fit on all rows (as one shard) and those on several shards."""
    study = _Study(spec, *read_memset(folder))
    settings = spec.model_dump(exclude={"data", "quick", "runs", "seed", "shards"})
    settings["sites"] = study.digest
    return [
        Cell({"shards": shards, "seed": seed}, settings, partial(study.measure, shards, seed))
        for seed in range(spec.seed, spec.seed + spec.runs)
        for shards in (1, *spec.shards)
    ]


def best_threshold(scores: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The cut for which ``scores > cut`` correlates best with 0/1 labels, and that correlation.

    The correlation is flat and jagged near its top. So each cut is judged by the mean over the
    cuts that call about as many sites, to within the factor `WINDOW`.
    """
    negated, level_of = np.unique(-scores, return_inverse=True)
    if len(negated) == 1:
        return float(scores[0]), 0.0
    n, n_true = float(len(labels)), float(labels.sum())
    called, hits = (np.bincount(level_of, weights).cumsum()[:-1] for weights in (None, labels))
    spread = np.sqrt(called * (n - called) * n_true * (n - n_true))
    running = np.append(0.0, ((n * hits - called * n_true) / spread).cumsum())
    first, stop = np.searchsorted(called, [called / WINDOW, called * WINDOW])
    smoothed = (running[stop] - running[first]) / (stop - first)
    best = int(np.argmax(smoothed))
    return -float(negated[best : best + 2].mean()), float(smoothed[best])


@dataclass
class _Study:
    """The training and test sites, and the fits of one split of the training sites."""

    spec: Memset
    sites: pd.DataFrame
    test: pd.DataFrame

    @property
    def digest(self) -> str:
        hashes = [pd.util.hash_pandas_object(part) for part in (self.sites, self.test)]
        return hashlib.sha256(np.concatenate(hashes).tobytes()).hexdigest()

    @cached_property
    def encoding(self) -> Encoding:
        return fit_encoding(open_table(self.sites), MEMSET_SPEC)

    def design(self, sites: pd.DataFrame) -> Matrix:
        return encode(open_table(sites), self.encoding, training=False).rows.X

    def scores(self, sites: pd.DataFrame, coef: np.ndarray) -> np.ndarray:
        """A row of scores for each row of ``coef``. Each distinct sequence is scored once."""
        bases = sites.drop(columns="donor")
        sequence = bases.groupby(list(bases), observed=True, sort=False).ngroup()
        return (self.design(bases.drop_duplicates()) @ coef.T)[sequence].T

    def measure(self, shards: int, seed: int) -> Measures:
        """Return each algorithm's measures on the split of ``seed``. One shard means all rows."""
        spec = self.spec
        training, validation = split_memset(
            self.sites, seed, training=spec.training, validation=spec.validation
        )
        X, y = self.design(training), training["donor"].to_numpy()
        judge = partial(self._judge, validation)
        if shards == 1:
            return {ALL_ROWS: self._all_rows(X, y, judge)}
        measures = {}
        for algorithm in (VOTE, REFINED, CROSS_VALIDATED):
            model = DCLogisticGroupLasso(
                self.encoding.groups,
                n_shards=shards,
                refine=algorithm != VOTE,
                criterion="cv" if algorithm == CROSS_VALIDATED else "bic",
                random_state=seed,
            )
            with timed() as times:
                model.fit(X, y)
            measures[algorithm] = times | describe(model) | judge(model.coef_)[1]
        return measures

    def _all_rows(
        self, X: Matrix, y: np.ndarray, judge: Callable[..., tuple[int, dict[str, float]]]
    ) -> dict[str, float]:
        """The best of both penalties' paths on the validation sites, and the time of its path."""
        grid = self.spec.model_dump(include={"n_alphas", "alpha_min_ratio"})
        paths, measures = [], []
        for penalty in PENALTIES:
            with timed() as times:
                path = group_lasso_path(
                    X, y, self.encoding.groups, family="binomial", **grid, **penalty
                )
            paths.append(path["coef"].values)
            about = times | {"paper_penalty": float(bool(penalty))}
            measures += [about | {"alpha": alpha} for alpha in path["alpha"].values.tolist()]
        coef = np.vstack(paths)
        best, correlations = judge(coef)
        return measures[best] | {"nonzeros": float(np.count_nonzero(coef[best]))} | correlations

    def _judge(self, validation: pd.DataFrame, coef: np.ndarray) -> tuple[int, dict[str, float]]:
        """Choose a row of ``coef`` and a threshold on ``validation``, then test that one choice."""
        labels = validation["donor"].to_numpy()
        cuts = [best_threshold(scores, labels) for scores in self.scores(validation, coef)]
        best = int(np.argmax([correlation for _, correlation in cuts]))
        threshold, correlation = cuts[best]
        called = self.scores(self.test, coef[[best]])[0] > threshold
        return best, {
            "validation_correlation": correlation,
            # Of two 0/1 variables, this is Pearson's correlation.
            "test_correlation": float(matthews_corrcoef(self.test["donor"], called)),
        }
