"""A simulated book of policies with a known truth, and models of every kind for it."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import dcglasso_dask as dc

# The last levels would break SQL, Python or a spreadsheet that took them for code.
TOWNS = {
    "Ayr": 0.0,
    "Bath": 0.3,
    "Cork": 0.3,
    "Très loin": -0.3,
    "O'Neill's; DROP TABLE input; --": 0.5,
    'say "hi"\nand go \\': -0.3,
    "=1+1": 0.0,
}
PREDICTORS = ["age", "power", "town", "diesel", "sold"]
OUTCOMES = ["y", "claims", "cost", "loss", "share", "lapsed", "grade", "time", "died", "years"]


def policies(n_rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n_rows) * 1.0,
            "power": rng.lognormal(4, 0.4, n_rows).round(2),
            "town": rng.choice(list(TOWNS), n_rows, p=[0.34] + [0.11] * 6),
            "diesel": rng.random(n_rows) < 0.4,
            "sold": pd.Timestamp("2023-01-01")
            + pd.to_timedelta(rng.integers(0, 17000, n_rows), "h"),
            "years": rng.uniform(0.2, 1, n_rows),
        }
    )
    eta = truth(rows)
    ends = rng.exponential(np.exp(-eta))
    return rows.assign(
        y=5 + eta + rng.normal(0, 0.5, n_rows),
        claims=rng.poisson(rows.years * np.exp(eta)),
        cost=rng.gamma(2, 500 * np.exp(eta)),
        loss=rng.gamma(rng.poisson(rows.years * np.exp(eta)), 100),
        share=rng.binomial(5, expit(eta)) / 5,
        lapsed=np.where(rng.random(n_rows) < expit(eta), "it's gone", "kept"),
        grade=np.array([*"ABC"])[np.digitize(eta + rng.logistic(0, 0.5, n_rows), [0.2, 0.9])],
        time=np.minimum(ends, 1.5),
        died=1 * (ends < 1.5),
    )


def truth(rows):
    mains = 0.7 * (rows.age < 25) + 0.6 * np.log(rows.power / 55) + rows.town.map(TOWNS)
    mains += 0.2 * rows.diesel + 0.3 * (rows.sold.dt.month > 9)
    return (mains + 0.5 * rows.diesel * (rows.age > 60)).to_numpy(float)


# For each kind of outcome: its columns, and the group lasso's and the additive model's classes.
FAMILIES = {
    "gaussian": ("y", dc.GroupLasso, dc.GAMRegressor),
    "poisson": ("claims", dc.GLMGroupLasso, dc.GAMRegressor),
    "negative_binomial": ("claims", dc.GLMGroupLasso, dc.GAMRegressor),
    "gamma": ("cost", dc.GLMGroupLasso, dc.GAMRegressor),
    "tweedie": ("loss", dc.GLMGroupLasso, dc.GAMRegressor),
    "binomial": ("share", dc.GLMGroupLasso, dc.GAMRegressor),
    "classes": ("lapsed", dc.LogisticGroupLasso, dc.GAMClassifier),
    "three classes": ("grade", dc.LogisticGroupLasso, dc.GAMClassifier),
    "cox": (["time", "died"], dc.CoxGroupLasso, dc.CoxGAM),
    "two responses": (["y", "share"], dc.GroupLasso, None),
}
KINDS = [(family, "lasso") for family in FAMILIES]
KINDS += [(family, "gam") for family in FAMILIES if FAMILIES[family][2]]
LASSO_TERMS = ["spline(age, df=5)", "log(power)", "month(sold)", "age:diesel"]


def fit(rows, family="poisson", method="lasso", **parameters):
    target, lasso, additive = FAMILIES[family]
    kind = lasso if method == "lasso" else additive
    if method == "lasso":
        parameters = {"alpha": 0.002, "terms": LASSO_TERMS} | parameters
    if "family" in kind().get_params():
        parameters["family"] = family
    roles = {"exposure": "years"} if target in ("claims", "loss") else {}
    table = dc.open_table(rows, use=[name for name in rows if name not in OUTCOMES])
    with warnings.catch_warnings(action="ignore"):
        return kind(**parameters).fit(table, target, **roles)


@cache
def fitted(family="poisson", method="lasso"):
    """A model of `policies` that tests share, and so must not change."""
    return fit(policies(), family, method)


def linear_predictor(model, rows):
    """For one unit of exposure, from the model's public predictions."""
    rows = rows.drop(columns="years", errors="ignore")
    if hasattr(model, "classes_"):
        return model.decision_function(rows)
    predicted = model.predict(rows)
    family = model.result_.attrs["family"]
    if family in ("gaussian", "cox"):
        return predicted
    return np.log(predicted / (1 - predicted) if family == "binomial" else predicted)
