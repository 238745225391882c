import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies import sites
from dcglasso_dask import load_model

COX = "--target time --event died --entry since --strata sex --strata arm"


@pytest.fixture
def files(dcglasso):
    """Three sites' files, of which Bath's lacks a column, and a fourth for later."""
    X, y, site = sites(0, "cox", [500] * 4, planted=0.8)
    rows = (
        pd.DataFrame(X[:, :6]).add_prefix("x").assign(time=y[:, 0] + 0.1, died=y[:, 1], since=0.05)
    )
    rows = rows.assign(sex=np.resize(["f", "m"], len(X)), arm=np.resize([1, 1, 2], len(X)))
    Path("sites").mkdir()
    for number, name in enumerate(["Derry", "sites/Bath", "sites/<b>Ayr", "sites/Cork"]):
        rows[site == number].drop(columns=["x1"] * (number == 1)).to_csv(f"{name}.csv", index=False)


def test_a_study_from_files_to_a_page(files, dcglasso):
    flags = "--shard-by-file --missing indicate --fdr 0.01 --check-hazards --holdout 0.2 --time 0.5"
    printed = dcglasso(f"fit sites {COX} {flags} --out m.zarr").stdout
    titles = "Discoveries", "Whether the shards differ", "Proportional hazards", "Survival at given"
    assert all(title in printed for title in titles)
    record = dcglasso.json("report m.zarr --out m.html")
    assert record["shards"] == ["<b>Ayr", "Bath", "Cork"]
    assert {"x0", "x2"} <= {row["group"] for row in record["discoveries"] if row["discovered"]}
    assert record["heterogeneity"][0]["group"] == "x4"
    assert record["metrics"]["holdout"]["survival"]["time"] == [0.5]
    page = Path("m.html").read_text(encoding="utf-8")
    assert all(title in page for title in (*titles, "x4 in each shard", "over time"))
    assert "<b>Ayr" not in page

    assert "with 500 rows, as 'Derry'" in dcglasso("update m.zarr Derry.csv --out n.zarr").stdout
    assert load_model("n.zarr").n_shards_ == 4
    assert "in the model already" in dcglasso("update n.zarr Derry.csv").stderr
    assert "Riskiest" in dcglasso("score n.zarr Derry.csv --time 0.5").stdout


def test_pipelines_study_and_update(shops, dcglasso, no_page):
    shops.assign(month=np.arange(600) % 3).to_csv("early.csv", index=False)
    shops.assign(month=3, sales=shops.sales + 1).to_csv("late.csv", index=False)
    data = 'format = 1\n[data]\npath = "early.csv"\ntarget = "sales"\nshard = "month"\n'
    Path("first.toml").write_text(f"{data}[study]\nfdr = 0.01\n")
    Path("then.toml").write_text(
        'format = 1\n[data]\npath = "late.csv"\n[update]\nof = "runs/first/model.zarr"\n'
    )
    assert sum(row["discovered"] for row in dcglasso.json("run first.toml")["discoveries"]) == 2
    assert dcglasso.json("run then.toml")["shards"] == [0, 1, 2, 3]
    for name, n_shards in ("first", 3), ("then", 4):
        assert (
            dcglasso.json(f"run runs/{name}/resolved.toml --out again/{name}")["n_shards"]
            == n_shards
        )
    assert json.loads(Path("runs/then/metrics.json").read_text())["training"]["n_rows"] == 600
    Path("both.toml").write_text(f'{data}drop = "noise"\n[update]\nof = "runs/first/model.zarr"\n')
    assert "'data.drop' cannot apply" in dcglasso.refuses("run both.toml")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fdr 0.1 --method gam", "tests a group lasso's groups"),
        ("--fdr 10", "--fdr"),
        ("--check-hazards", "need --family cox"),
        ("--shard town --shard-by-file", "not both"),
        ("--shard town --method exact", "Only divide and conquer"),
        ("--entry noise", "applies to the cox family"),
    ],
)
def test_flags_that_cannot_apply(shops, dcglasso, flags, message):
    assert message in dcglasso.refuses(f"fit shops.csv --target sales {flags}")


def test_only_shards_are_updated(shops, dcglasso):
    dcglasso("fit shops.csv --target sales --method exact --out m.zarr")
    assert "--method dc" in dcglasso.refuses("update m.zarr shops.csv")
