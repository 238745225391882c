"""The path for other families: proximal Newton steps on many alphas in each pass.

Several alphas are under way at once. A pass evaluates them all, and forms the Hessian on the
working set at a few. Each alpha then steps with the nearest Hessian and its own exact gradient,
and the next alphas start from the last one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .losses import Evaluation
from .newton_steps import Model, Point
from .solutions import Path
from .working_set import WorkingSet

MAX_STEPS = 200
# A Hessian is formed anew when a step with it leaves more than this share of the gap.
SLOW = 0.4


class _Follower:
    def __init__(self, path: Path, start: Evaluation, working: WorkingSet) -> None:
        self.path, self.working = path, working
        # A concave penalty has many minima, and the start decides which is found. So its path
        # takes the same short steps wherever the rows are.
        self.saves_passes = path.penalty.is_convex and not path.loss.in_memory
        last = path.done
        self.front = Point.at(path.latent[last], path.intercept[last], start, -1)
        self.kkt_ratio = path.kkt_ratio(start.neg_grad[-1], path.alphas[path.done])
        self.models: dict[int, Model] = {}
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

    def _evaluate(self) -> tuple[np.ndarray, Evaluation]:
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
            self.models = {int(step): Model(curvature, working) for step, curvature in pairs}
        return steps, at

    def _judge(self, steps: np.ndarray, at: Evaluation) -> None:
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


def follow_proximal_newton(path: Path, start: Evaluation, working: WorkingSet) -> None:
    _Follower(path, start, working).run()
