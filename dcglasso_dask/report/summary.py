"""One summary of a fitted model, which the terminal, the notebook and the page all show."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..errors import list_some
from ..families import FAMILIES_WITH, get_family
from .effects import Effect, Effects, is_inference_of
from .groups import Fitted, count, fitted_result, is_sharded, number
from .tables import RankedTerm, ranked_terms
from .wording import wording_of

Fact = tuple[str, str]


def overview(result: xr.Dataset) -> list[Fact]:
    """Pairs of a label and a value, as plain text."""
    method = "divide and conquer" if is_sharded(result) else "exact"
    groups = f"{int(result['selected'].sum()):,} of {count(result.sizes['group'], 'group')}"
    columns = f"{int(result['support'].sum()):,} of {count(result.sizes['feature'], 'column')}"
    if result.sizes["member"] > result.sizes["feature"]:
        columns += " (groups overlap)"
    return [
        ("Method", f"{method}, {_family(result)}"),
        ("Rows", f"{result.attrs['n_rows']:,}"),
        ("Selected", f"{groups}, {columns}"),
        *(_of_shards(result) if is_sharded(result) else _of_path(result)),
        *_of_outputs(result),
    ]


def _family(result: xr.Dataset) -> str:
    name = result.attrs["family"]
    values = {key: result.attrs[key] for key in FAMILIES_WITH if key in result.attrs}
    shown = (f", {k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in values.items())
    penalty = result.attrs.get("penalty", "lasso")
    return name + "".join(shown) + f", group {penalty.upper()}" * (penalty != "lasso")


def _of_outputs(result: xr.Dataset) -> list[Fact]:
    family = get_family(result.attrs["family"])
    if "output" in result.dims:
        names = result["output"].values.tolist()
        return [("Classes" if family.classifies else "Responses", list_some(names))]
    if not family.has_intercept:
        return []
    return [("Intercept", f"{float(result['intercept']):.6g}")]


def chosen_step(result: xr.Dataset) -> int:
    """Where on its path an exact fit's alpha lies."""
    return int(np.argmin(np.abs(result["alpha"].values - result.attrs["alpha"])))


def _of_shards(result: xr.Dataset) -> list[Fact]:
    n_shards, rows = result.sizes["shard"], result["shard_rows"].values
    spread = f"{rows.min():,} to " if rows.min() < rows.max() else ""
    criterion, needed = (
        "BIC" if "cv_loss" in result else result.attrs["criterion"].upper(),
        result.attrs["votes_needed"],
    )
    return [
        ("Shards", f"{n_shards:,} of {spread}{count(rows.max(), 'row')}"),
        ("Vote", f"by {criterion}, {needed:,} of {count(n_shards, 'vote')} needed"),
        ("Estimate", _estimate(result)),
        ("Converged", f"{int(result['converged'].sum()):,} of {count(n_shards, 'shard')}"),
    ]


def _estimate(result: xr.Dataset) -> str:
    if "cv_loss" in result:
        how = f"{result.sizes['fold']}-fold cross-validation"
        return f"penalised fit on all rows; alpha {result.attrs['alpha']:.4g}, by {how}"
    if "shard_coef" in result:
        return "average of the shards' refits"
    if "round" not in result.dims:
        return "refit on all rows"
    selected, voted = result["selected"].values, result["voted"].values
    added, dropped = np.sum(selected & ~voted), np.sum(voted & ~selected)
    return f"refit on all rows; refinement added {count(added, 'group')} and dropped {dropped:,}"


def _of_path(result: xr.Dataset) -> list[Fact]:
    chosen, criterion = result.isel(alpha=chosen_step(result)), result.attrs["criterion"]
    how, name = "as given", wording_of(result).deviance
    fit = f"{name} {2 * float(chosen['loss']):.4g} in training"
    if "cv_loss" in result and criterion != "none":
        how = f"by {result.sizes['fold']}-fold cross-validation"
        fit += f", {float(chosen['cv_loss'].mean()):.4g} held out"
    elif criterion != "none":
        how = f"by {criterion.upper()}"
    how = how + ", within one standard error" * (criterion == "cv-1se")
    rule = result.attrs.get("stopping_rule", "duality gap")
    reached = float(chosen["stationarity" if rule == "stationarity" else "dual_gap"])
    converged = "yes" if chosen["converged"] else "no"
    return [
        ("Alpha", f"{result.attrs['alpha']:.4g}, {how}"),
        ("Fit", fit),
        ("Degrees of freedom", f"{float(chosen['df']):,.1f}"),
        ("Converged", f"{converged}, {rule} {reached:.1e}"),
    ]


