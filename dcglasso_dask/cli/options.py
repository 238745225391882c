"""The options that several commands share, and turning their values into settings."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..families import FAMILIES

if TYPE_CHECKING:
    from pydantic import BaseModel


Function = TypeVar("Function", bound=Callable[..., Any])
Model = TypeVar("Model", bound="BaseModel")


class Option(click.Option):
    """An option that the help lists under the heading ``section``."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


def section(title: str) -> Callable[..., Any]:
    """Like `click.option`. An option that is not given is None, so that it can be told apart."""
    return partial(click.option, cls=Option, section=title, default=None)


def together(*options: Any) -> Callable[[Function], Function]:
    def add(command: Function) -> Function:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def settings(model: type[Model], values: dict[str, Any], **others: Any) -> Model:
    """Build ``model`` from the options named as its fields. A bad value names its flag."""
    from ..core.settings import from_arguments

    given = {name: values.get(name) for name in model.model_fields} | others
    flags = {str(p.name): p.opts[0] for p in click.get_current_context().command.params}
    return from_arguments(model, {k: v for k, v in given.items() if v not in (None, ())}, flags)


overwrite_option = click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)

_cluster = section("Cluster (by default, threads of this process)")
cluster_options = together(
    _cluster("--workers", type=int, metavar="N", help="Start a local cluster of N processes."),
    _cluster("--threads-per-worker", type=int, metavar="N", help="Default: the cores, shared out."),
    _cluster("--memory-limit", metavar="SIZE", help="For each worker, such as 2GB."),
    _cluster(
        "--dashboard-address",
        metavar="[HOST:]PORT",
        help="Default: 127.0.0.1:8787, or a free port. Other machines see it only if HOST says so.",
    ),
    _cluster("--worker-logs", is_flag=True, help="Show the local cluster's own log."),
    _cluster("--scheduler", metavar="ADDRESS", help="Join a running cluster instead."),
)


_file = section("Table files (by default, detected)")
read_options = together(
    _file("--delimiter", metavar="CHAR", help="Between cells, or 'tab'."),
    _file("--encoding", metavar="NAME", help="Such as cp1252."),
    _file("--decimal", metavar="CHAR", help="The decimal mark."),
    _file("--thousands", metavar="CHAR", help="The thousands separator."),
    _file("--header-row", type=int, metavar="LINE", help="The line of the column names, from 1."),
    _file("--columns", metavar="A,B,C", help="The names of the columns, if there is no header."),
    _file("--date-format", metavar="FORMAT", help="Such as %d/%m/%Y."),
    _file("--sheet", metavar="NAME", help="The sheet to read, if a workbook has several."),
    _file(
        "--na-value",
        "na_values",
        multiple=True,
        metavar="TEXT",
        help="Text that means missing, in place of NA, null and the like. Repeatable.",
    ),
)

_column = section("Columns")
column_options = together(
    _column(
        "--target",
        multiple=True,
        metavar="COL",
        help="The column to predict. Repeat it for several. A design store has its own.",
    ),
    _column("--event", metavar="COL", help="For cox: 1 if the --target time is that of the event."),
    _column(
        "--event-value",
        multiple=True,
        metavar="LABEL",
        help="The label of --event that means an event, if words such as Yes or Dead do not show "
        "it. All others are censored. Repeatable.",
    ),
    _column(
        "--use",
        multiple=True,
        metavar="COL",
        help="A predictor, or a glob such as 'gene_*'. Repeatable. Default: all other columns.",
    ),
    _column("--drop", multiple=True, metavar="COL", help="A column to leave out. Repeatable."),
    _column(
        "--term",
        "terms",
        multiple=True,
        metavar="TERM",
        help="How a column becomes a group. Repeatable. Levels: 'factor(a)', 'bins(a, 10)'. "
        "Curves: 'smooth(a)', 'spline(a, df=6)', 'poly(a, 3)', 'increasing(spline(a))', "
        "'decreasing(a)'. In a column's place: 'log(a)', 'log1p(a)', 'clip(a, 0, 20)'. Dates: "
        "'year(d)', 'month(d)', 'weekday(d)', 'hour(d)'. Interactions: 'a:b', 'a*b', "
        "'pairwise()'. No penalty: 'keep(a)'.",
    ),
    _column(
        "--groups",
        metavar="FILE",
        help="A table of feature,group pairs, or gene sets in a .gmt file. They may overlap.",
    ),
    _column("--skip-unknown", is_flag=True, help="Skip unknown features of --groups, as for .gmt."),
    _column("--weight", metavar="COL", help="The column of sample weights."),
    _column("--offset", metavar="COL", help="A column added to the linear predictor."),
    _column("--exposure", metavar="COL", help="For a log link: each row's time or size at risk."),
    _column(
        "--strata", metavar="COL", help="For cox: each label has a baseline hazard of its own."
    ),
    _column("--unit", metavar="COL", help="Rows of one label stay in one shard, fold or holdout."),
    _column("--fold", metavar="COL", help="Each row's fold, for cross-validation."),
    _column(
        "--missing",
        type=click.Choice(["error", "drop", "impute", "indicate"]),
        help="What a missing value does: stop (the default), drop its row, get filled in, or get a "
        "level or an indicator of its own.",
    ),
)


