"""The Gaussian path: solve a batch of alphas on a working set, then check them in one pass."""

import numpy as np

from .kernels import extrapolate
from .losses import NARROW, Evaluation
from .progress import Path
from .quadratic import Iterate, Quadratic, WorkingSet

# Groups join the working set when their forecast pressure is this near to 1. A wider margin
# costs arithmetic and saves passes.
MARGIN_IN_MEMORY, MARGIN_DISTRIBUTED = 0.9, 0.7


def follow_least_squares(path: Path, null: Evaluation, working: WorkingSet) -> None:
    loss, groups, settings = path.loss, path.groups, path.loss.settings
    margin = MARGIN_IN_MEMORY if loss.in_memory else MARGIN_DISTRIBUTED
    least = 64 if loss.in_memory else NARROW
    # Checks are cheap beside the descent only for wide data in memory.
    batch = 10 if loss.in_memory and loss.n < 2 * loss.n_features else 20
    if len(groups.columns) <= NARROW:
        working.add(np.flatnonzero(~working.holds))
        batch = len(path.alphas) if path.watcher is None else 25
    at_zero = null
    if groups.unpenalised.any():
        at_zero = loss.evaluate(path.intercept[:1], np.zeros((1, groups.n_features)))

    gram, model = np.zeros((0, 0)), None
    pressure = path.pressure(
        null.pull[0], path.alphas[min(path.done + batch, len(path.alphas)) - 1]
    )
    tried = path.done
    while not path.finished:
        n_chosen = len(working.chosen)
        working.grow(pressure, margin, least)
        if model is None or len(working.chosen) > n_chosen:
            gram = _extend(gram, path, working.features)
            model = Quadratic(gram, working.local)
        # Alphas that failed a check are mended before the path moves on.
        stop = tried if tried > path.done else min(path.done + batch, len(path.alphas))
        steps = np.arange(path.done, stop)
        _solve(path, steps, tried, model, working, at_zero)
        tried = stop

        at = loss.evaluate(path.intercept[steps], groups.collapse(path.latent[steps]))
        path.certify(steps, at)
        settled = path.converged[steps] | (path.sweeps[steps] >= settings.max_iter)
        pressure = _forecast(path, steps, at, batch if settled.all() else 0)
        path.advance(stop if settled.all() else int(steps[np.argmin(settled)]))


def _extend(gram: np.ndarray, path: Path, features: np.ndarray) -> np.ndarray:
    old, size = len(gram), len(features)
    if size == old:
        return gram
    new_rows = path.loss.gram(features, size - old)
    if not old:
        return new_rows
    extended = np.empty((size, size))
    extended[:old, :old] = gram
    extended[old:] = new_rows
    extended[:old, old:] = new_rows[:, :old].T
    return extended


def _solve(
    path: Path,
    steps: np.ndarray,
    tried: int,
    model: Quadratic,
    working: WorkingSet,
    at_zero: Evaluation,
) -> None:
    """Solve ``steps`` on the working set. New ones start on the line through the last two."""
    settings = path.loss.settings
    known = np.concatenate([np.maximum(steps[0] - np.array([2, 1]), 0), steps])
    latent = path.latent[known].take(working.positions, axis=1)
    pull_at_zero = at_zero.pull[0, working.features]
    n_started = len(known) if tried > steps[0] else 2
    pull = np.empty((len(known), len(pull_at_zero)))
    pull[:n_started] = pull_at_zero - working.local.collapse(latent[:n_started]) @ model.gram
    alphas = path.alphas[known]
    l1, l2 = (np.outer(alphas, weights[working.chosen]) for weights in (path.l1, path.l2))
    # On a small problem two more digits cost next to nothing.
    tol = settings.tol * (0.01 if len(path.groups.columns) <= 128 else 1.0)
    drops = np.diff(alphas).tolist()
    for row, step in enumerate(steps.tolist(), start=2):
        if row >= n_started:
            factor = min(drops[row - 1] / drops[row - 2], 1.0) if drops[row - 2] else 0.0
            extrapolate(latent, row, factor)
            extrapolate(pull, row, factor)
        if not path.converged[step]:
            at = Iterate(latent[row], pull[row], pull_at_zero, at_zero.loss[0])
            budget = settings.max_iter - int(path.sweeps[step])
            path.sweeps[step] += model.minimise(at, l1[row], l2[row], tol, budget)
    path.latent[steps[0] : steps[-1] + 1, working.positions] = latent[2:]


def _forecast(path: Path, steps: np.ndarray, at: Evaluation, ahead: int) -> np.ndarray:
    """The highest pressures over ``steps`` and ``ahead`` more, as the pull is linear in alpha."""
    alphas = path.alphas[steps]
    if not ahead:
        return path.pressure(at.pull, alphas[:, None]).max(axis=0)
    target = path.alphas[min(steps[-1] + ahead, len(path.alphas) - 1)]
    pull, back = at.pull[-1], (len(steps) - 1) // 2
    if alphas[back] > alphas[-1]:
        pull = pull + (pull - at.pull[back]) * (alphas[-1] - target) / (alphas[back] - alphas[-1])
    return path.pressure(pull, target)
