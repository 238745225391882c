"""The regularisation path: its alphas, its start, and the solver that follows it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..penalties import make_penalty
from ..penalties.base import Penalty
from .least_squares import budget_of, follow_least_squares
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
# The smallest alpha over the largest, by default. With no more rows than columns the path ends
# sooner, as small alphas would only interpolate the data.
_TALL_RATIO, _WIDE_RATIO = 1e-4, 1e-2
# A gradient below this share of the response's size is rounding error: nothing is left to explain.
_ZERO_GRADIENT = 1e-13
# An alpha within this share of the largest counts as the largest, and gives the null model.
_SAME_ALPHA = 1e-12


class Route(Enum):
    """The ways to solve a path. `choose_route` explains them."""

    LEAST_SQUARES = auto()
    NEWTON_FROM_NULL_MODEL = auto()
    NEWTON_FROM_WARM_START = auto()


def choose_route(loss: Loss, warm_start: WarmStart | None = None) -> Route:
    """Choose how to solve a path.

    All routes end alike: an alpha has converged when its duality gap on all rows is within
    ``tol`` (`Path.certify`). They differ in how often they read the rows. One *pass* gives the
    loss and gradient at many alphas at once, and out of core it costs more than the arithmetic.

    ``NEWTON_FROM_WARM_START`` (`Corrector`), whenever there is a warm start
        With a rough solution along the whole path, no alpha has to wait for the one before it.
        So all alphas take their proximal Newton steps together, and share each pass.
    ``LEAST_SQUARES`` (`follow_least_squares`), otherwise, for a quadratic loss
        The Hessian is the Gram matrix at every point, so it is formed once, on a working set of
        groups. Block descent solves a batch of alphas on it, and one evaluation checks the batch.
        With a `MomentLoss` that evaluation reads no rows.
    ``NEWTON_FROM_NULL_MODEL`` (`follow_proximal_newton`), otherwise
        The Hessian changes along the path, and Newton steps need a near start. So the path is
        followed down from the largest alpha, a few alphas in each pass.

    Alphas that the first route leaves open go to the route that is chosen without a warm start.
    So a misleading warm start costs passes, and not accuracy.

    A logistic path out of core takes the first route, unless its penalty is MCP or SCAD or X is too
    wide for a whole Gram matrix (see `methods.first_pass.sample_share`):

    1. Before the solver is called, `methods.first_pass` reads the columns' moments and a sample of
       the rows. The sample's path, solved in memory, is the warm start.
    2. One pass evaluates the null model, which fixes the alphas, and the warm start, with Hessians
       at a few of its points. Newton steps lead to a coarse grid of the alphas.
    3. One pass, or a few, evaluates the coarse grid and forms better Hessians there. Every alpha
       then starts from an interpolation of the coarse grid, and takes a Newton step.
    4. Each further pass gives the exact gradient and duality gap of every open alpha, which steps
       again with the stored Hessians. Those are formed anew only if a step fails or is slow, or
       if a new group enters.

    The steps themselves read no rows: each is a block descent on a quadratic model. The
    `GramBudget` says whether its Hessian is dense or sparse, on every route.
    """
    if warm_start is not None:
        return Route.NEWTON_FROM_WARM_START
    if loss.family.quadratic:
        return Route.LEAST_SQUARES
    return Route.NEWTON_FROM_NULL_MODEL


def solve_path(
    loss: Loss,
    groups: Groups,
    alphas: np.ndarray | float | None = None,
    watcher: Watcher | None = None,
    report: Callable[[int, int], None] | None = None,
    warm_start: WarmStart | None = None,
) -> Path:
    """Solve the group lasso for decreasing alphas, by the route that `choose_route` picks.

    Parameters
    ----------
    loss : Loss
        The data, with the `SolverSettings`.
    groups : Groups
        Groups of the features of ``loss``.
    alphas : ndarray of shape (alphas,), or float, optional
        By default they fall geometrically from the smallest that zeroes every penalised group.
        One number gives that grid down to the number.
    watcher : Watcher, optional
        Hears of each advance, and may end the path early.
    report : callable, optional
        Is told how many alphas are done, and of how many.
    warm_start : WarmStart, optional
        A rough path, with which all alphas are solved at once, in a few passes.

    Returns
    -------
    Path
        In the coordinates of ``path.loss``, which is whitened for ``standardize="group"``.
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

    # The null model has only the intercept and the unpenalised groups.
    intercept, coef = loss.first_intercept, np.zeros(loss.n_features)
    separated, start_converged = False, True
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

    corrector = None
    if choose_route(loss, warm_start) is Route.NEWTON_FROM_WARM_START:
        assert warm_start is not None
        corrector = Corrector(loss, groups, warm_start, intercept, latent)
        null = corrector.null  # It shares a pass with the warm start.
    else:
        null = loss.evaluate(np.array([intercept]), coef[None])

    penalty = penalty_of(groups, loss)
    largest = _largest_alpha(loss, groups, penalty, null)
    if not isinstance(alphas, np.ndarray):
        grid = grid_from(loss, largest)
        alphas = grid if alphas is None else np.append(grid[grid > alphas], alphas)

    wanted = alphas
    if watcher is None and not loss.family.quadratic:
        alphas = bridged(wanted, largest)
    null_loss = _null_loss(loss, null.loss[0])
    path = Path(loss, groups, penalty, alphas, null_loss, watcher, report, separated=separated)
    path.start_converged = start_converged
    path.intercept[:] = intercept
    path.latent[:] = latent

    n_null = int(np.count_nonzero(alphas >= largest * (1 - _SAME_ALPHA)))
    if n_null:
        path.certify(np.array([0]), null)
        for values in (path.losses, path.dispersion, path.gap, path.penalties, path.df):
            values[:n_null] = values[0]
        path.converged[:n_null] = True
        path.advance(n_null)
    start = null
    if corrector and not path.finished:
        corrector.solve(path)
        if not path.finished:  # The rest starts from the last solution, or else the null model.
            path.latent[path.done :] = path.latent[path.done - 1] if path.done else latent
            path.intercept[path.done :] = path.intercept[path.done - 1] if path.done else intercept
            path.converged[path.done :], path.sweeps[path.done :] = False, 0
            coef = groups.collapse(path.latent[path.done, None])
            start = loss.evaluate(path.intercept[path.done, None], coef)
    _follow(path, start)
    if len(alphas) > len(wanted):
        path.keep(np.flatnonzero(np.isin(alphas, wanted)))
    return path


