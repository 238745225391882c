"""The path of a likelihood, by proximal Newton steps on many alphas in each pass.

A proximal Newton step minimises the penalty plus a quadratic model of the loss (Lee, Sun and
Saunders, 2014). Here the model has the exact gradient of its alpha, but borrows its Hessian from
the nearest of a few *Hessian points*, because a Hessian costs far more than a gradient.

`_NewtonLoop` is the iteration, and it has two starts. `_Follower` starts from the null model, and
opens a few alphas at a time. `Corrector` starts from a warm start, and opens all alphas at once.
`path.choose_route` says which is used. As in `Path`, ``step`` is the position of an alpha.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..penalties.base import on_groups, scaled
from .hessians import LEAST_VARIANCE, Curvature
from .losses import ROUNDING_RISE, Loss, LossEvaluation
from .quadratic import Iterate, Quadratic
from .settings import NARROW
from .solutions import Hessians, Path, WarmStart, WorkingSet
from .sparse_descent import quadratic_on

# When the working set grows, it takes in the groups whose KKT ratio is above this. The margin
# below 1 saves the pass that each of them would cost by entering later.
KKT_MARGIN = 0.7
# A Newton step is solved only to a share of the gap that is left, as more steps follow. That gap
# counts as at most _LARGEST_GAP, and no step is solved beyond _FINAL_SHARE of ``tol``.
_LARGEST_GAP = 0.2
_FINAL_SHARE = 0.3


@dataclass(frozen=True)
class Point:
    """An evaluated point that the next step starts from."""

    latent: np.ndarray
    intercept: Any
    loss: float
    pearson: float
    variance: float
    neg_grad: np.ndarray
    mean_residual: Any
    objective: float = np.inf
    excess: float = np.inf  # the gap over its target

    @classmethod
    def at(cls, latent: np.ndarray, intercept: Any, evaluation: LossEvaluation, row: int) -> Point:
        """Pair a latent vector and an intercept with their ``row`` of an evaluation."""
        return cls(
            latent.copy(), np.copy(intercept), evaluation.loss[row], evaluation.pearson[row],
            evaluation.variance[row], evaluation.neg_grad[row], evaluation.mean_residual[row],
        )  # fmt: skip

    @classmethod
    def blend(cls, points: Sequence[Point], weights: np.ndarray) -> Point:
        """Return the weighted sum of points, with no objective or gap."""
        return cls(
            *(weights @ [getattr(point, f.name) for point in points] for f in fields(cls)[:-2])
        )

    def shorten(self, path: Path, step: int, share: float) -> None:
        """Backtrack: move the path's solution at ``step`` to that ``share`` of the way from
        here.
        """
        path.latent[step] = self.latent + share * (path.latent[step] - self.latent)
        path.intercept[step] = self.intercept + share * (path.intercept[step] - self.intercept)


# A Newton step to take: from which point, for which alpha, and the relative gap at that point.
_Move = tuple[Point, int, float]


class NewtonModel:
    """A quadratic model of the loss, on the working set as it was when its Hessian was formed.

    The Hessian is rescaled to the mean curvature of each point that steps with it.
    """

    def __init__(self, curvature: Curvature, working: WorkingSet) -> None:
        self.curvature = curvature
        self.local = working.local
        self.features, self.positions = working.features, working.positions
        self.chosen = working.chosen
        self._quadratic: Quadratic | None = None

    def step_from(
        self,
        point: Point,
        path: Path,
        step: int,
        tol: float,
        other: NewtonModel | None = None,
        share: float = 0.0,
        cautious: bool = False,
    ) -> None:
        """Take a proximal Newton step from ``point``, and write it into the path at ``step``.

        The model is minimised to a relative gap of ``tol``. Its Hessian is blended with that of
        ``other``, which has the weight ``share``. A ``cautious`` step replaces a concave penalty by
        its tangent, so that a short enough step must lead downhill.
        """
        near, far = self.curvature, (other or self).curvature
        variance = max(point.variance, LEAST_VARIANCE)
        scale = near.variance / variance
        centre = near.centre + share * (far.centre - near.centre)
        (penalty,) = on_groups(path.penalty, self.chosen).along(path.alphas[step])
        latent = point.latent[self.positions]
        penalty = scaled(penalty.tangent(self.local.norms(latent)) if cautious else penalty, scale)
        self._quadratic = self._quadratic or quadratic_on(near.matrix, self.local, path.penalty)
        before = self.local.collapse(latent[None])[0]
        neg_grad = scale * (point.neg_grad[self.features] - np.dot(point.mean_residual, centre))
        at_zero = neg_grad + near.matrix @ before
        loss_at_zero = scale * point.loss + 0.5 * before @ (neg_grad + at_zero)
        # The real gap grows with Pearson's statistic where the model's grows with the loss.
        if point.pearson > point.loss > 0:
            tol *= point.loss / point.pearson
        at = Iterate(latent, neg_grad.copy(), at_zero, loss_at_zero)
        for blends in (True, False) if share > 0 else (False,):
            budget = max(path.loss.settings.max_iter - int(path.sweeps[step]), 1)
            path.sweeps[step] += self._quadratic.minimise(at, penalty, tol, budget)
            change = self.local.collapse(latent[None])[0] - before
            if blends:  # The next round corrects the step towards that of the blend.
                ratio = near.variance / max(far.variance, LEAST_VARIANCE)
                excess = share * (ratio * (far.matrix @ change) - (neg_grad - at.neg_grad))
                at.neg_grad -= excess
                at.neg_grad_at_zero -= excess
        path.latent[step] = point.latent
        path.latent[step, self.positions] = latent
        intercept_alone = near.intercept_step(point.mean_residual, variance)
        path.intercept[step] = point.intercept + intercept_alone - centre @ change


class _NewtonLoop(ABC):
    """Proximal Newton iterations on several alphas, which share each pass over the rows.

    A subclass opens the alphas, and says where Hessians are formed and how a step uses them.
    """

    path: Path
    max_passes: float = math.inf
    # A step is slow if it leaves more than this share of the gap, and more than ``slow_floor``
    # times the gap's target. The Hessians are then formed anew.
    slow_share: float
    slow_floor = 0.0
    # A step is solved to this share of the gap that is left.
    inner_share: float

    def __init__(self, working: WorkingSet, stale: bool) -> None:
        self.working = working
        # Whether the next pass must form new Hessians.
        self.stale = stale
        # The alphas under way, with the last point that was accepted for each.
        self.open: dict[int, Point] = {}

    def run(self) -> None:
        """Evaluate and certify the open alphas; then retire, backtrack or step each; and repeat."""
        path = self.path
        failures: Counter[int] = Counter()  # in a row, for each alpha
        n_passes = 0
        while self.open and not path.finished and n_passes < self.max_passes:
            n_passes += 1
            steps = np.array(list(self.open))
            at = self._evaluate_open(steps)
            objectives, targets = path.certify(steps, at)
            failed = np.zeros(len(steps), dtype=bool)
            slow = False
            moves: list[_Move] = []
            for row, step in enumerate(steps.tolist()):
                last = self.open[step]
                finished = self._is_finished(step)
                if not finished and self._rose(objectives[row], last):
                    failed[row] = True
                    failures[step] += 1
                    self._backtrack(last, step, failures[step])
                    continue
                failures[step] = 0
                excess = path.gap[step] / targets[row]
                point = Point.at(path.latent[step], path.intercept[step], at, row)
                point = replace(point, objective=objectives[row], excess=excess)
                self._accept(point, step)
                if finished:
                    del self.open[step]
                    continue
                # New Hessians would not help a slow step if this pass has just formed some.
                if not at.curvatures:
                    slow |= bool(excess > max(self.slow_share * last.excess, self.slow_floor))
                moves.append((point, step, excess * path.loss.settings.tol))
            self._step_all(moves)
            self.stale = slow or bool(failed.any())
            self._end_pass(path.kkt_ratio(at.neg_grad, path.alphas[steps, None]), failed)

    @abstractmethod
    def _evaluate_open(self, steps: np.ndarray) -> LossEvaluation:
        """Evaluate the path at ``steps`` in one pass, with new Hessians if they are stale."""

    @abstractmethod
    def _step(self, point: Point, step: int, relative_gap: float) -> None:
        """Write a Newton step from ``point``, whose gap is ``relative_gap``, into the path."""

    @abstractmethod
    def _backtrack(self, last: Point, step: int, failures: int) -> None:
        """Replace a step from ``last`` that raised the objective, ``failures`` times running."""

    @abstractmethod
    def _end_pass(self, kkt_ratios: np.ndarray, failed: np.ndarray) -> None:
        """Look for groups that the working set lacks, and advance the path.

        ``kkt_ratios`` has shape (steps, groups), and ``failed`` marks the steps that backtracked.
        """

    def _is_finished(self, step: int) -> bool:
        return bool(self.path.converged[step])

    def _rose(self, objective: float, last: Point) -> bool:
        return objective > last.objective * (1 + ROUNDING_RISE)

    def _accept(self, point: Point, step: int) -> None:
        self.open[step] = point

    def _step_all(self, moves: list[_Move]) -> None:
        for move in moves:
            self._step(*move)

    def _inner_tol(self, relative_gap: float) -> float:
        final = _FINAL_SHARE * self.path.loss.settings.tol
        return max(self.inner_share * min(relative_gap, _LARGEST_GAP), final)

    def _lacks_groups(self, kkt_ratio: np.ndarray) -> bool:
        """Whether some group outside the working set should be nonzero."""
        return bool((kkt_ratio[~self.working.holds] > 1).any())


# An alpha that has been open for this many passes is given up, and reported as not converged.
MAX_STEPS = 200
# Columns that may join the working set at once. More cost arithmetic and save passes.
_GROWTH_IN_MEMORY, _GROWTH_OUT_OF_CORE = 128, 512
# Out of core, a pass forms as many Hessians as cost about what reading the rows does. Reading one
# value is taken to cost this many multiplications.
_READING_COST = 1000
_MAX_HESSIANS_A_PASS = 8
# How many alphas are opened after a pass, and how many may be open at once. The dearer a pass,
# the more alphas are worth a poor start.
_PACE_OUT_OF_CORE = 10, 50
_PACE_BEYOND_CACHE = 3, 12
_PACE_IN_CACHE = 1, 4


class _Follower(_NewtonLoop):
    """Follows the path down: new alphas start from the *front*, the last alpha that was opened."""

    slow_share = 0.4
    inner_share = 0.05

    def __init__(self, path: Path, start: LossEvaluation, working: WorkingSet) -> None:
        super().__init__(working, stale=True)
        self.path = path
        # A concave penalty has many minima, and the start decides which is found. So its path
        # takes the same short steps wherever the rows are.
        self.saves_passes = path.penalty.is_convex and not path.loss.in_memory
        first = path.done
        self.front = Point.at(path.latent[first], path.intercept[first], start, -1)
        self.kkt_ratio = path.kkt_ratio(start.neg_grad[-1], path.alphas[first])
        self.models: dict[int, NewtonModel] = {}  # by the step of each Hessian point
        self.ages = np.zeros(len(path.alphas), dtype=int)  # in passes
        self.open[first] = self.front
        self.started = first + 1

    def _evaluate_open(self, steps: np.ndarray) -> LossEvaluation:
        path, working = self.path, self.working
        hessian_points: list[int] = []
        if self.saves_passes:
            working.grow(self.kkt_ratio, KKT_MARGIN, _GROWTH_OUT_OF_CORE)
            width = max(len(working.features), 1)
            affordable = _READING_COST * path.groups.n_features // width**2
            count = int(np.clip(affordable, 1, _MAX_HESSIANS_A_PASS))
            hessian_points = sorted({len(steps) * k // count for k in range(count)})
        elif self.stale:
            working.grow(self.kkt_ratio, KKT_MARGIN, _GROWTH_IN_MEMORY)
            hessian_points = [0]
        coef = path.groups.collapse(path.latent[steps])
        at = path.loss.evaluate(path.intercept[steps], coef, working.features, hessian_points)
        if hessian_points:
            pairs = zip(steps[hessian_points], at.curvatures, strict=True)
            self.models = {int(step): NewtonModel(curvature, working) for step, curvature in pairs}
        self.ages[steps] += 1
        return at

    def _is_finished(self, step: int) -> bool:
        out_of_sweeps = self.path.sweeps[step] >= self.path.loss.settings.max_iter
        return super()._is_finished(step) or out_of_sweeps or self.ages[step] >= MAX_STEPS

    def _accept(self, point: Point, step: int) -> None:
        super()._accept(point, step)
        if step == self.started - 1:
            self.front = point

    def _step(self, point: Point, step: int, relative_gap: float, cautious: bool = False) -> None:
        model = self.models[min(self.models, key=lambda formed_at: abs(formed_at - step))]
        model.step_from(point, self.path, step, self._inner_tol(relative_gap), cautious=cautious)

    def _backtrack(self, last: Point, step: int, failures: int) -> None:
        if failures == 1 and not self.path.penalty.is_convex:
            self._step(last, step, 0.0, cautious=True)
        else:
            last.shorten(self.path, step, 0.5)

    def _end_pass(self, kkt_ratios: np.ndarray, failed: np.ndarray) -> None:
        kkt_ratios[failed] = 0.0  # A point that was taken back must not bring groups in.
        self.kkt_ratio = kkt_ratios.max(axis=0)
        self.stale |= self._lacks_groups(self.kkt_ratio)
        self._open_more()
        self.path.advance(min(self.open, default=self.started))

    def _open_more(self) -> None:
        """Open the next alphas, each with a Newton step from the front."""
        path = self.path
        if self.saves_passes:
            stride, most = _PACE_OUT_OF_CORE
        elif path.penalty.is_convex and path.loss.bound_by_reading:
            stride, most = _PACE_BEYOND_CACHE
        else:
            stride, most = _PACE_IN_CACHE
        if self.front is not self.open.get(self.started - 1, self.front):
            return  # No point has been accepted yet for the last alpha that was opened.
        stop = min(self.started + min(stride, most - len(self.open)), len(path.alphas))
        for step in range(self.started, stop):
            self.open[step] = replace(self.front, excess=np.inf, objective=self._objective(step))
            self._step(self.front, step, 1 - path.alphas[step] / path.alphas[step - 1])
        if stop > self.started:
            self.kkt_ratio = self.kkt_ratio * path.alphas[self.started - 1] / path.alphas[stop - 1]
            self.started = stop

    def _objective(self, step: int) -> float:
        """The objective of ``step`` at the front point."""
        path = self.path
        (penalty,) = path.penalty.along(path.alphas[step])
        return self.front.loss + penalty.value(self.front.latent, path.groups.starts[:-1])


def follow_proximal_newton(path: Path, start: LossEvaluation, working: WorkingSet) -> None:
    """Solve the rest of a path in place. ``start`` ends with the evaluation of its next start."""
    _Follower(path, start, working).run()


# Neighbours on the coarse grid of alphas are about this factor apart.
COARSE_SPACING = 1.5
# A Hessian is formed wherever the coefficients have moved the linear predictor about this far.
# That overlooks a large move on a few rows, so the spacing is multiplied by CLOSER each time that
# steps are slow.
HESSIAN_SPACING, CLOSER = 0.12, 0.1
# Each Hessian takes memory, and time in the pass that forms it.
MAX_HESSIAN_POINTS = 20
# Rows sampled for the Hessian of a dense X, per nonzero coefficient. The Hessian's relative error
# is about 1 / sqrt(this number).
ROWS_AT_WARM_START, ROWS_AT_COARSE_GRID = 200, 1200
# Out of core a pass costs more than arithmetic, so the Hessians get this many times the rows.
_DEAR_PASSES = 5
# In memory they get fewer rows per coefficient, down to _FEWEST_ROWS, so that the Hessians on the
# coarse grid cost about as much as a pass over a hundred alphas.
_FEWEST_ROWS, _HESSIAN_WORK = 20, 0.6
# A point counts as having at least this many nonzero coefficients, so that no sample is tiny.
_FEWEST_COLUMNS = 10
# A pass on the coarse grid is cheap, so it is repeated until the gaps there are within this factor
# of their targets. One more step then leaves less error than interpolating the grid does.
NEAR_ENOUGH = 1e5
# In memory, a repeated pass leaves out the first alphas, as far as they are within this factor.
SETTLED = 1e4
# Passes on the coarse grid, and then on all alphas. What is open after them goes to another route.
MAX_COARSE_PASSES, MAX_PASSES = 4, 15
# Alphas that are opened at a time, if a path is to go on beyond its expected end.
_FURTHER_ALPHAS = 5
# No optimum has a higher loss than the null model. This share is allowed for rounding error.
_NULL_LOSS_SLACK = 1e-9


def coarse_grid_of(alphas: np.ndarray) -> np.ndarray:
    """Return the positions of a coarse grid of decreasing ``alphas``, with both their ends."""
    bands = np.floor(np.log(alphas[0] / alphas) / np.log(COARSE_SPACING))
    return np.union1d(np.unique(bands, return_index=True)[1], [len(alphas) - 1])


def near_start(path: Path, *, for_many: bool = False) -> WarmStart:
    """A solved path as the start for like rows. ``for_many`` of them, better Hessians pay."""
    # Its null model would be worse on those rows than their own.
    steps, hessians = coarse_grid_of(path.alphas)[1:], path.hessians
    if hessians and for_many and len(steps) and path.loss.settings.budget.fill is None:
        coef = path.groups.collapse(path.latent[steps])
        rows = _spaced_points(coef * path.loss.size, HESSIAN_SPACING, len(hessians.at_points))
        at = path.loss.evaluate(
            path.intercept[steps], coef, hessians.features, rows, [1] * len(rows)
        )
        at_points = list(zip(path.latent[steps[rows]], at.curvatures, strict=True))
        hessians = hessians._replace(at_points=at_points)
    return WarmStart.of(path, steps, hessians)


def _spaced_points(coef: np.ndarray, spacing: float, most: int) -> list[int]:
    """Choose at most ``most`` rows of the standardised ``coef`` as Hessian points.

    They are the last row and, going back, each row that is over ``spacing`` from the last chosen.
    """
    hessian_points = [len(coef) - 1]
    for row in range(len(coef) - 2, -1, -1):
        if np.linalg.norm(coef[row] - coef[hessian_points[-1]]) > spacing:
            hessian_points.append(row)
    return hessian_points[:: math.ceil(len(hessian_points) / most)][::-1]


def _points(intercepts: np.ndarray, latents: np.ndarray, at: LossEvaluation) -> list[Point]:
    return [Point.at(latents[row], intercepts[row], at, row) for row in range(len(latents))]


class Corrector(_NewtonLoop):
    """Solves all alphas at once from a warm start: first a coarse grid of them, then the rest.

    The constructor makes a pass at the warm start. That pass also evaluates the null model, given
    by ``intercept`` and ``latent``, and the path's alphas follow from the result, ``null``.
    """

    max_passes = MAX_PASSES
    slow_share = 0.5
    slow_floor = 3.0
    inner_share = 0.005

    def __init__(
        self, loss: Loss, groups: Groups, warm_start: WarmStart, intercept: Any, latent: np.ndarray
    ) -> None:
        super().__init__(WorkingSet(groups, loss.settings.budget), stale=False)
        self.loss, self.groups = loss, groups
        self.warm_alphas, self.is_near = warm_start.alphas, warm_start.hessians is not None
        intercepts, latents = warm_start.in_coordinates(loss, groups)
        # By the row of its pass: the point at which each Hessian was formed, and its model.
        self.models: dict[int, tuple[np.ndarray, NewtonModel]] = {}
        if warm_start.hessians:
            for chosen in warm_start.hessians.chosen[1:]:
                self.working.add(chosen)
            for row, (formed_at, curvature) in enumerate(warm_start.hessians.at_points):
                self.models[row] = formed_at, NewtonModel(curvature, self.working)
        self.working.add(np.flatnonzero(groups.norms(latents).any(axis=0) & ~self.working.holds))
        if loss.settings.budget.whole_is_cheap(loss.n_columns) and loss.n_features <= NARROW:
            self.working.add(np.flatnonzero(~self.working.holds))
        intercepts = np.concatenate([[intercept], intercepts])
        latents = np.vstack([latent, latents])
        self.solved: dict[int, Point] = {}
        self.ends_at_horizon = False
        self.worst_loss = np.inf
        self.spacing = HESSIAN_SPACING
        at = self._evaluate(intercepts, latents, not self.is_near, ROWS_AT_WARM_START)
        self.null_point, *self.warm_points = _points(intercepts, latents, at)
        self.null = at.first()

    def _evaluate(
        self,
        intercepts: np.ndarray,
        latents: np.ndarray,
        with_hessians: bool,
        rows_each: int = 0,
        n_settled: int = 0,
    ) -> LossEvaluation:
        """Evaluate some points in one pass, and keep any Hessians that it forms in ``models``.

        With ``rows_each``, Hessians come from about that many rows per nonzero coefficient. The
        first ``n_settled`` points of the last pass are not among these, and keep their Hessians.
        """
        coef = self.groups.collapse(latents)
        kept = {
            row: (formed_at, model)
            for row, (formed_at, model) in self.models.items()
            if row < n_settled and len(model.features) == len(self.working.features)
        }
        room = self.loss.settings.budget.max_columns**2 // max(len(self.working.features), 1) ** 2
        most = max(min(room, MAX_HESSIAN_POINTS) - len(kept), 1)
        every = []
        spacing = self.spacing * self.loss.n_outputs**0.5
        hessian_points = (
            _spaced_points(coef * self.loss.size, spacing, most) if with_hessians else []
        )
        # A sparse or categorical X has a cheap Hessian, and a sample would miss its rare levels.
        if hessian_points and rows_each and self.loss.settings.budget.fill is None:
            every = self._row_strides(coef, hessian_points, rows_each)
        at = self.loss.evaluate(intercepts, coef, self.working.features, hessian_points, every)
        # The null model is the first point of the first pass.
        if np.isinf(self.worst_loss):
            self.worst_loss = at.loss[0] * (1 + _NULL_LOSS_SLACK)
        usable = {
            n_settled + row: (latents[row].copy(), NewtonModel(curvature, self.working))
            for row, curvature in zip(hessian_points, at.curvatures, strict=True)
            if at.loss[row] <= self.worst_loss
        }
        self.models = kept | usable if usable else self.models
        return at

    def _row_strides(
        self, coef: np.ndarray, hessian_points: list[int], rows_each: int
    ) -> list[int]:
        """For each Hessian point, the stride between the rows that its Hessian is summed over."""
        loss, count = self.loss, self.loss.moments.count
        # A Hessian also serves the alphas down to the next one.
        nonzero = np.count_nonzero(coef[[*hessian_points[1:], -1]], axis=1) // loss.n_outputs
        nonzero = nonzero.clip(_FEWEST_COLUMNS)
        nonzero[-1] = min(2 * nonzero[-1], loss.n_columns)
        # With several outputs a Hessian costs several times as much, beside a gradient.
        rows = rows_each * nonzero / loss.family.n_free
        if not loss.in_memory:
            return (count // (_DEAR_PASSES * rows)).clip(1).astype(int).tolist()
        rows = rows.clip(max=count)
        width = max(len(self.working.features) / loss.n_outputs, 1)
        affordable = _HESSIAN_WORK * rows_each * count * loss.n_columns / width**2
        rows = np.maximum(rows * min(affordable / rows.sum(), 1), _FEWEST_ROWS * nonzero)
        return np.rint(count / rows).clip(1).astype(int).tolist()

    def solve(self, path: Path) -> None:
        """Solve as many of the path's alphas as will converge."""
        if not self.models:
            return
        self.path = path
        known, stop = self._solve_coarse_grid()
        while stop > path.done:
            self._start(np.arange(path.done, stop), *known)
            # A first step that does worse than the null model is taken again from the null model.
            null = replace(self.null_point, objective=self.worst_loss)
            self.open = dict.fromkeys(range(path.done, stop), null)
            self.run()
            if path.finished or path.done < stop or not self.ends_at_horizon:
                break
            # The watcher wants more alphas than the coarse grid suggested.
            known = path.alphas[[stop - 1]], [self.solved[stop - 1]]
            stop = min(stop + _FURTHER_ALPHAS, len(path.alphas))
        width = len(self.working.features)
        whole = [
            (at, model.curvature)
            for at, model in self.models.values()
            if len(model.features) == width
        ]
        path.hessians = (
            Hessians(self.working.additions, self.working.features, whole) if whole else None
        )

    def _solve_coarse_grid(self) -> tuple[tuple[np.ndarray, list[Point]], int]:
        """Roughly solve a coarse grid of the alphas, from the warm start.

        Returns the alphas and points to interpolate, and the step before which they are of use.
        """
        path = self.path
        largest = path.kkt_ratio(self.null.neg_grad[0], 1.0).max()
        below = np.flatnonzero(self.warm_alphas < largest)
        alphas, points = self._known(
            largest, self.warm_alphas[below], [self.warm_points[k] for k in below]
        )
        grid = path.done + coarse_grid_of(path.alphas[path.done :])
        settled: list[Point] = []
        # A near start is as good as a coarse grid, and so are its Hessians.
        has_hessians = self.is_near and len(points) > len(below)
        if has_hessians and not path.watcher and alphas[-1] <= path.alphas[-1]:
            return (alphas, points), len(path.alphas)
        for _ in range(MAX_COARSE_PASSES):
            self._start(grid[len(settled) :], alphas, points)
            # Without a group in the Hessian, a step could not bring it in.
            if self._grow(path.kkt_ratio(points[-1].neg_grad, path.alphas[grid[-1]])):
                settled, has_hessians = [], False
            steps = grid[len(settled) :]
            intercepts, latents = path.intercept[steps], path.latent[steps]
            at = self._evaluate(
                intercepts, latents, not has_hessians, ROWS_AT_COARSE_GRID, len(settled)
            )
            has_hessians = False
            _, targets = path.certify(steps, at)
            far = steps[path.gap[steps] > NEAR_ENOUGH * targets]
            unsettled = steps[path.gap[steps] > SETTLED * targets]
            stop = path.watcher.horizon(path, grid) if path.watcher else grid[-1] + 1
            evaluated = settled + _points(intercepts, latents, at)
            alphas, points = self._known(largest, path.alphas[grid], evaluated)
            self.ends_at_horizon = len(points) > len(grid)
            if not self.ends_at_horizon:  # A step has overshot, and would do so again.
                stop = min(stop, grid[len(points) - 1])
            if not (far < stop).any():
                break
            settled = points[1 : 1 + np.sum(grid < unsettled[0])] if self.loss.in_memory else []
            grid = grid[grid < stop]
        if path.watcher:
            needless = path.watcher.needless(path, grid[grid < stop])
            path.skip(needless)
            stop -= len(needless)
        return (alphas, points), stop

    def _known(
        self, largest: float, alphas: np.ndarray, points: list[Point]
    ) -> tuple[np.ndarray, list[Point]]:
        """Return the alphas and points to interpolate, beginning with the null model.

        They end before the first point whose loss is above the null model's.
        """
        points = list(takewhile(lambda point: point.loss <= self.worst_loss, points))
        return np.append(largest, alphas[: len(points)]), [self.null_point, *points]

    def _evaluate_open(self, steps: np.ndarray) -> LossEvaluation:
        # In memory, Hessians from all rows cost several passes, so rough ones get one more try.
        is_first_slowdown = self.spacing == HESSIAN_SPACING * CLOSER and self.loss.in_memory
        rows_each = ROWS_AT_COARSE_GRID if is_first_slowdown else 0
        path = self.path
        return self._evaluate(path.intercept[steps], path.latent[steps], self.stale, rows_each)

    def _accept(self, point: Point, step: int) -> None:
        self.open[step] = self.solved[step] = point

    def _rose(self, objective: float, last: Point) -> bool:
        return math.isnan(objective) or super()._rose(objective, last)

    def _backtrack(self, last: Point, step: int, failures: int) -> None:
        # A step with blended Hessians need not lead downhill. A short plain one does.
        self._step(last, step, 0.0, blend=False)
        last.shorten(self.path, step, 0.5**failures)

    def _end_pass(self, kkt_ratios: np.ndarray, failed: np.ndarray) -> None:
        if self.stale:
            self.spacing *= CLOSER
        self.stale |= self._grow(kkt_ratios.max(axis=0))
        self.path.advance(int(np.append(self.path.converged, False).argmin()))

    def _grow(self, kkt_ratio: np.ndarray) -> bool:
        """Grow the working set if it lacks a group, and return whether it did."""
        if lacking := self._lacks_groups(kkt_ratio):
            self.working.grow(kkt_ratio, KKT_MARGIN, self.loss.n_features)
        return lacking

    def _start(self, steps: np.ndarray, alphas: np.ndarray, points: list[Point]) -> None:
        """Give each of ``steps`` a first Newton step, from an interpolation of ``points``."""
        self.path.converged[steps] = False
        self._step_all(
            [
                (self._interpolate(self.path.alphas[k], alphas, points), k, _LARGEST_GAP)
                for k in steps.tolist()
            ]
        )

    def _step_all(self, moves: list[_Move]) -> None:
        in_turn = super()._step_all
        if not self.loss.settings.in_pairs or len(self.working.features) <= NARROW:
            return in_turn(moves)
        with ThreadPoolExecutor(2) as pool:  # The halves of the path use different Hessians.
            list(pool.map(in_turn, [moves[: len(moves) // 2], moves[len(moves) // 2 :]]))

    @staticmethod
    def _interpolate(alpha: float, alphas: np.ndarray, points: list[Point]) -> Point:
        """Estimate the point and gradient at ``alpha``, with no pass.

        The estimate lies on the parabola in log(alpha) through the nearest three ``points``.
        """
        if alpha <= alphas[-1]:
            return points[-1]
        places = np.log(alphas / alpha)
        near = np.argsort(np.abs(places))[:3]
        weights = np.linalg.solve(np.vander(places[near], increasing=True).T, np.eye(len(near))[0])
        return Point.blend([points[k] for k in near], weights)

    def _step(self, point: Point, step: int, relative_gap: float, blend: bool = True) -> None:
        """Take a Newton step with a blend of the Hessians at the two nearest Hessian points."""
        formed_at, models = zip(*self.models.values(), strict=True)
        distances = np.linalg.norm(formed_at - point.latent, axis=1)
        near, *others = np.argsort(distances)[: 2 if blend else 1].tolist()
        other, share = None, 0.0
        for far in others:
            apart = formed_at[far] - formed_at[near]
            along = (point.latent - formed_at[near]) @ apart / max(apart @ apart, 1e-300)
            other, share = models[far], float(np.clip(along, 0.0, 0.5))
        tol = self._inner_tol(relative_gap)
        models[near].step_from(point, self.path, step, tol, other, share)
