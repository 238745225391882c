"""Random tables give one design, whatever source holds them and however it is cut."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from dcglasso_dask import open_design, open_table, write_design
from tests.marks import slow_but


def random_table(rng, n):
    """Whole numbers early on and fractions later, so that the partitions' types drift."""
    late = np.arange(n) > rng.integers(n)
    table = pd.DataFrame(
        {
            "y": rng.integers(50, size=n) + 0.5 * late,
            "w": rng.integers(1, 4, n) + 0.25 * late,
            "amount": rng.integers(-9, 300, n) + 0.125 * late * rng.integers(8, size=n),
            "size": rng.lognormal(size=n).round(4),
            "town": rng.choice(["Ayr", "Très bon", "a, b", 'say "x"'], n),
            "grade": np.where(late, rng.choice(["A", "B", "C"], n), "A"),
            "code": rng.integers(4, size=n).astype(float),
            "flag": rng.random(n) < 0.5,
        }
    ).astype({"flag": object})
    for name in rng.choice(table.columns, 4):
        table.loc[rng.random(n) < 0.06, name] = None
    table.loc[rng.random(n) < 0.04, "amount"] = -999
    return table


def narrowed(part, rng):
    """Each column in one of the types that hold its values in these rows."""
    options = {"infer": part.infer_objects(), "nullable": part.convert_dtypes()}
    part = pd.DataFrame({name: options[rng.choice(list(options))][name] for name in part})
    for name in ("y", "w", "amount", "code"):
        if part[name].notna().all() and (part[name] % 1 == 0).all():
            part[name] = part[name].astype(rng.choice(["int16", "int64"]))
    return part.astype({"town": "category"}) if rng.random() < 0.5 else part


def sources(table, rng):
    cuts = np.sort([0, *rng.integers(len(table), size=3), len(table)])
    parts = [narrowed(table[a:b], rng) for a, b in zip(cuts, [*cuts[1:], cuts[-1]], strict=True)]
    yield "dask", dd.from_map(lambda part: part, parts, meta=parts[0], enforce_metadata=False)
    yield "arrow", pa.Table.from_pandas(table)
    writers = {
        "csv": lambda part, path: part.to_csv(path, index=False),
        "csv.gz": lambda part, path: part.to_csv(path, index=False, sep=";", decimal=","),
        "xlsx": lambda part, path: part.to_excel(path, index=False),
        "parquet": lambda part, path: part.to_parquet(path, index=False, row_group_size=17),
    }
    for suffix, write in writers.items():
        write(table, f"whole.{suffix}")
        yield suffix, f"whole.{suffix}"
    os.mkdir("parts")
    for number, part in enumerate(parts):
        suffix = rng.choice(["csv", "xlsx", "parquet"])
        writers[suffix](
            part[rng.permutation(part.columns)] if number else part, f"parts/{number}.{suffix}"
        )
    yield "folder", "parts"
    yield "store", None


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.DataWarning")
@pytest.mark.parametrize("seed", slow_but(range(6), 0, 1, 2))
def test_every_source_gives_the_same_design(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, int(rng.integers(60, 150)))
    terms = ["factor(code)", *rng.choice(["spline(size)", "town:code", "poly(amount):flag"], 2)]
    settings = {"sample_weight": "w", "terms": terms, "missing": ["drop", "impute"][seed % 2]}

    def design(name, source):
        if source is None:
            write_design(f"{name}.zarr", "frame.zarr", shuffle=False, chunk_rows=7)
        else:
            write_design(f"{name}.zarr", open_table(source, na_values=[-999]), "y", **settings)
        return open_design(f"{name}.zarr").compute()

    expected = design("frame", table)
    kept = table.iloc[expected.get("source_row", expected.row).values]
    assert_allclose(expected.y, kept.y)
    assert_allclose(
        expected.X.sel(feature="code=2")[kept.code.notna().values], kept.code.dropna() == 2
    )
    for name, source in sources(table, rng):
        found = design(name, source)
        assert found.feature.values.tolist() == expected.feature.values.tolist(), name
        for variable in ("X", "y", "weight", "source_row"):
            assert_allclose(found[variable], expected[variable], atol=1e-12, err_msg=name)
