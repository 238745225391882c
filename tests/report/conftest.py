import numpy as np
import pandas as pd
import pytest

from dcglasso_dask import (
    DCGroupLasso,
    DCLogisticGroupLasso,
    GroupLasso,
    LogisticGroupLasso,
    PoissonGroupLasso,
)
from dcglasso_dask.errors import FitWarning


@pytest.fixture(scope="session")
def table():
    """Awkward names. ``$x$`` is valid as a formula, and ``$\\bad{$`` is not."""
    rng, n = np.random.default_rng(0), 1200
    rows = pd.DataFrame(
        {
            "<b>": rng.normal(size=n),
            "$x$": rng.uniform(-2, 2, n),
            "_kind": rng.choice(["$\\bad{$", "<i>", "_low"], n, p=[0.5, 0.3, 0.2]),
            "flag": rng.random(n) < 0.4,
            "noise": rng.normal(size=n),
        }
    )
    slope = np.where(rows["_kind"] == "<i>", 2.0, 0.5)
    signal = slope * rows["<b>"] + rows["$x$"] ** 2 + 1.5 * (rows["_kind"] == "_low") + rows["flag"]
    return rows.assign(**{"$y$": signal + rng.normal(0, 0.5, n)})


@pytest.fixture(scope="session")
def models(table):
    rng, y = np.random.default_rng(1), table["$y$"]
    classes = table.assign(**{"$y$": np.where(y + rng.logistic(size=len(y)) > 2, "yes", "no")})
    counts = table.assign(**{"$y$": rng.poisson(np.exp(y / 3))})
    terms = ["poly(`$x$`, 2)", "`<b>`:_kind"]
    fits = [
        (DCGroupLasso(n_shards=4, terms=terms), table),
        (DCLogisticGroupLasso(n_shards=2, refine=True, terms=terms), classes),
        (GroupLasso(alpha="cv", terms=terms), table),
        (LogisticGroupLasso(n_alphas=20, terms=terms), classes),
        (PoissonGroupLasso(alpha=0.01, n_alphas=20, terms=terms), counts),
    ]
    return {type(model).__name__: model.fit(rows, "$y$") for model, rows in fits}


@pytest.fixture(scope="session")
def voted(models):
    return models["DCGroupLasso"]


@pytest.fixture(scope="session")
def wide():
    """A thousand groups, of which fifty matter."""
    rng = np.random.default_rng(2)
    X = rng.normal(size=(1600, 1000))
    y = X[:, :50].sum(axis=1) + rng.normal(size=len(X))
    return DCGroupLasso([f"gene {j}" for j in range(1000)], n_shards=4).fit(X, y)


@pytest.fixture(scope="session")
def empty():
    X = np.random.default_rng(3).normal(size=(200, 3))
    with pytest.warns(FitWarning, match="No group won"):
        return DCGroupLasso(n_shards=2).fit(X, np.ones(200))


@pytest.fixture(scope="session")
def arrays():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(600, 8))
    return X, X[:, :4] @ [3.0, -2.0, 1.0, 2.0] + rng.normal(size=len(X))
