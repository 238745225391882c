"""Runs in the peers' environment: ``python -m benchmarks.boosting PEER TABLE FOLDER``.

Prints the peer's share of the held-out deviance explained and its seconds, as JSON. Converting the
table to the form that the peer prefers is not timed.
"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from .public_tables import Task, load
from .timing import best_of, timed


def _with_categories(task: Task) -> tuple[pd.DataFrame, pd.DataFrame]:
    X = pd.concat([task.train, task.test])[task.predictors]
    X = X.astype({name: "category" for name in X if not pd.api.types.is_numeric_dtype(X[name])})
    return X[: len(task.train)], X[len(task.train) :]


def lightgbm(task: Task) -> tuple[float, np.ndarray]:
    """A learning rate of 0.05, stopped after 50 idle rounds on 15 % of the training rows."""
    import lightgbm

    X, new = _with_categories(task)
    is_count, cut = task.family == "poisson", int(0.85 * len(X))
    objective = {"gaussian": "l2", "binomial": "binary", "poisson": "poisson"}[task.family]
    settings = {"objective": objective, "learning_rate": 0.05, "verbose": -1}

    def part(rows: slice, **more: object) -> lightgbm.Dataset:
        start = np.log(task.null_mean(task.train[rows])) if is_count else None
        return lightgbm.Dataset(X[rows], task.train.y[rows], init_score=start, **more)

    def fit() -> lightgbm.Booster:
        training = part(slice(cut))
        return lightgbm.train(
            settings | {"num_threads": os.cpu_count()},
            training,
            10_000,
            valid_sets=[part(slice(cut, None), reference=training)],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )

    seconds, booster = best_of(fit)
    return seconds, booster.predict(new) * (task.null_mean(task.test) if is_count else 1)


def ebm(task: Task) -> tuple[float, np.ndarray]:
    """The explainable boosting machine with its defaults, on all cores."""
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

    X, new = _with_categories(task)
    if task.family == "binomial":
        seconds, model = timed(
            lambda: ExplainableBoostingClassifier(n_jobs=-1).fit(X, task.train.y)
        )
        return seconds, model.predict_proba(new)[:, 1]
    if task.family == "gaussian":
        seconds, model = timed(lambda: ExplainableBoostingRegressor(n_jobs=-1).fit(X, task.train.y))
        return seconds, model.predict(new)
    model = ExplainableBoostingRegressor(objective="poisson_deviance", n_jobs=-1)
    exposure = task.train.exposure
    seconds, _ = timed(lambda: model.fit(X, task.train.y / exposure, sample_weight=exposure))
    return seconds, model.predict(new) * task.test.exposure.to_numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, name, folder = sys.argv[1:]
    task = load(name, Path(folder))
    seconds, means = {"lightgbm": lightgbm, "ebm": ebm}[peer](task)
    print(json.dumps([task.explained(means), seconds]))
