"""The path of a likelihood, by proximal Newton steps on many alphas in each pass.

Several alphas are under way at once. A pass evaluates them all, and forms the Hessian on the
working set at a few. Each alpha then steps with the nearest Hessian and its own exact gradient,
and the next alphas start from the last one.

One pass at the guess gives Newton steps to a few alphas, the *knots*. The next gives exact Hessians
there, and steps to every alpha between them. Later passes only correct with those Hessians, until
the duality gap on all rows closes. What is still open then is left to the path-following solver.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ..core.groups import Groups
from ..penalties.base import on_groups, scaled
from .hessians import Curvature
from .losses import Loss, LossEvaluation
from .quadratic import Iterate, Quadratic
from .settings import NARROW
from .solutions import Path, WarmStart, WorkingSet
from .sparse_descent import quadratic_on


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
        return cls(
            latent.copy(), np.copy(intercept), evaluation.loss[row], evaluation.pearson[row],
            evaluation.variance[row], evaluation.neg_grad[row], evaluation.mean_residual[row],
        )  # fmt: skip

    @classmethod
    def blend(cls, points: Sequence[Point], weights: np.ndarray) -> Point:
        return cls(*(weights @ [getattr(own, f.name) for own in points] for f in fields(cls)[:-2]))

    def shorten(self, path: Path, step: int, share: float) -> None:
        """Keep that share of the way from this point to the path's."""
        path.latent[step] = self.latent + share * (path.latent[step] - self.latent)
        path.intercept[step] = self.intercept + share * (path.intercept[step] - self.intercept)


class NewtonModel:
    """A Hessian on the working set as it stood. It is rescaled to each point's mean curvature."""

    def __init__(self, curvature: Curvature, working: WorkingSet) -> None:
        self.curvature, self.local = curvature, working.local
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
        """Write the model's minimum into the path. Its Hessian has that ``share`` of ``other``.

        A ``cautious`` step takes the penalty's tangent, so that a short one must lead downhill.
        """
        own, its = self.curvature, (other or self).curvature
        variance = max(point.variance, 1e-100)
        scale, centre = own.variance / variance, own.centre + share * (its.centre - own.centre)
        (penalty,) = on_groups(path.penalty, self.chosen).along(path.alphas[step])
        latent = point.latent[self.positions]
        penalty = scaled(penalty.tangent(self.local.norms(latent)) if cautious else penalty, scale)
        self._quadratic = self._quadratic or quadratic_on(own.hessian, self.local, path.penalty)
        before = self.local.collapse(latent[None])[0]
        neg_grad = scale * (point.neg_grad[self.features] - np.dot(point.mean_residual, centre))
        at_zero = neg_grad + own.hessian @ before
        loss_at_zero = scale * point.loss + 0.5 * before @ (neg_grad + at_zero)
        # The real gap grows with Pearson's statistic where the model's grows with the loss.
        if point.pearson > point.loss > 0:
            tol *= point.loss / point.pearson
        at = Iterate(latent, neg_grad.copy(), at_zero, loss_at_zero)
        for blends in [True] * (share > 0) + [False]:
            budget = max(path.loss.settings.max_iter - int(path.sweeps[step]), 1)
            path.sweeps[step] += self._quadratic.minimise(at, penalty, tol, budget)
            change = self.local.collapse(latent[None])[0] - before
            if blends:  # The next round corrects the step towards that of the blend.
                ratio = own.variance / max(its.variance, 1e-100)
                excess = share * (ratio * (its.hessian @ change) - (neg_grad - at.neg_grad))
                at.neg_grad -= excess
                at.neg_grad_at_zero -= excess
        path.latent[step] = point.latent
        path.latent[step, self.positions] = latent
        own_step = own.own_step(point.mean_residual, variance)
        path.intercept[step] = point.intercept + own_step - centre @ change


MAX_STEPS = 200
# A Hessian is formed anew when a step with it leaves more than this share of the gap.
SLOW = 0.4


