"""The path of 100 alphas against adelie and skglm, and the first compile."""

import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcglasso_dask import group_lasso_path
from dcglasso_dask.datasets import simulate
from dcglasso_dask.datasets.memset import MEMSET_SPEC, read_memset, split_memset
from dcglasso_dask.io.inputs import read_training

from .page import Table, duration
from .timing import best_of

ROOT = Path(__file__).parents[1]
PEERS_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
SIZES = [(1, 1000), (1, 400_000), (3, 20_000), (3, 1000)]
# Our objective may be this much above the peer's, at any alpha.
ALLOWANCE = 1e-6
HEADER = [
    "Problem",
    "Peer's setting",
    "Its time",
    "Ours",
    "Ratio",
    "Our objective over its, less 1",
]


def mean_loss(family: str, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """One value for each column of ``eta``."""
    y = y[:, None]
    loss = 0.5 * (y - eta) ** 2 if family == "gaussian" else np.logaddexp(0, eta) - y * eta
    return loss.mean(axis=0)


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

    def __post_init__(self) -> None:
        self.labels = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.starts = np.cumsum([0, *self.sizes])
        self.alphas = self.path(n_alphas=1).alpha.item() * np.geomspace(1, 0.01, 100)

    def path(self, **settings: Any) -> Any:
        return group_lasso_path(
            self.X, self.y, self.labels, family=self.family, standardize=False, **settings
        )

    def objective(self, intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
        X = self.X if self.family == "gaussian" else sparse.csr_array(self.X)
        loss = mean_loss(self.family, self.y, X @ coef.T + intercept)
        norms = np.sqrt(np.add.reduceat(coef**2, self.starts[:-1], axis=1))
        return loss + self.alphas * (norms @ np.sqrt(self.sizes))

    def save(self, folder: Path) -> None:
        np.save(folder / "X.npy", self.X.astype(np.float64, copy=False))
        threads = sorted({1, os.cpu_count() or 1})
        np.savez(
            folder / "problem.npz", y=self.y, starts=self.starts, alphas=self.alphas,
            family=self.family, threads=threads,
        )  # fmt: skip


def problems() -> Iterator[Problem]:
    for scenario, n_rows in SIZES:
        data = simulate(scenario, n_rows)
        X = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
        yield Problem(f"{n_rows:,} × {X.shape[1]:,}", X, data.y, np.full(X.shape[1] // 3, 3))
    if folder := os.environ.get("DCGLASSO_DATA"):
        sites = read_memset(Path(folder) / "memset")[0]
        rows = split_memset(sites, 0, training=(5610, 5610), validation=(0, 0))[0]
        given = read_training(rows, "donor", terms=MEMSET_SPEC.terms)
        y, sizes = given.data.y.astype(float), given.make_groups().sizes
        yield Problem("MEMset logistic, 11,220 × 2,604", given.data.X, y, sizes, "binomial")
    else:
        print("MEMset is left out: set DCGLASSO_DATA to the folder that holds memset/.")


def compare(problem: Problem, peer: str, folder: Path) -> list[object]:
    subprocess.run([PEERS_PYTHON, "-m", "benchmarks.peers", peer, folder], cwd=ROOT, check=True)
    theirs = np.load(folder / "peer.npz")
    their_objective = problem.objective(theirs["intercept"], theirs["coef"])
    seconds, path = best_of(lambda: problem.path(alphas=problem.alphas))
    excess = problem.objective(path.intercept.values, path.coef.values) / their_objective - 1
    return [problem.name, theirs["how"], *versus(theirs["seconds"], seconds, excess)]


def _against(peer: str, folder: Path, chosen: Iterable[Problem]) -> Table:
    table = Table(peer, HEADER)
    for problem in chosen:
        problem.save(folder)
        table.add(*compare(problem, peer, folder))
    return table


def grpnet(folder: Path) -> Iterator[Table]:
    yield _against("grpnet", folder, problems())


def other_peers(folder: Path) -> Iterator[Table]:
    yield _against("gaussian_cov", folder, (p for p in problems() if p.family == "gaussian"))
    yield _against("skglm", folder, (p for p in problems() if len(p.y) == 1000))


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
