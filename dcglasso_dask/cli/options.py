"""The options that several commands share, and turning their values into settings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..core.parameter_table import (
    GROUP_LASSO,
    METHODS,
    PARAMETERS,
    ByGroup,
    Flag,
    Number,
    Parameter,
)
from ..families import FAMILIES

if TYPE_CHECKING:
    from pydantic import BaseModel

    from .pipeline.spec import HoldoutSpec


Function = TypeVar("Function", bound=Callable[..., Any])
Model = TypeVar("Model", bound="BaseModel")


class Option(click.Option):
    """An option that the help lists under the heading ``section``."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


def section(title: str) -> Callable[..., Any]:
    """Return a `click.option` whose options the help lists under ``title``.

    An option that is not given is None, so that it can be told from one that is given its default.
    """
    return partial(click.option, cls=Option, section=title, default=None)


def together(*options: Any) -> Callable[[Function], Function]:
    """Combine option decorators into one, which keeps their order in the help."""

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
    _file("--query", metavar="SQL", help="For a database: a SELECT, or a table's name."),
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
        help="How a column becomes a group. Repeatable. Levels: 'factor(a)', "
        "'factor(a, reference=b)', 'bins(a, 10)'. "
        "Curves: 'smooth(a)', 'spline(a, df=6)', 'poly(a, 3)', 'increasing(spline(a))', "
        "'decreasing(a)'. In a column's place: 'log(a)', 'log1p(a)', 'clip(a, 0, 20)'. Dates: "
        "'year(d)', 'month(d)', 'day(d)', 'weekday(d)', 'hour(d)'. Interactions: 'a:b', 'a*b', "
        "'pairwise()'. No penalty: 'keep(a)'.",
    ),
    _column(
        "--groups",
        metavar="FILE",
        help="A table of feature,group pairs, or gene sets in a .gmt file. They may overlap.",
    ),
    _column("--skip-unknown", is_flag=True, help="Skip unknown features of --groups, as for .gmt."),
    _column(
        "--cap", type=float, metavar="X", help="A larger target, such as a large loss, counts as X."
    ),
    _column("--weight", metavar="COL", help="The column of sample weights."),
    _column("--offset", metavar="COL", help="A column added to the linear predictor."),
    _column("--exposure", metavar="COL", help="For a log link: each row's time or size at risk."),
    _column("--entry", metavar="COL", help="For cox: the time after which a row is at risk."),
    _column(
        "--strata",
        multiple=True,
        metavar="COL",
        help="For cox: each label has a baseline hazard of its own. Repeatable.",
    ),
    _column("--unit", metavar="COL", help="Rows of one label stay in one shard, fold or holdout."),
    _column("--fold", metavar="COL", help="Each row's fold, for cross-validation."),
    _column(
        "--missing",
        type=click.Choice(["error", "drop", "impute", "indicate"]),
        help="What a missing value does: stop (the default), drop its row, get filled in, or get a "
        "level or an indicator of its own (the default of --method gam).",
    ),
)


shard_options = together(
    _column("--shard", metavar="COL", help="Each row's site or month, in place of random shards."),
    _column("--shard-by-file", is_flag=True, help="Make each file a shard, named after the file."),
)

_genotypes = section("Genotypes (DATA is a PLINK .bed, several, or a VCF Zarr store)")
phenotypes_option = _genotypes(
    "--phenotypes", metavar="FILE", help="A table with the column IID, the target and covariates."
)
genotype_options = together(
    phenotypes_option,
    _genotypes(
        "--covariate", "covariates", multiple=True, metavar="COL",
        help="A column of the phenotypes, without a penalty. Repeatable.",
    ),
    _genotypes("--genes", metavar="FILE", help="A BED file of named intervals, each a group."),
    _genotypes("--min-maf", type=float, metavar="X", help="Leave out variants that are rarer."),
    _genotypes(
        "--max-missing", type=float, metavar="X", help="Leave out variants with more missing calls."
    ),
)  # fmt: skip

_study = section("Study")
time_option = partial(
    _study, "--time", "times", type=float, multiple=True, metavar="T",
    help="For cox: judge the predicted survival beyond this time. Repeatable.",
)  # fmt: skip
study_options = together(
    _study(
        "--fdr",
        type=float,
        metavar="RATE",
        help="Test every group, and list the discoveries at this false discovery rate.",
    ),
    _study("--check-hazards", is_flag=True, help="For cox: test for proportional hazards."),
    time_option(),
)


