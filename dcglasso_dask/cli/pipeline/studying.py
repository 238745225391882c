"""What a command or a pipeline asks of a study: discoveries, checks of hazards, and updates."""

from collections.abc import Sequence
from typing import Any

from ...errors import InputError
from ...inputs.design import Design
from ...inputs.labelled_arrays import open_arrays
from ...inputs.tables import open_new_rows
from ...tables import ReadOptions, is_table
from .predicting import outcome_of
from .spec import StudySpec


def check_study(spec: StudySpec, model: Any, *, has_holdout: bool) -> None:
    """Refuse, before the fit, what an estimator cannot do."""
    if spec.fdr is not None and not hasattr(model, "discoveries"):
        raise InputError("--fdr (fdr) tests a group lasso's groups. Use --method exact or dc.")
    if (spec.check_hazards or spec.times) and not hasattr(model, "check_hazards"):
        raise InputError("--check-hazards (check_hazards) and --time (times) need --family cox.")
    if spec.times and not has_holdout:
        raise InputError("--time (times) judges the model on held-out rows. Add --holdout.")


def study(spec: StudySpec, model: Any, training: Design, holdout: Design | None) -> None:
    """Make the tests that are asked for. The fitted model keeps their results."""
    if spec.fdr is not None:
        model.discoveries(training, fdr=spec.fdr)
    if spec.check_hazards and model.selected_groups_:
        model.check_hazards(training)
    if spec.times:
        calibration = model._calibration(model._read(holdout, y=None), spec.times)  # noqa: SLF001
        model.evaluation_ = model.evaluation_.assign(calibration)


def update_on_files(
    model: Any, paths: Sequence[str], options: ReadOptions, target: Sequence[str], shard: str | None
) -> Any:
    """Return a model's ``update`` with the rows of table files or of a design store."""
    if not hasattr(model, "update"):
        raise InputError("Only a model of --method dc has shards to add to. Fit all rows anew.")
    if shard and options.shard_by_file:
        raise InputError("Give --shard (shard) or --shard-by-file (shard_by_file), not both.")
    if not is_table(paths):
        if len(paths) > 1 or shard or target or options != ReadOptions():
            raise InputError(f"{paths[0]} is not a table, so it must come alone and as it is.")
        return model.update(open_arrays(paths[0]))
    table = open_new_rows(list(paths), model.encoding_, options, by_file=shard is None)
    return model.update(table, outcome_of(model, target), shard=shard)