def _number_or_word(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _group_weights(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    pairs = [item.rpartition("=") for item in given]
    weights = {name: _number_or_word(weight) for name, _, weight in pairs}
    if len(weights) < len(pairs) or ("" in weights and len(weights) > 1):
        raise click.BadParameter("give one number for all groups, or GROUP=NUMBER once for each.")
    return weights.get("", weights or None)


def _positive(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    return True if "" in given else list(given) or None


def _choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


_model, _dc, _exact = map(section, ["Model", "With --method dc", "With --method exact"])
model_options = together(
    _model(
        "--family",
        type=_choice(*FAMILIES),
        metavar="NAME",
        help=f"One of {', '.join(FAMILIES)}. Default: binomial or multinomial for a target of "
        "labels, cox with --event, else gaussian.",
    ),
    _model("--power", type=float, metavar="X", help="Of tweedie, between 1 and 2. Default: 1.5."),
    _model(
        "--theta",
        type=_number_or_word,
        metavar="X|auto",
        help="Of negative_binomial, whose variance is mu + mu^2/theta. Default: auto.",
    ),
    _model(
        "--exposure-as",
        type=_choice("offset", "weight"),
        help="For tweedie and gamma, weight fits the target over the exposure, weighted by it. "
        "That keeps the predicted total near the observed one. Default: offset.",
    ),
    _model("--ties", type=_choice("efron", "breslow"), help="Of cox. Default: efron."),
    _model(
        "--method",
        type=_choice("dc", "exact"),
        help="Divide and conquer (the default), or the optimum on all rows (that for poisson).",
    ),
    _model(
        "--group-weight",
        "group_weights",
        multiple=True,
        metavar="[GROUP=]W",
        callback=_group_weights,
        help="The penalty's weight for all groups, or for one (repeatable); 0 for no penalty. "
        "Default: the square root of the group's size.",
    ),
    _model(
        "--penalty",
        type=_choice("lasso", "mcp", "scad"),
        help="mcp and scad do not shrink large effects. Default: lasso.",
    ),
    _model("--concavity", type=float, metavar="X", help="Of mcp and scad. Default: 3 and 3.7."),
    _model(
        "--within-ratio",
        type=float,
        metavar="X",
        help="The share of the penalty that zeroes single columns of a group. Default: 0.",
    ),
    _model(
        "--positive",
        multiple=True,
        is_flag=False,
        flag_value="",
        metavar="[GROUP]",
        callback=_positive,
        help="No negative coefficient: in any group, or in this one (repeatable).",
    ),
    _model("--hierarchy", is_flag=True, help="Select an interaction only with its main effects."),
    _model(
        "--standardize",
        "standardize_by",
        type=_choice("group"),
        help="Penalise each group's fit, so that its coding does not matter.",
    ),
    _model("--no-standardize", "standardize", flag_value=False, help="Penalise on the raw scale."),
    _model("--no-intercept", "fit_intercept", flag_value=False, help="Fit no intercept."),
    _model("--n-alphas", type=int, metavar="N", help="The length of the path. Default: 100."),
    _model("--alpha-min-ratio", type=float, metavar="X", help="The last alpha over the first."),
    _model("--tol", type=float, metavar="X", help="The relative duality gap. Default: 1e-4."),
    _model("--max-iter", type=int, metavar="N", help="Sweeps for one alpha. Default: 10000."),
    _model("--seed", type=int, metavar="N", help="Of the random shards or folds. Default: 0."),
    _model("--checkpoint", metavar="FOLDER", help="Keep finished work here, and resume from it."),
    _dc(
        "--shards",
        type=_number_or_word,
        metavar="M",
        help="How many shards vote. Default: auto, which depends on the workers.",
    ),
    _dc("--refine", is_flag=True, help="Correct the vote in a few rounds on all rows."),
    _dc(
        "--combine",
        type=_choice("average", "pooled"),
        help="Average the shards' refits (the default), or refit on all rows.",
    ),
    _dc(
        "--criterion",
        type=_choice("bic", "aic", "ebic", "cv"),
        help="How a shard chooses. With --refine, cv aims at prediction. Default: bic.",
    ),
    _dc(
        "--vote-threshold",
        type=float,
        metavar="X",
        help="The share of the shards that a group needs. Default: 0.5.",
    ),
    _dc(
        "--overlap-vote",
        type=_choice("select-and-discard", "select-in-groups"),
        help="Where groups overlap, vote on columns (the default) or on groups.",
    ),
    _dc("--no-shuffle", "shuffle", flag_value=False, help="Make shards of consecutive rows."),
    _exact(
        "--alpha",
        type=_number_or_word,
        metavar="X|bic|aic|ebic|cv|cv-1se",
        help="The penalty's strength, or how to choose it. Default: bic.",
    ),
    _exact("--folds", type=int, metavar="K", help="The folds of --alpha cv. Default: 5."),
    _exact("--l1-ratio", type=float, metavar="X", help="Below 1, add a ridge term. Default: 1."),
)
