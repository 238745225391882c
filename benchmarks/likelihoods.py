"""Logistic and Poisson paths: their passes, and their time beside the floor and beside glum."""

import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

from dcglasso_dask import LogisticGroupLasso, PoissonGroupLasso, group_lasso_path
from dcglasso_dask.datasets import simulate
from dcglasso_dask.inputs.reading import read_training

from .in_memory import HEADER, PEERS_PYTHON, ROOT, versus
from .objective import path_objective
from .page import Table, duration
from .tables import factor_table, process_time
from .timing import best_of

RATING = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Area", "Region"]


def passes(folder: Path) -> Iterator[Table]:
    table = Table("passes", ["Work", "Figure"])
    data = simulate(1, 500_000)
    X, y = data.X, data.y > np.median(data.y)
    settings = {"groups": data.groups, "alpha_min_ratio": 0.01}
    path = partial(group_lasso_path, y=y, family="binomial", **settings)
    lazy = da.from_array(X, (14_000, -1), name=False)
    table.add("Passes of the path, lazily", path(lazy).passes)
    model = LogisticGroupLasso(alpha="cv", **settings).fit(lazy, y)
    table.add("Passes with 5-fold cross-validation", model.result_.passes)
    ours, bare = best_of(partial(path, X))[0], best_of(lambda: X.T @ X)[0]
    table.add("The path in memory, over `X.T @ X`", f"{ours / bare:.1f}× ({duration(ours)})")
    yield table


def counts(folder: Path) -> Iterator[Table]:
    if "DCGLASSO_DATA" not in os.environ:
        print("freMTPL2 is left out: set DCGLASSO_DATA to the folder that holds fremtpl2/.")
        return
    rows = pd.read_parquet(Path(os.environ["DCGLASSO_DATA"], "fremtpl2", "freMTPL2freq.parquet"))
    X, y, offset = rows[RATING].astype("category"), rows.ClaimNb, np.log(rows.Exposure)
    design = read_training(X, y)
    settings = {
        "groups": {name: [name] for name in design.schema.feature_names},
        "standardize": False,
    }
    solve = partial(
        group_lasso_path, X, y, family="poisson", offset=offset, alpha_min_ratio=0.01, **settings
    )
    model = PoissonGroupLasso(alpha="cv", alpha_min_ratio=0.01, **settings)
    validate = partial(model.fit, X, y, offset=offset)
    (before, path), validated = best_of(solve), best_of(validate)[0]
    dummies = design.rows.X.tile().tocsr()
    problem = {
        "family": "poisson", "y": y.to_numpy(float), "offset": offset.to_numpy(),
        "alphas": path.alpha.values, "starts": np.arange(dummies.shape[1] + 1),
    }  # fmt: skip
    ours = path_objective(dummies, problem, path.intercept.values, path.coef.values)
    sparse.save_npz(folder / "X.npz", dummies)
    threads, codes = sorted({1, os.cpu_count() or 1}), design.rows.X.codes
    np.savez(folder / "problem.npz", ours=ours, threads=threads, codes=codes, **problem)
    subprocess.run([PEERS_PYTHON, "-m", "benchmarks.peers", "glum", folder], cwd=ROOT, check=True)
    theirs, seconds = np.load(folder / "peer.npz"), min(before, best_of(solve)[0])
    validated = min(validated, best_of(validate)[0])
    table = Table("counts", [*HEADER, "Cross-validation over the path"])
    cells = versus(theirs["seconds"], seconds, ours / theirs["objective"] - 1)
    table.add("freMTPL2", theirs["how"], *cells, f"{validated / seconds:.1f}×")
    yield table


def start_up(folder: Path) -> Iterator[Table]:
    factor_table(1000, [5, 12], 4).to_csv(folder / "small.csv", index=False)
    table = Table("start-up", ["Process", "Time"])
    imports = "import dask.array, numba, pyarrow.csv, sklearn.base, xarray"
    fit = ["-m", "dcglasso_dask", "fit", folder / "small.csv", "--target", "y"]
    table.add("`dcglasso fit` of 1,000 rows", duration(min(process_time(*fit) for _ in range(3))))
    table.add(f"`{imports}`", duration(min(process_time("-c", imports) for _ in range(3))))
    yield table
