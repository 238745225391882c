"""One summary of a fitted model, which the terminal, the notebook and the page all show.

`ModelSummary` decides what is said about a model. ``terminal.py`` and the templates only lay it
out. Nothing here loads Matplotlib.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some
from ..export.description import describe
from ..families import FAMILIES_WITH, get_family
from .additive import BAND_LEVEL, effects_of
from .effects import Effect, is_inference_of
from .groups import (
    ORDINARY,
    Fitted,
    count,
    fitted_result,
    is_additive,
    is_sharded,
    number,
    output_names,
    p_values_of,
    strongest_first,
    summary_table,
)
from .tables import RankedTerm, ranked_terms
from .wording import wording_of

# A label and its value, as plain text.
Line = tuple[str, str]


def overview(result: xr.Dataset) -> list[Line]:
    """Return the lines that say how a result was fitted: its method, size and convergence."""
    if is_additive(result):
        return _additive_lines(result)
    method = "divide and conquer" if is_sharded(result) else "exact"
    groups = f"{int(result['selected'].sum()):,} of {count(result.sizes['group'], 'group')}"
    columns = f"{int(result['support'].sum()):,} of {count(result.sizes['feature'], 'column')}"
    if result.sizes["member"] > result.sizes["feature"]:
        columns += " (groups overlap)"
    return [
        ("Method", f"{method}, {_family_text(result)}"),
        ("Rows", f"{result.attrs['n_rows']:,}"),
        ("Selected", f"{groups}, {columns}"),
        *(_shard_lines(result) if is_sharded(result) else _path_lines(result)),
        *_output_lines(result),
    ]


def _additive_lines(result: xr.Dataset) -> list[Line]:
    attrs = result.attrs
    converged = f"{'yes' if attrs['converged'] else 'no'}, after {count(attrs['sweeps'], 'step')}"
    return [
        ("Method", f"additive model, {_family_text(result)}"),
        ("Rows", f"{attrs['n_rows']:,}"),
        ("Selected", count(int(result["selected"].sum()), "term")),
        ("Fit", f"{wording_of(result).deviance} {attrs['deviance']:.4g} in training"),
        ("Degrees of freedom", f"{float(result['df'].sum()):,.1f}"),
        ("Converged", converged),
        *_output_lines(result),
    ]


def _family_text(result: xr.Dataset) -> str:
    name = result.attrs["family"]
    values = {key: result.attrs[key] for key in FAMILIES_WITH if key in result.attrs}
    shown = (f", {k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in values.items())
    penalty = result.attrs.get("penalty", "lasso")
    text = name + "".join(shown)
    return text if penalty == "lasso" else f"{text}, group {penalty.upper()}"


def _output_lines(result: xr.Dataset) -> list[Line]:
    family = get_family(result.attrs["family"])
    if "output" in result.dims:
        names = result["output"].values.tolist()
        return [("Classes" if family.classifies else "Responses", list_some(names))]
    if not family.has_intercept:
        return []
    return [("Intercept", f"{float(result['intercept']):.6g}")]


def chosen_step(result: xr.Dataset) -> int:
    """Return the position of an exact fit's chosen alpha on its path."""
    return int(np.argmin(np.abs(result["alpha"].values - result.attrs["alpha"])))


def _shard_lines(result: xr.Dataset) -> list[Line]:
    n_shards, rows = result.sizes["shard"], result["shard_rows"].values
    spread = f"{rows.min():,} to " if rows.min() < rows.max() else ""
    criterion = "BIC" if "cv_loss" in result else result.attrs["criterion"].upper()
    needed = result.attrs["votes_needed"]
    fewer = "" if np.all(result.get("can_vote", True)) else ", or fewer where shards abstain"
    return [
        ("Shards", f"{n_shards:,} of {spread}{count(rows.max(), 'row')}"),
        ("Vote", f"by {criterion}, {needed:,} of {count(n_shards, 'vote')} needed{fewer}"),
        ("Estimate", _estimate_text(result)),
        ("Converged", f"{int(result['converged'].sum()):,} of {count(n_shards, 'shard')}"),
    ]


def _estimate_text(result: xr.Dataset) -> str:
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