def penalty_of(groups: Groups, loss: Loss) -> Penalty:
    """The penalty that the settings of a loss describe, at an alpha of 1."""
    settings = loss.settings
    return make_penalty(
        groups.weights, groups.inside(loss.positive), settings.penalty, settings.concavity,
        settings.l1_ratio, settings.within_ratio,
    )  # fmt: skip


def default_alphas(loss: Loss, groups: Groups) -> np.ndarray:
    """Return the alphas that `solve_path` would take by default. It costs about one pass."""
    first = copy(loss)
    first.settings = replace(loss.settings, n_alphas=1)
    largest = solve_path(first, groups).alphas[0]
    loss.passes = first.passes
    return grid_from(loss, largest)


def extend_path(path: Path, alphas: np.ndarray) -> None:
    """Append these smaller ``alphas`` to a finished path, and solve them in place."""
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
    working = WorkingSet(path.groups, budget_of(path))
    nonzero = path.groups.norms(path.latent[: path.done]).any(axis=0)
    working.add(np.flatnonzero(nonzero & ~working.holds))
    if choose_route(path.loss) is Route.LEAST_SQUARES:
        follow_least_squares(path, last, working)
    else:
        follow_proximal_newton(path, last, working)


def _largest_alpha(loss: Loss, groups: Groups, penalty: Penalty, null: LossEvaluation) -> float:
    """The smallest alpha at which the null model is optimal; 0 if it leaves nothing to explain."""
    largest = penalty.kkt_ratios(groups, null.neg_grad[0]).max(initial=0.0)
    response_size = np.sqrt(null.dispersion[0] * null.variance[0])
    response_size += loss.moments.y_spread if loss.family.quadratic else null.variance[0]
    if loss.constant_response or largest <= _ZERO_GRADIENT * response_size * loss.size.max():
        return 0.0
    return largest


def bridged(alphas: np.ndarray, largest: float) -> np.ndarray:
    """Insert alphas wherever the next one is too far below for Newton steps to reach it."""
    bridges = [
        np.geomspace(high, low, int(np.log(high / low) / np.log(BRIDGING_STEP)) + 2)[1:-1]
        for high, low in pairwise([largest, *alphas[alphas < largest]])
        if high > WIDEST_STEP * low
    ]
    return np.sort(np.concatenate([alphas, *bridges]))[::-1].copy()


def grid_from(loss: Loss, largest: float) -> np.ndarray:
    """The default alphas, which fall geometrically from ``largest``."""
    usual = _TALL_RATIO if loss.n > loss.n_columns else _WIDE_RATIO
    ratio = loss.settings.alpha_min_ratio or max(usual, loss.settings.first_ratio or 0.0)
    return (largest or 1.0) * ratio ** np.linspace(0, 1, loss.settings.n_alphas)


def _null_loss(loss: Loss, at_start: float) -> float:
    """The scale of the loss, against which rounding error is judged."""
    if loss.family.quadratic:
        return max(at_start, 0.5 * loss.moments.y_spread**2)
    return at_start
