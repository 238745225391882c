"""An experiment's table: a row for each size and algorithm, summarised over the runs."""

import pandas as pd
import xarray as xr

# How each measure that a result holds is summarised. Times take the median, which a busy moment
# on the machine does not move, and yes-or-no measures count runs.
SUMMARIES = {
    "wall_seconds": "median",
    "cpu_seconds": "median",
    "slowest_shard_cpu_seconds": "median",
    "coef_mse": "mean",
    "nonzeros": "mean",
    "true_found": "mean",
    "false_found": "mean",
    "f1": "mean",
    "exact": "sum",
    "exact_unpruned": "sum",
    "exact_on_path": "sum",
    "validation_correlation": "mean",
    "test_correlation": "mean",
    "warned": "sum",
    "passes": "max",
}


def tabulate(result: xr.Dataset) -> pd.DataFrame:
    places = [name for name in result["wall_seconds"].dims if name != "seed"]
    runs = result.to_dataframe([*places, "seed"]).dropna(subset="wall_seconds").reset_index()
    by_place = runs.groupby(places, sort=False)
    table = by_place.agg({name: how for name, how in SUMMARIES.items() if name in result})
    table = table.where(by_place[list(table)].count() > 0).map(lambda value: float(f"{value:.4g}"))
    table.insert(0, "runs", by_place.size())
    counts = [name for name in table if SUMMARIES.get(name) in ("sum", "max")]
    return table.astype(dict.fromkeys(counts, "Int64")).reset_index()
