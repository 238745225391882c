"""Fitting an additive model to coded rows, wherever they are.

Up to `SAMPLE_ROWS` rows are gathered and fitted in this process. Of more, a random sample of that
size is fitted first, as one shard would be, and its model is then refined in passes over all rows.
Neither the chunks nor the workers decide which rows the sample has.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..families.base import Family
from ..matrices.base import Matrix
from ..matrices.block import Block, concatenate
from ..matrices.categorical import CategoricalMatrix
from ..matrices.dense import Dense
from ..parallel.cluster import inside_task, local_resources
from ..parallel.graphs import Call
from ..parallel.progress import ProgressLine
from ..parallel.rows import Rows
from ..parallel.splits import scrambled
from ..parallel.threads import one_blas_thread
from ..solver.additive.backfitting import Backfitting
from ..solver.additive.bands import standard_errors
from ..solver.additive.codes import Codes, Layout, Term, Variable, packed
from ..solver.additive.dispersion import LossSums
from ..solver.additive.model import AdditiveModel, Tables, codes_of
from ..solver.additive.purification import purified
from ..solver.additive.refinement import PassSums, Refinement
from ..solver.additive.screening import Schedule, Search, fit_all_terms, fit_main_effects
from ..solver.moments import NonFiniteError

# With so many rows for each cell of a table, the sample's coupling of the terms is nearly exact.
SAMPLE_ROWS = 2**20
# With more variables times outputs than this, the sample shrinks in step, to an eighth at most.
_WIDTH_OF_A_FULL_SAMPLE = 32
_IN_MEMORY = Schedule(start=(3, 8), after_each_round=(2, 2), finish=(1, 100), most_repeats=4)
# These steps take a pass each, and each does the work of many sweeps.
_IN_PASSES = Schedule(start=(2, 3), after_each_round=(2, 2), finish=(2, 30), most_repeats=1)


@dataclass(frozen=True)
class AdditiveSettings:
    """How to fit an additive model.

    Attributes
    ----------
    search
        Which interactions the model may have.
    tol
        Steps end when one gains less than this share of the deviance at stake.
    seed
        Of the sample.
    """

    search: Search
    tol: float = 1e-4
    seed: int = 0


@dataclass(frozen=True)
class FittedTable:
    """One term of a fitted model.

    Attributes
    ----------
    values, errors : ndarray of shape (n_outputs, *cells)
        The pure, centred table, and its `standard_errors`.
    n_rows, weights : ndarray of shape cells
        The number and the total weight of the training rows in each cell.
    gain, df : float
        The term's gain in log marginal likelihood, and its effective degrees of freedom.
    """

    variables: Sequence[int]
    values: np.ndarray
    errors: np.ndarray
    n_rows: np.ndarray
    weights: np.ndarray
    is_selected: bool
    gain: float
    df: float


@dataclass(frozen=True)
class AdditiveFit:
    """A fitted additive model, as plain data.

    Attributes
    ----------
    tables
        Every variable's main effect in the variables' order, and then the interactions.
    intercept : ndarray of shape (n_outputs,)
    parameters
        The family's, as they were estimated.
    n_observations
        As how many observations the rows counted.
    """

    tables: Sequence[FittedTable]
    intercept: np.ndarray
    parameters: Sequence[tuple[str, object]]
    response_mean: float
    dispersion: float
    deviance: float
    null_deviance: float
    n_observations: float
    n_steps: int
    n_passes: int
    has_converged: bool


@dataclass(frozen=True)
class Survey:
    """What the first pass over the codes finds.

    Attributes
    ----------
    sample
        The sampled rows of each chunk, in order.
    weights
        For each variable, the total weight of the rows with each code.
    totals : ndarray
        The weighted sums of 1, of the offset, of its exponential, and of each column of y.
    n_fractional
        The number of weights that are not whole numbers.
    """

    sample: list[Block]
    weights: list[np.ndarray]
    totals: np.ndarray
    n_fractional: int

    def __add__(self, other: Survey) -> Survey:
        weights = [a + b for a, b in zip(self.weights, other.weights, strict=True)]
        n_fractional = self.n_fractional + other.n_fractional
        return Survey(self.sample + other.sample, weights, self.totals + other.totals, n_fractional)

    def __sizeof__(self) -> int:
        return sum(block.__sizeof__() for block in self.sample)


JOURNALLED = (Survey, Block, Dense, PassSums, LossSums, AdditiveFit, FittedTable)
"""The classes that an additive fit keeps in a checkpoint."""


def as_packed(
    rows: Rows, variables: Sequence[Variable], recoding: Mapping[int, np.ndarray] | None = None
) -> Rows:
    """The rows with a byte for each code, or more for a variable that has over 256.

    If the ``variables`` are only some columns of the codes, ``recoding`` maps the position of each
    to the new value of each of its codes.
    """
    sizes = [variable.size for variable in variables]
    like = Dense(packed(np.zeros((0, len(sizes)), int), sizes))
    return rows.with_matrices(partial(_pack_codes, sizes, recoding), like)


def _pack_codes(
    sizes: Sequence[int], recoding: Mapping[int, np.ndarray] | None, X: Matrix
) -> Dense:
    assert isinstance(X, CategoricalMatrix)
    codes = X.codes
    if recoding:
        codes = np.column_stack([new[codes[:, column]] for column, new in recoding.items()])
    return Dense(packed(codes, sizes))


def fit_additive(
    rows: Rows, family: Family, variables: Sequence[Variable], settings: AdditiveSettings
) -> AdditiveFit:
    """Fit an additive model to `as_packed` rows, with y as the family takes it and no weight 0."""

    def compute() -> AdditiveFit:
        with one_blas_thread():
            return _fit(rows, family, variables, settings)

    if rows.journal is None:
        return compute()
    return rows.journal.remembered(compute, family, variables, settings, SAMPLE_ROWS)


def _fit(
    rows: Rows, family: Family, variables: Sequence[Variable], settings: AdditiveSettings
) -> AdditiveFit:
    search, tol = settings.search, settings.tol
    width = len(variables) * family.n_outputs / _WIDTH_OF_A_FULL_SAMPLE
    share = SAMPLE_ROWS / np.clip(width, 1, 8) / rows.n_rows
    layout = Layout([variable.size for variable in variables])
    survey = rows.add_up("draw-sample", Call(_survey, layout, float(share), settings.seed))
    sample = concatenate(survey.sample)
    if sample.unit is not None:
        sample = sample[np.argsort(sample.unit, kind="stable")]
    as_repeats = not survey.n_fractional and not family.weights_are_trials
    model = AdditiveModel(variables, survey.weights, family, _first_intercept(survey, family))
    n_threads = 1 if inside_task() else local_resources().n_threads

    with ProgressLine("fit terms", "rounds") as line:
        fit = Backfitting(sample, model, family.bound_to(sample), as_repeats, n_threads)
        fit_main_effects(fit)
        has_converged = fit_all_terms(fit, search, _IN_MEMORY, tol, line.update)
    n_passes, n_steps, counted = 1, fit.n_steps, sample
    if share < 1:
        with ProgressLine("refine terms", "rounds") as line:
            counted = rows.summable(n_threads)  # type: ignore[assignment]
            bound = fit.family.bound_to(rows.only_vectors().summable())
            fit = Refinement(fit, counted, rows.n_rows, bound)
            has_converged = fit_all_terms(fit, search, _IN_PASSES, tol, line.update)
        n_passes += fit.n_passes + family.extra_passes + 1
        n_steps += fit.n_steps

    terms: list[Term] = [(variable,) for variable in range(len(variables))]
    terms += sorted(model.interactions, key=lambda term: (len(term), term))
    counts = dict(zip(terms, counted.sum(count_cells, model.layout, terms).histograms, strict=True))
    tables, constant = _readable_tables(fit, counts)
    total_weight = survey.totals[0]
    return AdditiveFit(
        tables=tables,
        intercept=_centred_over_classes(model.intercept + constant, family),
        parameters=list(fit.family.parameters.items()),
        response_mean=survey.totals[3] / total_weight,
        dispersion=fit.dispersion,
        deviance=2 * fit.sums.loss / total_weight,
        null_deviance=2 * fit.null_loss / total_weight,
        n_observations=fit.sums.n / family.n_outputs,
        n_steps=n_steps,
        n_passes=n_passes,
        has_converged=has_converged,
    )


def _survey(block: Block, start: int, layout: Layout, share: float, seed: int) -> Survey:
    if not all(np.isfinite(vector).all() for vector in block.vectors.values()):
        raise NonFiniteError("The data holds NaN or infinity.")
    weights = block.weights
    codes = codes_of(block, layout).fine
    by_code = [
        np.bincount(c, block.weight, size) * 1.0
        for c, size in zip(codes, layout.sizes, strict=True)
    ]
    totals = [weights.sum(), 0.0, weights.sum()]
    if block.offset is not None:
        totals[1:] = weights @ block.offset, weights @ np.exp(np.minimum(block.offset, 500))
    n_fractional = 0 if block.weight is None else int(np.count_nonzero(weights % 1))
    sample = replace(block, source_row=None, fold=None)
    if share < 1:
        sample = sample[scrambled(np.arange(start, start + len(block)), seed) < share * 2.0**64]
    return Survey([sample], by_code, np.append(totals, weights @ block.responses), n_fractional)


def _first_intercept(survey: Survey, family: Family) -> np.ndarray:
    """The intercept of the model without terms. With an offset, it may be only nearly that."""
    weight, offset, exposure, *of_y = survey.totals
    if family.takes_exposure:
        return np.atleast_1d(family.link(np.array(of_y) / exposure))
    intercept = family.link(np.array(of_y) / weight) - offset / weight
    return np.array(intercept, float).reshape(family.n_outputs)


def count_cells(block: Block, layout: Layout, terms: Sequence[Term]) -> PassSums:
    """For each term, the number and the weight of the block's rows in each cell."""
    codes = Codes(block.X.arrays()["X"], layout)
    ones, weights = np.ones((1, len(block))), block.weights[None]
    return PassSums(LossSums(), [codes.histograms(term, ones, weights)[:, 0] for term in terms])


