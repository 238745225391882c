"""Tables full of factors: against reading the file, against adelie, and with many levels."""

import compileall
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import sparse

import dcglasso_dask
from dcglasso_dask import GroupLasso, group_lasso_path
from dcglasso_dask.inputs.reading import read_training

from .in_memory import HEADER, PEERS_PYTHON, ROOT, versus
from .objective import path_objective
from .page import Table, duration
from .timing import best_of, timed

FLIGHT_FACTORS = ["carrier", "origin", "month", "hour", "weekday"]


def factor_table(n_rows: int, levels: list[int], n_numbers: int) -> pd.DataFrame:
    """Every other number matters, and every factor."""
    rng = np.random.default_rng(0)
    columns, y = {}, rng.normal(size=n_rows)
    for j in range(n_numbers):
        columns[f"x{j}"] = rng.normal(size=n_rows).round(6)
        y += columns[f"x{j}"] * (j % 2)
    for j, count in enumerate(levels):
        codes = rng.integers(count, size=n_rows)
        columns[f"f{j}"] = pd.Categorical.from_codes(codes, [f"L{k}" for k in range(count)])
        y += rng.normal(size=count)[codes]
    return pd.DataFrame(columns | {"y": y.round(6)})


def flights() -> pd.DataFrame:
    path = Path(os.environ["DCGLASSO_DATA"], "flights", "flights.csv.zip")
    rows = pd.read_csv(path).dropna(subset="arr_delay")
    rows["weekday"] = pd.to_datetime(rows[["year", "month", "day"]]).dt.weekday
    factors = rows[[*FLIGHT_FACTORS, "tailnum"]].astype(str).astype("category")
    return factors.assign(y=rows.arr_delay).reset_index(drop=True)


def process_time(*arguments: object) -> float:
    """The shorter of two runs."""
    compileall.compile_dir(Path(dcglasso_dask.__file__).parent, quiet=1)  # as pip does
    command = [sys.executable, *map(str, arguments)]
    work = partial(subprocess.run, command, check=True, capture_output=True)
    return min(timed(work)[0] for _ in range(2))


def text(folder: Path) -> Iterator[Table]:
    source, store = folder / "table.csv", folder / "design.zarr"
    rows = pa.Table.from_pandas(factor_table(4_000_000, [5, 12, 30, 60, 200, 800], 8))
    csv.write_csv(rows, source, csv.WriteOptions(quoting_style="none"))
    table = Table("text", ["Process", "Time", "Over reading the file"])
    read = partial(process_time, "-c", f"from pyarrow import csv; csv.read_csv({str(source)!r})")
    commands = {
        "fit --method exact": ["fit", source, "--target", "y", "--method", "exact"],
        "fit": ["fit", source, "--target", "y"],
        "fit --refine": ["fit", source, "--target", "y", "--refine"],
        "ingest": ["ingest", source, "--target", "y", "--out", store, "--overwrite"],
        "fit` of that store, `--method exact": ["fit", store, "--method", "exact"],
    }
    before = read()
    times = {name: process_time("-m", "dcglasso_dask", *line) for name, line in commands.items()}
    bare, size = min(before, read()), source.stat().st_size
    table.add(f"`pyarrow.csv.read_csv` of {size / 1e6:.0f} MB", duration(bare), "1.0×")
    for name, seconds in times.items():
        table.add(f"`dcglasso {name}`", duration(seconds), f"{seconds / bare:.1f}×")
    stored = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    table.add("The store's size over the file's", "", f"{stored / size:.2f}")
    yield table