# Each metric's title, in the order that they are shown, and what it means.
METRICS = {
    "explained": (
        "deviance explained",
        "how much less it misfits than one prediction for all rows",
    ),
    "r2": ("R²", "the share of the variance that is explained"),
    "auc": ("AUC", "how often a positive row is ranked above a negative one"),
    "concordance": ("concordance", "how often the riskier of two rows ends first"),
    "accuracy": ("accuracy", "the share whose likeliest class is right"),
    "deviance": ("deviance", "the mean misfit; lower is better"),
    "log_loss": ("log loss", "lower is better"),
    "brier": ("Brier score", "the mean squared error of the probabilities"),
    "rmse": ("RMSE", "the root of the mean squared error"),
    "mae": ("MAE", "the mean absolute error"),
}
# A number is described between these shares of its rows.
_USUAL = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)
# Those at the ends must leave this many rows beyond them.
_LEAST_TAIL = 50
# A share of the deviance that sounds like failure, but is usual for rare events.
_MOSTLY_CHANCE = 0.2


def metric_rows(evaluation: xr.Dataset) -> list[tuple[str, str, str, str]]:
    """Each metric's title, its value for the model and for the intercept alone, and its meaning."""
    rows = []
    for name in (name for name in METRICS if name in evaluation["metric"].values):
        own = evaluation[["model", "null"]].sel(metric=name)
        values = [float(own[side]) for side in ("model", "null")]
        values[1] = 0.0 if name == "r2" else values[1]  # It is, but for rounding.
        model, null = (
            f"{100 * v:.1f}\u00a0%" if name == "explained" and not np.isnan(v) else number(v)
            for v in values
        )
        rows.append((METRICS[name][0], model, null, METRICS[name][1]))
    return rows


def p_value_text(p_value: float | None) -> str:
    if p_value is None or np.isnan(p_value):
        return "–"
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


