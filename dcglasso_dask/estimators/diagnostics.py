"""The warnings of a fit. Each function yields the messages of one check."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..checks.fits import looks_unlogged, ratio_of_totals, separated_dummies
from ..core.groups import Groups
from ..errors import list_some
from ..families.base import Family
from ..inputs.design import Design
from ..methods.average import EVENTS_PER_COEFFICIENT
from ..methods.divide_and_conquer import Outcome
from ..methods.refine import SelectionDiagnostics
from ..methods.responses import column_in_words
from ..parallel.rows import Rows
from ..solver.moments import are_dummies
from ..solver.solutions import Path
from ..terms import Encoding
from .response import Response

_MORE_SWEEPS = "Raise max_iter or tol."
_CUT_SHORT = (
    "so the path may end before weaker groups enter. Lower alpha_min_ratio (--alpha-min-ratio), "
    "or leave it out."
)
# A warning is issued if the predicted total is off by more than this share.
_TOTAL_TOLERANCE = 0.05
_PRIOR = "a weak prior keeps the coefficients finite, so their size means little"


def warnings_of_vote(
    outcome: Outcome,
    groups: Groups,
    family: Family,
    encoding: Encoding | None,
    names: Sequence[Any] | None,
) -> Iterator[str]:
    """Yield the warnings of a divide-and-conquer fit: its shards, its vote and its refits.

    ``names`` are those of the shards, if they have any.
    """

    def flagged(flags: list[bool]) -> str:
        """Name the flagged shards for a message. The text is empty if none is flagged."""
        listed = [names[k] if names else k for k in np.flatnonzero(flags).tolist()]
        noun = "shards" if len(listed) > 1 else "shard"
        return f"{noun} {list_some(listed)}" if listed else ""

    unbounded = (
        "separate the classes, wholly or in part"
        if family.classifies
        else "mark rows whose responses are all at the end of their range, such as 0"
    )
    estimate, refits = outcome.estimate, outcome.estimate.refits
    if shards := flagged([not ballot.converged for ballot in outcome.ballots]):
        yield f"The solver did not converge in {shards}. {_MORE_SWEEPS}"
    if not estimate.selected.any():
        yield "No group won the vote, so the model is the intercept alone."
    if shards := flagged([ballot.cut_short for ballot in outcome.ballots]):
        yield f"The criterion still fell at the last alpha in {shards}, {_CUT_SHORT}"
    if estimate.choice:
        yield from warnings_of_path(estimate.choice.path)
    yield from _warnings_of_selection(outcome.diagnostics, groups, encoding)
    if len(refits) > 1 and (shards := flagged([refit.too_few_events for refit in refits])):
        yield (
            f"{family.rarest_name.capitalize()} has fewer than {EVENTS_PER_COEFFICIENT} rows for "
            f"each coefficient in {shards}. With so few events the average is biased. Use "
            'combine="pooled" (--combine pooled) or refine=True (--refine).'
        )
    if shards := flagged([refit.too_few_rows for refit in refits]):
        yield (
            f"There are fewer rows than selected columns in {shards}, so the average is "
            'unreliable. Use combine="pooled" (--combine pooled).'
        )
    if shards := flagged([refit.separated for refit in refits]):
        yield (
            f"The selected columns {unbounded}, in {shards}: {_PRIOR}. "
            'With combine="pooled" (--combine pooled) the separation may disappear.'
        )
    if estimate.separated:
        yield f"The selected columns {unbounded}: {_PRIOR}."
    shards = flagged([not refit.converged for refit in refits])
    if shards or not estimate.converged:
        yield f"The refit did not converge in {shards or 'the pooled rows'}."


def _warnings_of_selection(
    diagnostics: SelectionDiagnostics, groups: Groups, encoding: Encoding | None
) -> Iterator[str]:
    """Warn of groups that the vote missed, that all rows do not support, or that are collinear."""

    def named(numbers: Iterable[int]) -> str:
        return list_some(groups.names[group] for group in numbers)

    if diagnostics.missed:
        yield (
            "The vote left out groups that clearly matter on all rows: "
            f"{named(diagnostics.missed)}. Use refine=True (--refine), or fewer shards."
        )
    if diagnostics.unsupported:
        yield (
            f"The vote kept groups that all rows do not support: {named(diagnostics.unsupported)}. "
            "Use refine=True (--refine), or more shards."
        )

    # An interaction spans its main effects by design, and a column's effect is read over both.
    def columns(group: int) -> set[str]:
        return set(encoding.columns_of(groups[group]) if encoding else ())

    sets = dict.fromkeys(
        frozenset([group, *mimics])
        for group, *mimics in diagnostics.collinear
        if not any(columns(group) & columns(other) for other in mimics)
    )
    if listed := [
        named(sorted(members)) for members in sets if not any(members < other for other in sets)
    ]:
        more = "; and more" if len(listed) > 5 else ""
        yield (
            "Some selected groups are so nearly collinear that their separate effects mean "
            f"nothing: {'; '.join(listed[:5])}{more}. Their joint "
            "effect holds. Leave one of them out, or make them one group."
        )


def warnings_of_size(result: xr.Dataset, n_rows: int) -> Iterator[str]:
    """Warn if BIC or AIC seems to have let false groups in, with more columns than rows."""
    criterion = result.attrs["criterion"]
    n_selected = int(result["support"].sum())
    if criterion not in ("bic", "aic") or result.sizes["feature"] <= n_rows:
        return
    # A false group has barely entered, and so has few of its degrees of freedom.
    df = float(result["df"].sel(alpha=result.attrs["alpha"])) if "alpha" in result.attrs else np.inf
    if n_selected > n_rows / 4 or df < n_selected * result.sizes.get("output", 1) / 2:
        yield (
            f"{criterion.upper()} chose {n_selected:,} columns for {n_rows:,} rows. With more "
            'columns than rows it lets many false groups in. Use "ebic" with penalty="mcp" '
            '(--penalty mcp), or for prediction alpha="cv".'
        )


def has_no_maximum(outcome: Outcome) -> bool:
    """Tell whether any refit met separation, so that its likelihood has no maximum."""
    return outcome.estimate.separated or any(refit.separated for refit in outcome.estimate.refits)


def warnings_of_levels(result: xr.Dataset, response: Response) -> Iterator[str]:
    """Name the selected levels that lack a class or an event, and so have unbounded effects."""
    mean, spread = result["feature_mean"].values, result["feature_scale"].values
    dummies = np.flatnonzero(result["support"].values & are_dummies(mean, spread) & (spread > 0))
    lacking = separated_dummies(response.data, response.family, dummies)
    if len(lacking):
        lack = "a class" if response.family.classifies else "any event or any outcome above 0"
        yield (
            f"The rows of {list_some(result['feature'].values[lacking].tolist())} lack {lack}, so "
            "the effect there has no bound. Pool such a level with another, or leave its rows out."
        )


def warnings_of_total(
    result: xr.Dataset, given: Rows, response: Response, coef: np.ndarray
) -> Iterator[str]:
    """Warn if the predictions for the training rows do not add up to the observed total.

    ``coef`` belongs to the X of ``response``. The check takes a pass, so it skips fits that keep
    the total by construction.
    """
    family = response.family
    is_average = "shard_coef" in result
    if not family.takes_exposure or (family.canonical and not is_average):
        return
    rows = replace(response.data, weight=given.weight, journal=None)
    ratio = ratio_of_totals(rows, family, coef, result["intercept"].values)
    if not abs(ratio - 1) > _TOTAL_TOLERANCE:
        return
    if is_average and family.canonical:
        advice = 'Refit on all rows, with combine="pooled" (--combine pooled).'
    elif given.exposure is not None and getattr(family, "exposure_as", None) == "offset":
        advice = (
            'To keep it, weigh by the exposure, with exposure_as="weight" (--exposure-as weight).'
        )
    else:
        advice = "Some term may be missing or of the wrong shape. The poisson family keeps totals."
    yield (
        f"The predictions for the training rows add up to {abs(ratio - 1):.0%} "
        f"{'more' if ratio > 1 else 'less'} than the observed total. {advice}"
    )


def warnings_of_offset(data: Rows, family: Family) -> Iterator[str]:
    """Warn if the offset looks like an exposure whose logarithm was not taken."""
    if family.takes_exposure and data.exposure is None and looks_unlogged(data):
        yield (
            "The offset looks like an exposure, but an exposure is an offset only as its "
            "logarithm. Give it as exposure (--exposure) instead."
        )


def warnings_of_labels(given: Design, family: Family) -> Iterator[str]:
    """Warn if a target of only 0 and 1 was fitted by least squares."""
    y, encoding = given.rows.y, given.schema.encoding
    if not family.quadratic or y.ndim > 1:
        return
    if given.rows.in_memory:
        binary: object = np.isin(y[:100], (0, 1)).all() and set(np.unique(y).tolist()) == {0, 1}
    else:  # The check is not worth a pass, so rely on the counts made when the table was read.
        binary = encoding is not None and encoding.census.get("binary_target")
    if binary:
        yield (
            f"{column_in_words(given.schema.responses, 0)} holds only 0 and 1, and was fitted by "
            'least squares. For probabilities, use --family binomial (family="binomial"), which in '
            "Python is a logistic estimator."
        )


def warnings_of_path(path: Path) -> Iterator[str]:
    """Warn of separation, of a path that ends too early, and of alphas that did not converge."""
    if path.separated:
        yield (
            "The unpenalised columns separate the classes, or mark rows whose counts are all 0, so "
            "the likelihood has no maximum. The size of their coefficients means little."
        )
    if not path.start_converged:
        yield "The fit of the unpenalised columns did not converge. Look for far values in them."
    if path.cut_short:
        yield f"The criterion or held-out loss still fell at the last alpha, {_CUT_SHORT}"
    if count := int(np.count_nonzero(~path.converged)):
        convex = path.penalty.is_convex
        name, gaps = (
            ("duality gap", path.gap) if convex else ("breach of stationarity", path.stationarity)
        )
        yield (
            f"The solver did not converge for {count} of {len(path.alphas)} alphas; the largest "
            f"{name} is {gaps[~path.converged].max():.2g}. {_MORE_SWEEPS}"
        )
