"""Simplifying or adjusting a model on the training rows of a table, and judging it on the rest."""

from collections.abc import Callable, Sequence
from typing import Any

from ...errors import InputError
from ...inputs.tables import open_new_rows
from ...tables import ReadOptions, is_table
from .holdout import (
    design_for,
    is_unseen,
    mask_of_table,
    record_holdout,
    split_as_fit_does,
    split_by_mask,
)
from .predicting import outcome_of
from .records import assess, evaluation_of, explained_in, record_training_totals
from .spec import HoldoutSpec


def revise_on_files(
    revise: Callable[[Any, Any, Any], Any],
    model: Any,
    paths: Sequence[str],
    options: ReadOptions,
    target: Sequence[str],
    holdout: HoldoutSpec | None,
) -> tuple[Any, float | None]:
    """Return ``revise(model, training rows, y)``, and what ``model`` explains of any holdout."""
    if hasattr(model, "models_"):
        return revise(model, paths, None)  # A product refuses, and says what to do instead.
    if not is_table(paths):
        raise InputError(f"This command reads the raw columns, but {paths[0]} is not a table.")
    table, y = open_new_rows(list(paths), model.encoding_, options), outcome_of(model, target)
    # The terms come from the model, so the new one has seen whatever that has.
    unseen = holdout if is_unseen(model, holdout, table) else None
    if holdout is None:
        revised = revise(model, table, y)
        record_holdout(revised, None)
        record_training_totals(revised, design_for(revised, table, y))
        return revised, None
    _, held = split_as_fit_does(model, design_for(model, table, y), holdout, table)
    mask = mask_of_table(held, table)
    revised = revise(model, table.where(~mask), y)
    record_holdout(revised, unseen)
    assess(revised, split_by_mask(design_for(revised, table, y), mask)[1])
    return revised, explained_in(evaluation_of(model, held))
