"""Runs in the peers' environment: ``python -m benchmarks.peers NAME FOLDER``.

Reads a problem from the folder, tries the peer's settings, and writes back the fastest.
Converting X to the form that the peer prefers is not timed.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from .objective import ALLOWANCE, path_objective
from .timing import best_of, timed

Solution = tuple[np.ndarray, np.ndarray]
Candidates = Iterator[tuple[str, Callable[..., Solution]]]
# Each solver takes a factor on its usual tolerance.
TIGHTENINGS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
# Tightening stops once a run takes this many times as long as the usual one.
PATIENCE = 8


def _adelie_settings(problem: Any, threads: int, factor: float) -> dict[str, Any]:
    return {
        "groups": problem["starts"][:-1],
        "lmda_path": problem["alphas"],
        "tol": 1e-7 * factor,
        "early_exit": False,
        "progress_bar": False,
        "n_threads": threads,
    }


def _adelie_family(problem: Any) -> Any:
    from adelie import glm

    family, y = str(problem["family"]), problem["y"]
    if family == "cox":
        return glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy(), tie_method="efron")
    if family == "multinomial":
        return glm.multinomial(np.eye(y.max() + 1)[y])
    return glm.multigaussian(y) if y.ndim == 2 else getattr(glm, family)(y)


def grpnet(X: np.ndarray, problem: Any, threads: int) -> Candidates:
    import adelie

    def solve(matrix: Any, factor: float = 1) -> Solution:
        glm, settings = _adelie_family(problem), _adelie_settings(problem, threads, factor)
        if not glm.is_multi:
            state = adelie.grpnet(matrix, glm, **settings)
            return state.intercepts, state.betas.toarray()
        # It divides the loss by the number of outputs, and counts them in a group's weight.
        count = glm.y.shape[1]
        settings |= {
            "lmda_path": problem["alphas"] / count,
            "penalty": np.sqrt(np.diff(problem["starts"])),
        }
        state = adelie.grpnet(matrix, glm, **settings)
        return state.intercepts, state.betas.toarray().reshape(-1, X.shape[1], count).swapaxes(1, 2)

    yield "dense", partial(solve, adelie.matrix.dense(np.asfortranarray(X), n_threads=threads))
    if np.count_nonzero(X) < 0.2 * X.size:
        matrix = adelie.matrix.sparse(sparse.csc_matrix(X), n_threads=threads)
        yield "sparse", partial(solve, matrix)


def coded(X: Any, problem: Any, threads: int) -> Candidates:
    """Factors and all their pairs, as a sparse matrix and in adelie's own coded ones."""
    import adelie

    codes = np.asfortranarray(problem["codes"], float)
    levels = codes.max(axis=0).astype(int) + 1
    paired = {a: np.arange(a + 1, len(levels)) for a in range(len(levels) - 1)}
    # In its interactions the first factor varies fastest, and in ours the second.
    cells = [np.arange(n) for n in levels]
    cells += [np.arange(a * b).reshape(b, a).T.ravel() for a, b in combinations(levels, 2)]
    ours = np.concatenate(
        [order + start for order, start in zip(cells, problem["starts"], strict=False)]
    )

    def solve(matrix: Any, order: Any, factor: float = 1) -> Solution:
        glm = getattr(adelie.glm, str(problem["family"]))(problem["y"])
        state = adelie.grpnet(matrix, glm, **_adelie_settings(problem, threads, factor))
        return state.intercepts, state.betas.toarray()[:, order]

    yield (
        "sparse",
        partial(solve, adelie.matrix.sparse(sparse.csc_matrix(X), n_threads=threads), slice(None)),
    )
    parts = [
        adelie.matrix.one_hot(codes, levels, n_threads=threads),
        adelie.matrix.interaction(codes, paired, levels, n_threads=threads),
    ]
    yield "coded", partial(solve, adelie.matrix.concatenate(parts, axis=1, n_threads=threads), ours)


def glum(X: Any, problem: Any, threads: int) -> Candidates:
    import tabmat
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    power = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[str(problem["family"])]
    if "codes" in problem:
        matrix = tabmat.SplitMatrix(
            [tabmat.CategoricalMatrix(codes) for codes in problem["codes"].T]
        )
    else:
        matrix = tabmat.DenseMatrix(np.asfortranarray(X))

    def solve(factor: float = 1) -> Solution:
        model = GeneralizedLinearRegressor(
            family=TweedieDistribution(power), link="log", l1_ratio=1, gradient_tol=1e-4 * factor,
            alpha=[*problem["alphas"]], alpha_search=True,
        )  # fmt: skip
        with threadpool_limits(threads):
            model.fit(matrix, problem["y"], offset=problem.get("offset"))
        return np.ravel(model.intercept_path_), model.coef_path_

    yield f"{'categorical' if 'codes' in problem else 'dense'} matrix", solve


def gaussian_cov(X: np.ndarray, problem: Any, threads: int) -> Candidates:
    import adelie

    y = problem["y"]

    def solve(factor: float = 1) -> Solution:
        # The columns are centred already.
        gram, cross = X.T @ X / len(y), y @ X / len(y)
        matrix = adelie.matrix.dense(gram.T, method="cov", n_threads=threads)
        state = adelie.gaussian_cov(matrix, cross, **_adelie_settings(problem, threads, factor))
        return np.full(len(state.lmdas), y.mean()), state.betas.toarray()

    yield "Gram matrix", solve