def pairs(folder: Path) -> Iterator[Table]:
    if "DCGLASSO_DATA" not in os.environ:
        print("The flights are left out: set DCGLASSO_DATA to the folder that holds flights/.")
        return
    table = Table("pairs", HEADER)
    rows = flights().drop(columns="tailnum")
    design = read_training(rows, "y", terms=["pairwise()"])
    X = design.rows.X.tile().tocsr()
    for name, family, y in [("Delay", "gaussian", rows.y), ("Late", "binomial", rows.y > 15)]:
        solve = partial(
            group_lasso_path, rows[FLIGHT_FACTORS], y, family=family, terms=["pairwise()"],
            standardize=False,
        )  # fmt: skip
        alphas = solve(n_alphas=1).alpha.item() * np.geomspace(1, 0.01, 100)
        before, path = best_of(partial(solve, alphas=alphas))
        problem = {"family": family, "y": y.to_numpy(float), "alphas": alphas}
        problem["starts"] = design.make_groups().starts
        ours = path_objective(X, problem, path.intercept.values, path.coef.values)
        sparse.save_npz(folder / "X.npz", X)
        threads, codes = sorted({1, os.cpu_count() or 1}), design.rows.X.codes
        np.savez(folder / "problem.npz", ours=ours, threads=threads, codes=codes, **problem)
        subprocess.run(
            [PEERS_PYTHON, "-m", "benchmarks.peers", "coded", folder], cwd=ROOT, check=True
        )
        theirs = np.load(folder / "peer.npz")
        seconds = min(before, best_of(partial(solve, alphas=alphas))[0])
        excess = ours / theirs["objective"] - 1
        table.add(f"{name}, {family}", theirs["how"], *versus(theirs["seconds"], seconds, excess))
    yield table


FIT_SCRIPT = """
import sys, time, warnings, pandas as pd
from pathlib import Path
from dcglasso_dask import DCGroupLasso, GroupLasso
warnings.simplefilter("ignore")
rows, started = pd.read_parquet(sys.argv[1]), time.perf_counter()
groups = {model}.fit(rows, "y").selected_groups_
peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - started, peak, len(groups))
"""


def levels(folder: Path) -> Iterator[Table]:
    table = Table(
        "levels", ["Rows", "Fit", "Time", "Peak memory of the process", "Groups selected"]
    )
    cases = {
        "2,000,000 with factors of 300 and 50,000 levels": factor_table(2_000_000, [300, 50_000], 0)
    }
    if "DCGLASSO_DATA" in os.environ:
        cases["The flights' five factors and the tail number"] = flights()
    for name, rows in cases.items():
        rows.to_parquet(folder / "rows.parquet")
        for model in ("GroupLasso()", "DCGroupLasso()", "DCGroupLasso(refine=True)"):
            command = [
                sys.executable,
                "-c",
                FIT_SCRIPT.format(model=model),
                folder / "rows.parquet",
            ]
            runs = [[*map(float, subprocess.check_output(command).split())] for _ in range(2)]
            seconds, peak, count = min(runs)
            table.add(
                name, f"`{model}`", duration(seconds), f"{peak * 1.024e-3:.0f} MB", int(count)
            )
    yield table


def assess(folder: Path) -> Iterator[Table]:
    table = Table("assess", ["Work", "200 levels", "2,000 levels", "Ratio"])
    times = []
    for count in 200, 2000:
        rows = factor_table(400_000, [count, 12], 2)
        model = GroupLasso().fit(rows[:200_000], "y")
        times.append(best_of(partial(model.assess, rows[200_000:]))[0])
    table.add("`assess` of 200,000 rows", *map(duration, times), f"{times[1] / times[0]:.1f}×")
    yield table


def genes(folder: Path) -> Iterator[Table]:
    rng, source = np.random.default_rng(0), folder / "genes.csv"
    X = pd.DataFrame(rng.normal(size=(50, 4300)).round(4)).add_prefix("G")
    y = X.iloc[:, :10].sum(axis=1) + rng.normal(size=50)
    X.assign(y=y).to_csv(source, index=False)
    sets = {f"P{k}": rng.choice(X.columns, 30, replace=False).tolist() for k in range(300)}
    listed = {gene for members in sets.values() for gene in members}
    sets |= {gene: [gene] for gene in X if gene not in listed}
    table = Table("genes", ["Fit", "From the array", "From the CSV file", "More by"])
    for alpha in "bic", "cv":
        fit = GroupLasso(sets, alpha=alpha).fit
        with warnings.catch_warnings(action="ignore"):
            array, file = (best_of(partial(fit, *data))[0] for data in ((X, y), (source, "y")))
        table.add(f'`GroupLasso(alpha="{alpha}")`', *map(duration, (array, file, file - array)))
    yield table
