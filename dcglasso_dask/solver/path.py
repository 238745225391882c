"""The regularisation path: its alphas, its start, and the solver that follows it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..penalties import make_penalty
from .least_squares import follow_least_squares
from .losses import Loss, LossEvaluation
from .proximal_newton import Corrector, follow_proximal_newton
from .refit import refit
from .solutions import Path, WarmStart, Watcher, WorkingSet
from .whitened import Whitened

# Newton steps do not converge from a start at a much larger alpha. So where one alpha is more
# than WIDEST_STEP times the next, the path is followed between them in steps of BRIDGING_STEP.
WIDEST_STEP, BRIDGING_STEP = 4.0, 1.4
# An automatic path goes on by this factor at a time, down to where rounding error takes over.
EXTENSION, LEAST_RATIO = 0.1, 1e-9


def solve_path(
    loss: Loss,
    groups: Groups,
    alphas: np.ndarray | float | None = None,
    watcher: Watcher | None = None,
    report: Callable[[int, int], None] | None = None,
    warm_start: WarmStart | None = None,
) -> Path:
    """Solve the group lasso for decreasing ``alphas``.

    By default they fall geometrically from the smallest that zeroes every penalised group. One
    number gives that grid down to the number. ``watcher`` may end the path early. With a
    ``guess``, all alphas are solved at once, in a few passes.
    """
    settings = loss.settings
    if loss.family.rarest(loss.moments.y_mean) <= 0:
        raise InputError(
            f"The rows of a shard or a fit {loss.family.lack}, once those of weight 0 are left "
            "out. Check the weights. With shards, use shuffle=True or fewer of them (--shards)."
        )
    if settings.standardize == "group":
        loss = Whitened(loss, groups)
        groups = loss.groups
    intercept, coef, separated = loss.first_intercept, np.zeros(loss.n_features), False
    start_converged = True
    free = np.flatnonzero(groups.union(groups.unpenalised))
    needs_refit = free.size or (settings.fit_intercept and loss.moments.has_offset)
    if needs_refit and not loss.constant_response:
        fit = refit(loss, free)
        intercept, coef, separated = fit.intercept, fit.coef, fit.separated
        start_converged = fit.converged
    # A column in several unpenalised groups is given to the first of them.
    positions = groups.latent_positions(np.flatnonzero(groups.unpenalised))
    positions = positions[np.unique(groups.columns[positions], return_index=True)[1]]
    latent = np.zeros(len(groups.columns))
    latent[positions] = coef[free]
    corrector = Corrector(loss, groups, warm_start, intercept, latent) if warm_start else None
    null = corrector.null if corrector else loss.evaluate(np.array([intercept]), coef[None])

    penalty = make_penalty(
        groups.weights, groups.inside(loss.positive), settings.penalty, settings.concavity,
        settings.l1_ratio, settings.within_ratio,
    )  # fmt: skip
    largest = penalty.kkt_ratios(groups, null.neg_grad[0]).max(initial=0.0)
    # A gradient at the level of rounding error means that there is nothing left to explain.
    response_size = np.sqrt(null.dispersion[0] * null.variance[0])
    response_size += loss.moments.y_spread if loss.family.quadratic else null.variance[0]
    if loss.constant_response or largest <= 1e-13 * response_size * loss.size.max():
        largest = 0.0
    if not isinstance(alphas, np.ndarray):
        grid = _grid(loss, largest)
        alphas = grid if alphas is None else np.append(grid[grid > alphas], alphas)

    wanted = alphas
    if watcher is None and not loss.family.quadratic:
        alphas = _bridged(wanted, largest)
    null_loss = _null_loss(loss, null.loss[0])
    path = Path(loss, groups, penalty, alphas, null_loss, watcher, report, separated=separated)
    path.start_converged = start_converged
    path.intercept[:] = intercept
    path.latent[:] = latent

    n_null = int(np.count_nonzero(alphas >= largest * (1 - 1e-12)))
    if n_null:
        path.certify(np.array([0]), null)
        for values in (path.losses, path.dispersion, path.gap, path.penalties, path.df):
            values[:n_null] = values[0]
        path.converged[:n_null] = True
        path.advance(n_null)
    if corrector and not path.finished:
        corrector.solve(path)
        if not path.finished:  # It goes on from the last solution, or else from the null model.
            path.latent[path.done :] = path.latent[path.done - 1] if path.done else latent
            path.intercept[path.done :] = path.intercept[path.done - 1] if path.done else intercept
            path.converged[path.done :], path.sweeps[path.done :] = False, 0
            coef = groups.collapse(path.latent[path.done, None])
            null = loss.evaluate(path.intercept[path.done, None], coef)
    _follow(path, null)
    if len(alphas) > len(wanted):
        path.keep(np.flatnonzero(np.isin(alphas, wanted)))
    return path


def default_alphas(loss: Loss, groups: Groups) -> np.ndarray:
    """The alphas that `solve_path` would take, for about one pass."""
    first = copy(loss)
    first.settings = replace(loss.settings, n_alphas=1)
    largest = solve_path(first, groups).alphas[0]
    loss.passes = first.passes
    return _grid(loss, largest)


def extend_path(path: Path, alphas: np.ndarray) -> None:
    """Go on to these smaller ``alphas``."""
    last = np.maximum(path.done - np.array([2, 1]), 0)
    at = path.loss.evaluate(path.intercept[last], path.groups.collapse(path.latent[last]))
    path.append(alphas)
    _follow(path, at)


def further_alphas(path: Path) -> np.ndarray:
    """The next alphas of an automatic path; none if the user fixed its end."""
    alphas = path.alphas
    if path.loss.settings.alpha_min_ratio or alphas[-1] < LEAST_RATIO * alphas[0]:
        return np.zeros(0)
    step = alphas[-1] / alphas[-2]
    return alphas[-1] * step ** np.arange(1, np.ceil(np.log(EXTENSION) / np.log(step)) + 1)


def _follow(path: Path, last: LossEvaluation) -> None:
    """Solve what is left, given the evaluation of the last one or two solutions."""
    if path.finished:
        return
    working = WorkingSet(path.groups, path.loss.settings.budget)
    nonzero = path.groups.norms(path.latent[: path.done]).any(axis=0)
    working.add(np.flatnonzero(nonzero & ~working.holds))
    follow = follow_least_squares if path.loss.family.quadratic else follow_proximal_newton
    follow(path, last, working)


def _bridged(alphas: np.ndarray, largest: float) -> np.ndarray:
    bridges = [
        np.geomspace(high, low, int(np.log(high / low) / np.log(BRIDGING_STEP)) + 2)[1:-1]
        for high, low in pairwise([largest, *alphas[alphas < largest]])
        if high > WIDEST_STEP * low
    ]
    return np.sort(np.concatenate([alphas, *bridges]))[::-1].copy()


def _grid(loss: Loss, largest: float) -> np.ndarray:
    usual = 1e-4 if loss.n > loss.n_columns else 1e-2
    ratio = loss.settings.alpha_min_ratio or max(usual, loss.settings.first_ratio or 0.0)
    return (largest or 1.0) * ratio ** np.linspace(0, 1, loss.settings.n_alphas)


def _null_loss(loss: Loss, at_start: float) -> float:
    """The scale of the loss, against which rounding error is judged."""
    if loss.family.quadratic:
        return max(at_start, 0.5 * loss.moments.y_spread**2)
    return at_start