def _path_lines(result: xr.Dataset) -> list[Line]:
    chosen = result.isel(alpha=chosen_step(result))
    criterion = result.attrs["criterion"]
    how = "as given"
    fit = f"{wording_of(result).deviance} {2 * float(chosen['loss']):.4g} in training"
    if "cv_loss" in result and criterion != "none":
        how = f"by {result.sizes['fold']}-fold cross-validation"
        fit += f", {float(chosen['cv_loss'].mean()):.4g} held out"
    elif criterion != "none":
        how = f"by {criterion.upper()}"
    if criterion == "cv-1se":
        how += ", within one standard error"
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
# For each method, the column of `summary_table` that tells how readily a group is selected, and its
# heading.
_EVIDENCE = {
    "dc": ("votes", "Votes"),
    "exact": ("entry_alpha", "Enters at alpha"),
    "gam": ("gain", "Gain"),
}
# The quantiles at which the effect of a numeric variable is listed.
_QUANTILES = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)
# The outermost quantiles must leave this many rows beyond them.
_LEAST_TAIL = 50
# To explain less of the deviance than this sounds like failure, but is usual for rare events.
_MOSTLY_CHANCE = 0.2


class MetricRow(NamedTuple):
    """One metric as text, for the model and for the null model (the intercept alone)."""

    title: str
    model: str
    null: str
    meaning: str


def metric_rows(evaluation: xr.Dataset) -> list[MetricRow]:
    """Return a row for each metric of an evaluation, in the order of `METRICS`."""
    rows = []
    for name, (title, meaning) in METRICS.items():
        if name not in evaluation["metric"].values:
            continue
        model = float(evaluation["model"].sel(metric=name))
        # The null model's R² is zero, but for rounding.
        null = 0.0 if name == "r2" else float(evaluation["null"].sel(metric=name))
        rows.append(MetricRow(title, _metric_text(name, model), _metric_text(name, null), meaning))
    return rows


def _metric_text(name: str, value: float) -> str:
    if name == "explained" and not np.isnan(value):
        return f"{100 * value:.1f}\u00a0%"
    return number(value)


def p_value_text(p_value: float | None) -> str:
    """Format a p-value. An unknown one is a dash."""
    if p_value is None or np.isnan(p_value):
        return "–"
    if p_value < 0.001:
        return "< 0.001"
    return f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


def label_texts(labels: list[Any], digits: int = 4) -> list[str]:
    """Format labels. Numbers get ``digits`` significant digits, or more if two would look alike."""
    texts = [
        str(label) if isinstance(label, str | bool) else f"{label:.{digits if label % 1 else 15}g}"
        for label in labels
    ]
    return texts if len({*texts}) == len(texts) or digits >= 15 else label_texts(labels, digits + 1)


