"""The prior of a number's main effect: a line, a smooth part, a rough part and spikes.

The smooth part is an integrated random walk, whose posterior mean is a cubic spline (Wahba, 1978).
The rough part is a random walk over the bins, and the spikes are independent. Together they are a
local linear trend model, so a Kalman filter gives the marginal likelihood and the table in time
linear in the bins (Durbin and Koopman, 2012, chapter 4).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ...core.numba_options import compiled
from .codes import Variable
from .smoothers import COST_OF_A_PART, N_SCALES, SCALE_RATIO, SEARCH_STRIDE, Smoother

# The parts of the prior. The last is the spike of the missing value, which has its own variance.
_LINE, _SMOOTH, _ROUGH, _SPIKES, _MISSING = range(5)
# The constant has no penalty. That is a prior variance of this many times the total of the others.
_DIFFUSE = 1e7
# The step of the grid of scales that stands for a variance of zero.
_OFF = -1
_MOST_CYCLES = 4
# A scale is plausible if its log marginal likelihood is within this of the best one's.
_PLAUSIBLE = 0.5


class Curve(Smoother):
    """The smoother of a number, whose bins have the total ``weights``, of shape (size,)."""

    def __init__(self, variable: Variable, weights: np.ndarray) -> None:
        assert variable.values is not None
        self.sign = variable.sign
        values, known = variable.values, weights[: len(variable.values)]
        ranks = (np.cumsum(known) - known / 2) / (known.sum() or 1.0)
        # The chain of bins holds the missing value beside the median, at no distance from it.
        self.chain = np.arange(len(values))
        self.missing = -1
        if variable.has_missing:
            self.missing = min(int(np.searchsorted(ranks, 0.5)), len(values) - 1)
            self.chain = np.insert(self.chain, self.missing, len(values))
        places = np.where(self.chain < len(values), self.chain, self.missing)
        # A curve may be smoother in the values or in their ranks, and the rows decide.
        self.spacings = [_gaps(values[places]), _gaps(ranks[places])]
        self.rough_gaps = _gaps(places.astype(float))
        self.allowed = np.array([
            len(values) > 1,
            len(values) > 2,
            len(values) > 2 and not variable.is_smooth,
            len(values) > 2 and not variable.is_smooth and not variable.sign,
            variable.has_missing,
        ])  # fmt: skip
        self.steps = np.full((len(self.spacings), len(self.allowed)), _OFF)
        self.gaps = self.spacings[0]
        self.variances = np.zeros(len(self.allowed))
        self.is_kept = variable.is_kept

    def tune(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        total = curvature.sum()
        centred = score - curvature * (score.sum() / total)
        data = centred[self.chain] / math.sqrt(dispersion), curvature[self.chain]
        trial = np.empty(len(self.allowed))
        gains = [
            _search(*data, gaps, self.rough_gaps, self.missing, self.allowed, steps, trial)
            for gaps, steps in zip(self.spacings, self.steps, strict=True)
        ]
        best = int(gains[1] > gains[0] + 0.5)
        steps, self.gaps = self.steps[best], self.spacings[best]
        self.variances = np.where(steps == _OFF, 0.0, SCALE_RATIO**steps / total)
        if self.is_kept and not self.variances.any():
            self.variances[_LINE] = SCALE_RATIO ** (N_SCALES // 2) / total
        # The first part of a term has no cost here, as the term as a whole must earn its place.
        self.gain = gains[best] + COST_OF_A_PART * self.variances.any()
        # The slope of the log determinant in the log of all variances is the trace of the smoother.
        narrow, wide = (
            _filter(0 * score, data[1], self.gaps, self.rough_gaps, self.missing, variances)
            for variances in (self.variances, self.variances * 1.01)
        )
        self.df = max(2 * (narrow - wide) / math.log(1.01), 0.0)

    def solve(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        mean = score.sum() / curvature.sum()
        centred = score - curvature * mean
        along, table = np.empty(len(score)), np.empty(len(score))
        _smooth(
            centred[self.chain], curvature[self.chain], self.gaps, self.rough_gaps, self.missing,
            self.variances, np.empty((len(score), 7)), along,
        )  # fmt: skip
        table[self.chain] = along
        n_bins = len(table) - (self.missing >= 0)
        if (self.sign * np.diff(table[:n_bins]) < 0).any():
            table = self._monotone(centred, curvature)
        # The encoding may have bins beyond these rows, which are then a sample or leave out a
        # holdout. A line to a far outlier would be wild, so the curve is flat out there.
        if len(with_rows := np.flatnonzero(curvature[:n_bins])):
            table[:n_bins] = table[np.arange(n_bins).clip(with_rows[0], with_rows[-1])]
        return table + mean

    def allow_for_doubt(self, score: np.ndarray, curvature: np.ndarray, dispersion: float) -> None:
        """Raise the smooth part's scale as far as the rows leave it plausible, for a band.

        A band that took the chosen scales as known would miss a bend too slight to be detected.
        """
        total = curvature.sum()
        centred = score - curvature * (score.sum() / total)
        data = centred[self.chain] / math.sqrt(dispersion), curvature[self.chain]
        for part in (_LINE, _SMOOTH, _MISSING):
            trial = self.variances.copy()
            least = _filter(*data, self.gaps, self.rough_gaps, self.missing, trial) - _PLAUSIBLE
            while self.allowed[part] and trial[part] < SCALE_RATIO**N_SCALES / total:
                trial[part] = max(SCALE_RATIO * trial[part], 1 / total)
                if _filter(*data, self.gaps, self.rough_gaps, self.missing, trial) < least:
                    break
                self.variances[part] = trial[part]

    def covariance(self) -> np.ndarray:
        """The prior covariance of the table without its constant, of shape (size, size)."""
        line, smooth, rough, spikes, missing = self.variances
        places, steps = (np.cumsum(gaps) - gaps for gaps in (self.gaps, self.rough_gaps))
        near, far = np.minimum.outer(places, places), np.maximum.outer(places, places)
        along = line * near * far + smooth * near**2 * (far / 2 - near / 6)
        along += rough * np.minimum.outer(steps, steps)
        along += np.diag(np.where(np.arange(len(places)) == self.missing, missing, spikes))
        order = np.argsort(self.chain)
        return along[np.ix_(order, order)]

    def _monotone(self, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The best table that only rises, or only falls, by nonnegative least squares."""
        size = len(score)
        n_bins = size - (self.missing >= 0)
        # The unknowns are the steps between bins. The missing value's may have either sign.
        from_steps = self.sign * np.tri(size, size - 1, -1)
        to_steps = np.diff(np.eye(size), axis=0)
        prior = to_steps @ self.covariance() @ to_steps.T
        prior += 1e-8 * prior.diagonal().mean() * np.eye(size - 1)
        centred = from_steps - curvature @ from_steps / curvature.sum()
        # With the prior's own root, the system stays well conditioned for a nearly straight line.
        root = cholesky(prior, lower=True)
        whitened = centred @ root
        factor = cholesky((whitened.T * curvature) @ whitened + np.eye(size - 1))
        design = solve_triangular(root, factor.T, lower=True, trans="T").T
        target = solve_triangular(factor, whitened.T @ score, trans="T")
        if n_bins < size:
            design = np.column_stack([design, -design[:, -1]])
            centred = np.column_stack([centred, -centred[:, -1]])
        table = centred @ nnls(design, target, maxiter=30 * size)[0]
        # Rounding must not leave a step of the wrong sign.
        table[:n_bins] = self.sign * np.maximum.accumulate(self.sign * table[:n_bins])
        return table


