"""The middle of the sandwich covariance, and the score test for groups too thin for Wald's test.

A fit pulls each unit's residuals towards zero, by the unit's leverage. The scores are corrected
for that as in Bell and McCaffrey (2002), which is known as CR2, and for single rows as HC2.

Wald's test inverts the sandwich, which magnifies its noise, and takes it at the refit, where a
level with few events has a variance that follows its estimate. The score test does neither. It
takes the scores of the group's columns at the fit without them. If the group has no effect, the
product of two different units' scores has the mean 0, whatever their variances. So the statistic is
the sum of all such products, as in Chen and Qin (2010), and its reference is a chi-squared
distribution with the same spread.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.special import chdtrc

from ..families.base import CoupledFamily, LossTerms
from ..families.risk_sets import KeyedSums
from ..matrices.base import Tile, gram_tile_rows, row_slices
from ..matrices.block import Block
from ..parallel.graphs import Call, run, tasks, tree_sum
from ..parallel.rows import Rows
from ..parallel.splits import scrambled
from ..solver.moments import NonFiniteError
from ..solver.passes import LinearPredictors
from ..solver.refit import PivotedCholesky

# Units are summed in buckets, each of which could hold this many bytes of scores.
_BUCKET_BYTES = 2**26
# A unit with less leverage than this, summed over its rows, is not corrected. That would change
# its score by under half a percent, and would take all its rows to one worker.
_LEAST_LEVERAGE = 0.01
# With a leverage this near to 1, the fit matches a unit exactly in some direction.
_MATCHED = 1e-6
# Cox's leverages are approximate, and can pass 1.
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True)
class RowScores:
    """The scores (gradients of the log-likelihood) of some rows, for P parameters and K outputs."""

    rows: Block
    # (rows, K, P): for each row, a Z such that Z'Z is its part of the Hessian.
    roots: np.ndarray
    # The roots, and the scores (rows, P), each times `Scorer.projection`.
    projected_roots: np.ndarray
    projected_scores: np.ndarray
    # (rows, K), both weighted.
    residuals: np.ndarray
    curvatures: np.ndarray

    @property
    def leverages(self) -> np.ndarray:
        """Each row's leverage: the trace of its block of the hat matrix."""
        times_inverse_hessian = self.projected_roots[..., : self.roots.shape[-1]]
        return np.einsum("ikj,ikj->i", self.roots, times_inverse_hessian)


