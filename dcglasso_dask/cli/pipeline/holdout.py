"""Splitting off a holdout lazily. Only a holdout by a comparison sends its mask to the client."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn.base import is_classifier

from ...errors import DataWarning, InputError
from ...inputs.classes import find_classes, to_codes
from ...inputs.design import Design
from ...inputs.reading import read_rows
from ...parallel.chunks import by_rows, chunked_like
from ...parallel.graphs import Call, gather, run, run_and_keep, tasks
from ...parallel.rows import Rows
from ...parallel.splits import by_unit, random_positions
from ...tables import Table
from .conditions import Condition
from .spec import HoldoutSpec

# The split is drawn in blocks of its own, so that it does not depend on how the rows are stored.
_BLOCK_ROWS = 2**20


def numbered(design: Design) -> Design:
    """The design with each row's place in its table or store as its ``source_row``."""
    rows = design.rows
    places = design.row if design.row is not None else rows.source_row
    places = da.arange(rows.n_rows, chunks=rows.X.chunks[:1]) if places is None else places
    return replace(design, rows=replace(rows, source_row=chunked_like(places, rows.X)))


def design_for(model: Any, table: Table, y: Any = None) -> Design:
    """A table's rows as a fitted model reads them, `numbered`."""
    schema = model._schema  # noqa: SLF001
    rows = read_rows(table, schema, type(model).__name__, y=y, unit=None, stratum=None)
    return numbered(Design(rows, schema))


def split_rows(
    design: Design, spec: HoldoutSpec, table: Table | None = None
) -> tuple[Design, Design]:
    """The training rows and the holdout rows, both lazy and in the design's order.

    A holdout by a comparison needs a `numbered` design, and the ``table`` that it is of.
    """
    rows = design.rows
    if spec.where is not None:
        assert table is not None
        return split_by_mask(design, Condition.parse(spec.where).rows_of(table), spec.where)
    if min(spec.fraction, 1 - spec.fraction) * rows.n_rows < 2:
        raise InputError(
            f"A holdout fraction of {spec.fraction} leaves fewer than 2 of the {rows.n_rows:,} "
            "rows on one side. Change the fraction."
        )
    if rows.unit is not None:
        held = _of_whole_units(rows, spec)
    else:
        held = _stratified(rows.y, spec) if spec.stratify else _at_random(rows.n_rows, spec)
    return _split(design, held.rechunk((rows.X.chunks[0],)))


def split_as_fit_does(
    model: Any, design: Design, spec: HoldoutSpec, table: Table | None
) -> tuple[Design, Design]:
    """`split_rows`, stratified for a classifier unless there are units or a class has one row."""
    may_stratify = is_classifier(model) and design.rows.unit is None and spec.where is None
    if may_stratify and find_classes(design.rows.y)[1] >= 2:
        spec = spec.model_copy(update={"stratify": True})
    return split_rows(design, spec, table)


def record_holdout(model: Any, spec: HoldoutSpec | None) -> None:
    """Note with a fitted model which rows of its data it has not seen."""
    model.result_.attrs["held_out"] = _rule(spec)


def is_unseen(model: Any, spec: HoldoutSpec | None, table: Table) -> bool:
    """Whether a holdout of a table is new to a model, as far as that recorded. If not, warn."""
    recorded = model.result_.attrs.get("held_out")
    if recorded in (None, _rule(spec)) or model._schema.data_name != table.short_name:  # noqa: SLF001
        return True
    if spec is not None:
        warnings.warn(
            f"The model held out {recorded} of {table.short_name}, and not {_rule(spec)}. So it "
            "has seen rows that are held out here, and its figures on them flatter it.",
            DataWarning,
            stacklevel=2,
        )
    return False


def _rule(spec: HoldoutSpec | None) -> str:
    if spec is None:
        return "none"
    return (
        f"the rows with {''.join(spec.where.split())}"
        if spec.where
        else f"{spec.fraction:g} (seed {spec.seed})"
    )


