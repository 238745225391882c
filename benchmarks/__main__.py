"""Run benchmarks, and write their tables into docs/performance.md."""

import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import click
import dask

from .page import machine

# Each part is a function in one of these modules.
PARTS = {
    "additive": "additive",
    "additive_at_scale": "additive",
    "additive_and_shards": "additive",
    "exports": "exports",
    "studies": "studies",
    "grpnet": "in_memory",
    "floor": "in_memory",
    "other_peers": "in_memory",
    "text": "tables",
    "pairs": "tables",
    "levels": "tables",
    "assess": "tables",
    "genes": "tables",
    "passes": "likelihoods",
    "counts": "likelihoods",
    "start_up": "likelihoods",
    "families": "families",
    "large_families": "families",
    "penalties": "penalties",
    "many_pairs": "penalties",
    "which_penalty": "penalties",
    "dask_ml": "lasso",
    "one_pass": "out_of_core",
    "vote": "out_of_core",
    "wide": "out_of_core",
    "biobank": "genotypes",
    "packed_path": "genotypes",
    "wide_bytes": "genotypes",
    "storage": "storage",
    "postgresql": "databases",
    "network": "network",
    "ingest": "scaling",
    "csv": "scaling",
    "scaling": "scaling",
}


@click.command(help=f"{__doc__} `ingest` needs 62 GB of disk.")
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--scratch",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path(__file__).parent / "scratch",
    help="Where the data goes while a part runs.",
)
def main(parts: tuple[str, ...], scratch: Path) -> None:
    if len(parts) != 1:
        # A process for each, so that one part's memory does not count against the next.
        for part in parts or PARTS:
            subprocess.run(
                [sys.executable, "-m", "benchmarks", part, "--scratch", scratch], check=True
            )
        return
    scratch.mkdir(parents=True, exist_ok=True)
    benchmark = getattr(import_module(f".{PARTS[parts[0]]}", __package__), parts[0])
    with tempfile.TemporaryDirectory(dir=scratch.resolve()) as folder:
        # The longer log keeps every transfer of a fit with 1,000 shards.
        dask.config.set(
            {"dcglasso.scratch": folder, "distributed.admin.low-level-log-length": 100_000}
        )
        for table in benchmark(Path(folder)):
            table.publish()
    machine().publish()


if __name__ == "__main__":
    main()