def _number_or_word(text: str) -> int | float | str:
    """Parse text as an integer, or else as a float, or else leave it as it is."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def holdout_options(purpose: str) -> Any:
    """The flags that choose held-out rows. Their help begins with the ``purpose``."""
    return together(
        click.option(
            "--holdout",
            "fraction",
            type=_number_or_word,
            metavar="SHARE|RULE",
            help=f"{purpose}: a share such as 0.2, or one comparison such as 'month > 9'.",
        ),
        click.option(
            "--holdout-seed", type=int, metavar="N", help="Of a share's draw. Default: 0."
        ),
    )


def holdout_of(options: dict[str, Any]) -> HoldoutSpec | None:
    """The holdout that the `holdout_options` ask for, if any."""
    given, seed = options["fraction"], options["holdout_seed"]
    if seed is not None and (given is None or isinstance(given, str)):
        raise click.UsageError("--holdout-seed applies only with --holdout and a share.")
    if given is None:
        return None
    from .pipeline.conditions import Condition
    from .pipeline.spec import HoldoutSpec

    if isinstance(given, str):
        Condition.parse(given)
        return HoldoutSpec(where=given)
    return settings(HoldoutSpec, options, seed=seed)


def _numbers_by_group(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    """Parse one ``NUMBER`` for all groups, or repeated ``GROUP=NUMBER`` into a dict."""
    pairs = [item.rpartition("=") for item in given]
    weights = {name: _number_or_word(weight) for name, _, weight in pairs}
    if len(weights) < len(pairs) or ("" in weights and len(weights) > 1):
        raise click.BadParameter("give one number for all groups, or GROUP=NUMBER once for each.")
    return weights.get("", weights or None)


def _all_or_listed(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    """Parse a bare flag as True, which means all groups, and repeated values into a list."""
    return True if "" in given else list(given) or None


def _one_value_or_listed(
    ctx: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> Any:
    """Parse one number or word as itself, and repeated interactions into a list."""
    if len(given) == 1 and ":" not in given[0]:
        return _number_or_word(given[0])
    return list(given) or None


def _choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


def _parsing(parameter: Parameter, flag: Flag) -> dict[str, Any]:
    """Return the arguments of `click.option` that parse a flag's value.

    Click only converts the text. The bounds are checked by `ModelSpec`, as for a pipeline file.
    """
    if flag.name.startswith("--no-"):
        return {"flag_value": False}
    if parameter.allows == (bool,):
        return {"is_flag": True}
    if any(isinstance(kind, ByGroup) for kind in parameter.allows):
        return {"multiple": True, "callback": _numbers_by_group}
    if list in parameter.allows and parameter.words:
        return {"multiple": True, "callback": _one_value_or_listed}
    if list in parameter.allows:
        return {"multiple": True, "is_flag": False, "flag_value": "", "callback": _all_or_listed}
    number = next((kind for kind in parameter.allows if isinstance(kind, Number)), None)
    if parameter.words:
        return {"type": _number_or_word if number else _choice(*parameter.words)}
    if number:
        return {"type": int if number.whole else float}
    return {}


# The help's heading for the parameters of each set of methods.
_HEADINGS: dict[tuple[str, ...], str] = {
    METHODS: "Model",
    GROUP_LASSO: "With --method dc or exact",
    **{(method,): f"With --method {method}" for method in METHODS},
}
# The help lists these keys first, in this order. Any others follow in the order of the table.
_HELP_ORDER = (
    *("power", "theta", "exposure_as", "ties", "method", "tol", "seed", "checkpoint"),
    *("interactions", "max_order", "group_weights", "penalty", "concavity", "within_ratio"),
    *("positive", "hierarchy", "standardize", "fit_intercept", "n_alphas", "alpha_min_ratio"),
    *("max_iter", "shards", "refine", "combine", "criterion", "vote_threshold", "overlap_vote"),
)


def _parameter_options() -> Iterator[Any]:
    """Yield a click option for each flag of the parameter table."""
    for key in dict.fromkeys([*_HELP_ORDER, *PARAMETERS]):
        parameter = PARAMETERS[key]
        for flag in filter(None, [parameter.flag, parameter.off_flag]):
            yield section(_HEADINGS[parameter.methods])(
                flag.name,
                flag.destination or key,
                metavar=flag.metavar,
                help=flag.help,
                **_parsing(parameter, flag),
            )


model_options = together(
    section(_HEADINGS[METHODS])(
        "--family",
        type=_choice(*FAMILIES),
        metavar="NAME",
        help=f"One of {', '.join(FAMILIES)}. Default: binomial or multinomial for a target of "
        "labels, cox with --event, else gaussian.",
    ),
    *_parameter_options(),
)
