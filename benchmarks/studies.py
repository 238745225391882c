"""The error rates of discoveries and of the test of heterogeneity, and the accuracy of updates."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.stats import beta, false_discovery_control

import dcglasso_dask as dc

from .page import Table

PAGE = Path(__file__).parents[1] / "docs" / "studies.md"
_EXACT: dict[str, Any] = {
    "gaussian": dc.GroupLasso,
    "binomial": dc.LogisticGroupLasso,
    "cox": dc.CoxGroupLasso,
}
_SHARDED: dict[str, Any] = {
    "gaussian": dc.DCGroupLasso,
    "binomial": dc.DCLogisticGroupLasso,
    "cox": dc.DCCoxGroupLasso,
}


def outcome(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family == "binomial":
        return eta + rng.logistic(size=len(eta)) > 0
    ends, leaves = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return np.column_stack([np.minimum(ends, leaves), ends < leaves])


def discovery_trial(
    seed: int,
    family: str = "gaussian",
    correlation: float = 0.0,
    shape: tuple[int, int] = (2000, 150),
    n_true: int = 15,
    strength: float = 4.4,
    spaced: bool = True,
    alone: bool = False,
) -> tuple[float, float]:
    """The share of the discoveries at ``fdr=0.1`` that are false, and of the true groups found.

    ``shape`` has the rows and the groups of three. A column is correlated with the same column of
    the next group. A true group's norm is ``strength`` standard errors of an independent column.
    The true groups are evenly ``spaced``, or else anywhere. ``alone`` takes each group's F test.
    """
    rng, (n_rows, n_groups) = np.random.default_rng(seed), shape
    noise = rng.normal(size=(n_rows, n_groups, 3))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    X = lfilter([1], [1, -correlation], noise, axis=1).reshape(n_rows, -1)
    places = (np.arange(n_true) + 0.5) * n_groups // max(n_true, 1)
    is_true = np.isin(np.arange(n_groups) if spaced else rng.permutation(n_groups), places)
    coef = rng.normal(size=(n_groups, 3))
    information = n_rows * {"gaussian": 1, "binomial": 1 / 4, "cox": 2 / 3}[family]
    coef *= (is_true * strength / np.sqrt(information) / np.linalg.norm(coef, axis=1))[:, None]
    y = outcome(family, X @ coef.ravel(), rng)
    if alone:
        bases = np.linalg.qr((X - X.mean(axis=0)).reshape(n_rows, -1, 3).swapaxes(0, 1)).Q
        explained = np.square(y @ bases).sum(axis=1) / (n_rows * y.var())
        is_found = false_discovery_control(beta.sf(explained, 1.5, (n_rows - 4) / 2)) <= 0.1
    else:
        model = _EXACT[family](np.arange(3 * n_groups) // 3).fit(X, y)
        is_found = model.discoveries(X, y, fdr=0.1)["discovered"].to_numpy()
    return (is_found & ~is_true).sum() / max(is_found.sum(), 1), is_found[is_true].sum() / max(
        n_true, 1
    )


def sites(seed: int, family: str, sizes: list[int], planted: float = 0.0) -> tuple[Any, ...]:
    """X, y and each row's site. Two of six groups matter, and a third may in the last site."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(site), 12)) + 0.3 * rng.normal(size=(len(sizes), 12))[site]
    eta = X[:, :4] @ [0.5, -0.3, 0.3, 0.2] + planted * X[:, 4] * (site == site[-1])
    return X, outcome(family, eta, rng), site


def heterogeneity_trial(seed: int, family: str, planted: float = 0.0) -> np.ndarray:
    """Whether each group's test rejects at 5 %. One that no site chose is not tested."""
    X, y, site = sites(seed, family, [200, 400, 800, 3000, 1000], planted)
    table = _SHARDED[family](np.arange(12) // 2).fit(X, y, shard=site).heterogeneity()
    return (table["p_value"].reindex(range(6)) < 0.05).to_numpy()


def update_trial(seed: int, family: str, n_rows: int, **settings: Any) -> float:
    """The largest distance of an update from the fit of all five shards, in standard errors."""
    X, y, site = sites(seed, family, [n_rows] * 5)
    model, is_early = _SHARDED[family](np.arange(12) // 2, **settings), site < 3
    model.fit(X[is_early], y[is_early], shard=site[is_early])
    updated = model.update(X[~is_early], y[~is_early], shard=site[~is_early])
    errors = _EXACT[family](alpha=0).fit(X, y).infer(X, y)["std_error"].values
    return float(np.abs((updated.coef_ - model.fit(X, y, shard=site).coef_) / errors).max())


def studies(folder: Path) -> Iterator[Table]:
    warnings.simplefilter("ignore")
    table = Table("discoveries", ["Data", "Runs", "False discovery rate", "Power"], page=PAGE)
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "Least squares, independent groups": (200, {}),
        "Neighbours correlated 0.7": (200, {"correlation": 0.7}),
        "The same, with true groups anywhere": (100, {"correlation": 0.7, "spaced": False}),
        "Logistic, independent": (60, {"family": "binomial"}),
        "Logistic, correlated": (60, {"family": "binomial", "correlation": 0.7}),
        "Cox, independent": (60, {"family": "cox"}),
        "Cox, correlated": (60, {"family": "cox", "correlation": 0.7}),
        "500 rows, 3,000 columns, norms of 6": (60, {"shape": (500, 1000), "strength": 6}),
        "No true group": (400, {"n_true": 0}),
        "No true group, logistic": (100, {"n_true": 0, "family": "binomial"}),
        "No true group, 500 × 3,000": (100, {"n_true": 0, "shape": (500, 1000)}),
        "For comparison, each group tested alone: independent": (200, {"alone": True}),
        "Tested alone: correlated": (200, {"alone": True, "correlation": 0.7}),
    }
    for name, (n_runs, case) in cases.items():
        false, power = np.transpose([discovery_trial(seed, **case) for seed in range(n_runs)])
        rate = f"{false.mean():.3f} ± {false.std() / np.sqrt(n_runs):.3f}"
        table.add(name, str(n_runs), rate, f"{power.mean():.2f}" if "n_true" not in case else "")
    yield table

    header = ["Family", "Rejected: true groups", "Groups of noise", "The planted group"]
    table = Table("heterogeneity", header, page=PAGE)
    for family in _SHARDED:
        equal = np.array([heterogeneity_trial(seed, family) for seed in range(200)])
        planted = np.mean([heterogeneity_trial(seed, family, 0.4)[2] for seed in range(40)])
        table.add(
            family, f"{equal[:, :2].mean():.3f}", f"{equal[:, 2:].mean():.3f}", f"{planted:.2f}"
        )
    yield table

    table = Table(
        "updates", ["Family", "Rows a shard", "Averaged", "With `refine=True`"], page=PAGE
    )
    for family, n_rows in ("gaussian", 500), ("binomial", 500), ("binomial", 5000), ("cox", 5000):
        worst = (
            max(update_trial(seed, family, n_rows, refine=refine) for seed in range(10))
            for refine in (False, True)
        )
        table.add(family, f"{n_rows:,}", *(f"{distance:.2g}" for distance in worst))
    yield table
