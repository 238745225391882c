"""Large data that is quick to make: normal columns in groups of three, ten of which matter."""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.special import ndtri

CHUNK_BYTES = 32e6


def labels(n_features: int) -> np.ndarray:
    return np.arange(n_features) // 3


def true_groups(n_features: int) -> list[int]:
    return list(range(0, n_features // 3, n_features // 30))


def _rows(first: int, count: int, n_rows: int, n_features: int, dtype: type) -> np.ndarray:
    """X and then y, which rises with the row's number. X is drawn given y."""
    rng = np.random.default_rng(first)
    rows = rng.standard_normal((count, n_features + 1), dtype=dtype)
    used = np.flatnonzero(np.isin(labels(n_features), true_groups(n_features)))
    noise, variance = np.sqrt(len(used) / 3), len(used) * 4 / 3
    y = np.sqrt(variance) * ndtri((first + np.arange(count) + 0.5) / n_rows)
    rows[:, used] += ((y - rows[:, used].sum(axis=1) - noise * rows[:, -1]) / variance)[:, None]
    rows[:, -1] = y
    return rows


def sorted_rows(n_rows: int, n_features: int = 300, dtype: type = np.float64) -> da.Array:
    step = int(CHUNK_BYTES / (n_features * np.dtype(dtype).itemsize))
    spans = [(first, min(step, n_rows - first)) for first in range(0, n_rows, step)]
    return da.concatenate(
        [
            da.from_delayed(
                dask.delayed(_rows)(*span, n_rows, n_features, dtype),
                (span[1], n_features + 1),
                dtype,
            )
            for span in spans
        ]
    )


def as_table(rows: np.ndarray) -> pa.Table:
    names = [*(f"x{j}" for j in range(rows.shape[1] - 1)), "y"]
    return pa.table(list(np.ascontiguousarray(rows.T)), names=names)


def write_parquet_folder(rows: da.Array, folder: Path) -> None:
    def write(block: np.ndarray, path: Path) -> None:
        pyarrow.parquet.write_table(as_table(block), path, use_dictionary=False)

    folder.mkdir()
    blocks = enumerate(rows.to_delayed().ravel())
    dask.compute(*(dask.delayed(write)(block, folder / f"{k:05}.parquet") for k, block in blocks))


def write_csv(path: Path, n_bytes: float) -> None:
    """Thirty numbers of six decimals, the response, and two columns of text."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        while file.tell() < n_bytes:
            table = as_table(rng.standard_normal((50_000, 31)).round(6))
            for name in ("shop", "region"):
                levels = pa.array([f"{name} {letter}" for letter in "abcde"])
                table = table.append_column(name, levels.take(rng.integers(5, size=len(table))))
            options = pyarrow.csv.WriteOptions(include_header=not file.tell())
            sink = pa.BufferOutputStream()
            pyarrow.csv.write_csv(table, sink, options)
            file.write(sink.getvalue())
