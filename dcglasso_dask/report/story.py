"""What a reader asks first, in words and figures: what was predicted, how well, and by what."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..errors import list_some
from ..families import get_family
from .effects import Effect, Effects
from .facts import Fact
from .importance import Term, ranked_terms
from .summary import Fitted, fitted_result
from .text import count, number

# Each metric's title, in the order that they are shown, and what it means.
METRICS = {
    "explained": ("deviance explained", "the share of the intercept's misfit that is gone"),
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
_USUAL = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
# A level is singled out only if it has this share of the rows, or of an even split if that is less.
_COMMON = 0.002


def metric_rows(evaluation: xr.Dataset) -> list[tuple[str, str, str, str]]:
    """Each metric's title, its value for the model and for the intercept alone, and its meaning."""
    rows = []
    for name in (name for name in METRICS if name in evaluation["metric"].values):
        own = evaluation[["model", "null"]].sel(metric=name)
        values = [float(own[side]) for side in ("model", "null")]
        values[1] *= name != "r2"  # That is zero but for rounding.
        model, null = (f"{100 * v:.1f} %" if name == "explained" else number(v) for v in values)
        rows.append((METRICS[name][0], model, null, METRICS[name][1]))
    return rows


def p_value_text(p_value: float | None) -> str:
    if p_value is None or np.isnan(p_value):
        return "–"
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


@dataclass
class Story:
    model: Fitted

    def __post_init__(self) -> None:
        self.result, self.encoding = fitted_result(self.model), self.model.encoding_
        self.evaluation, self.inference = self.model.evaluation_, self.model.inference_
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
        self.as_ratio = bool(self.family.ratio_name)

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
        name = self.family.ratio_name or self.family.scale_name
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
        elif not self.family.separable:
            event = f"{spec.event}, over {spec.target}" if spec and spec.event else "the event"
            predicts = f"the hazard of {event}"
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
            for own in (self.evaluation, self.inference)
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
        if not share > 0:
            return "On held-out rows it does no better than one prediction for all, the intercept."
        text = f"On held-out rows it explains {100 * share:.1f} % of the {of}."
        observed = self.evaluation.get("band_observed")
        if observed is not None and len(observed) > 2:
            low, high = (number(float(own), 3) for own in observed.values[[0, -1]])
            text += (
                f" The observed {self.mean_name} is {low} in the band of rows where it predicts "
                f"least, and {high} where it predicts most."
            )
        return text

    @cached_property
    def terms(self) -> list[Term]:
        return ranked_terms(self.result, self.effects, self.inference)

    def move(self, term: Term) -> str:
        return (
            f"± {100 * np.expm1(min(term.spread, 50)):,.{int(term.spread < 0.095)}f} %"
            if self.as_ratio
            else f"± {number(term.spread, 3)}"
        )

    def value(self, effect: float) -> str:
        """In the user's units, or as a ratio."""
        if np.isnan(effect):
            return "–"
        if not self.as_ratio:
            return f"{'+' * bool(effect > 0)}{number(effect, 3)}".replace("-", "−")
        ratio = np.exp(np.clip(effect, -50, 50))
        return f"{ratio:.2f}" if 0.1 <= ratio < 10 else number(ratio, 2)

    def points(self, effect: Effect) -> Effect:
        """A number's effect at a few points that span its rows."""
        grid = effect.grids[0]
        if grid.levels:
            return effect
        numbers = ~np.isnan(grid.values)
        rows = np.where(np.isnan(grid.rows), 1.0, grid.rows) * numbers
        places = np.searchsorted(np.cumsum(rows) / rows.sum(), _USUAL)
        return effect.take(0, np.unique([*places, *effect.reference, *np.flatnonzero(~numbers)]))

    def reading(self, effect: Effect) -> str:
        """The highest and the lowest of one variable's effect, in a sentence."""
        grid, values = effect.grids[0], (effect.refit or [effect.fitted])[0][0]
        reference, labels = effect.reference[0], [*map(label_text, grid.labels)]
        common = grid.rows >= _COMMON * grid.rows.sum() if grid.levels else True
        values = np.where(common, values, np.nan)

        def told(word: str, at: Any) -> str:
            place = f"{word} {'for' if grid.levels else 'at'} {labels[at]}"
            bounds = [self.value(own[0, at]) for own in (effect.refit or ())[1:3]]
            interval = f" ({' to '.join(bounds)})" * bool(bounds)
            return f"{place}: {'×' * self.as_ratio}{self.value(values[at])}{interval}"

        ends = (
            {"highest": np.nanargmax, "lowest": np.nanargmin} if np.isfinite(values).any() else {}
        )
        parts = [told(word, at) for word, find in ends.items() if (at := find(values)) != reference]
        against = f"{labels[reference]}, the {'commonest' if grid.levels else 'median'}"
        return f"Against {against}, {self.quantity} is {', and '.join(parts)}." if parts else ""


def label_text(label: Any) -> str:
    return (
        str(label) if isinstance(label, str | bool) else f"{label:.{15 if label % 1 == 0 else 4}g}"
    )
