"""The path of 100 alphas against adelie and skglm, and the first compile."""

import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dcglasso_dask import group_lasso_path
from dcglasso_dask.datasets import simulate
from dcglasso_dask.datasets.memset import MEMSET_SPEC, read_memset, split_memset
from dcglasso_dask.inputs.reading import read_training

from .objective import ALLOWANCE, path_objective
from .page import Table, duration
from .timing import best_of

ROOT = Path(__file__).parents[1]
PEERS_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
SIZES = {"small": (1, 1000), "tall": (1, 400_000), "large": (3, 20_000), "wide": (3, 1000)}
TOLERANCES = [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
HEADER = [
    "Problem",
    "Peer's setting",
    "Its time",
    "Ours",
    "Ratio",
    "Relative difference in objective",
]


def versus(their_seconds: float, seconds: float, excess: np.ndarray) -> list[str]:
    """The cells that compare two runs; ``excess`` is our objective over the peer's, less one."""
    if excess.max() > ALLOWANCE:
        raise AssertionError(f"Our objective is {excess.max():.1e} above the peer's.")
    bounds = dict.fromkeys(f"{bound:+.0e}" for bound in (excess.min(), excess.max()))
    ratio = f"**{their_seconds / seconds:.1f}×**"
    return [duration(their_seconds), duration(seconds), ratio, " to ".join(bounds)]


@dataclass
class Problem:
    name: str
    X: Any
    y: np.ndarray
    sizes: np.ndarray
    family: str = "gaussian"
    within_ratio: float = 0.0

    def __post_init__(self) -> None:
        self.labels = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.starts = np.cumsum([0, *self.sizes])
        self.alphas = self.path(n_alphas=1).alpha.item() * np.geomspace(1, 0.01, 100)

    def path(self, **settings: Any) -> Any:
        return group_lasso_path(
            self.X, self.y, self.labels, family=self.family, within_ratio=self.within_ratio,
            standardize=False, **settings,
        )  # fmt: skip

    @property
    def arrays(self) -> dict[str, Any]:
        names = "family", "y", "starts", "alphas", "within_ratio"
        return {name: getattr(self, name) for name in names}

    def objective(self, path: Any) -> np.ndarray:
        return path_objective(self.X, self.arrays, path.intercept.values, path.coef.values)


def problems() -> Iterator[Problem]:
    only = os.environ.get("DCGLASSO_PROBLEM")
    for name, (scenario, n_rows) in SIZES.items():
        if only not in (None, name):
            continue
        data = simulate(scenario, n_rows)
        X = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
        yield Problem(f"{n_rows:,} × {X.shape[1]:,}", X, data.y, np.full(X.shape[1] // 3, 3))
    if only not in (None, "memset"):
        return
    if folder := os.environ.get("DCGLASSO_DATA"):
        sites = read_memset(Path(folder) / "memset")[0]
        rows = split_memset(sites, 0, training=(5610, 5610), validation=(0, 0))[0]
        given = read_training(rows, "donor", terms=MEMSET_SPEC.terms)
        y, sizes = given.rows.y.astype(float), given.make_groups().sizes
        yield Problem(
            "MEMset logistic, 11,220 × 2,604", given.rows.X.toarray(np.uint8), y, sizes, "binomial"
        )
    else:
        print("MEMset is left out: set DCGLASSO_DATA to the folder that holds memset/.")


def compare(problem: Problem, peer: str, folder: Path) -> list[object]:
    solve = partial(problem.path, alphas=problem.alphas)
    before, path = best_of(solve)
    ours, threads = problem.objective(path), sorted({1, os.cpu_count() or 1})
    np.save(folder / "X.npy", problem.X.astype(np.float64, copy=False))
    np.savez(folder / "problem.npz", ours=ours, threads=threads, **problem.arrays)
    subprocess.run([PEERS_PYTHON, "-m", "benchmarks.peers", peer, folder], cwd=ROOT, check=True)
    theirs = np.load(folder / "peer.npz")
    # Timed on both sides of the peer, as the speed of a shared machine drifts.
    seconds = min(before, best_of(solve)[0])
    limit = theirs["objective"] * (1 + ALLOWANCE)
    tol = next(tol for tol in TOLERANCES if (problem.objective(solve(tol=tol)) <= limit).all())
    loose = best_of(partial(solve, tol=tol))[0]
    return [
        problem.name, theirs["how"],
        *versus(theirs["seconds"], seconds, ours / theirs["objective"] - 1),
        f"{theirs['seconds'] / loose:.1f}× (`tol={tol:g}`)",
        f"{'' if theirs['reached'] else 'over '}{theirs['tight'] / seconds:.1f}×",
    ]  # fmt: skip


def _against(peer: str, folder: Path, chosen: Iterable[Problem]) -> Table:
    table = Table(peer, [*HEADER, "If we loosen", "If it tightens"], keeps_other_rows=True)
    for problem in chosen:
        table.add(*compare(problem, peer, folder))
    return table


def grpnet(folder: Path) -> Iterator[Table]:
    yield _against("grpnet", folder, problems())


def other_peers(folder: Path) -> Iterator[Table]:
    yield _against(
        "gaussian_cov",
        folder,
        (p for p in problems() if len(p.y) > 2 * p.X.shape[1] and p.family == "gaussian"),
    )
    yield _against("skglm", folder, islice(problems(), 1))


def floor(folder: Path) -> Iterator[Table]:
    table = Table("floor", ["Work", "Time", "Against", "Its time", "Ratio"])
    problem = next(problem for problem in problems() if len(problem.y) == 400_000)
    ours = best_of(lambda: problem.path(alphas=problem.alphas))[0]
    bare = best_of(lambda: problem.X.T @ problem.X)[0]
    table.add(
        f"The path at {problem.name}",
        duration(ours),
        "`X.T @ X`",
        duration(bare),
        f"{ours / bare:.2f}",
    )
    first, later = (_first_fits(folder / "numba-cache") for _ in range(2))
    table.add(
        "A process's first fits, compiling",
        duration(first),
        "the same from the cache",
        duration(later),
        f"{first / later:.1f}",
    )
    yield table


def _first_fits(cache: Path) -> float:
    """Fits that use every kernel: narrow, wide, and sparse logistic."""
    script = """
import time, numpy as np, scipy.sparse
from dcglasso_dask import group_lasso_path
X = scipy.sparse.random(50, 600, 0.05, "csr", random_state=0)
y, started = np.arange(50) % 2, time.perf_counter()
for given, family in [(X[:, :9], "gaussian"), (X.toarray(), "gaussian"), (X, "binomial")]:
    group_lasso_path(given, y, family=family, n_alphas=5, alpha_min_ratio=0.5)
print(time.perf_counter() - started)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return float(subprocess.check_output([sys.executable, "-c", script], env=environment))
