"""How often a 5 % test rejects a factor with no effect, and how often 95 % intervals cover.

Run it as ``python -m benchmarks.inference [RUNS]``. It prints the table of ``docs/results.md``.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dcglasso_dask import CoxGroupLasso, GLMGroupLasso, LogisticGroupLasso


class Layout(NamedTuple):
    n_levels: int
    n_rows: int
    n_units: int = 0
    # Whether all rows of a unit have one level.
    by_unit: bool = False
    # The linear predictor of an average row.
    base: float = 0.0


LAYOUTS = {
    "24 levels, 60 units of 40 rows": Layout(24, 2400, 60),
    "The same, one level a unit": Layout(24, 2400, 60, by_unit=True),
    "100 levels of 20 rows": Layout(100, 2000),
    "The same, rare events": Layout(100, 2000, base=-2.3),
    "3 levels, 12 units of 40 rows": Layout(3, 480, 12, by_unit=True),
    "3 levels of 20 rows": Layout(3, 60),
    "5 levels of 400 rows": Layout(5, 2000),
}
FAMILIES = [
    *("gaussian", "binomial", "poisson", "negative_binomial"),
    *("gamma", "tweedie", "multinomial", "cox"),
]


def outcome(family, eta, rng):
    mean, n = np.exp(eta), len(eta)
    if family == "gaussian":
        return eta + rng.normal(size=n)
    if family == "binomial":
        return 1.0 * (eta + rng.logistic(size=n) > 0)
    if family == "multinomial":
        return np.argmax(np.c_[eta, np.zeros((n, 2))] + rng.gumbel(size=(n, 3)), axis=1)
    if family == "cox":
        ends, leaves = rng.exponential(1 / mean), rng.exponential(1, n)
        return np.c_[np.minimum(ends, leaves), ends < leaves]
    if family == "gamma":
        return rng.gamma(2, mean / 2)
    if family == "tweedie":
        return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    return rng.poisson(mean * (rng.gamma(2, 1 / 2, n) if family == "negative_binomial" else 1))


def draw(family, layout, rng):
    """A table with a number that matters and a factor that does not; its y; and its units."""
    x = rng.normal(size=layout.n_rows)
    level, unit = np.arange(layout.n_rows) % layout.n_levels, None
    eta = layout.base + 0.3 * x
    if layout.n_units:
        unit = np.arange(layout.n_rows) * layout.n_units // layout.n_rows
        level = unit % layout.n_levels if layout.by_unit else rng.permutation(level)
        eta += rng.normal(0, 0.5, layout.n_units)[unit]
    table = pd.DataFrame({"x": x, "g": pd.Categorical(level)})
    return table, outcome(family, eta, rng), unit


def estimator(family):
    if family in ("cox", "multinomial"):
        return (CoxGroupLasso if family == "cox" else LogisticGroupLasso)(alpha=0)
    return GLMGroupLasso(family=family, alpha=0, theta=2 if "negative" in family else "auto")


def size_and_coverage(family, layout, n_runs, rng):
    """The share of the runs that reject, and of the factor's intervals that cover 0."""
    p_values, covered = [], []
    # Several of these run at once, and BLAS's threads would wait for each other.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")  # Results that are warned of count too.
        model = estimator(family).fit(*draw(family, layout, rng)[:2])
        for _ in range(n_runs):
            found = model.infer(*draw(family, layout, rng))
            p_values.append(found.p_value.sel(group="g").item())
            levels = found.drop_sel(feature="x")
            is_covered = (levels.low < 0) & (levels.high > 0)
            covered += is_covered.values[levels.reason.values == ""].tolist()
    assert not np.isnan(p_values).any()
    return np.mean(np.less(p_values, 0.05)), np.mean(covered)


def cell(number, name, family, n_runs):
    rng = np.random.default_rng(number)
    size, coverage = size_and_coverage(family, LAYOUTS[name], n_runs, rng)
    return f"{100 * size:.1f}, {100 * coverage:.1f}"


def main(n_runs=500):
    print(f"| | {' | '.join(FAMILIES)} |\n|{'---|' * (len(FAMILIES) + 1)}")
    with ProcessPoolExecutor() as pool:
        cells = {
            case: pool.submit(cell, number, *case, n_runs)
            for number, case in enumerate(product(LAYOUTS, FAMILIES))
        }
        for name in LAYOUTS:
            row = (cells[name, family].result() for family in FAMILIES)
            print(f"| {name} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