def _readable_tables(
    fit: Backfitting, counts: dict[Term, np.ndarray]
) -> tuple[list[FittedTable], np.ndarray]:
    """Purify the tables and find their errors. Return them, and what goes to the intercept."""
    model = fit.model
    weights = {term: weight for term, (_, weight) in counts.items()}
    fitted = {term: model.terms[term] for term in counts if term in model.terms}
    pure, constant = purified({k: term.table for k, term in fitted.items()}, weights, model.layout)

    histograms = dict(zip(fitted, fit.histograms(list(fitted)), strict=True))
    errors = standard_errors(fit, histograms, pure)
    in_interactions = {variable for term in model.interactions for variable in term}
    tables = []
    for term, (n_rows, weight) in counts.items():
        zeros = np.zeros((len(model.intercept), *weight.shape))
        if term not in fitted:  # All rows have the same code.
            tables.append(FittedTable(term, zeros, zeros, n_rows, weight, False, 0.0, 0.0))
            continue
        # A shortened last step can leave something of a term that has just been dropped.
        is_used = fitted[term].is_selected or not fitted[term].is_constant
        is_selected = bool(is_used) or term[0] in in_interactions
        values = _centred_over_classes(pure[term], fit.family) if is_selected else zeros
        tables.append(
            FittedTable(
                term, values, errors[term], n_rows, weight, is_selected, fitted[term].gain,
                fitted[term].df,
            )
        )  # fmt: skip
    return tables, constant


def _centred_over_classes(values: np.ndarray, family: Family) -> np.ndarray:
    """Take off what all classes share, along the first axis, as it changes no probability."""
    return values - values.mean(axis=0) if family.n_free < family.n_outputs else values


def layout_of(variables: Sequence[Variable], fit: AdditiveFit) -> Layout:
    """The layout that the fit's tables have."""
    weights = [table.weights for table in fit.tables[: len(variables)]]
    sizes = [variable.size for variable in variables]
    return Layout(sizes, [*map(Variable.coarse_codes, variables, weights)])


def with_fitted_predictor(rows: Rows, layout: Layout, fit: AdditiveFit) -> Rows:
    """The packed rows with the sum of the fit's terms, without the intercept, in the place of X."""
    by_term = {tuple(table.variables): table.values for table in fit.tables}
    tables = Tables(layout, np.zeros((1, len(fit.intercept))), by_term)
    like = Dense(np.empty((0, len(fit.intercept))))
    return replace(rows, journal=None).with_matrices(partial(_sum_of_terms, tables), like)


def _sum_of_terms(tables: Tables, X: Matrix) -> Dense:
    return Dense(tables.linear_predictor(Codes(X.arrays()["X"], tables.layout), None).T)
