"""Many classes, many responses, survival times and costs: beside peers, and out of core."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dcglasso_dask import (
    CoxGroupLasso,
    DCCoxGroupLasso,
    DCLogisticGroupLasso,
    LogisticGroupLasso,
    open_design,
)

from .cluster import cost_of
from .in_memory import HEADER, Problem, compare
from .large_data import true_groups
from .out_of_core import make_store
from .page import Table, duration

N_ROWS, N_COLUMNS, N_OUTPUTS = 100_000, 150, 5


def draw(family: str, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A response from a column of scores for each output, or from the first of them."""
    n, mean = len(scores), np.exp(0.5 * scores[:, 0])
    if family == "multinomial":
        return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    if family == "cox":  # In whole days, with about a third censored.
        ends, leaves = rng.exponential(1000 / mean), rng.exponential(2000, n)
        return np.column_stack([np.ceil(np.minimum(ends, leaves)), ends < leaves])
    if family == "gamma":
        return mean * rng.gamma(2, 1 / 2, n)
    if family == "tweedie":
        return rng.gamma(rng.poisson(0.3 * np.sqrt(mean)), np.sqrt(mean) / 0.3)
    return scores + rng.normal(size=scores.shape)


def families(folder: Path) -> Iterator[Table]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, N_COLUMNS)) + 0.7 * rng.normal(size=(N_ROWS, 1))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    scores = X[:, :30] @ rng.normal(0, 0.25, (30, N_OUTPUTS))
    table = Table("families", [*HEADER, "If we loosen", "If it tightens"], keeps_other_rows=True)
    for name, family, peer, size in [
        (f"{N_OUTPUTS} classes, against adelie", "multinomial", "grpnet", 3),
        (f"{N_OUTPUTS} responses, against adelie", "gaussian", "grpnet", 3),
        ("Cox, against adelie", "cox", "grpnet", 3),
        ("Gamma lasso, against glum", "gamma", "glum", 1),
        ("Tweedie lasso, against glum", "tweedie", "glum", 1),
    ]:
        if family in os.environ.get("DCGLASSO_PROBLEM", family).split(","):
            y, sizes = (
                draw(family, scores, np.random.default_rng(1)),
                np.full(N_COLUMNS // size, size),
            )
            table.add(*compare(Problem(name, X, y, sizes, family), peer, folder))
    yield table


def _response(family: str, signal: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
    return draw(family, np.outer(signal, [1, -1, 0]), np.random.default_rng(block_id[0]))


def large_families(folder: Path) -> Iterator[Table]:
    design = open_design(make_store(folder / "tall.zarr", 2_000_000))
    signal, true = design.y.data / float(design.y.std()), set(true_groups(300))
    classes = signal.map_blocks(partial(_response, "multinomial"), dtype=int)
    times = signal.map_blocks(
        partial(_response, "cox"), new_axis=1, chunks=(*signal.chunks, (2,)), dtype=float
    )
    header = ["Work", "Time", "Passes", "Peak memory: worker / client", "Restarts"]
    table = Table("large-families", [*header, "True groups of 10", "False groups"])
    for model, y in [
        (CoxGroupLasso(), times),
        (DCCoxGroupLasso(refine=True), times),
        (LogisticGroupLasso(), classes),
        (DCLogisticGroupLasso(refine=True), classes),
    ]:
        cost = cost_of(partial(model.fit, design.X, y))
        found = set(model.selected_groups_)
        table.add(
            f"`{model}`", duration(cost.seconds), model.result_.attrs.get("passes", ""),
            cost.memory, cost.restarts, len(found & true), len(found - true),
        )  # fmt: skip
    yield table
