"""A path under construction: its warm start, its working set, and its certified solutions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.groups import Groups
from ..errors import InputError
from ..penalties.base import N_SUMS, Penalty
from .descent import ROUNDING, gap_and_penalty, gap_target
from .hessians import LEAST_VARIANCE, Curvature
from .losses import Loss, LossEvaluation
from .moments import Coordinates, predictor_at
from .settings import GramBudget

# The check on all rows allows this many times the rounding error that the descent allows, so that
# what the descent has solved passes the check.
_ROUNDING_MARGIN = 10


class WorkingSet:
    """The groups that a solver lets be nonzero. It only grows, and keeps its order."""

    def __init__(self, groups: Groups, budget: GramBudget) -> None:
        self.groups = groups
        self.budget = budget
        self.chosen = self.features = np.zeros(0, dtype=np.int64)
        self.holds = np.zeros(len(groups), dtype=bool)
        self.additions: list[np.ndarray] = []
        self._place = np.full(groups.n_features, -1)
        self.add(np.flatnonzero(groups.unpenalised))

    def add(self, new: np.ndarray) -> None:
        """Add the groups with these numbers. Raise `InputError` if the Gram matrix won't fit."""
        groups = self.groups
        self.holds[new] = True
        self.additions.append(new)
        self.chosen = np.concatenate([self.chosen, new])
        self.positions = groups.latent_positions(self.chosen)
        columns = groups.columns[self.positions]
        unseen = np.unique(columns[self._place[columns] < 0])
        self._place[unseen] = len(self.features) + np.arange(len(unseen))
        self.features = np.concatenate([self.features, unseen])
        if not self.budget.allows(self.features):
            raise InputError(
                f"The path needs a Gram matrix of {len(self.features):,} columns, which takes "
                f"{self.budget.bytes_for(self.features) / 1e9:.2g} GB to work with. Raise "
                "alpha_min_ratio (or alpha), or give the workers more memory."
            )
        starts = np.concatenate([[0], np.cumsum(groups.sizes[self.chosen])])
        # The chosen groups, numbered among themselves and over `features`.
        self.local = Groups(
            (), self._place[columns], starts, groups.weights[self.chosen], len(self.features)
        )

    def grow(self, kkt_ratio: np.ndarray, threshold: float, least: int) -> None:
        """Add the groups whose KKT ratio is furthest above ``threshold``.

        It adds up to about ``least`` columns, or as many as the set already holds if that is more.
        The KKT ratio is a group's gradient over its threshold; above 1 it would be nonzero.
        """
        outside = np.flatnonzero(~self.holds & (kkt_ratio > threshold))
        outside = outside[np.argsort(-kkt_ratio[outside], kind="stable")]
        room = max(least, len(self.positions))
        if not self.budget.is_sparse(self.features):
            room = min(room, (self.budget.max_columns - len(self.features)) // 2)
        count = np.searchsorted(np.cumsum(self.groups.sizes[outside]), room) + 1
        self.add(np.sort(outside[:count]))


class Hessians(NamedTuple):
    """The Hessians with which a path was solved, each with the latent vector that it is at."""

    chosen: list[np.ndarray]  # the groups of their working set, as they were added
    features: np.ndarray
    at_points: list[tuple[np.ndarray, Curvature]]


@dataclass(frozen=True)
class WarmStart:
    """Rough solutions at decreasing alphas, on the user's scale, from which a path starts.

    ``intercept`` has shape (alphas, *family.shape), and ``latent`` (alphas, latent entries).
    """

    alphas: np.ndarray
    intercept: np.ndarray
    latent: np.ndarray
    # Set if the solutions are of about as many rows, and of like ones, and not of a small sample.
    hessians: Hessians | None = None

    @classmethod
    def of(
        cls, path: Path, steps: Any = slice(None), hessians: Hessians | None = None
    ) -> WarmStart:
        """Take the solutions at these positions of a path."""
        latent = path.loss.parts_on_user_scale(path.latent[steps], path.groups)
        return cls(path.alphas[steps], path.on_user_scale(steps)[0], latent, hessians)

    def in_coordinates(self, loss: Coordinates, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """Return the intercepts and latent vectors on the scale of ``loss``."""
        level = predictor_at(loss.centre, groups.collapse(self.latent), loss.family.shape)
        return self.intercept + level, loss.parts_from_user_scale(self.latent, groups)


_BY_STEP = (
    "alphas", "latent", "intercept", "losses", "dispersion", "gap", "penalties", "df",
    "sweeps", "converged",
)  # fmt: skip


class Watcher(Protocol):
    """Follows a path as it is solved, and may end it early."""

    def __call__(self, path: Path) -> None:
        """Hear of each advance. It ends the path early by calling `Path.keep`."""

    def horizon(self, path: Path, steps: np.ndarray) -> int:
        """How many alphas it will likely want, from rough solutions at a few ``steps``."""

    def needless(self, path: Path, steps: np.ndarray) -> np.ndarray:
        """The positions between those rough solutions that it has no use for."""


@dataclass
class Path:
    """Solutions for decreasing alphas, in the coordinates of ``loss``.

    A *step* is a position in ``alphas``, and the first ``done`` steps are final. ``latent`` has
    shape (alphas, latent entries), with a part for each group, so that groups may overlap.
    ``intercept`` has shape (alphas, *family.shape), and the other arrays have shape (alphas,).
    """

    loss: Loss
    groups: Groups
    penalty: Penalty  # at an alpha of 1
    alphas: np.ndarray
    null_loss: float
    watcher: Watcher | None = None
    # Told how many alphas are done, and of how many.
    report: Callable[[int, int], None] | None = None
    done: int = 0
    # The unpenalised columns alone have no maximum likelihood, so their start has a prior.
    separated: bool = False
    start_converged: bool = True  # whether the fit of the unpenalised columns converged
    # Its criterion or held-out loss still fell at the last alpha.
    cut_short: bool = False
    # Left by the route from a warm start, for the paths of like rows.
    hessians: Hessians | None = None
    latent: np.ndarray = field(init=False)
    intercept: np.ndarray = field(init=False)
    losses: np.ndarray = field(init=False)
    dispersion: np.ndarray = field(init=False)
    gap: np.ndarray = field(init=False)
    penalties: np.ndarray = field(init=False)
    df: np.ndarray = field(init=False)
    sweeps: np.ndarray = field(init=False)
    converged: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        count = len(self.alphas)
        self.latent = np.zeros((count, len(self.groups.columns)))
        self.intercept = np.zeros((count, *self.loss.family.shape))
        self.losses, self.dispersion, self.gap, self.penalties, self.df = np.zeros((5, count))
        self.sweeps = np.zeros(count, dtype=np.int64)
        self.converged = np.zeros(count, dtype=bool)

    @property
    def finished(self) -> bool:
        return self.done == len(self.alphas)

    def advance(self, done: int) -> None:
        """Make the first ``done`` steps final, and tell ``report`` and the watcher."""
        self.done = done
        if self.report is not None:
            self.report(int(self.converged[done:].sum()) + done, len(self.alphas))
        if self.watcher is not None:
            self.watcher(self)

    def keep(self, steps: np.ndarray) -> None:
        """End the path, with just these of its solutions."""
        for name in _BY_STEP:
            setattr(self, name, getattr(self, name)[steps])
        self.done = len(steps)

    def take_over(self, steps: np.ndarray, part: Path, of_part: Any, positions: np.ndarray) -> None:
        """Copy solutions from the path of a ``part`` of the groups, at these latent positions."""
        self.latent[steps[:, None], positions] = part.latent[of_part]
        for name in set(_BY_STEP) - {"alphas", "latent"}:
            getattr(self, name)[steps] = getattr(part, name)[of_part]

    def skip(self, steps: np.ndarray) -> None:
        """Take out these alphas, which are not done."""
        for name in _BY_STEP:
            setattr(self, name, np.delete(getattr(self, name), steps, axis=0))

    def append(self, alphas: np.ndarray) -> None:
        """Make room for more alphas, which start from the last solution."""
        for name in _BY_STEP:
            values = getattr(self, name)
            setattr(self, name, np.concatenate([values, values[[-1] * len(alphas)]]))
        self.alphas[self.done :] = alphas
        self.sweeps[self.done :], self.converged[self.done :] = 0, False

    @property
    def stationarity(self) -> np.ndarray:
        """What stands in for the gap where the penalty is not convex, on the scale of ``tol``."""
        scale = gap_target.py_func(1.0, self.losses, self.penalties)
        return self.gap / np.maximum(scale, np.finfo(float).tiny)

    def on_user_scale(self, steps: Any = slice(None)) -> tuple[np.ndarray, ...]:
        """Return the intercepts (steps, *family.shape) and coefficients (steps, features)."""
        coef = self.groups.collapse(self.latent[steps])
        return self.loss.on_user_scale(self.intercept[steps], coef)

    def kkt_ratio(self, neg_grad: np.ndarray, alpha: float | np.ndarray) -> np.ndarray:
        """Return each group's gradient over its threshold at ``alpha``. Above 1 it is nonzero."""
        return self.penalty.kkt_ratios(self.groups, neg_grad) / alpha

    def certify(self, steps: np.ndarray, at: LossEvaluation) -> tuple[np.ndarray, np.ndarray]:
        """Record the duality gap of ``steps`` on all rows, and whether each has converged.

        ``at`` is the evaluation of those steps. Returns their objectives, and the gaps to reach.
        """
        groups, tol = self.groups, self.loss.settings.tol
        penalties, everyone = np.empty(len(steps)), np.arange(len(groups))
        room, at_alpha = np.empty((len(groups), N_SUMS)), self.penalty.along(self.alphas[steps])
        for row, step in enumerate(steps.tolist()):
            self.gap[step], penalties[row] = gap_and_penalty(
                at_alpha[row], self.latent[step], at.neg_grad[row],
                groups.columns, groups.starts, everyone, room, at.loss[row], at.pearson[row],
            )  # fmt: skip
        if not self.loss.family.quadratic:
            self.gap[steps] += np.abs(at.mean_residual).reshape(len(steps), -1).sum(axis=1)
        targets = gap_target.py_func(tol, at.loss, penalties)
        targets += _ROUNDING_MARGIN * ROUNDING * self.null_loss
        self.converged[steps] = self.gap[steps] <= targets
        self.losses[steps], self.dispersion[steps] = at.loss, at.dispersion
        self.penalties[steps] = penalties
        self.df[steps] = self._degrees_of_freedom(self.latent[steps], at)
        return at.loss + penalties, targets

    def _degrees_of_freedom(self, latent: np.ndarray, at: LossEvaluation) -> np.ndarray:
        """Breheny and Huang's estimate: each group's size, times how little it was shrunk."""
        groups = self.groups
        size = self.loss.size[groups.columns]
        if self.penalty.kinks is not None:  # A coefficient that sticks at zero is not free.
            size = size * (latent != 0)
        inverse = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        shrunk = latent * size
        variance = np.maximum(at.variance, LEAST_VARIANCE)[:, None]
        unshrunk = shrunk + at.neg_grad[:, groups.columns] * inverse / variance
        kept = groups.norms(shrunk) / np.maximum(groups.norms(unshrunk), np.finfo(float).tiny)
        varying = np.add.reduceat(size > 0, groups.starts[:-1], axis=-1, dtype=float)
        free = self.loss.family.n_free / self.loss.n_outputs
        return free * (np.minimum(kept, 1.0) * varying).sum(axis=-1)