class _Follower:
    def __init__(self, path: Path, start: LossEvaluation, working: WorkingSet) -> None:
        self.path, self.working = path, working
        # A concave penalty has many minima, and the start decides which is found. So its path
        # takes the same short steps wherever the rows are.
        self.saves_passes = path.penalty.is_convex and not path.loss.in_memory
        last = path.done
        self.front = Point.at(path.latent[last], path.intercept[last], start, -1)
        self.kkt_ratio = path.kkt_ratio(start.neg_grad[-1], path.alphas[path.done])
        self.models: dict[int, NewtonModel] = {}
        self.stale = True
        self.retried: set[int] = set()
        # The alphas under way, with the last point accepted for each and its age in passes.
        self.points: dict[int, Point] = {path.done: self.front}
        self.ages = np.zeros(len(path.alphas), dtype=int)
        self.started = path.done + 1

    def run(self) -> None:
        while not self.path.finished:
            self._judge(*self._evaluate())
            self._start_more()
            self.path.advance(min(self.points, default=self.started))

    def _evaluate(self) -> tuple[np.ndarray, LossEvaluation]:
        path, working = self.path, self.working
        steps = np.array(list(self.points))
        anchors: list[int] = []
        if self.stale or self.saves_passes:
            working.grow(self.kkt_ratio, 0.7, 512 if self.saves_passes else 128)
            # As many Hessians as cost about what reading the rows does.
            affordable = 1000 * path.groups.n_features // max(len(working.features), 1) ** 2
            count = int(np.clip(affordable, 1, 8)) if self.saves_passes else 1
            anchors = sorted({len(steps) * k // count for k in range(count)})
        coef = path.groups.collapse(path.latent[steps])
        at = path.loss.evaluate(path.intercept[steps], coef, working.features, anchors)
        if anchors:
            pairs = zip(steps[anchors], at.curvatures, strict=True)
            self.models = {int(step): NewtonModel(curvature, working) for step, curvature in pairs}
        return steps, at

    def _judge(self, steps: np.ndarray, at: LossEvaluation) -> None:
        """Retire each alpha that is solved, take back steps that failed, and step the others."""
        path, max_iter = self.path, self.path.loss.settings.max_iter
        objectives, targets = path.certify(steps, at)
        self.ages[steps] += 1
        was_fresh, self.stale = bool(at.curvatures), False
        kkt_ratios = path.kkt_ratio(at.neg_grad, path.alphas[steps, None])
        for row, step in enumerate(steps.tolist()):
            last = self.points[step]
            exhausted = path.sweeps[step] >= max_iter or self.ages[step] >= MAX_STEPS
            finished = path.converged[step] or exhausted
            if objectives[row] > last.objective * (1 + 1e-12) and not finished:
                if path.penalty.is_convex or step in self.retried:
                    last.shorten(path, step, 0.5)
                else:
                    self.retried.add(step)
                    self._step(last, step, 0.0, cautious=True)
                kkt_ratios[row], self.stale = 0.0, True
                continue
            self.retried.discard(step)
            excess = path.gap[step] / targets[row]
            point = replace(
                Point.at(path.latent[step], path.intercept[step], at, row),
                objective=objectives[row],
                excess=excess,
            )
            if step == self.started - 1:
                self.front = point
            if finished:
                del self.points[step]
                continue
            self.stale |= excess > SLOW * last.excess and not was_fresh
            self.points[step] = point
            self._step(point, step, excess * path.loss.settings.tol)
        self.kkt_ratio = kkt_ratios.max(axis=0)
        self.stale |= bool((self.kkt_ratio[~self.working.holds] > 1).any())

    def _start_more(self) -> None:
        path = self.path
        # The dearer a pass, the more alphas are worth a poor start.
        if self.saves_passes:
            stride, most = 10, 50
        elif path.penalty.is_convex and path.loss.bound_by_reading:
            stride, most = 3, 12
        else:
            stride, most = 1, 4
        if self.points and self.front is not self.points.get(self.started - 1, self.front):
            return
        stop = min(self.started + min(stride, most - len(self.points)), len(path.alphas))
        for step in range(self.started, stop):
            self.points[step] = replace(self.front, excess=np.inf, objective=self._objective(step))
            self._step(self.front, step, 1 - path.alphas[step] / path.alphas[step - 1])
        if stop > self.started:
            self.kkt_ratio = self.kkt_ratio * path.alphas[self.started - 1] / path.alphas[stop - 1]
            self.started = stop

    def _objective(self, step: int) -> float:
        """The objective of ``step`` at the front point."""
        path = self.path
        (penalty,) = path.penalty.along(path.alphas[step])
        return self.front.loss + penalty.value(self.front.latent, path.groups.starts[:-1])

    def _step(self, point: Point, step: int, relative_gap: float, cautious: bool = False) -> None:
        model = self.models[min(self.models, key=lambda anchor: abs(anchor - step))]
        tol = max(0.05 * min(relative_gap, 0.2), 0.3 * self.path.loss.settings.tol)
        model.step_from(point, self.path, step, tol, cautious=cautious)


def follow_proximal_newton(path: Path, start: LossEvaluation, working: WorkingSet) -> None:
    _Follower(path, start, working).run()


# Knots are at most this factor apart in alpha.
KNOT_SPACING = 1.5
# A Hessian is formed wherever the coefficients have moved the linear predictor about this far.
# That overlooks a large move on a few rows, so the spacing shrinks each time that steps are slow.
ANCHOR_SPACING, CLOSER = 0.12, 0.1
MAX_ANCHORS = 20
# One of a dense X comes from this many rows for each nonzero coefficient: at the guess, and at the
# knots. Its error is about the root of the inverse.
ROWS_AT_GUESS, ROWS_AT_KNOTS = 200, 1200
# Out of core a pass costs more than arithmetic, so the Hessians get this many times the rows.
_DEAR_PASSES = 5
# In memory they get fewer, down to this many, so that those at the knots cost about as much as a
# pass over a hundred alphas.
_FEWEST_ROWS, _HESSIAN_WORK = 20, 0.6
_FEWEST_COLUMNS = 10
# A pass at the knots is cheap, so it is repeated until their gaps are within this factor of their
# targets. One more step then leaves less error than the interpolation between them does.
NEAR_ENOUGH = 1e5
# In memory it leaves out the first knots, as far as they are within this factor.
SETTLED = 1e4
MAX_KNOT_PASSES, MAX_PASSES = 4, 15
# Hessians are formed anew when a pass leaves more than this share of some gap.
SLOW_CORRECTION = 0.5


def coarse_grid_of(alphas: np.ndarray) -> np.ndarray:
    """The positions of the first and last alpha, and of a few between."""
    bands = np.floor(np.log(alphas[0] / alphas) / np.log(KNOT_SPACING))
    return np.union1d(np.unique(bands, return_index=True)[1], [len(alphas) - 1])


def _anchors(coef: np.ndarray, spacing: float, most: int) -> list[int]:
    """The last of the standardised rows of ``coef``, and those before it that are far apart."""
    anchors = [len(coef) - 1]
    for row in range(len(coef) - 2, -1, -1):
        if np.linalg.norm(coef[row] - coef[anchors[-1]]) > spacing:
            anchors.append(row)
    return anchors[:: math.ceil(len(anchors) / most)][::-1]


class Corrector:
    """Its first pass also evaluates the null model, from which the path's alphas follow."""

    def __init__(
        self, loss: Loss, groups: Groups, warm_start: WarmStart, intercept: Any, latent: np.ndarray
    ) -> None:
        self.loss, self.groups, self.guessed = loss, groups, warm_start.alphas
        self.working = WorkingSet(groups, loss.settings.budget)
        intercepts, latents = warm_start.in_coordinates(loss, groups)
        self.working.add(np.flatnonzero(groups.norms(latents).any(axis=0) & ~self.working.holds))
        if loss.settings.budget.whole_is_cheap(loss.n_columns) and loss.n_features <= NARROW:
            self.working.add(np.flatnonzero(~self.working.holds))
        points = np.concatenate([[intercept], intercepts]), np.vstack([latent, latents])
        # By the row of its pass: the point at which each Hessian was formed, and its model.
        self.models: dict[int, tuple[np.ndarray, NewtonModel]] = {}
        self.worst_loss, self.spacing = np.inf, ANCHOR_SPACING
        at, self.points = self._evaluate(*points, True, ROWS_AT_GUESS)
        self.null = at.first()

    def _evaluate(
        self,
        intercepts: np.ndarray,
        latents: np.ndarray,
        with_hessians: bool,
        rows_each: int = 0,
        n_settled: int = 0,
    ) -> tuple[LossEvaluation, list[Point]]:
        """The last pass's first ``n_settled`` rows are not among these, and keep their Hessians."""
        coef = self.groups.collapse(latents)
        kept = {
            row: (anchor, model)
            for row, (anchor, model) in self.models.items()
            if row < n_settled and len(model.features) == len(self.working.features)
        }
        room = self.loss.settings.budget.max_columns**2 // max(len(self.working.features), 1) ** 2
        most, every = max(min(room, MAX_ANCHORS) - len(kept), 1), []
        spacing = self.spacing * self.loss.n_outputs**0.5
        anchors = _anchors(coef * self.loss.size, spacing, most) if with_hessians else []
        # The Hessian of a compact X is cheap, and a sample would miss its rare levels.
        if rows_each and self.loss.settings.budget.fill is None:
            every = self._thinning(coef, anchors, rows_each)
        at = self.loss.evaluate(intercepts, coef, self.working.features, anchors, every)
        # No optimum is worse than the null model, which is the first point of all.
        if np.isinf(self.worst_loss):
            self.worst_loss = at.loss[0] * (1 + 1e-9)
        usable = {
            n_settled + a: (latents[a].copy(), NewtonModel(own, self.working))
            for a, own in zip(anchors, at.curvatures, strict=True)
            if at.loss[a] <= self.worst_loss
        }
        self.models = kept | usable if usable else self.models
        return at, [Point.at(latents[k], intercepts[k], at, k) for k in range(len(coef))]

    def _thinning(self, coef: np.ndarray, anchors: list[int], rows_each: int) -> list[int]:
        """For each anchor, the step between the rows that its Hessian is taken from."""
        loss, count = self.loss, self.loss.moments.count
        # A Hessian also serves the alphas down to the next one.
        nonzero = np.count_nonzero(coef[[*anchors[1:], -1]], axis=1) // loss.n_outputs
        nonzero = nonzero.clip(_FEWEST_COLUMNS)
        nonzero[-1] = min(2 * nonzero[-1], loss.n_columns)
        # With several outputs a Hessian costs several times as much, beside a gradient.
        rows = rows_each * nonzero / loss.family.n_free
        if not loss.in_memory:
            return (count // (_DEAR_PASSES * rows)).clip(1).astype(int).tolist()
        rows, width = rows.clip(max=count), max(len(self.working.features) / loss.n_outputs, 1)
        affordable = _HESSIAN_WORK * rows_each * count * loss.n_columns / width**2
        rows = np.maximum(rows * min(affordable / rows.sum(), 1), _FEWEST_ROWS * nonzero)
        return np.rint(count / rows).clip(1).astype(int).tolist()

    def solve(self, path: Path) -> None:
        """Solve as many of the path's alphas as will converge."""
        if not self.models:
            return
        self.path, first = path, path.done
        largest = path.kkt_ratio(self.null.neg_grad[0], 1.0).max()
        above = np.flatnonzero(self.guessed < largest)
        known = self._known(largest, self.guessed[above], [self.points[k] for k in above + 1])
        knots, stop = first + coarse_grid_of(path.alphas[first:]), len(path.alphas)
        settled: list[Point] = []
        for _ in range(MAX_KNOT_PASSES):
            self._start(knots[len(settled) :], *known)
            # Without a group in the Hessian, a step could not bring it in.
            if self._grow(path.kkt_ratio(known[1][-1].neg_grad, path.alphas[knots[-1]])):
                settled = []
            steps = knots[len(settled) :]
            at, points = self._evaluate(
                path.intercept[steps], path.latent[steps], True, ROWS_AT_KNOTS, len(settled)
            )
            targets = path.certify(steps, at)[1]
            far, unsettled = (
                steps[path.gap[steps] > own * targets] for own in (NEAR_ENOUGH, SETTLED)
            )
            stop = path.watcher.horizon(path, knots) if path.watcher else knots[-1] + 1
            known = self._known(largest, path.alphas[knots], settled + points)
            if len(known[1]) <= len(knots):  # A step has overshot, and would do so again.
                stop = min(stop, knots[len(known[1]) - 1])
            if not (far < stop).any():
                break
            settled = known[1][1 : 1 + np.sum(knots < unsettled[0]) * self.loss.in_memory]
            knots = knots[knots < stop]
        if stop > first:
            self._start(np.arange(first, stop), *known)
            null = replace(self.points[0], objective=self.worst_loss)
            self._correct(dict.fromkeys(range(first, stop), null))

    def _known(
        self, largest: float, alphas: np.ndarray, points: list[Point]
    ) -> tuple[np.ndarray, list[Point]]:
        """The null model, and the points up to the first that is worse than it."""
        points = list(takewhile(lambda point: point.loss <= self.worst_loss, points))
        return np.append(largest, alphas[: len(points)]), [self.points[0], *points]

    def _correct(self, open_steps: dict[int, Point]) -> None:
        """``open_steps`` has the last point that was accepted for each."""
        path, stale, failures = self.path, False, dict.fromkeys(open_steps, 0)
        for _ in range(MAX_PASSES):
            steps = np.array(list(open_steps))
            at, points = self._evaluate(path.intercept[steps], path.latent[steps], stale)
            objectives, targets = path.certify(steps, at)
            kkt_ratio = path.kkt_ratio(at.neg_grad, path.alphas[steps, None]).max(axis=0)
            fresh, slow, moves = stale, False, []
            for step, point, objective, target in zip(
                steps.tolist(), points, objectives, targets, strict=True
            ):
                last, excess = open_steps[step], path.gap[step] / target
                if path.converged[step]:
                    del open_steps[step]
                elif not objective <= last.objective * (1 + 1e-12):
                    # A step with blended Hessians need not lead downhill. A short plain one does.
                    failures[step] += 1
                    self._step(last, step, 0.0, blend=False)
                    last.shorten(path, step, 0.5 ** failures[step])
                    slow = True
                else:
                    slow |= bool(excess > max(SLOW_CORRECTION * last.excess, 3) and not fresh)
                    open_steps[step] = replace(point, objective=objective, excess=excess)
                    failures[step] = 0
                    moves.append((point, step, excess * self.loss.settings.tol))
            self._step_all(moves)
            stale = self._grow(kkt_ratio) or slow
            self.spacing *= CLOSER if slow else 1.0
            path.advance(int(np.append(path.converged, False).argmin()))
            if path.finished or not open_steps:
                return

    def _grow(self, kkt_ratio: np.ndarray) -> bool:
        """Whether some group outside the working set should be nonzero."""
        if lacking := bool((kkt_ratio[~self.working.holds] > 1).any()):
            self.working.grow(kkt_ratio, 0.7, self.loss.n_features)
        return lacking

    def _start(self, steps: np.ndarray, alphas: np.ndarray, points: list[Point]) -> None:
        self.path.converged[steps] = False
        self._step_all(
            [(self._between(self.path.alphas[k], alphas, points), k, 0.2) for k in steps.tolist()]
        )

    def _step_all(self, moves: list[tuple[Point, int, float]]) -> None:
        def run(own: list[tuple[Point, int, float]]) -> None:
            for move in own:
                self._step(*move)

        if not self.loss.settings.in_pairs or len(self.working.features) <= NARROW:
            return run(moves)
        with ThreadPoolExecutor(2) as pool:  # Each half of the path has Hessians of its own.
            list(pool.map(run, [moves[: len(moves) // 2], moves[len(moves) // 2 :]]))

    @staticmethod
    def _between(alpha: float, alphas: np.ndarray, points: list[Point]) -> Point:
        """A point and its gradient on the parabola through the nearest three, for no pass."""
        if alpha <= alphas[-1]:
            return points[-1]
        places = np.log(alphas / alpha)
        near = np.argsort(np.abs(places))[:3]
        weights = np.linalg.solve(np.vander(places[near], increasing=True).T, np.eye(len(near))[0])
        return Point.blend([points[k] for k in near], weights)

    def _step(self, point: Point, step: int, relative_gap: float, blend: bool = True) -> None:
        """A Newton step whose Hessian lies between those of the two nearest anchors."""
        anchors, models = zip(*self.models.values(), strict=True)
        distances = np.linalg.norm(anchors - point.latent, axis=1)
        near, *others = np.argsort(distances)[: 1 + blend].tolist()
        other, share = None, 0.0
        for far in others:
            apart = anchors[far] - anchors[near]
            along = (point.latent - anchors[near]) @ apart / max(apart @ apart, 1e-300)
            other, share = models[far], float(np.clip(along, 0.0, 0.5))
        tol = max(0.005 * min(relative_gap, 0.2), 0.3 * self.loss.settings.tol)
        models[near].step_from(point, self.path, step, tol, other, share)
