"""Simulated tables with a known additive truth."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from dcglasso_dask import CoxGAM, GAMClassifier, GAMRegressor

TRUE_TERMS = ["a", "b", "c", "town", "a:b"]
TOWNS = {"Ayr": -0.4, "Bath": 0.0, "Cork": 0.4}


def table(n_rows, seed=0, n_noise=1):
    rng = np.random.default_rng(seed)
    columns = {name: rng.uniform(-1, 1, n_rows) for name in "abc"}
    columns["town"] = rng.choice(list(TOWNS), n_rows)
    return pd.DataFrame(columns | {f"noise{k}": rng.normal(size=n_rows) for k in range(n_noise)})


def truth(X):
    mains = 0.6 * np.sin(3 * X.a) + 0.5 * X.b + 0.8 * (X.c > 0.2) + X.town.map(TOWNS)
    return (mains + X.a * X.b).to_numpy(float)


def draw(family, eta, seed=1):
    """An unfitted estimator of the family, and a response with the linear predictor ``eta``."""
    rng, n, mean = np.random.default_rng(seed), len(eta), np.exp(eta)
    if family == "classes":
        return GAMClassifier(), np.where(rng.random(n) < expit(eta), "yes", "no")
    if family == "three classes":
        chances = softmax(np.column_stack([eta, -eta, 0 * eta]), axis=1)
        return GAMClassifier(), (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    if family == "cox":
        ends, censored = rng.exponential(1 / mean), rng.exponential(3, n)
        return CoxGAM(), np.column_stack([np.minimum(ends, censored), ends <= censored])
    responses = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "binomial": lambda: rng.binomial(4, expit(eta)) / 4,
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(1.0, mean),
        "tweedie": lambda: rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2.0, mean / 2.0)),
    }
    return GAMRegressor(family), responses[family]()


FAMILIES = [
    *("gaussian", "binomial", "poisson", "gamma", "tweedie", "negative_binomial"),
    *("classes", "three classes", "cox"),
]


def linear_predictor(model, X):
    """On the scale of the ``eta`` of `draw`, up to a constant."""
    if isinstance(model, GAMClassifier):
        scores = np.asarray(model.decision_function(X))
        return scores if scores.ndim == 1 else (scores[:, 0] - scores[:, 1]) / 2
    predicted = np.asarray(model.predict(X))
    family = getattr(model, "family", "gaussian")
    if family == "gaussian":
        return predicted
    return np.log(predicted / (1 - predicted) if family == "binomial" else predicted)
