"""The options for an estimator's settings."""

from contextlib import suppress
from typing import Any

import click

from .options import section, together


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


_FAMILIES = (
    *("gaussian", "binomial", "multinomial", "poisson"),
    *("gamma", "tweedie", "negative_binomial", "cox"),
)
_model, _dc, _exact = map(section, ["Model", "With --method dc", "With --method exact"])
model_options = together(
    _model(
        "--family",
        type=_choice(*_FAMILIES),
        metavar="NAME",
        help=f"One of {', '.join(_FAMILIES)}. Default: binomial or multinomial for a target of "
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