@dataclass
class ModelSummary:
    model: Fitted

    def __post_init__(self) -> None:
        self.result, self.encoding = fitted_result(self.model), self.model.encoding_
        self.evaluation, self.inference = self.model.evaluation_, self.model.inference_
        if self.inference is not None and not is_inference_of(self.result, self.inference):
            self.evaluation = self.inference = None  # The coefficients have been edited since.
        if self.inference is not None and not (self.inference["std_error"] > 0).any():
            self.inference = None  # It tells nothing, and would hide the model's own effects.
        self.family = get_family(self.result.attrs["family"])
        self.classes = getattr(self.model, "classes_", np.zeros(0)).tolist()
        self.classes = [
            int(own) if isinstance(own, float) and own.is_integer() else own for own in self.classes
        ]
        self.outputs = (
            [*map(str, self.result["output"].values.tolist())]
            if "output" in self.result.dims
            else None
        )
        self.effects = Effects(self.result, self.encoding) if self.encoding else None
        self.wording = wording_of(self.result)
        self.as_ratio = bool(self.wording.ratio)

    @property
    def target(self) -> str:
        target = self.encoding and self.encoding.spec.target
        if self.outputs and not self.classes:
            return "each response"
        name = target if isinstance(target, str) else "y"
        return f"{name} = {self.classes[1]}" if len(self.classes) == 2 else name

    @property
    def quantity(self) -> str:
        """What an effect changes."""
        name = self.wording.ratio or self.wording.scale
        return name.format("each class" if self.classes and self.outputs else self.target)

    @property
    def mean_name(self) -> str:
        exposure = self.encoding and self.encoding.spec.exposure
        if self.result.attrs.get("exposure"):
            return f"{self.target} per unit of {exposure or 'exposure'}"
        return f"share with {self.target}" if self.classes else self.target

    @property
    def facts(self) -> list[Fact]:
        predicts, spec = self.mean_name, self.encoding and self.encoding.spec
        if len(self.classes) == 2:
            predicts = (
                f"the chance of {self.target} (the positive class), against {self.classes[0]}"
            )
        elif self.outputs:
            names = list_some(self.outputs)
            predicts = f"{self.target}, one of {names}" if self.classes else names
        elif self.wording.predicts:
            event = f"{spec.event}, over {spec.target}" if spec and spec.event else "the event"
            predicts = self.wording.predicts.format(event)
        rows = f"{count(self.result.attrs['n_rows'], 'row')}, by the {self.family.name} family"
        facts = [("Predicts", predicts), ("Fitted on", rows)]
        if self.evaluation is not None:
            units = self.inference is not None and self.inference.attrs["n_units"]
            of_units = f" of {count(units, 'unit')}" if units else ""
            facts.append(
                ("Judged on", count(self.evaluation.attrs["n_rows"], "held-out row") + of_units)
            )
        if self.encoding and self.encoding.rows_dropped:
            facts.append(
                ("Left out", f"{count(self.encoding.rows_dropped, 'row')} with missing values")
            )
        return facts

    @property
    def warnings(self) -> list[str]:
        later = [
            own.attrs.get("warnings", [])
            for own in (self.evaluation, self.model.inference_)
            if own is not None
        ]
        early = self.encoding.doubts if self.encoding else []
        return [*early, *self.result.attrs["warnings"], *(text for own in later for text in own)]

    @property
    def verdict(self) -> str:
        """How good the model is, in a sentence or two."""
        assert self.evaluation is not None
        found = self.evaluation["model"].to_series()
        share, of = (
            (found["r2"], "variance")
            if "r2" in found
            else (found.get("explained", np.nan), "deviance")
        )
        if np.isnan(share):
            return "The held-out rows all have the same outcome, so they cannot judge the model."
        if not share > 0:
            return "On held-out rows it does no better than one prediction for all, the intercept."
        text = f"On held-out rows it explains {100 * share:.1f}\u00a0% of the {of}."
        observed = self.evaluation.get("band_observed")
        if observed is not None and len(observed) > 2:
            low, high = (number(float(own), 3) for own in observed.values[[0, -1]])
            text += (
                f" The observed {self.mean_name} is {low} in the band of rows where it predicts "
                f"least, and {high} where it predicts most"
            )
            least, most = observed.values[[0, -1]]
            text += f": {most / least:,.1f} times as much." if self.as_ratio and least > 0 else "."
            if self.as_ratio and share < _MOSTLY_CHANCE and most > 2 * least:
                text += (
                    " So it tells groups of rows apart, though one row's outcome is mostly chance."
                )
        return text

    @cached_property
    def terms(self) -> list[RankedTerm]:
        return ranked_terms(self.result, self.effects, self.inference)

    def move(self, term: RankedTerm) -> str:
        return f"×{self.value(term.spread)}" if self.as_ratio else f"±{number(term.spread, 3)}"

    def value(self, effect: float) -> str:
        """In the user's units, or as a ratio."""
        if np.isnan(effect):
            return "–"
        if not self.as_ratio:
            return f"{'+' * bool(effect > 0)}{number(effect, 3)}".replace("-", "−")
        ratio = np.exp(np.clip(effect, -50, 50))
        return f"{ratio:.2f}" if 0.1 <= ratio < 10 else number(ratio, 2 + (ratio > 1))

    def points(self, effect: Effect) -> Effect:
        """A number's effect at a few points that span its rows."""
        grid = effect.grids[0]
        if grid.levels:
            return effect
        numbers = ~np.isnan(grid.values)
        rows = np.where(np.isnan(grid.rows), 1.0, grid.rows) * numbers
        tail = min(_LEAST_TAIL / rows.sum(), 0.05)
        places = np.searchsorted(np.cumsum(rows) / rows.sum(), np.clip(_USUAL, tail, 1 - tail))
        return effect.take(0, np.unique([*places, *effect.reference, *np.flatnonzero(~numbers)]))

    def reading(self, effect: Effect) -> str:
        """The largest rise and fall of one variable's effect that any intervals bear out."""
        grid, labels = effect.grids[0], label_texts(effect.grids[0].labels)
        values, low, high = (own[0] for own in effect.shown)

        def told(verb: str, at: Any) -> str:
            interval = f" ({self.value(low[at])} to {self.value(high[at])})" * bool(effect.refit)
            size = (
                f"to ×{self.value(values[at])}" if self.as_ratio else f"by {self.value(values[at])}"
            )
            return f"{verb} {size}{interval} {'for' if grid.levels else 'at'} {labels[at]}"

        ways = ("rises", low > 0, values), ("falls", high < 0, -values)
        parts = [
            told(verb, np.where(sure, by, -np.inf).argmax())
            for verb, sure, by in ways
            if sure.any()
        ]
        against = f"{labels[effect.reference[0]]}, the {'commonest' if grid.levels else 'median'}"
        if not parts:
            return f"Nothing differs clearly from {against}."
        return f"Against {against}, {self.quantity} {', and '.join(parts)}."


def label_texts(labels: list[Any], digits: int = 4) -> list[str]:
    """Numbers have so many significant digits, or as many more as tell them apart."""
    texts = [
        str(own) if isinstance(own, str | bool) else f"{own:.{digits if own % 1 else 15}g}"
        for own in labels
    ]
    return texts if len({*texts}) == len(texts) or digits >= 15 else label_texts(labels, digits + 1)
