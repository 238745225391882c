"""The commands. Each imports what it needs only when it runs, so that help is instant."""

from __future__ import annotations

from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .command import Command, log, print_json, say
from .options import (
    cluster_options,
    column_options,
    genotype_options,
    holdout_of,
    holdout_options,
    json_option,
    model_options,
    overwrite_option,
    phenotypes_option,
    read_options,
    settings,
    shard_options,
    study_options,
    time_option,
    together,
)

if TYPE_CHECKING:
    from .pipeline.spec import Recipe


_store_options = together(
    click.option("--out", metavar="STORE", required=True, help="Such as design.zarr."),
    click.option("--chunk-rows", type=int, metavar="N", help="Rows in a chunk. Default: 32 MB."),
    overwrite_option,
    json_option,
)


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@_store_options
@click.option("--no-shuffle", "shuffle", flag_value=False, default=None, help="Keep the row order.")
@click.option("--dense", is_flag=True, help="Store the expanded X, for other tools to read.")
@click.option("--seed", type=int, metavar="N", help="Of the shuffle. Default: 0.")
@column_options
@cluster_options
@read_options
def ingest(data: tuple[str, ...], out: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Turn a table into a design store, which is faster to fit.

    DATA is as for `fit`. The rows are parsed and shuffled once, and factors are stored as codes.

    \b
    Example:
      dcglasso ingest 'sales/*.csv' --target price --term 'spline(size)' --out design.zarr
    """
    from .pipeline.cluster import ClusterSpec
    from .pipeline.spec import DataSpec, Recipe, StoreSpec

    recipe = Recipe(
        data=settings(DataSpec, options, path=data),
        store=settings(StoreSpec, options, path=out),
        cluster=settings(ClusterSpec, options),
    )
    follow_recipe(recipe, overwrite, as_json)


@click.command(cls=Command)
@click.option("--scenario", metavar="1..6|overlap", help="Default: 1.")
@click.option("--rows", type=int, metavar="N", help="Default: 20000.")
@click.option(
    "--scaling",
    metavar="rms|norm",
    help="Give squares and cubes unit root mean square (the default), or unit norm.",
)
@click.option("--seed", type=int, metavar="N", help="Of the coefficients and rows. Default: 0.")
@_store_options
@cluster_options
def simulate(out: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Write one of the paper's data sets to a design store.

    Scenarios 1 and 2 have 300 features, 3 to 6 have 3,000, and `overlap` has 1,000. The rows are
    drawn a chunk at a time, so there may be more than fit in memory.

    \b
    Example:
      dcglasso simulate --scenario 1 --rows 100000 --out design.zarr
    """
    from .pipeline.cluster import ClusterSpec
    from .pipeline.spec import Recipe, SimulationSpec, StoreSpec

    recipe = Recipe(
        simulation=settings(SimulationSpec, options),
        store=settings(StoreSpec, options, path=out, seed=None),
        cluster=settings(ClusterSpec, options),
    )
    follow_recipe(recipe, overwrite, as_json)


def follow_recipe(recipe: Recipe, overwrite: bool, as_json: bool) -> None:
    """Write the design store that a recipe describes, and print what it holds."""
    from .pipeline.cluster import computing_on
    from .pipeline.designs import design_from, store_design
    from .pipeline.outputs import store_destination
    from .pipeline.records import design_record
    from .views import show_design

    out = recipe.store.path
    with (
        store_destination(out, "design", overwrite, recipe.inputs),
        computing_on(recipe.cluster, log),
    ):
        design = design_from(recipe.source)
        data_record = design_record(design)
        if not as_json:
            show_design(data_record)
        store_design(design, recipe.store, overwrite=overwrite)
    if as_json:
        print_json(data_record | {"out": out})
    else:
        say(f"Saved the design to {out}")


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="Write a pipeline to start from, such as fit.toml.")
@overwrite_option
@json_option
@column_options
@cluster_options
@read_options
def describe(
    data: tuple[str, ...], out: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """List a table's columns, and what a fit would make of them.

    It reads all rows once, and ends with the flags that a fit of the table would need.

    \b
    Example:
      dcglasso describe sales.csv --target price --out sales.toml
      dcglasso run sales.toml
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.describing import describe_table, write_pipeline
    from .pipeline.outputs import file_destination
    from .pipeline.spec import DataSpec
    from .views import show_description

    source = settings(DataSpec, options, path=data)
    cluster = settings(ClusterSpec, options)
    if (source.groups or source.skip_unknown) and out is None:
        raise click.UsageError("Groups change no column, so they apply here only with --out.")
    checked = (
        nullcontext() if out is None else file_destination(out, [".toml"], overwrite, source.inputs)
    )
    with checked:
        with computing_on(cluster, log):
            described = describe_table(source)
        if out is not None:
            write_pipeline(source, described, out, overwrite)
    if as_json:
        print_json(described | {"out": out})
        return
    show_description(described)
    if out is not None:
        then = "Run it" if source.target else "Name its target, then run it"
        say(f"\nWrote a pipeline to {out}. {then} with `dcglasso run {out}`.")


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="MODEL", help="Save the model here, such as model.zarr.")
@holdout_options("Keep rows out of the fit, to give the model its scores, intervals and p-values")
@overwrite_option
@json_option
@column_options
@shard_options
@model_options
@study_options
@genotype_options
@cluster_options
@read_options
def fit(
    data: tuple[str, ...], out: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """Fit a model to a table or a design store.

    DATA is a CSV, TSV, Parquet or .xlsx file, a glob or folder of them, a Delta Lake table, a
    database with --query, a design store, a grid that xarray wrote to Zarr, or genotypes.

    \b
    Examples:
      dcglasso fit bikes.csv --target rentals --method gam --holdout 0.2 --out model.zarr
      dcglasso fit diamonds.csv --target price --refine --holdout 0.2 --out model.zarr
      dcglasso fit 'policies/*.parquet' --target claims --family poisson --exposure years \\
        --drop id --term 'smooth(age)' --term 'log(density)' --missing indicate
      dcglasso fit design.zarr --method exact --alpha cv --workers 2 --memory-limit 2GB
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    holdout = holdout_of(options)
    if data[0].lower().endswith(".toml"):
        raise click.UsageError(f"{data[0]} is not data. For a pipeline, use `dcglasso run`.")
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.designs import design_to_fit, table_of
    from .pipeline.holdout import numbered, record_holdout, split_as_fit_does
    from .pipeline.outputs import store_destination
    from .pipeline.records import assess, design_record, model_record, record_training_totals
    from .pipeline.spec import DataSpec, ModelSpec, StudySpec
    from .pipeline.studying import check_study, study
    from .views import show_design, show_saved

    if options["standardize_by"] and options["standardize"] is False:
        raise click.UsageError("Give --standardize or --no-standardize, not both.")
    options["standardize"] = options["standardize_by"] or options["standardize"]
    source = settings(DataSpec, options, path=data)
    spec = settings(ModelSpec, options)
    source = spec.with_its_defaults(source)
    cluster, wanted = settings(ClusterSpec, options), settings(StudySpec, options)
    # The rows are read again for the holdout, or for the totals that a saved model's report shows.
    is_reused = holdout is not None or out is not None or wanted != StudySpec()
    inputs = [*source.inputs, *filter(None, [spec.checkpoint])]
    checked = nullcontext() if out is None else store_destination(out, "model", overwrite, inputs)
    with checked, computing_on(cluster, log), ExitStack() as stack:
        table = table_of(source, "A holdout by a comparison") if holdout and holdout.where else None
        design = stack.enter_context(design_to_fit(source, spec, table, is_reused=is_reused))
        model = spec.estimator(design)
        check_study(wanted, model, has_holdout=holdout is not None)
        data_record = design_record(design)
        if not as_json:
            show_design(data_record)
        if holdout:
            training, held = split_as_fit_does(model, numbered(design), holdout, table)
            assess(model.fit(training), held)
            study(wanted, model, training, held)
        else:
            study(wanted, model.fit(design), design, None)
            if out is not None:
                record_training_totals(model, design)
        if out is not None:
            record_holdout(model, holdout)
            model.save(out, overwrite=overwrite)
    if as_json:
        print_json(model_record(model) | {"data": data_record, "out": out})
    else:
        show_saved(model, out)


@click.command(cls=Command)
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--out", metavar="FILE", required=True, help="Ends in .csv, .tsv, .parquet or .zarr.")
@click.option(
    "--id", "ids", multiple=True, metavar="COL", help="A column to copy to the output. Repeatable."
)
@click.option(
    "--time",
    "times",
    type=float,
    multiple=True,
    metavar="T",
    help="For a Cox model, add the chance to outlive this time. Repeatable.",
)
@click.option("--explain", is_flag=True, help="Add what each term adds to the linear predictor.")
@click.option(
    "--reasons",
    type=click.IntRange(min=1),
    metavar="N",
    help="Add the names of each row's N largest contributions.",
)
@click.option(
    "--grid", is_flag=True, help="Write the predictions of a grid on that grid, as .zarr."
)
@phenotypes_option
@overwrite_option
@json_option
@cluster_options
@read_options
def predict(
    model: str,
    data: tuple[str, ...],
    out: str,
    ids: tuple[str, ...],
    times: tuple[float, ...],
    explain: bool,
    reasons: int | None,
    grid: bool,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Predict each row of a table or a design store.

    The output has the column `prediction`, in the order of DATA: the mean, the likeliest class with
    each class's probability, or the log of the relative hazard, of which only differences count. A
    table needs the raw columns that the model was fitted to, in any order.

    \b
    Example:
      dcglasso predict model.zarr new.csv --id customer --out predictions.csv
    """
    from ..estimators import load_model
    from ..stores.predictions import write_grid, write_predictions
    from ..tables import ReadOptions
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.outputs import predictions_destination
    from .pipeline.predicting import Extras, predict_on_grid, predict_source

    reading = settings(ReadOptions, options)
    cluster = settings(ClusterSpec, options)
    if grid and (
        ids or times or explain or reasons or options["phenotypes"] or reading != ReadOptions()
    ):
        raise click.UsageError(
            "--grid writes just the predictions, so it goes with no such option."
        )
    with predictions_destination(out, overwrite, [model, *data]):
        fitted = load_model(model)
        with computing_on(cluster, log):
            if grid:
                predicted = predict_on_grid(fitted, data)
                write_grid(out, predicted, overwrite=overwrite)
                n_rows, columns = predicted.size, {"prediction": predicted}
            else:
                extras = Extras(times, explain, reasons or 0)
                columns = predict_source(fitted, data, reading, ids, extras, options["phenotypes"])
                n_rows = write_predictions(out, columns, overwrite=overwrite)
    if as_json:
        print_json({"n_rows": n_rows, "columns": list(columns), "out": out})
    else:
        noun = "row" if n_rows == 1 else "rows"
        say(f"Wrote {n_rows:,} {noun} to {out}: {', '.join(columns)}")


@click.command(cls=Command)
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--target",
    multiple=True,
    metavar="COL",
    help="The outcome, if it has another name than in training. For an array, the path of y.",
)
@click.option(
    "--by",
    multiple=True,
    metavar="COL",
    help="Break the totals down by any column, or by a field such as 'month(sold)'. Repeatable.",
)
@time_option()
@phenotypes_option
@holdout_options("Score only the rows that `fit` would hold out")
@click.option("--against", metavar="MODEL", help="Compare with another model, by a double lift.")
@click.option("--out", metavar="FILE", help="Also write the validation as a page, in .html.")
@overwrite_option
@json_option
@cluster_options
@read_options
def score(
    model: str,
    data: tuple[str, ...],
    target: tuple[str, ...],
    by: tuple[str, ...],
    against: str | None,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Judge a saved model on rows whose outcome is known.

    DATA is as for `fit`. Each metric stands beside that of the best intercept alone. The actual and
    expected totals follow, and for a table the drift of each column. The model is not changed.

    \b
    Examples:
      dcglasso score model.zarr next-year.csv
      dcglasso score new.zarr next-year.csv --by region --against old.zarr --out validation.html
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    from ..estimators import load_model
    from ..tables import ReadOptions
    from .pipeline.cluster import ClusterSpec, computing_on
    from .pipeline.outputs import file_destination
    from .pipeline.predicting import Scoring, score_source
    from .pipeline.records import score_record
    from .views import show_score

    reading = settings(ReadOptions, options)
    cluster = settings(ClusterSpec, options)
    holdout = holdout_of(options)
    inputs = [model, *data, *filter(None, [against])]
    with (
        nullcontext()
        if out is None
        else file_destination(out, [".html", ".htm"], overwrite, inputs)
    ):
        fitted = load_model(model)
        rival = None if against is None else load_model(against)
        with computing_on(cluster, log):
            scoring = Scoring(
                target, holdout, by, rival, out is not None, options["times"], options["phenotypes"]
            )
            evaluation, validation = score_source(fitted, data, reading, scoring)
        if validation is not None and out is not None:
            validation.write_page(out, overwrite=overwrite)
    if as_json:
        print_json(score_record(evaluation, validation) | ({"out": out} if out else {}))
        return
    show_score(evaluation, validation)
    if out is not None:
        say(f"\nWrote the page to {out}")


@click.command(cls=Command)
@click.argument("model")
@click.option(
    "--out",
    metavar="FILE",
    help="Also write the page, as .html; or the coefficient and effect tables, as .csv or .xlsx.",
)
@click.option("--all", "in_full", is_flag=True, help="List every selected group, however many.")
@overwrite_option
@json_option
def report(model: str, out: str | None, in_full: bool, overwrite: bool, as_json: bool) -> None:
    """Summarise a saved model, and write its page or its tables.

    \b
    Examples:
      dcglasso report model.zarr --out report.html
      dcglasso report model.zarr --out relativities.xlsx
    """
    if overwrite and out is None:
        raise click.UsageError("--overwrite applies only with --out.")
    if in_full and as_json:
        raise click.UsageError("--all does not apply to --json, which always lists every group.")
    from ..estimators import load_model
    from ..report import print_summary, write_page
    from ..report.sheets import SUFFIXES, write_tables
    from .pipeline.outputs import file_destination
    from .pipeline.records import model_record

    suffixes = [".html", ".htm", *SUFFIXES]
    is_page = not (out or "").lower().endswith(SUFFIXES)
    with nullcontext() if out is None else file_destination(out, suffixes, overwrite, [model]):
        fitted = load_model(model)
        if out is not None:
            (write_page if is_page else write_tables)(fitted, out, overwrite=overwrite)
    if as_json:
        print_json(model_record(fitted) | {"out": out})
        return
    if in_full:
        print_summary(fitted, limit=None)
    else:
        print_summary(fitted)
    if out is not None:
        say(f"\nWrote the {'page' if is_page else 'tables'} to {out}")


@click.command(cls=Command)
@click.argument("file", metavar="PIPELINE", type=Path)
@click.option("--data", metavar="PATH", help="Where the data is, in place of the file's path.")
@click.option("--out", metavar="FOLDER", help="Default: as the file says, else runs/NAME.")
@click.option("--overwrite", is_flag=True, help="Replace the results of an earlier run.")
@click.option("--quick", is_flag=True, help="Run an experiment at its small setting.")
@json_option
@cluster_options
def run(
    file: Path,
    data: str | None,
    out: str | None,
    overwrite: bool,
    quick: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Run a TOML pipeline: data, holdout, fit and report.

    It leaves one folder with the model, metrics, predictions, an HTML page, and the settings and
    versions that repeat the run. A file may instead describe a design store to write, or one of
    the paper's experiments. Cluster options replace the file's [cluster] table.

    \b
    Examples:
      dcglasso run pipelines/quickstart.toml
      dcglasso run pipelines/diamonds.toml --data diamonds.csv --out runs/gems
    """
    from .pipeline.cluster import ClusterSpec
    from .pipeline.loading import load_job, read_document
    from .pipeline.spec import Recipe

    document = read_document(file)
    cluster = settings(ClusterSpec, options)
    if "experiment" in document:
        if overwrite or cluster != ClusterSpec():
            raise click.UsageError(
                "An experiment resumes where it stopped, and times its shards in this process. "
                "--overwrite and cluster options do not apply to it."
            )
        _run_experiment(document, file, as_json, quick=quick, data=data, out=out)
        return
    if quick:
        raise click.UsageError("--quick applies only to a file with an [experiment] table.")
    job = load_job(document, file, data=data, out=out, cluster=cluster)
    if isinstance(job, Recipe):
        follow_recipe(job, overwrite, as_json)
        return

    from .pipeline.runner import run_pipeline
    from .views import show_design, show_run

    done = run_pipeline(job, overwrite=overwrite, log=log, on_read=None if as_json else show_design)
    if as_json:
        print_json(done.record)
    else:
        show_run(done)


def _run_experiment(document: dict[str, Any], file: Path, as_json: bool, **options: Any) -> None:
    import dask

    from .experiments import run_experiment
    from .views import show_frame

    with dask.config.set({"dcglasso.progress": False}):
        experiment = run_experiment(document, file, log=log, **options)
    if as_json:
        print_json({"table": experiment.table.to_dict("records"), "out": str(experiment.folder)})
        return
    show_frame(experiment.table)
    say(f"\nSaved the results in {experiment.folder}")