def skglm(X: np.ndarray, problem: Any, threads: int) -> Candidates:
    from skglm import GroupLasso

    X, y, sizes = np.asfortranarray(X), problem["y"], np.diff(problem["starts"])
    centred = y - y.mean()

    def solve(alphas: np.ndarray, factor: float = 1) -> Solution:
        # Its default of 1e-4 is absolute, and would be needlessly tight for this y.
        model = GroupLasso(
            sizes.tolist(),
            weights=np.sqrt(sizes),
            fit_intercept=False,
            warm_start=True,
            tol=1e-3 * y.std() * factor,
        )
        with threadpool_limits(threads):
            coef = [model.set_params(alpha=alpha).fit(X, centred).coef_.copy() for alpha in alphas]
        return np.full(len(alphas), y.mean()), np.array(coef)

    solve(problem["alphas"][:3])  # compiles
    yield "warm starts", partial(solve, problem["alphas"])


def sparse_group(X: np.ndarray, problem: Any, threads: int) -> Candidates:
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedL1GroupL2
    from skglm.solvers import GroupBCD

    X, y, ratio = np.asfortranarray(X), problem["y"], float(problem["within_ratio"])
    starts, columns = problem["starts"].astype(np.int32), np.arange(X.shape[1], dtype=np.int32)
    weights = (1 - ratio) * np.sqrt(np.diff(starts)), np.full(X.shape[1], ratio)

    def solve(alphas: np.ndarray, factor: float = 1) -> Solution:
        solver = GroupBCD(ws_strategy="fixpoint", warm_start=True, tol=1e-4 * y.std() * factor)
        model, coef = GeneralizedLinearEstimator(QuadraticGroup(starts, columns), None, solver), []
        with threadpool_limits(threads):
            for alpha in alphas:
                model.penalty = WeightedL1GroupL2(alpha, *weights, starts, columns)
                coef.append(model.fit(X, y - y.mean()).coef_.copy())
        return np.full(len(alphas), y.mean()), np.array(coef)

    solve(problem["alphas"][:3])  # compiles
    yield "warm starts", partial(solve, problem["alphas"])


def snp_unphased(folder: Path) -> None:
    """adelie on its own matrix of genotypes. Its settings are compared on the first alphas."""
    import adelie

    problem = dict(np.load(folder / "problem.npz"))
    calls = adelie.io.snp_unphased(str(folder / "calls.snpdat"))
    calls.write(np.load(folder / "calls.npy", mmap_mode="r"), n_threads=2)

    def solve(threads: int, dtype: Any, alphas: np.ndarray) -> Any:
        matrix = adelie.matrix.snp_unphased(calls, n_threads=threads, dtype=dtype)
        settings = _adelie_settings(problem, threads, 1) | {"lmda_path": alphas.astype(dtype)}
        # Its usual tolerance for a group's update cannot be met in float32.
        settings |= {"newton_tol": 1e-5} if dtype == np.float32 else {}
        state = adelie.grpnet(matrix, adelie.glm.gaussian(problem["y"].astype(dtype)), **settings)
        assert len(state.lmdas) == len(alphas), "adelie gave up."
        return state

    calls.read()
    alphas, settings = (
        problem["alphas"],
        product(problem["threads"].tolist(), ["float32", "float64"]),
    )
    threads, dtype = min(
        settings, key=lambda s: timed(partial(solve, s[0], np.dtype(s[1]).type, alphas[:30]))[0]
    )
    seconds, state = timed(partial(solve, threads, np.dtype(dtype).type, alphas))
    how = f"{dtype}, {threads} thread{'s' * (threads > 1)}"
    np.savez(
        folder / "peer.npz",
        seconds=seconds,
        how=how,
        intercept=state.intercepts,
        coef=state.betas.toarray(),
    )


def main(name: str, folder: Path) -> None:
    warnings.simplefilter("ignore")
    if name == "snp_unphased":
        snp_unphased(folder)
        return
    problem = dict(np.load(folder / "problem.npz"))
    X = sparse.load_npz(folder / "X.npz") if "codes" in problem else np.load(folder / "X.npy")
    peer = {
        "grpnet": grpnet,
        "coded": coded,
        "glum": glum,
        "gaussian_cov": gaussian_cov,
        "skglm": skglm,
        "sparse_group": sparse_group,
    }[name]
    runs = [
        (*best_of(solve), solve, f"{form}, {threads} thread{'s' * (threads > 1)}")
        for threads in problem["threads"].tolist()
        for form, solve in peer(X, problem, threads)
    ]
    seconds, solution, solve, how = min(runs, key=lambda run: run[0])

    def as_good_as_ours(solution: Solution) -> bool:
        return (path_objective(X, problem, *solution) / problem["ours"]).max() <= 1 + ALLOWANCE

    tight, reached = seconds, as_good_as_ours(solution)
    for factor in TIGHTENINGS if "codes" not in problem else ():
        if reached or tight > PATIENCE * seconds:
            break
        tight, tighter = timed(partial(solve, factor))
        reached = as_good_as_ours(tighter)
    objective = path_objective(X, problem, *solution)
    np.savez(
        folder / "peer.npz",
        seconds=seconds,
        tight=tight,
        reached=reached,
        objective=objective,
        how=how,
    )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