@dataclass(frozen=True)
class Scorer:
    """Computes the rows' scores at one fit.

    The parameters are the coefficients of ``(X - centre) * factor``, and then the intercept.
    """

    models: LinearPredictors
    centre: np.ndarray
    factor: np.ndarray
    # The inverse Hessian of the fit, which turns a score into its influence on the parameters. For
    # a score test, further columns turn a score into the tested one.
    projection: np.ndarray
    centres: np.ndarray | None = None  # of a coupled family

    @classmethod
    def at(
        cls,
        data: Rows,
        models: LinearPredictors,
        centre: np.ndarray,
        factor: np.ndarray,
        projection: np.ndarray,
    ) -> Scorer:
        """The scorer of the fit ``models`` on ``data``. A coupled family takes passes for this."""
        scorer = cls(models.on(data.summable()), centre, factor, projection)
        if isinstance(family := scorer.models.family, CoupledFamily):
            return replace(scorer, centres=family.centres(data.sum(risk_tallies, scorer)))
        return scorer

    @property
    def width(self) -> int:
        """The number of parameters, P."""
        return len(self.projection)

    @property
    def is_test(self) -> bool:
        """Whether the projection has the further columns of a score test."""
        return self.projection.shape[1] > self.width

    @property
    def reported(self) -> slice:
        """The columns of the projection whose products are summed."""
        return slice(self.width, None) if self.is_test else slice(None)

    def tiles(
        self, block: Block
    ) -> Iterator[tuple[Block, Tile, np.ndarray, np.ndarray, LossTerms]]:
        """A few rows at a time: as a block, as a tile, standardised, and their eta and terms."""
        size = self.models.family.n_outputs
        fewest = max(gram_tile_rows(self.width) // (4 * size), 1)
        for span in row_slices(len(block), 4 * size * self.width, fewest):
            for rows, tile, eta in self.models.predictors(part := block[span]):
                X = np.ones((len(eta), len(self.centre) + 1))
                X[:, :-1] = (tile.toarray() - self.centre) * self.factor
                loss, residual, curvature = self.models.family.terms(part.y[rows, None], eta)
                yield part[rows], tile, X, eta[:, 0], (loss[:, 0], residual[:, 0], curvature[:, 0])

    def scores(self, block: Block) -> Iterator[RowScores]:
        """Yield the scores of the block's rows, a few rows at a time."""
        family = self.models.family
        size = family.n_outputs
        by_column = self.projection.reshape(len(self.centre) + 1, -1)
        # On the scale of X, a tile of factors multiplies only its nonzeros.
        unscaled = by_column[:-1] * self.factor[:, None]
        constant = by_column[-1] - self.centre @ unscaled
        for rows, tile, X, eta, terms in self.tiles(block):
            weights = rows.weights[:, None]
            residuals, curvatures = (term.reshape(len(X), size) * weights for term in terms[1:])
            if isinstance(family, CoupledFamily) and self.centres is not None:
                scores, X[:, :-1] = family.scores(
                    rows, eta, terms, X[:, :-1], self.centres, X.shape[1]
                )
                projected_X = (X @ by_column)[:, None]
                projected_scores = np.hstack([scores, residuals]) @ by_column
            else:
                projected_X = tile.times(unscaled, np.arange(len(unscaled))) + constant
                projected_X = projected_X.reshape(len(X), size, -1)
                projected_scores = np.einsum("ik,ikj->ij", residuals, projected_X)
            by_output = np.einsum("ij,kl->ikjl", X, np.eye(size)).reshape(len(X), size, -1)
            roots, projected_roots = (
                family.times_hessian_root(eta, terms[2], values) * np.sqrt(weights)[:, :, None]
                for values in (by_output, projected_X)
            )
            yield RowScores(rows, roots, projected_roots, projected_scores, residuals, curvatures)


def risk_tallies(block: Block, scorer: Scorer) -> np.ndarray:
    """A coupled family's `tallies` times the standardised columns and a column of ones."""
    family = scorer.models.family
    assert isinstance(family, CoupledFamily)
    total = None
    for rows, _, X, eta, terms in scorer.tiles(block):
        tallies = family.tallies(rows, eta, terms[2], 0, X.shape[1]).tocsr()
        total = np.zeros((tallies.shape[0], X.shape[1])) if total is None else total
        reached = np.flatnonzero(np.diff(tallies.indptr))
        total[reached] += tallies[reached] @ X
    assert total is not None
    return total


@dataclass(frozen=True)
class Meat:
    """Sums over units, or rows, for the `Scorer.reported` columns of their corrected scores."""

    count: int = 0
    products: Any = 0.0
    fourths: Any = 0.0
    # The variance that the family expects of each column, and the sum of the squares of the
    # units' parts in that. Their ratio gives Satterthwaite's degrees of freedom.
    expected: Any = 0.0
    expected_squares: Any = 0.0
    # For Cox, whose standard errors are those of Lin and Wei: the products without the correction.
    plain_products: Any = 0.0
    # Directions of the parameters in which the fit matches a unit exactly.
    matched: list[np.ndarray] = field(default_factory=list)
    # For a score test: the squared norms of the units' products, as found and as expected.
    diagonal: float = 0.0
    expected_diagonal: float = 0.0
    # The squared residuals about their units' means, and what the family expects of them.
    within_squares: float = 0.0
    curvature: float = 0.0

    def __add__(self, other: Meat) -> Meat:
        return Meat(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __sizeof__(self) -> int:
        return np.asarray(self.products).nbytes + np.asarray(self.plain_products).nbytes

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """Those of each column's variance: m - 1 for the mean of m equal units."""
        infinite = np.full(len(self.expected), np.inf)
        has_units = self.expected_squares > 0
        return np.divide(self.expected**2, self.expected_squares, infinite, where=has_units)

    @property
    def concentration(self) -> np.ndarray:
        """For each column, 1 over the number of equal scores that would vary as its variance."""
        squares = self.products.diagonal() ** 2
        return np.divide(self.fourths, squares, np.zeros(len(squares)), where=squares > 0)


def _plain_meat(scorer: Scorer, scores: np.ndarray, expected: np.ndarray) -> Meat:
    """From the reported scores of some units, and each one's expected variances."""
    products, squares = scores.T @ scores, scores**2
    return Meat(
        count=len(scores),
        products=products,
        fourths=np.einsum("ij,ij->j", squares, squares),
        expected=expected.sum(axis=0),
        expected_squares=np.einsum("ij,ij->j", expected, expected),
        plain_products=0.0 if scorer.models.family.separable else products,
        diagonal=float(np.sum(squares.sum(axis=1) ** 2)),
    )


def _corrected_meat(
    scorer: Scorer, roots: np.ndarray, projected_roots: np.ndarray, projected_scores: np.ndarray
) -> Meat:
    """From units of equally many roots, with the shapes of `RowScores`."""
    width, reported_roots = scorer.width, projected_roots[..., scorer.reported]
    leverages, axes = np.linalg.eigh(projected_roots[..., :width] @ roots.swapaxes(1, 2))
    is_matched = np.abs(leverages - 1) < _MATCHED
    leverages = np.where(is_matched, 0.0, leverages.clip(0, _MOST_LEVERAGE))
    # This is ((1 - h)^(-1/2) - 1) / h, in a form that holds at h = 0.
    gains = 1 / (np.sqrt(1 - leverages) + 1 - leverages) * ~is_matched
    fitted = np.einsum("umj,uj->um", roots, projected_scores[:, :width])
    lost = np.einsum("umk,uk->um", axes, gains * np.einsum("umk,um->uk", axes, fitted))
    plain = projected_scores[:, scorer.reported]
    expected = np.einsum("umj,umj->uj", reported_roots, reported_roots)
    meat = _plain_meat(scorer, plain + np.einsum("um,umj->uj", lost, reported_roots), expected)
    inflation = 1 / (1 - leverages.max(axis=1))
    meat = replace(meat, expected_squares=inflation @ expected**2)
    if scorer.is_test:
        overlaps = reported_roots @ reported_roots.swapaxes(1, 2)
        return replace(meat, expected_diagonal=float(np.sum(overlaps**2)))
    matched = [axes[unit, :, k] @ projected_roots[unit] for unit, k in np.argwhere(is_matched)]
    plain_products = 0.0 if scorer.models.family.separable else plain.T @ plain
    return replace(meat, matched=matched, plain_products=plain_products)


def row_meat(block: Block, scorer: Scorer) -> Meat:
    """One chunk's term of the meat, where each row is independent of the others (HC2)."""
    family = scorer.models.family
    if family.separable and not family.shape and block.X.tile_width(None) < scorer.width / 4:
        return _compact_row_meat(block, scorer)
    total = Meat()
    for found in scorer.scores(block):
        total += replace(
            _corrected_meat(scorer, found.roots, found.projected_roots, found.projected_scores),
            count=int(np.count_nonzero(found.rows.weights)),
            within_squares=float(np.sum(found.residuals**2)),
            curvature=float(found.curvatures.sum()),
        )
    return total


def _compact_row_meat(block: Block, scorer: Scorer) -> Meat:
    """`row_meat` for rows with few nonzeros, in time that is linear in the number of columns.

    A row's corrected score is a number times its projected X. So their products are those of X
    itself, which are sparse, between two projections.
    """
    unscaled = scorer.projection[:-1] * scorer.factor[:, None]
    constant = scorer.projection[-1] - scorer.centre @ unscaled
    level, everything = constant[: scorer.width - 1], np.arange(len(unscaled))
    reported = np.vstack([unscaled, constant])[:, scorer.reported]
    squared_scores, matched, total = np.empty(len(block)), [], Meat()
    for span in row_slices(len(block), 8 * scorer.width):
        part, done = block[span], squared_scores[span]
        for rows, tile, eta in scorer.models.predictors(part):
            terms = scorer.models.family.terms(part.y[rows, None], eta)
            residuals, curvatures = (term[:, 0] * part.weights[rows] for term in terms[1:])
            projected = tile.times(unscaled, everything)
            projected += constant
            by_column = projected[:, : len(level)]
            leverages = np.einsum("ij,ij,j->i", tile.toarray(), by_column, scorer.factor)
            leverages += projected[:, len(level)] - by_column @ (scorer.centre * scorer.factor)
            leverages *= curvatures
            is_matched = np.abs(leverages - 1) < _MATCHED
            inflation = 1 / (1 - np.where(is_matched, 0.0, leverages.clip(0, _MOST_LEVERAGE)))
            if not scorer.is_test:
                matched += list(projected[is_matched] * np.sqrt(curvatures[is_matched, None]))
            done[rows] = residuals**2 * inflation
            squares = np.square(projected[:, scorer.reported])
            norms, expected = squares.sum(axis=1), curvatures @ squares
            squares *= squares
            total += Meat(
                count=int(np.count_nonzero(part.weights[rows])),
                fourths=done[rows] ** 2 @ squares,
                expected=expected,
                expected_squares=(inflation * curvatures**2) @ squares,
                diagonal=float(np.sum((done[rows] * norms) ** 2)),
                expected_diagonal=float(np.sum((curvatures * norms) ** 2)) * scorer.is_test,
                within_squares=float(residuals @ residuals),
                curvature=float(curvatures.sum()),
            )
    # Columns that lie far from zero are centred first, as their products would lose digits.
    shift = scorer.centre * block.X.shiftable
    reported[-1] += shift @ reported[:-1]
    gram = np.zeros((len(reported),) * 2)
    for rows, tile in block.X.tiles(None, shift):
        gram[:-1, :-1] += tile.gram(squared_scores[rows])
        tile.add_transposed_times(squared_scores[rows, None], gram[:-1, -1:])
    gram[-1] = np.append(gram[:-1, -1], squared_scores.sum())
    return replace(total, products=reported.T @ gram @ reported, matched=matched)


def influential_units(data: Rows, scorer: Scorer) -> np.ndarray:
    """The units whose scores need correcting. Leverages add up to the rank, so they are few."""
    return data.add_up("leverages", Call(_unit_leverages, scorer), Call(_above_least_leverage))


def _unit_leverages(block: Block, start: int, scorer: Scorer) -> KeyedSums:
    assert block.unit is not None
    if np.isnan(block.unit).any():
        raise NonFiniteError("unit has a missing label.")
    leverages = np.concatenate([found.leverages for found in scorer.scores(block)])
    units, places = np.unique(block.unit, return_inverse=True)
    return KeyedSums(units, np.bincount(places, leverages)[None])


def _above_least_leverage(leverages: KeyedSums) -> np.ndarray:
    return leverages.keys[leverages.values[0] > _LEAST_LEVERAGE]


@dataclass(frozen=True)
class _Units:
    """What is known of some units from some of their rows."""

    # The quantities of `_summed_by_unit`.
    sums: KeyedSums
    # The roots of the influential units, as at most P rows with the same Z'Z.
    roots: dict[float, np.ndarray]

    def __add__(self, other: _Units) -> _Units:
        roots = dict(self.roots)
        for unit, more in other.roots.items():
            _add_roots(roots, unit, more)
        return _Units(self.sums + other.sums, roots)

    def __sizeof__(self) -> int:
        return self.sums.__sizeof__() + sum(roots.nbytes for roots in self.roots.values())


def _add_roots(roots: dict[float, np.ndarray], unit: float, more: np.ndarray) -> None:
    stacked = np.vstack([roots[unit], more]) if unit in roots else more.copy()
    is_tall = len(stacked) > stacked.shape[1]
    roots[unit] = np.asarray(np.linalg.qr(stacked, "r")) if is_tall else stacked


def unit_meat(data: Rows, scorer: Scorer, influential: np.ndarray) -> Meat:
    """The meat where the rows of a unit are dependent (CR2).

    A unit's rows may lie in any chunks, so the units are hashed into buckets, and each bucket's
    sums are gathered on one worker. Only the ``influential`` units are corrected for leverage.
    """
    if data.in_memory:
        return _meat_of_units(_by_bucket(data.block, 0, scorer, influential, 1)[0], scorer)
    n_buckets = -(-16 * data.n_rows * scorer.width // _BUCKET_BYTES)
    by_chunk: list = data.map("unit-scores", Call(_by_bucket, scorer, influential, n_buckets))
    buckets = [tree_sum("add-units", [chunk[k] for chunk in by_chunk]) for k in range(n_buckets)]
    meats = tasks("square", Call(_meat_of_units, scorer), buckets)
    return run("unit scores", tree_sum("add-up", meats))


def _summed_by_unit(found: RowScores, scorer: Scorer) -> np.ndarray:
    """A row's count, curvature and squared residual; its residuals, scores and their variances."""
    reported_roots = found.projected_roots[..., scorer.reported]
    return np.column_stack(
        [
            np.ones(len(found.rows)),
            found.curvatures.sum(axis=1),
            np.sum(found.residuals**2, axis=1),
            found.residuals,
            found.projected_scores,
            np.sum(reported_roots**2, axis=1),
        ]
    )


def _by_bucket(
    block: Block, start: int, scorer: Scorer, influential: np.ndarray, n_buckets: int
) -> list[_Units]:
    """One chunk's sums for each of its units, divided into ``n_buckets`` buckets."""
    assert block.unit is not None
    counted = np.flatnonzero(block.weights)
    units, is_influential = np.unique(block.unit[counted]), set(influential.tolist()).__contains__
    n_reported = scorer.projection[:, scorer.reported].shape[1]
    width = 3 + scorer.models.family.n_outputs + scorer.projection.shape[1] + n_reported
    sums = np.zeros((len(units), width))
    roots: dict[float, np.ndarray] = {}
    for found in scorer.scores(block[counted[np.argsort(block.unit[counted], kind="stable")]]):
        assert found.rows.unit is not None
        present, firsts = np.unique(found.rows.unit, return_index=True)
        by_row = _summed_by_unit(found, scorer)
        sums[np.searchsorted(units, present)] += np.add.reduceat(by_row, firsts)
        spans = zip(present.tolist(), firsts, [*firsts[1:], len(by_row)], strict=True)
        for unit, first, stop in spans:
            if is_influential(unit):
                _add_roots(roots, unit, found.roots[first:stop].reshape(-1, scorer.width))
    buckets = scrambled(units, 0) % n_buckets
    return [
        _Units(
            KeyedSums(units[buckets == k], sums[buckets == k].T),
            {unit: roots[unit] for unit in units[buckets == k].tolist() if unit in roots},
        )
        for k in range(n_buckets)
    ]


def _meat_of_units(units: _Units, scorer: Scorer) -> Meat:
    """The meat of some units, once the sums over all their rows are complete."""
    cuts = np.cumsum([3, scorer.models.family.n_outputs, scorer.projection.shape[1]])
    (counts, curvatures, squares), residuals, scores, expected = np.split(units.sums.values, cuts)
    # A unit of one row has no spread of its own, so its residual counts whole.
    about_mean = (squares * counts - np.sum(residuals**2, axis=0)) / np.maximum(counts - 1, 1)
    within_squares = float(np.where(counts > 1, about_mean, squares).sum())

    plain = ~np.isin(units.sums.keys, list(units.roots))
    total = _plain_meat(scorer, scores[scorer.reported].T[plain], expected.T[plain])
    by_size = defaultdict(list)
    for unit in sorted(units.roots):
        by_size[len(units.roots[unit])].append(unit)
    for size, alike in by_size.items():
        for batch in row_slices(len(alike), size * scorer.width, 1):
            roots = np.array([units.roots[unit] for unit in alike[batch]])
            projected = roots.reshape(-1, scorer.width) @ scorer.projection
            places = np.searchsorted(units.sums.keys, alike[batch])
            projected_roots = projected.reshape(len(roots), size, -1)
            total += _corrected_meat(scorer, roots, projected_roots, scores.T[places])
    return replace(total, within_squares=within_squares, curvature=float(curvatures.sum()))


# A tested direction is aliased if the other columns leave less than this share of its curvature.
_REDUNDANT = 1e-8


def projection_for_test(hessian: np.ndarray, others: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """The `Scorer.projection` of the fit of the parameters ``others``, for a test of ``tested``.

    Its last columns are the directions that only the tested parameters span, with unit curvature.
    """
    inverse = np.zeros_like(hessian)
    factor = PivotedCholesky(hessian[np.ix_(others, others)])
    inverse[np.ix_(others, others)] = factor.solve(np.eye(len(others)))
    sizes = np.sqrt(hessian.diagonal()[tested])
    directions = np.eye(len(hessian))[:, tested] - inverse[:, others] @ hessian[others][:, tested]
    directions /= np.where(sizes > 0, sizes, np.inf)
    # The directions are orthogonal to the others, so only the tested rows count in this product.
    curvature = (hessian[tested] @ directions) / np.where(sizes > 0, sizes, np.inf)[:, None]
    if curvature.diagonal().max(initial=0.0) <= _REDUNDANT:
        return inverse
    upper, order, rank, _ = dpstrf(curvature, tol=_REDUNDANT)
    spanned = directions[:, order[:rank] - 1]
    return np.hstack([inverse, solve_triangular(upper[:rank, :rank], spanned.T, trans="T").T])


def scaled_without_outcomes(data: Rows, scorer: Scorer) -> Scorer:
    """The scorer with its tested directions scaled by the expected curvature, not the observed.

    The observed curvature is large just where the outcomes are, which would bias the statistic.
    """
    gram = data.sum(_expected_gram, scorer)
    about_means = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    curvatures, axes = np.linalg.eigh(
        gram[1:, 1:] if scorer.models.family.separable else about_means
    )
    projection = scorer.projection.copy()
    projection[:, scorer.reported] = projection[:, scorer.reported] @ axes / np.sqrt(curvatures)
    return replace(scorer, projection=projection)


def _expected_gram(block: Block, scorer: Scorer) -> np.ndarray:
    """The expected-curvature Gram matrix of a column of ones and the tested directions."""
    directions = scorer.projection[:, scorer.reported]
    gram = np.zeros((directions.shape[1] + 1,) * 2)
    for rows, _, X, eta, _ in scorer.tiles(block):
        roots = np.sqrt(rows.weights * scorer.models.family.expected_curvature(eta))
        columns = np.column_stack([X[:, -1], X @ directions]) * roots[:, None]
        gram += columns.T @ columns
    return gram


def p_value_of_scores(total_score: np.ndarray, curvature: np.ndarray, meat: Meat) -> float:
    """The p-value of the score test, or NaN if the scores have no spread.

    ``total_score``, of shape (df,), is the sum of the tested scores. ``curvature``, of shape (df,
    df), is their Hessian, and ``meat`` has their sums of products.
    """
    df, variance_sum = len(total_score), meat.products.trace()
    statistic = total_score @ total_score - variance_sum
    found_spread = np.sum(meat.products**2) - meat.diagonal
    # A level with no event has scores that hardly vary, and would seem to be known exactly. So the
    # spread is at least that which the family expects, at the dispersion within units.
    dispersion = meat.within_squares / meat.curvature
    expected_spread = dispersion**2 * (np.sum(curvature**2) - meat.expected_diagonal)
    spread = max(found_spread, expected_spread)
    if not spread > 0:
        return np.nan
    # Scores that are correlated, or differ in variance, act as fewer, with a longer tail.
    effective_df = np.clip(variance_sum**2 / max(found_spread, np.finfo(float).tiny), 1, df)
    chi_squared = effective_df + statistic * np.sqrt(effective_df / spread)
    return float(chdtrc(effective_df, max(chi_squared, 0.0)))
