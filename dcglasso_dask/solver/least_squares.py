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
    least = NARROW if not loss.in_memory else 256 if loss.n > 2 * loss.n_features else 64
    # Checks are cheap beside the descent only for wide data in memory.
    batch = 10 if loss.in_memory and loss.n < 2 * loss.n_features else 20
    if len(groups.columns) <= NARROW:
        working.add(np.flatnonzero(~working.holds))
        batch = len(path.alphas) if path.watcher is None else 25

    descent = _Descent(path, null, working)
    last = min(path.done + batch, len(path.alphas)) - 1
    pressure = path.pressure(null.pull[0], path.alphas[last])
    while not path.finished:
        working.grow(pressure, margin, least)
        # Alphas that failed a check are mended before the path moves on.
        stop = (
            descent.tried if descent.tried > path.done else min(path.done + batch, len(path.alphas))
        )
        steps = np.arange(path.done, stop)
        at = descent.solve(steps)
        settled = path.converged[steps] | (path.sweeps[steps] >= settings.max_iter)
        pressure = _forecast(path, steps, at, batch if settled.all() else 0)
        path.advance(stop if settled.all() else int(steps[np.argmin(settled)]))


class _Descent:
    """Solves alphas on the working set. Each start takes its pull from the last exact checks."""

    def __init__(self, path: Path, null: Evaluation, working: WorkingSet) -> None:
        self.path, self.working = path, working
        self.tried, self.failures = path.done, 0
        self.at_zero = null
        if path.groups.unpenalised.any():
            self.at_zero = path.loss.evaluate(path.intercept[:1], np.zeros_like(null.pull))
        self.pulls = np.empty((len(path.alphas), path.groups.n_features))
        self.pulls[: path.done] = self.pulls[0] = null.pull[0]
        self.gram = np.zeros((0, 0), np.float32 if _float32_will_do(path) else np.float64)
        self.model: Quadratic | None = None

    def solve(self, steps: np.ndarray) -> Evaluation:
        """Solve ``steps`` and certify them."""
        path, model, mending = self.path, self.model, self.tried > steps[0]
        outdated = model is None or len(model.groups) < len(self.working.chosen)
        # With no group to add, a failed check is the fault of the rounding.
        self.failures = self.failures + 1 if mending and not outdated else 0
        if model is not None and model.approximate and (model.stalled or self.failures > 2):
            self.gram, outdated = np.zeros((0, 0)), True
        if outdated:
            self._extend_gram()
            self.model = Quadratic(self.gram, self.working.local)
        self._descend(steps, mending)
        self.tried = steps[-1] + 1
        at = path.loss.evaluate(path.intercept[steps], path.groups.collapse(path.latent[steps]))
        path.certify(steps, at)
        self.pulls[steps] = at.pull
        return at

    def _extend_gram(self) -> None:
        gram, features = self.gram, self.working.features
        old, size = len(gram), len(features)
        if size == old:
            return
        self.gram = new_rows = self.path.loss.gram(features, size - old, gram.dtype.type)
        if old:
            self.gram = np.empty((size, size), gram.dtype)
            self.gram[:old, :old] = gram
            self.gram[old:] = new_rows
            self.gram[:old, old:] = new_rows[:, :old].T

    def _descend(self, steps: np.ndarray, mending: bool) -> None:
        """New alphas start on the line through the last two."""
        path, working, settings = self.path, self.working, self.path.loss.settings
        assert self.model is not None
        known = np.concatenate([np.maximum(steps[0] - np.array([2, 1]), 0), steps])
        latent = path.latent[known].take(working.positions, axis=1)
        pull = self.pulls[known].take(working.features, axis=1)
        at_zero = self.at_zero.pull[0, working.features], self.at_zero.loss[0]
        alphas = path.alphas[known]
        l1, l2 = (np.outer(alphas, weights[working.chosen]) for weights in (path.l1, path.l2))
        # On a small problem two more digits cost next to nothing.
        tol = settings.tol * (0.01 if len(path.groups.columns) <= 128 else 1.0)
        # Leave room for the rounding, which the check will add to the gap.
        tol *= 0.9 if self.model.approximate else 1.0
        drops = np.diff(alphas).tolist()
        for row, step in enumerate(steps.tolist(), start=2):
            if not mending:
                factor = min(drops[row - 1] / drops[row - 2], 1.0) if drops[row - 2] else 0.0
                extrapolate(latent, row, factor)
                extrapolate(pull, row, factor)
            if not path.converged[step]:
                at = Iterate(latent[row], pull[row], *at_zero)
                budget = settings.max_iter - int(path.sweeps[step])
                path.sweeps[step] += self.model.minimise(at, l1[row], l2[row], tol, budget)
        path.latent[steps[0] : steps[-1] + 1, working.positions] = latent[2:]


def _float32_will_do(path: Path) -> bool:
    """Float32 halves the cost of the Gram matrix and of each sweep."""
    settings, size = path.loss.settings, path.loss.size
    in_range = ((size == 0) | ((size > 1e-6) & (size < 1e6))).all() and 1e-9 < path.null_loss < 1e18
    wide = len(path.groups.columns) > NARROW
    return bool(
        settings.mixed_precision
        and wide
        and settings.tol >= 1e-5
        and in_range
        and not path.groups.unpenalised.any()
    )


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