def split_by_mask(design: Design, mask: np.ndarray, rule: str = "") -> tuple[Design, Design]:
    """Split a `numbered` design by a mask of its table's held-out rows, which meet a ``rule``."""
    held = mask[np.asarray(design.rows.source_row)]
    if min(n_held := int(held.sum()), len(held) - n_held) < 2:
        raise InputError(
            f"{n_held:,} of the {len(held):,} rows meet the holdout's rule {rule!r}, which leaves "
            "fewer than 2 on one side."
        )
    return _split(design, chunked_like(held, design.rows.X))


def mask_of_table(part: Design, table: Table) -> np.ndarray:
    """Mark the rows of a table that are in a part of its `numbered` design."""
    mask = np.zeros(table.count_rows().sum(), bool)
    mask[np.asarray(part.rows.source_row)] = True
    return mask


def _split(design: Design, held: da.Array) -> tuple[Design, Design]:
    rows = design.rows
    counted = gather("count", tasks("count", Call(np.count_nonzero), held.to_delayed(False)))
    # Every later pass needs the mask, which takes a byte a row.
    (counts,), held = run_and_keep("split", counted, held)
    training = rows.where(~held, np.subtract(rows.X.chunks[0], counts).tolist())
    return replace(design, rows=training), replace(design, rows=rows.where(held, counts))


def _of_whole_units(rows: Rows, spec: HoldoutSpec) -> da.Array:
    """Return a mask of the held-out rows, which keeps the rows of each unit together."""
    if spec.stratify:
        raise InputError("A holdout of whole units cannot be stratified. Leave out stratify.")
    # The seed is shifted. With the same seed, the folds would put the units in the same order.
    split = by_unit(rows, spec.fraction, spec.seed + 2**32)
    return by_rows(split.of_units, rows.unit, dtype=np.int64) == 0


def _at_random(n_rows: int, spec: HoldoutSpec) -> da.Array:
    """Return a mask of shape (n_rows,) of rows that are held out at random."""
    from dask_ml.model_selection import train_test_split  # slow to import

    edges = np.linspace(0, n_rows, -(-n_rows // _BLOCK_ROWS) + 1, dtype=np.int64)
    rows = da.arange(n_rows, chunks=(tuple(np.diff(edges).tolist()),))
    # dask-ml rounds the two sides apart, and fails where they then add up to a row too many.
    rest = 1 - spec.fraction - 1e-12
    _, held = train_test_split(
        rows, test_size=spec.fraction, train_size=rest, random_state=spec.seed, shuffle=True
    )
    return da.map_blocks(np.isin, rows, held, chunks=rows.chunks, dtype=bool)


def _stratified(y: da.Array, spec: HoldoutSpec) -> da.Array:
    """Return a mask that holds out the same share of each class.

    A row is held out if it comes early in a random order of the rows of its class.
    """
    classes, rarest = find_classes(y)
    if rarest < 2:
        raise InputError("A stratified holdout needs 2 rows of each class, but one has only 1.")
    codes = to_codes(y, classes)
    counted = tasks("count", Call(partial(np.bincount, minlength=len(classes))), codes.to_delayed())
    (counts,) = run("count classes", gather("count", counted))
    before = np.cumsum([0 * counts[0], *counts], axis=0)
    return codes.map_blocks(_held_of_chunk, before, spec, meta=np.empty(0, bool))


def _held_of_chunk(
    codes: np.ndarray, before: np.ndarray, spec: HoldoutSpec, block_id: tuple[int]
) -> np.ndarray:
    """Return one chunk's part of the stratified mask.

    ``before[k, c]`` counts the rows of class c in the chunks before chunk k. Its last row has the
    totals.
    """
    held = np.empty(len(codes), bool)
    for code, total in enumerate(before[-1].tolist()):
        in_class = np.flatnonzero(codes == code)
        places = random_positions(
            before[block_id[0], code] + np.arange(len(in_class)), total, spec.seed
        )
        held[in_class] = places < min(max(round(spec.fraction * total), 1), total - 1)
    return held
