"""The other penalties: beside skglm and grpreg, on thousands of pairs, and which suits when."""

import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcglasso_dask import GroupLasso, group_lasso_path
from dcglasso_dask.datasets import simulate

from .in_memory import HEADER, Problem, compare, versus
from .page import PAGE, Table, duration
from .tables import FIT_SCRIPT
from .timing import best_of

N_RUNS = 20


def penalties(folder: Path) -> Iterator[Table]:
    data = simulate(1, 100_000)
    X, y = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0), data.y
    table = Table("penalties", HEADER, keeps_other_rows=True)
    problem = Problem("Sparse-group, against skglm", X, y, np.full(100, 3), within_ratio=0.5)
    table.add(*compare(problem, "sparse_group", folder)[: len(HEADER)])
    if shutil.which("Rscript"):
        table.add("Group MCP, against grpreg", "defaults", *_against_grpreg(X, y, folder))
    else:
        print("grpreg is left out: it needs Rscript, with that package, on the path.")
    yield table


def _against_grpreg(X: np.ndarray, y: np.ndarray, folder: Path) -> list[str]:
    labels = np.arange(X.shape[1]) // 3
    solve = partial(group_lasso_path, X, y, labels, penalty="mcp", standardize="group")
    seconds, path = best_of(partial(solve, alpha_min_ratio=0.01))
    alphas = path.alpha.values
    for name, values in {"X": X.T, "y": y, "groups": labels + 1.0, "alphas": alphas}.items():
        values.tofile(folder / f"{name}.bin")
    subprocess.run(["Rscript", Path(__file__).with_name("grpreg.R"), folder], check=True)
    found = np.fromfile(folder / "path.bin")
    theirs, gram = (
        found[1:].reshape(len(alphas), -1),
        X.T @ X / len(y) * (labels[:, None] == labels),
    )

    def objective(intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
        norms = np.sqrt((coef * (coef @ gram)).reshape(len(coef), -1, 3).sum(axis=2))
        strength = alphas[:, None] * np.sqrt(3)
        norms = np.minimum(norms, 3 * strength)
        loss = np.mean((y[:, None] - X @ coef.T - intercept) ** 2, axis=0) / 2
        return loss + (strength * norms - norms**2 / 6).sum(axis=1)

    ours = objective(path.intercept.values, path.coef.values)
    return versus(found[0], seconds, ours / objective(theirs[:, 0], theirs[:, 1:]) - 1)


def many_pairs(folder: Path) -> Iterator[Table]:
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(100_000, 100))).add_prefix("x")
    signal = sum(
        rows[f"x{k}"] * (1 + 0.5 * rows[f"x{k + 1}"]) + rows[f"x{k + 1}"] for k in range(0, 10, 2)
    )
    rows.assign(y=signal + 3 * rng.normal(size=len(rows))).to_parquet(folder / "rows.parquet")
    table = Table("many-pairs", ["Fit", "Time", "Peak memory of the process", "Groups selected"])
    for model in ("GroupLasso({})", "DCGroupLasso({}, refine=True)"):
        model = model.format("terms=['pairwise()'], hierarchy=True")
        command = [sys.executable, "-c", FIT_SCRIPT.format(model=model), folder / "rows.parquet"]
        seconds, peak, count = map(float, subprocess.check_output(command).split())
        table.add(f"`{model}`", duration(seconds), f"{peak * 1.024e-3:.0f} MB", int(count))
    yield table


def _truth(case: str, rng: np.random.Generator) -> tuple[Any, np.ndarray, dict[str, Any], set[Any]]:
    """6,000 rows of X, their mean response, how the columns are grouped, and the true groups."""
    if case == "hierarchy":
        X = pd.DataFrame(rng.normal(size=(6000, 20))).add_prefix("x")
        mean = 0.15 * (X.x0 + X.x1 + X.x2 + X.x3) + 0.4 * (X.x0 * X.x1 + X.x2 * X.x3)
        true = {"x0", "x1", "x2", "x3", "x0:x1", "x2:x3"}
        return X, mean.to_numpy(), {"terms": ["pairwise()"]}, true
    X, coef = rng.normal(size=(6000, 200)), np.zeros((20, 10))
    if case == "weak":
        coef[:10] = rng.normal(0, 0.06, (10, 10))
    elif case == "few":
        coef[:4, 0] = 0.5
    else:
        coef[:4] = (
            np.abs(rng.normal(0, 0.3, (4, 10))) if case == "signs" else rng.normal(0, 0.3, (4, 10))
        )
    mean = X @ coef.ravel()
    if case == "coding":
        X = np.einsum("ngi,gij->ngj", X.reshape(-1, 20, 10), rng.normal(size=(20, 10, 10)))
    true = set(np.flatnonzero(coef.any(axis=1)).tolist())
    return X.reshape(-1, 200), mean, {"groups": np.arange(200) // 10}, true


def which_penalty(folder: Path) -> Iterator[Table]:
    warnings.simplefilter("ignore")
    header = [
        "When",
        "Choose",
        "Its error",
        "The group lasso's",
        "Its false groups",
        "The group lasso's",
    ]
    table = Table("which-penalty", header, page=PAGE.with_name("method.md"))
    for when, case, choice in [
        ("A few groups have large effects", "strong", {"penalty": "mcp"}),
        ("The same, with a gentler bend", "strong", {"penalty": "scad"}),
        ("Many groups have small effects", "weak", {}),
        ("MCP there, for comparison", "weak", {"penalty": "mcp"}),
        ("One column of a group does its work", "few", {"within_ratio": 0.9}),
        ("No effect can be negative", "signs", {"positive": True}),
        ("A group's columns are strongly correlated", "coding", {"standardize": "group"}),
        ("Interactions come with weak main effects", "hierarchy", {"hierarchy": True}),
    ]:
        figures = []
        for seed in range(N_RUNS):
            rng = np.random.default_rng(seed)
            X, mean, grouping, true = _truth(case, rng)
            y = mean[:400] + rng.normal(size=400)
            settings = grouping | {"alpha": "cv", "n_alphas": 40, "alpha_min_ratio": 0.02}
            models = [GroupLasso(**settings, **extra).fit(X[:400], y) for extra in (choice, {})]
            errors = [np.mean((model.predict(X[400:]) - mean[400:]) ** 2) for model in models]
            figures.append(errors + [len(set(model.selected_groups_) - true) for model in models])
        means = np.mean(figures, axis=0)
        setting = ", ".join(f"`{k}={v!r}`".replace("'", '"') for k, v in choice.items())
        cells = [f"{value:.{digits}f}" for value, digits in zip(means, (3, 3, 1, 1), strict=True)]
        table.add(when, setting or "The default", *cells)
    yield table