@dataclass
class ModelSummary:
    """What a report says about a fitted estimator.

    Attributes
    ----------
    result : xarray.Dataset
    encoding, effects : Encoding and Effects, or None
        None for a model that was fitted on arrays.
    evaluation, matching_inference : xarray.Dataset or None
        The held-out metrics and the held-out refit, from ``assess``. Both are None if the
        coefficients have been edited since the refit.
    inference : xarray.Dataset or None
        ``matching_inference``, unless it has no positive standard error.
    refit : xarray.Dataset or None
        ``inference``, unless the model is additive, whose effects have bands of their own.
    classes : list
        Empty unless the model is a classifier.
    outputs : list of str or None
        The names of the outputs, if the model has several.
    as_ratio : bool
        Whether effects are shown as ratios (their exponentials), and not as differences.
    """

    model: Fitted

    def __post_init__(self) -> None:
        self.result = fitted_result(self.model)
        self.encoding = self.model.encoding_
        self.evaluation = self.model.evaluation_
        inference = self.model.inference_
        if inference is not None and not is_inference_of(self.result, inference):
            self.evaluation = inference = None
        self.matching_inference = inference
        if inference is not None and not (inference["std_error"] > 0).any():
            inference = None  # Such a refit tells nothing, and would hide the model's effects.
        self.inference = inference
        self.is_additive = is_additive(self.result)
        self.refit = None if self.is_additive else inference
        self.family = get_family(self.result.attrs["family"])
        self.classes = [
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in getattr(self.model, "classes_", np.zeros(0)).tolist()
        ]
        self.outputs = output_names(self.result)
        self.effects = effects_of(self.result, self.encoding) if self.encoding else None
        self.wording = wording_of(self.result)
        self.as_ratio = bool(self.wording.ratio)

    # What the model is.

    @property
    def estimator_name(self) -> str:
        return type(self.model).__name__

    @property
    def target(self) -> str:
        """The name of the response, with the positive class of a binary model."""
        target = self.encoding and self.encoding.spec.target
        if variants := self.model._schema.variants:  # noqa: SLF001 (part of Fitted)
            target = next(iter(variants.target), None)
        if self.outputs and not self.classes:
            return "each response"
        name = target if isinstance(target, str) else "y"
        return f"{name} = {self.classes[1]}" if len(self.classes) == 2 else name

    @property
    def quantity(self) -> str:
        """What an effect changes, such as "the odds of y = 1"."""
        name = self.wording.ratio or self.wording.scale
        return name.format("each class" if self.classes and self.outputs else self.target)

    @property
    def mean_name(self) -> str:
        """What the mean of the response is called, such as "share with y = 1"."""
        exposure = self.encoding and self.encoding.spec.exposure
        if self.result.attrs.get("exposure"):
            return f"{self.target} per unit of {exposure or 'exposure'}"
        return f"share with {self.target}" if self.classes else self.target

    @property
    def prediction_line(self) -> Line:
        """The line that says what the model predicts."""
        predicts = self.mean_name
        if len(self.classes) == 2:
            predicts = (
                f"the chance of {self.target} (the positive class), against {self.classes[0]}"
            )
        elif self.outputs:
            names = list_some(self.outputs)
            predicts = f"{self.target}, one of {names}" if self.classes else names
        elif self.wording.predicts:
            spec = self.encoding and self.encoding.spec
            event = f"{spec.event}, over {spec.target}" if spec and spec.event else "the event"
            predicts = self.wording.predicts.format(event)
        return "Predicts", predicts

    @property
    def header_lines(self) -> list[Line]:
        """What the model predicts, and how many rows were fitted, held out and dropped."""
        rows = f"{count(self.result.attrs['n_rows'], 'row')}, by the {self.family.name} family"
        schema = self.model._schema  # noqa: SLF001 (part of Fitted)
        lines = [self.prediction_line, *self.tariff_lines, ("Fitted on", rows)]
        lines += [
            line
            for line in [("Data", schema.data_name), ("Date of the fit", schema.fitted_on)]
            if line[1]
        ]
        if self.evaluation is not None:
            n_units = self.inference is not None and self.inference.attrs["n_units"]
            of_units = f" of {count(n_units, 'unit')}" if n_units else ""
            lines.append(("Judged on", self.held_out_rows + of_units))
        if self.encoding and self.encoding.rows_dropped:
            dropped = count(self.encoding.rows_dropped, "row")
            lines.append(("Left out", f"{dropped} with missing values"))
        return lines

    @property
    def fit_lines(self) -> list[Line]:
        """How the model was fitted. An adjustment outdates the fit's deviance."""
        is_adjusted = "adjustments" in self.result.attrs
        return [line for line in overview(self.result) if not (is_adjusted and line[0] == "Fit")]

    @property
    def tariff_lines(self) -> list[Line]:
        """The base rate, any cap, and what was simplified or fixed by hand."""
        lines, attrs = [], self.result.attrs
        if (base := self._base) is not None:
            name = {"log": "Base rate", "logit": "Base chance"}.get(self._link_name, "Base value")
            lines.append((name, f"{number(base)}, with every column at its reference"))
        if self.encoding and self.encoding.spec.cap is not None:
            lines.append(
                ("Capped", f"{self.target} counts as at most {self.encoding.spec.cap:,.12g}")
            )
        if simplified := attrs.get("simplified"):
            after, before = (100 * simplified[f"explained_{when}"] for when in ("after", "before"))
            entries = "relativities" if self.as_ratio else "effects"
            cost = f"explain {after:.2f} % of the training deviance; before, {before:.2f} %"
            cost = f"until adjusted {cost}" if "adjustments" in attrs else cost
            lines.append(
                ("Simplified", f"to {simplified['n_relativities']:,} {entries}, which {cost}")
            )
        for entry in attrs.get("adjustments", ()):
            level = label_texts([entry["level"]], 6)[0]
            change = f"fixed at {entry['value']:.6g} by hand; the fit gave {entry['was']:.3g}"
            lines.append(("Adjusted", f"{entry['term']} = {level}: {change}"))
        return lines

    @property
    def _link_name(self) -> str:
        return self.family.link_name

    @cached_property
    def _base(self) -> float | None:
        """The prediction of the reference row, if there is one such number."""
        if not self.encoding or self.outputs or not self.family.predicts_mean:
            return None
        try:
            (base,) = describe(self.result, self.encoding, self.family, None)["base"]
        except InputError:  # A kind of term that has no export.
            return None
        return float(self.family.mean(np.array(base)))

    @property
    def warnings(self) -> list[str]:
        """The warnings about the data, then those of the fit, then those of ``assess``."""
        messages = list(self.encoding.doubts) if self.encoding else []
        messages.extend(self.result.attrs["warnings"])
        for assessment in (self.evaluation, self.model.inference_):
            if assessment is not None:
                messages.extend(assessment.attrs.get("warnings", []))
        return messages

    # How good it is on held-out rows.

    @property
    def held_out_rows(self) -> str:
        """The size of the evaluation, such as "200 held-out rows"."""
        assert self.evaluation is not None
        return count(self.evaluation.attrs["n_rows"], "held-out row")

    @cached_property
    def scores(self) -> list[MetricRow]:
        """The held-out metrics. Empty without an evaluation."""
        return [] if self.evaluation is None else metric_rows(self.evaluation)

    @property
    def verdict(self) -> str:
        """How good the model is, in a sentence or two. This needs an evaluation."""
        assert self.evaluation is not None
        metrics = self.evaluation["model"].to_series()
        if "r2" in metrics:
            share, measure = metrics["r2"], "variance"
        else:
            share, measure = metrics.get("explained", np.nan), "deviance"
        if np.isnan(share):
            return "The held-out rows all have the same outcome, so they cannot judge the model."
        if not share > 0:
            return "On held-out rows it does no better than one prediction for all, the intercept."
        text = f"On held-out rows it explains {100 * share:.1f}\u00a0% of the {measure}."
        observed = self.evaluation.get("band_observed")
        if observed is not None and len(observed) > 2:
            least, most = observed.values[[0, -1]]
            low, high = number(float(least), 3), number(float(most), 3)
            text += (
                f" The observed {self.mean_name} is {low} in the band of rows where it predicts "
                f"least, and {high} where it predicts most"
            )
            text += f": {most / least:,.1f} times as much." if self.as_ratio and least > 0 else "."
            if self.as_ratio and share < _MOSTLY_CHANCE and most > 2 * least:
                text += (
                    " So it tells groups of rows apart, though one row's outcome is mostly chance."
                )
        return text

    @property
    def totals_sentence(self) -> str:
        """The held-out total against the expected one. Empty if there is not just one."""
        totals = None if self.evaluation is None else self.evaluation.get("total")
        if totals is None or len(totals) > 1:
            return ""
        _, actual, expected, ratio, low, high = totals.values[0].tolist()
        text = f"The held-out total is {number(actual)}, where {number(expected)} was expected"
        return (
            f"{text}: a ratio of {ratio:.3f} ({low:.3f} to {high:.3f})." if low >= 0 else f"{text}."
        )

    @cached_property
    def level_totals(self) -> xr.Dataset | None:
        """The sums by level of the held-out rows, or else of the training rows, if any are kept."""
        totals = self.evaluation
        if totals is None and self.model._assessed == self.model._coefficient_bytes():  # noqa: SLF001
            totals = self.model._training_totals  # noqa: SLF001
        return totals if totals is not None and "level_sums" in totals else None

    @property
    def interval_level(self) -> float | None:
        """The coverage of the effects' intervals, or None if they have none."""
        if self.is_additive:
            return BAND_LEVEL
        return None if self.refit is None else self.refit.attrs["level"]

    # Its groups.

    @property
    def n_shards(self) -> int | None:
        """None for an exact fit."""
        return self.result.sizes["shard"] if is_sharded(self.result) else None

    @property
    def evidence_column(self) -> str:
        """The column of `summary_table` that tells how readily a group is selected."""
        return _EVIDENCE[self.result.attrs["method"]][0]

    @property
    def evidence_heading(self) -> str:
        return _EVIDENCE[self.result.attrs["method"]][1]

    @cached_property
    def _group_table(self) -> pd.DataFrame:
        table = summary_table(self.result).reset_index()
        table["remark"] = ["" if status in ORDINARY else status for status in table["status"]]
        return table

    @cached_property
    def selected_groups(self) -> list[dict[Hashable, Any]]:
        """The selected rows of `summary_table` by falling norm, each with a ``remark``."""
        return self._group_table.iloc[strongest_first(self.result)].to_dict("records")

    @cached_property
    def left_out_groups(self) -> list[dict[Hashable, Any]]:
        """The rows of the other groups. Those that came nearest to selection are first."""
        left_out = self._group_table[~self._group_table["selected"]]
        evidence = left_out[self.evidence_column].sort_values(ascending=False, kind="stable")
        return left_out.loc[evidence.index].to_dict("records")

    @cached_property
    def p_values(self) -> dict[Hashable, float]:
        """The held-out p-value of each selected group. Empty without a refit."""
        return p_values_of(self.inference)

    @property
    def group_listing(self) -> tuple[list[str], list[list[str]]]:
        """The headings and the rows of a table of the selected groups. A row ends in its remark."""
        groups = {row["group"]: row for row in self.selected_groups}
        if self.is_additive:
            headings = ["Term", "Typical move", "Degrees of freedom"]
            rows = {
                term.name: [self.spread_text(term), f"{groups[term.name]['df']:,.1f}"]
                for term in self.terms
            }
        elif "simplified" in self.result.attrs:  # Nothing was selected by a path.
            headings = ["Term", "Columns", "Norm"]
            rows = {
                name: [number(row["size"]), number(row["norm"])] for name, row in groups.items()
            }
            groups = {name: row | {"remark": ""} for name, row in groups.items()}
        else:
            headings = ["Group", "Columns", "Norm", self.evidence_heading]
            figures = ("size", "norm", self.evidence_column)
            rows = {
                name: [number(row[figure]) for figure in figures] for name, row in groups.items()
            }
        if self.p_values:
            headings.append("Held-out p")
            rows = {name: [*row, p_value_text(self.p_values[name])] for name, row in rows.items()}
        return headings, [[str(name), *row, groups[name]["remark"]] for name, row in rows.items()]

    # Its terms and their effects.

    @cached_property
    def terms(self) -> list[RankedTerm]:
        """The selected terms, the most important first."""
        return ranked_terms(self.result, self.effects, self.inference)

    def spread_text(self, term: RankedTerm) -> str:
        """Format a term's "typical move": the standard deviation of its effect over the rows."""
        if self.as_ratio:
            return f"×{self.effect_text(term.spread)}"
        return f"±{number(term.spread, 3)}"

    def effect_text(self, effect: float) -> str:
        """Format a change in the linear predictor, with its sign or as a ratio."""
        if np.isnan(effect):
            return "–"
        if not self.as_ratio:
            sign = "+" if effect > 0 else ""
            return f"{sign}{number(effect, 3)}".replace("-", "−")
        ratio = np.exp(np.clip(effect, -50, 50))
        return f"{ratio:.2f}" if 0.1 <= ratio < 10 else number(ratio, 3 if ratio > 1 else 2)

    def at_quantiles(self, effect: Effect) -> Effect:
        """Keep a number's effect at a few quantiles, its reference, any peaks and "missing"."""
        grid = effect.grids[0]
        if grid.levels:
            return effect
        is_number = ~np.isnan(grid.values)
        rows = np.where(np.isnan(grid.rows), 1.0, grid.rows) * is_number
        tail = min(_LEAST_TAIL / rows.sum(), 0.05)
        places = np.searchsorted(np.cumsum(rows) / rows.sum(), np.clip(_QUANTILES, tail, 1 - tail))
        if effect.band:  # Such a curve can peak anywhere.
            inner = effect.fitted[0, places[0] : places[-1] + 1]
            places = np.append(places, places[0] + np.array([inner.argmin(), inner.argmax()]))
        return effect.take(0, np.unique([*places, *effect.reference, *np.flatnonzero(~is_number)]))

    def effect_sentence(self, effect: Effect) -> str:
        """Name the model's largest rise and fall. If it has a band, that must exclude zero."""
        grid = effect.grids[0]
        labels = label_texts(grid.labels)
        values = effect.fitted[0]
        checks, low, high = (by_output[0] for by_output in effect.checked)

        def clause(verb: str, at: Any) -> str:
            size = ("to ×" if self.as_ratio else "by ") + self.effect_text(values[at])
            interval = f"{self.effect_text(low[at])} to {self.effect_text(high[at])}"
            place = f"{'for' if grid.levels else 'at'} {labels[at]}"
            if effect.refit and np.isfinite(checks[at]):
                return f"{verb} {size} {place} (held-out check: {interval})"
            return (
                f"{verb} {size} ({interval}) {place}" if effect.band else f"{verb} {size} {place}"
            )

        least, most = (low, high) if effect.band else (values, values)
        directions = ("rises", least > 1e-12, values), ("falls", most < -1e-12, -values)
        clauses = [
            clause(verb, np.where(is_clear, sizes, -np.inf).argmax())
            for verb, is_clear, sizes in directions
            if is_clear.any()
        ]
        role = "reference" if grid.is_chosen else "commonest" if grid.levels else "median"
        against = f"{labels[effect.reference[0]]}, the {role}"
        if not clauses:
            return f"Nothing differs clearly from {against}."
        return f"Against {against}, {self.quantity} {', and '.join(clauses)}."
