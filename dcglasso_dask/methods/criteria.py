"""Information criteria, and the choice of one solution on a path by them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..core.groups import Groups
from ..solver.losses import Loss
from ..solver.path import extend_path, further_alphas, solve_path
from ..solver.refit import Refit, refit
from ..solver.solutions import Path, WarmStart

EBIC_GAMMA = 0.5
# A criterion that has not fallen over this many more degrees of freedom seldom does later.
_PATIENCE_DF = 50.0
# See `Selector.sparsest_near_best`.
_SLACK_DF = 3


@dataclass(frozen=True)
class Criterion:
    """The complexity term of AIC, BIC or the extended BIC of Chen and Chen (2008).

    A model's score is this term plus its deviance, which here is minus twice its log-likelihood up
    to a constant. ``n`` is the sample size, and ``total`` the number of groups to choose from.
    """

    criterion: str
    n: float
    total: int

    @classmethod
    def of(cls, loss: Loss, groups: Groups) -> "Criterion":
        """The criterion that the settings of ``loss`` name, for its rows."""
        n = max(loss.n * loss.family.evidence(loss.moments.y_mean), 1.0)
        return cls(loss.settings.criterion, n, len(groups))

    def __call__(self, df: float, n_groups: float) -> float:
        """The term for a model of ``n_groups`` groups and ``df`` degrees of freedom."""
        criterion = df * (2.0 if self.criterion == "aic" else np.log(self.n))
        if self.criterion == "ebic":
            log_subsets = gammaln(self.total + 1) - gammaln(n_groups + 1)
            criterion += 2 * EBIC_GAMMA * (log_subsets - gammaln(self.total - n_groups + 1))
        return criterion


def room_for_df(loss: Loss) -> float:
    """Half of the degrees of freedom that the rows could determine.

    For larger models, criteria and tests mean little.
    """
    return loss.n * loss.family.evidence(loss.moments.y_mean) * loss.family.n_free / 2


def still_falls(scores: np.ndarray, alphas: np.ndarray) -> bool:
    """Whether ``scores``, in units of deviance, would fall by more than 1 beyond the last alpha.

    The deviance lost to shrinkage is proportional to the square of alpha, so the last two scores
    tell how much is left to gain. Both arrays have the shape (n_alphas,).
    """
    if len(scores) < 2 or np.nanargmin(scores) < len(scores) - 1:
        return False
    return bool((scores[-2] - scores[-1]) / ((alphas[-2] / alphas[-1]) ** 2 - 1) > 1)


def scored_path(
    loss: Loss,
    groups: Groups,
    selector: "Selector",
    warm_start: WarmStart | None = None,
    report: Callable[[int, int], None] | None = None,
) -> Path:
    """Solve the default path, while ``selector`` scores it.

    The path is extended while the criterion still falls at its end. If it cannot be, as when the
    user fixed its end, it is marked as ``cut_short``.
    """
    path = solve_path(loss, groups, watcher=selector, report=report, warm_start=warm_start)
    while still_falls(np.array(selector.scores), path.alphas):
        if not (further := further_alphas(path)).size:
            path.cut_short = True
            break
        extend_path(path, further)
    return path


class Selector:
    """Scores each solution as the path grows, and ends the path once the best is well behind.

    With ``judge_refits`` a solution is scored by the unpenalised fit of its support. With
    ``only_best`` the path may keep to a coarse grid where it is far from the best. ``scores`` has
    the criterion of each solution so far, or NaN for a saturated one, and ``best`` is the index of
    the least.
    """

    def __init__(
        self, *, judge_refits: bool = False, stop_early: bool = True, only_best: bool = False
    ) -> None:
        self.only_best = only_best and not judge_refits
        self.judge_refits, self.stop_early = judge_refits, stop_early
        self.scores: list[float] = []
        self.best = 0
        self._df: list[float] = []
        self._refit: Refit | None = None
        self._last: tuple[float, float] | None = None  # the last mean loss, and its deviance

    def __call__(self, path: Path) -> None:
        """Score the solutions that are new, and cut the path where it is past its best."""
        for step in range(len(self.scores), path.done):
            if self.is_past_best(path, step):
                path.keep(np.arange(step + 1))
                return

    def horizon(self, path: Path, steps: np.ndarray) -> int:
        """How many alphas will likely be wanted, to judge by the rough solutions at ``steps``."""
        rough = Selector(stop_early=self.stop_early and not self.judge_refits)
        past = (k for k, step in enumerate(steps.tolist()) if rough.is_past_best(path, step))
        return int(steps[min(next(past, len(steps)), len(steps) - 1)]) + 1

    def needless(self, path: Path, steps: np.ndarray) -> np.ndarray:
        """The positions between two rough solutions that both score far above the best."""
        if not self.only_best or len(steps) < 2:
            return steps[:0]
        rough = Selector(stop_early=False)
        for step in steps.tolist():
            rough.is_past_best(path, step)
        margin = Criterion.of(path.loss, path.groups)(2 * _SLACK_DF, 0)
        is_far = np.array(rough.scores) > rough.scores[rough.best] + margin
        between = np.setdiff1d(np.arange(steps[0], steps[-1]), steps)
        after = np.searchsorted(steps, between)
        return between[is_far[after - 1] & is_far[after]]

    def is_past_best(self, path: Path, step: int) -> bool:
        """Score the solution at ``step``, and return whether the path should end there."""
        loss, groups = path.loss, path.groups
        criterion = Criterion.of(loss, groups)
        active = groups.norms(path.latent[step]) > 0
        mean_loss, df, dispersion = path.losses[step], path.df[step], path.dispersion[step]
        if self.judge_refits:
            fit = self._refit_of(loss, np.flatnonzero(groups.union(active)))
            mean_loss, df, dispersion = fit.loss, fit.rank, fit.dispersion
        # Near saturation the deviance falls without bound, whatever the columns are.
        saturated = step > 0 and df > room_for_df(loss) and criterion.n < 2 * loss.n_columns
        # Each solution is compared with the last under its own estimate of the dispersion.
        scale = path.null_loss, loss.n, dispersion
        deviance = loss.family.minus_twice_log_likelihood(mean_loss, *scale)
        if self._last is not None:
            deviance += self._last[1] - loss.family.minus_twice_log_likelihood(
                self._last[0], *scale
            )
        self._last = mean_loss, deviance
        score = float(deviance + criterion(df, active.sum()))
        self.scores.append(np.nan if saturated else score)
        self._df.append(df)
        if self.scores[-1] < self.scores[self.best]:
            self.best = len(self.scores) - 1
        best_df = self._df[self.best]
        patience = max(_PATIENCE_DF * loss.family.n_free, 0.5 * best_df)
        return self.stop_early and (saturated or df - best_df > patience)

    def sparsest_near_best(self, path: Path) -> int:
        """The first step that scores about as well as the best, for a shard's ballot.

        Shrunken degrees of freedom charge nearly nothing for a group that has just entered, so
        the criterion is flat around its minimum while false groups stream in. "About as well" is
        within the charge for three degrees of freedom, and within 2 % of the criterion's fall.
        """
        scores = np.array(self.scores)
        best = scores[self.best]
        slack = min(Criterion.of(path.loss, path.groups)(_SLACK_DF, 0), 0.02 * (scores[0] - best))
        return self.best if self.judge_refits else int(np.argmax(scores <= best + slack))

    def _refit_of(self, loss: Loss, columns: np.ndarray) -> Refit:
        if self._refit is None or not np.array_equal(columns, self._refit.columns):
            self._refit = refit(loss, columns, self._refit)
        return self._refit
