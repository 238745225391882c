"""The ``dcglasso`` command. Commands import what they need when they run, so help is instant."""

import gc

import click

from .._version import __version__
from .commands import describe, fit, ingest, predict, report, run, score, simulate
from .decisions import adjust, export, multiply, simplify, update

__all__ = ["main", "start"]


@click.group(
    commands=[
        *(describe, fit, predict, score, report),
        *(update, simplify, adjust, multiply, export, ingest, simulate, run),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dcglasso")
def main() -> None:
    """Regression models that people can read, on data larger than memory.

    \b
    Example:
      dcglasso describe sales.csv --target price
      dcglasso fit sales.csv --target price --method gam --holdout 0.2 --out model.zarr
      dcglasso report model.zarr --out report.html
      dcglasso predict model.zarr new.csv --out predictions.csv

    `dcglasso COMMAND --help` lists a command's options.
    """


def start() -> None:
    """Run `main` as a process of its own."""
    # Loading the libraries makes a million objects that last. Walking them again and again, and
    # once more at exit, took a fifth of a small fit.
    gc.set_threshold(100_000)
    try:
        main(prog_name="dcglasso")
    finally:
        gc.freeze()
