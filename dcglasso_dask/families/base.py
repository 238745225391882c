"""What the solver, the methods and the report may ask of a family."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import prod
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy import sparse

from ..matrices.base import Tile
from ..matrices.block import Block, Summable
from .formulas import Formula, terms_by

# The loss, the residual and the curvature of each row.
LossTerms = tuple[np.ndarray, np.ndarray, np.ndarray]
# Tiles of a block's rows, each with its linear predictor.
Predictors = Iterable[tuple[slice, np.ndarray]]
# Some rows' linear predictors and curvatures at one point.
AtPoint = tuple[np.ndarray, np.ndarray]


class PointsToEvaluate(Protocol):
    """Several sets of coefficients, as the solver's `LinearPredictors` holds them."""

    @property
    def intercept(self) -> np.ndarray: ...

    def predictors(self, block: Block) -> Iterable[tuple[slice, Tile, np.ndarray]]: ...


class Family(ABC):
    """A response distribution with its link. Its loss is half the deviance, whose minimum is zero.

    The solver evaluates several models at once, and calls each a *point*. So in `terms`, the linear
    predictor ``eta`` has the shape ``(rows, points, *shape)``, and ``y`` has 1 in the place of the
    points.

    To add a family (``gamma.py`` is a short example):

    - Subclass `DispersedFamily` for amounts in some unit, `LogLinkFamily` for counts, or
      `MeanFamily` for another link, which then also needs `mean`, `link` and ``link_name``.
    - Set ``name``, and write either `terms` in NumPy or a `formula`, which is faster.
    - If the link is not canonical, set ``canonical = False``.
    - If y is restricted further than in the base class, override `outside` and ``domain``.
    - List the class in ``families.FAMILIES``.
    """

    name: ClassVar[str]
    # How `mean` is undone, for exports: "identity", "log", "logit" or "softmax".
    link_name: ClassVar[str] = "identity"
    # The loss is least squares, so that second moments say all about it.
    quadratic: ClassVar[bool] = False
    # y marks a class with 1, and random splits keep the classes' shares.
    classifies: ClassVar[bool] = False
    # A row's loss does not depend on the other rows. If it does, see `CoupledFamily`.
    separable: ClassVar[bool] = True
    has_intercept: ClassVar[bool] = True
    # The prediction estimates y, so that the two can be compared in a lift chart.
    predicts_mean: ClassVar[bool] = True
    # Rows may come in strata, each with a baseline that the fit profiles out.
    takes_strata: ClassVar[bool] = False
    # Only some rows carry information, and their number limits the shards and the folds.
    counts_events: ClassVar[bool] = False
    # The passes over the rows that `bound_to` takes, and those that `pooled` takes.
    extra_passes: ClassVar[int] = 0
    # The linear predictor is the logarithm of a rate, so that an exposure has a meaning.
    takes_exposure: ClassVar[bool] = False
    # The link is canonical. A row's curvature then does not depend on its y, and a fit with an
    # intercept predicts the observed total.
    canonical: ClassVar[bool] = True
    # The mean fixes the variance, so that there is no scale to estimate.
    known_dispersion: ClassVar[bool] = True
    # A row's weight is a number of trials, and not a number of such rows.
    weights_are_trials: ClassVar[bool] = False
    # For messages: the name of the `rarest` outcome, and the end of the sentence "The rows ..."
    # for rows without it, such as "hold no event".
    rarest_name: ClassVar[str] = ""
    lack: ClassVar[str] = ""
    # What y may be, in words, and the families to try in turn where it is not.
    domain: ClassVar[str] = "a number"
    wider: ClassVar[tuple[str, ...]] = ("gaussian",)

    @classmethod
    def from_options(cls, **options: Any) -> Self:
        """Make the family from the estimators' parameters that its registration lists."""
        return cls(**options)

    def for_means(self) -> Family:
        """The family for a response that is a number, and not a label."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's linear predictor and of the intercept: () for a single output."""
        return ()

    @property
    def y_shape(self) -> tuple[int, ...]:
        """The shape of one row's response, as the user gives it."""
        return self.shape

    @property
    def y_form(self) -> str:
        """The form that y must have, in words for an error message."""
        return f"a 1d array for the {self.name} family, one value a row"

    @property
    def n_outputs(self) -> int:
        """The number of linear predictors that a row has: one for each response or class."""
        return prod(self.shape)

    @property
    def n_free(self) -> int:
        """How many outputs, from the first on, the likelihood determines."""
        return self.n_outputs

    @property
    def n_strata(self) -> int:
        """How many classes a random split keeps the shares of."""
        return max(self.n_outputs, 2) if self.classifies else 0

    @property
    def parameters(self) -> dict[str, Any]:
        """What a result records of the family, beside its name."""
        return {}

    @property
    def exposure_weight_power(self) -> float:
        """A row's weight is multiplied by its exposure to this power."""
        return 0.0

    def with_outputs(self, count: int) -> Family:
        """Return the family for a y of ``count`` columns."""
        return self

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the expected response at the linear predictor ``eta``: the inverse of the link."""

    @abstractmethod
    def link(self, mean: np.ndarray) -> Any:
        """Return the intercept of the model without features, from the means of y's columns."""

    @property
    def formula(self) -> Formula | None:
        """The `terms` as compiled code, with which a pass is several times as fast."""
        return None

    def null_step(self, newton_step: Any) -> Any:
        """The step for a model of just an intercept, if the family knows a better one."""
        return newton_step

    def for_formula(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        """What the `formula` takes for y, and the part of each row's loss that it leaves out."""
        return y, 0.0

    def terms(self, y: np.ndarray, eta: np.ndarray) -> LossTerms:
        """Return each row's loss, residual and curvature, each with the shape of ``eta``.

        The residual is minus the loss's derivative in ``eta``, and the curvature is its second
        derivative. None is weighted. They must be three new arrays, as the caller overwrites them.

        The curvature must not be negative. Where the second derivative can be, return its
        expectation over y instead, as Fisher scoring does.
        """
        if self.formula is None:
            raise NotImplementedError("A family needs a formula, or terms of its own.")
        y, constant = self.for_formula(y)
        loss, residual, curvature = terms_by(self.formula, y, eta)
        if np.ndim(constant):
            loss += constant
        return loss, residual, curvature

    @property
    def couplings(self) -> sparse.csr_array:
        """Matrices of outputs by outputs, each flattened to one row of the result.

        A row's Hessian in its outputs is the sum of these matrices, weighted by `hessian_weights`.
        With a single output there is one, and it is 1.
        """
        return sparse.csr_array(np.eye(self.n_outputs).reshape(1, -1))

    @property
    def n_couplings(self) -> int:
        return 1

    def hessian_weights(self, eta: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """For each row of one point, a weight of at least 0 for each of the `couplings`."""
        return curvature.reshape(len(eta), -1)[:, :1]

    def times_hessian_root(
        self, eta: np.ndarray, curvature: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """``B' values`` for each row, where ``B B'`` is its Hessian in the outputs.

        ``values`` has the shape (rows, outputs, anything).
        """
        return np.sqrt(curvature).reshape(len(eta), -1, 1) * values

    def expected_curvature(self, eta: np.ndarray) -> np.ndarray:
        """The rows' curvatures as far as they are known before y is, up to a factor."""
        return self.terms(self.mean(eta), eta)[2]

    def needed_outcomes(self, y: np.ndarray) -> np.ndarray:
        """Columns that mark outcomes. A level whose rows lack one has no finite estimate."""
        return np.zeros((len(y), 0), dtype=bool)

    @abstractmethod
    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        """Values for each row of one point, whose weighted means and variances `metrics` takes."""

    @abstractmethod
    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        """The figures that judge a model.

        ``"score"`` is the one that its ``score`` returns. Where that is left out, it is the share
        explained of the ``"deviance"``.
        """

    def outside(self, y: np.ndarray) -> np.ndarray:
        """A mask of the rows whose y is not in the `domain`."""
        return np.zeros(len(y), dtype=bool)

    def minus_twice_log_likelihood(
        self, loss: Any, null_loss: float, n: float, dispersion: float
    ) -> Any:
        """Minus twice the log-likelihood of ``n`` rows with this mean loss, up to a constant.

        Two losses compare only under one ``dispersion``: the mean squared residual of a good fit
        over its mean curvature.
        """
        return 2 * n * loss

    def evidence(self, mean: np.ndarray) -> float:
        """How much one row adds to the sample size of BIC, given the means of the columns of y."""
        return 1.0

    def rarest(self, mean: np.ndarray) -> float:
        """The share of the rows in the rarest outcome that a fit needs; infinite if none."""
        return np.inf

    def informative_share(self, variance: float) -> float:
        """For a classifier: the mean curvature ``variance``, as a share of its largest value."""
        return variance * self.n_strata**2 / (self.n_strata - 1)

    @property
    def estimates_dispersion(self) -> bool:
        """Whether it has a parameter to estimate beside the coefficients, by `reestimated`."""
        return False

    def reestimated(self, total: Callable[..., float]) -> Family:
        """Return the family with the dispersion parameter that suits a fit best.

        ``total(f, *args)`` makes a pass that adds up the weighted ``f(y, eta, *args)`` of that fit.
        """
        return self

    # The methods below matter only to a `CoupledFamily`. Their defaults do nothing, so the solver
    # calls them for every family.

    def bound_to(self, rows: Summable) -> Family:
        """The family with what it must know of these rows' responses, such as the event times."""
        return self

    def pooled(self, rows: Summable, points: PointsToEvaluate) -> Family:
        """The bound family with the sums over all rows that its `terms` need at these points."""
        return self

    @property
    def max_points(self) -> int:
        """How many points one evaluation has room for."""
        return sys.maxsize

    def thinning(self, n_rows: int) -> int:
        """The longest step between rows at which a sample still gives a usable Hessian."""
        return sys.maxsize

    def tallied(
        self, block: Block, rows: slice, tile: Tile, at: AtPoint, point: int, n_columns: int
    ) -> Any:
        """Return one tile's part of the column sums that `absorbed` needs for a Hessian.

        For Cox, these are the risk-weighted sums of X by event time.
        """
        return 0.0

    def absorbed(self, by_intercept: np.ndarray, tallied: Any, point: int) -> np.ndarray:
        """Return the matrix A, of shape (rank, n_features), in the Hessian ``X'WX - A'A``.

        ``A'A`` is the curvature that is lost because the intercept, or Cox's baseline hazard,
        adjusts to the coefficients. ``by_intercept`` is the A of an intercept.
        """
        return by_intercept

    def precise(self) -> Family:
        """The family whose Hessian is good enough for standard errors, and not just for steps."""
        return self

    def can_be_precise(self, n_columns: int) -> bool:
        """Whether memory allows `precise`. The count includes a column of ones."""
        return True

    def imprecision(self, n_columns: int) -> str:
        """A warning if the `precise` family has no room to be so; else an empty text."""
        return ""


class CoupledFamily(Family):
    """A likelihood whose rows depend on each other through parameters that are profiled out.

    Those take the place of the intercept. `bound_to` binds it to some rows. At each evaluation,
    one pass makes the sums of `pool`, and the family `given` those has `terms` for each row.
    """

    separable = canonical = has_intercept = predicts_mean = False
    extra_passes = 1

    def expected_curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def pooled(self, rows: Summable, points: PointsToEvaluate) -> Family:
        return self.given(rows.sum(risk_sets, self, points))

    def tallied(
        self, block: Block, rows: slice, tile: Tile, at: AtPoint, point: int, n_columns: int
    ) -> Any:
        tallies = self.tallies(block[rows], *at, point, n_columns)
        return np.column_stack([tile.combined(tallies), tallies.sum(axis=1)])

    @abstractmethod
    def pool(self, block: Block, predictors: Predictors, n_points: int) -> Any: ...

    @abstractmethod
    def given(self, pooled: Any) -> CoupledFamily: ...

    @abstractmethod
    def tallies(
        self, block: Block, eta: np.ndarray, curvature: np.ndarray, point: int, n_columns: int
    ) -> Any:
        """A sparse matrix with a column for each row, whose product with X `absorbed` takes."""

    @abstractmethod
    def centres(self, tallied: np.ndarray) -> np.ndarray:
        """What `scores` needs of the `tallies` of all rows, at the first point."""

    @abstractmethod
    def scores(
        self,
        block: Block,
        eta: np.ndarray,
        terms: LossTerms,
        X: np.ndarray,
        centres: np.ndarray,
        n_columns: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weighted part in the gradient, and its X.

        Both are less what the profiled parameters absorb. X may be some of the ``n_columns`` that
        were tallied, if ``centres`` has the same ones.
        """

    @abstractmethod
    def joint_metrics(self, block: Block, eta: np.ndarray) -> dict[str, float]:
        """In the place of `metrics`: from the vectors and the linear predictor of all rows."""

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        raise TypeError("Rows that depend on each other are judged by joint_metrics.")

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        raise TypeError("Rows that depend on each other are judged by joint_metrics.")


def risk_sets(block: Block, family: CoupledFamily, points: PointsToEvaluate) -> Any:
    """One block's part of the pass that `CoupledFamily.pooled` makes."""
    predictors = ((rows, eta) for rows, _, eta in points.predictors(block))
    return family.pool(block, predictors, len(points.intercept))


class ClassFamily(Family):
    """y marks a class. A label of no known class counts as wrong, and is `outside`."""

    classifies = True

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        figures = dict(zip(("accuracy", "log_loss", "brier", "known"), means, strict=True))
        return figures | {"score": means[0]}


class MeanFamily(Family):
    """A family that is judged by its deviance, and by the errors of its mean."""

    def metric_terms(self, y: np.ndarray, eta: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
        error = y - self.mean(eta)
        return [self.terms(y, eta)[0], error**2, np.abs(error)]

    def metrics(self, means: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        return {"deviance": 2 * means[0], "rmse": np.sqrt(means[1]), "mae": means[2]}


# A step that overshoots must give a large finite loss, so that it can be taken back.
LARGEST_ETA = 150.0


class LogLinkFamily(MeanFamily):
    """A family with the log link and a known dispersion, such as Poisson's."""

    link_name, takes_exposure, domain = "log", True, "0 or more"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, LARGEST_ETA))

    def link(self, mean: np.ndarray) -> Any:
        return np.log(np.where(mean > 0, mean, 1e-12))

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def needed_outcomes(self, y: np.ndarray) -> np.ndarray:
        return y[:, None] > 0


@dataclass(frozen=True)
class DispersedFamily(LogLinkFamily):
    """A log-link family for amounts, whose variance has an unknown scale (the dispersion).

    Criteria divide the deviance by the dispersion, so the unit of y does not sway the selection.

    With ``exposure_as="weight"`` it fits y over the exposure, weighted by the exposure. That is
    the fit of y with the usual offset, and with the exposure to the ``power - 1`` as its weight.
    """

    # The variance goes with the mean to this power.
    power: float
    exposure_as: str = "offset"

    canonical = known_dispersion = False

    @property
    def parameters(self) -> dict[str, Any]:
        return {} if self.exposure_as == "offset" else {"exposure_as": self.exposure_as}

    @property
    def exposure_weight_power(self) -> float:
        return self.power - 1 if self.exposure_as == "weight" else 0.0

    def minus_twice_log_likelihood(
        self, loss: Any, null_loss: float, n: float, dispersion: float
    ) -> Any:
        # The floor stands for rounding error, where the fit is perfect.
        return 2 * n * loss / max(dispersion, 1e-12 * null_loss, np.finfo(float).tiny)


def share_explained(deviance: float, null_deviance: float) -> float:
    """Return ``1 - deviance / null_deviance``.

    Where the null model is perfect, that is 1 for a perfect model and else 0, as in scikit-learn.
    """
    return 1 - deviance / null_deviance if null_deviance > 0 else float(deviance < 1e-12)
