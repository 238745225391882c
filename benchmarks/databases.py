"""A fit of 20 million rows from a PostgreSQL server."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from .page import Table, duration
from .postgresql import find_programs, running_server

ROWS = """
CREATE UNLOGGED TABLE sales AS
SELECT *, price / 50 + visits + 2 * CAST(zip < '005' AS INTEGER) + random() AS spent
FROM (
    SELECT
        CAST(random() * 100 AS NUMERIC(6, 2)) AS price,
        CAST(random() * 9 AS INTEGER) AS visits,
        lpad(CAST(CAST(random() * 40 AS INTEGER) AS TEXT), 3, '0') AS zip,
        DATE '2024-01-01' + CAST(random() * 365 AS INTEGER) AS sold,
        CASE WHEN random() > 0.1 THEN random() END AS score,
        random() < 0.3 AS member
    FROM generate_series(1, 20000000)
) AS drawn
"""
FIT_SCRIPT = """
import sys, time, warnings
from pathlib import Path
import dcglasso_dask as dc
warnings.simplefilter("ignore")
started = time.perf_counter()
table = dc.open_table(sys.argv[1], query="sales")
queried = time.perf_counter()
groups = dc.{model}.fit(table, "spent").selected_groups_
peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(queried - started, time.perf_counter() - queried, peak, *groups)
"""


def postgresql(folder: Path) -> Iterator[Table]:
    if (programs := find_programs()) is None:
        print("PostgreSQL is left out, as it is not installed.")
        return
    table = Table("postgresql", ["Fit", "The query", "The fit", "Peak memory", "Selected"])
    with running_server(programs) as url:
        subprocess.run([programs / "psql", "--quiet", url, "-c", ROWS], check=True)
        for model in "DCGroupLasso(terms=['month(sold)'], missing='indicate')", "GAMRegressor()":
            command = [sys.executable, "-c", FIT_SCRIPT.format(model=model), url]
            query, fit, peak, *groups = subprocess.check_output(command, text=True).split()
            times = duration(float(query)), duration(float(fit))
            table.add(f"`{model}`", *times, f"{int(peak) * 1.024e-3:.0f} MB", ", ".join(groups))
    yield table