def _gaps(places: np.ndarray) -> np.ndarray:
    """The distance from each place to the next, as a share of the whole. The last is 0."""
    halves = places / 2  # The span of floats may itself be too large for a float.
    return np.append(np.diff(halves), 0.0) / (halves[-1] - halves[0] or 1.0)


@compiled
def _filter(
    score: np.ndarray,
    curvature: np.ndarray,
    gaps: np.ndarray,
    rough_gaps: np.ndarray,
    missing: int,
    variances: np.ndarray,
) -> float:
    """The log marginal likelihood of centred scores, over that of a constant."""
    total = 0.0
    for k in range(len(score)):
        total += curvature[k]
    diffuse = _diffuse_variance(variances, total)
    level, slope = 0.0, 0.0
    of_level, of_both, of_slope = diffuse, 0.0, variances[_LINE]
    fit, log_determinant, product = 0.0, 0.0, 1.0
    for k in range(len(score)):
        b, w, gap = score[k], curvature[k], gaps[k]
        spike = variances[_MISSING if k == missing else _SPIKES]
        spread = of_level + spike
        inflation = 1.0 + w * spread
        surprise = (b - w * level) / inflation
        fit += (b * b * spread + (2.0 * b - w * level) * level) / inflation
        product *= inflation
        if product > 1e200:
            log_determinant += math.log(product)
            product = 1.0
        # Update the state by this bin, and carry it to the next.
        level += of_level * surprise
        slope += of_both * surprise
        kept = (1.0 + w * spike) / inflation
        of_slope = max(of_slope - of_both * of_both * w / inflation, 0.0)
        of_level, of_both = of_level * kept, of_both * kept
        bend = variances[_SMOOTH] * gap
        level += gap * slope
        of_level += gap * (2.0 * of_both + gap * (of_slope + bend / 3.0))
        of_level += variances[_ROUGH] * rough_gaps[k]
        of_both += gap * (of_slope + bend / 2.0)
        of_slope += bend
    return 0.5 * (fit - log_determinant - math.log(product / (1.0 + diffuse * total)))


@compiled
def _diffuse_variance(variances: np.ndarray, total_curvature: float) -> float:
    total = 1.0 / total_curvature
    for variance in variances:
        total += variance
    return _DIFFUSE * total


@compiled
def _smooth(
    score: np.ndarray,
    curvature: np.ndarray,
    gaps: np.ndarray,
    rough_gaps: np.ndarray,
    missing: int,
    variances: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the posterior mean to ``out``. ``states``, of shape (size, 7), is scratch space."""
    total = 0.0
    for k in range(len(score)):
        total += curvature[k]
    level, slope = 0.0, 0.0
    of_level, of_both, of_slope = _diffuse_variance(variances, total), 0.0, variances[_LINE]
    for k in range(len(score)):
        w, gap = curvature[k], gaps[k]
        spike = variances[_MISSING if k == missing else _SPIKES]
        inflation = 1.0 + w * (of_level + spike)
        surprise = (score[k] - w * level) / inflation
        level += of_level * surprise
        slope += of_both * surprise
        kept = (1.0 + w * spike) / inflation
        states[k, 0], states[k, 1], states[k, 2] = level, surprise, kept
        states[k, 3], states[k, 4] = of_level * w / inflation, of_both * w / inflation
        of_slope = max(of_slope - of_both * of_both * w / inflation, 0.0)
        of_level, of_both = of_level * kept, of_both * kept
        states[k, 5], states[k, 6] = of_level, of_both
        bend = variances[_SMOOTH] * gap
        level += gap * slope
        of_level += gap * (2.0 * of_both + gap * (of_slope + bend / 3.0))
        of_level += variances[_ROUGH] * rough_gaps[k]
        of_both += gap * (of_slope + bend / 2.0)
        of_slope += bend
    # What the later bins say of the level and of the slope, carried backwards.
    on_level, on_slope = 0.0, 0.0
    for k in range(len(score) - 1, -1, -1):
        on_slope += gaps[k] * on_level
        disturbance = states[k, 1] - states[k, 3] * on_level - states[k, 4] * on_slope
        out[k] = states[k, 0] + states[k, 5] * on_level + states[k, 6] * on_slope
        out[k] += variances[_MISSING if k == missing else _SPIKES] * disturbance
        on_level = states[k, 1] + states[k, 2] * on_level - states[k, 4] * on_slope


@compiled
def _search(
    score: np.ndarray,
    curvature: np.ndarray,
    gaps: np.ndarray,
    rough_gaps: np.ndarray,
    missing: int,
    allowed: np.ndarray,
    steps: np.ndarray,
    variances: np.ndarray,
) -> float:
    """Improve the ``steps`` on the grid of scales in place, one part at a time.

    Return the gain in the log marginal likelihood, less the cost of the parts.
    """
    total = 0.0
    for k in range(len(score)):
        total += curvature[k]

    def objective() -> float:
        cost = 0.0
        for part in range(len(steps)):
            variances[part] = 0.0 if steps[part] == _OFF else SCALE_RATIO ** steps[part] / total
            cost += 0.0 if steps[part] == _OFF else COST_OF_A_PART
        # A bend brings its slope along at no cost.
        if steps[_LINE] != _OFF and steps[_SMOOTH] != _OFF:
            cost -= COST_OF_A_PART
        return _filter(score, curvature, gaps, rough_gaps, missing, variances) - cost

    best = objective()
    for _ in range(_MOST_CYCLES):
        before = best
        for part in range(len(steps)):
            if not allowed[part]:
                continue
            chosen = steps[part]
            if chosen == _OFF:
                for step in range(0, N_SCALES, SEARCH_STRIDE):
                    steps[part] = step
                    value = objective()
                    if value > best:
                        best, chosen = value, step
                    elif value < best - 5.0:
                        break
            if chosen != _OFF:
                for direction in (1, -1):
                    while 0 <= chosen + direction < N_SCALES:
                        steps[part] = chosen + direction
                        value = objective()
                        if value <= best:
                            break
                        best, chosen = value, chosen + direction
                steps[part] = _OFF
                value = objective()
                if value >= best:
                    best, chosen = value, _OFF
            steps[part] = chosen
        if best < before + 0.1:
            break
    return best
