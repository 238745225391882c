"""From an awkward file to a model after one refusal, and `describe`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcglasso_dask.cli import main


@pytest.fixture
def messy(shops):
    n = len(shops)
    table = shops.assign(
        opened=pd.date_range("2020-01-01", periods=n).strftime("%d.%m.%Y"),
        note=[f"note {'abc'[k % 3]}{k}" for k in range(n)],
        age=[["?", "NA", 30.5, 41, 52][k % 5] for k in range(n)],
        town=shops.town.mask(shops.index % 50 == 0),
        line=range(n),
    )
    table.to_csv("messy.csv", index=False)


def test_all_problems_come_at_once_and_the_last_line_gets_past_them(dcglasso, messy):
    message = dcglasso.refuses("fit messy.csv --target sales")
    for problem in (
        "'opened' holds dates",
        "'note' looks like an id",
        "'age' holds '?'",
        "in 'town'",
    ):
        assert problem in message
    fitted = dcglasso.json(f"fit messy.csv --target sales {message.splitlines()[-1]}")
    assert fitted["selected_groups"] == ["size", "town"]
    assert fitted["n_rows"] == 600
    assert set(fitted["data"]["left_out"]) == {"note", "line"}
    assert fitted["data"]["cells_imputed"] == {"age": 240, "town": 12}


def test_hints_name_only_flags_that_the_command_has(dcglasso, shops, messy):
    dcglasso("fit shops.csv --target sales --out model.zarr")
    Path("fit.toml").write_text('format = 1\n[data]\npath = "messy.csv"\ntarget = "sales"')
    lines = "predict model.zarr messy.csv --out p.csv", "run fit.toml"
    for line in (*lines, "predict model.zarr shops.csv --id size,town --out p.csv"):
        flags = {flag for option in main.commands[line.split()[0]].params for flag in option.opts}
        assert set(re.findall(r"--[a-z-]+", dcglasso.refuses(line))) <= flags
    assert 'drop=["note", "line"]' in dcglasso.refuses("run fit.toml").splitlines()[-1]


def test_describe_writes_a_pipeline_that_runs(dcglasso, messy, no_page):
    shown = dcglasso("describe messy.csv").stdout
    assert re.search(r"town +text +12 +3 levels: .* a factor with 3 levels", shown)
    assert re.search(r"line +whole number +– +0 to 599", shown)
    assert re.search(r"opened +date .* refused", shown)
    assert dcglasso.json("describe messy.csv --target sales --out here/fit.toml")["n_rows"] == 600
    assert dcglasso.json("run here/fit.toml")["metrics"]["holdout"]["r2"] > 0.9
    assert "already exists" in dcglasso.refuses("describe messy.csv --out here/fit.toml")


def test_every_id_is_carried(dcglasso, shops):
    dcglasso("fit shops.csv --target sales --out model.zarr")
    dcglasso("predict model.zarr shops.csv --id town --id noise --out p.csv")
    found = pd.read_csv("p.csv")
    assert list(found) == ["town", "noise", "prediction"]
    np.testing.assert_allclose(found.noise, shops.noise)


def test_flchain_is_not_led_to_its_cause_of_death(dcglasso, data_dir):
    line = f"fit {data_dir}/flchain/flchain.csv --target futime --event death"
    flags = dcglasso.refuses(line).splitlines()[-1]
    assert flags.split() == ["--missing", "indicate", "--drop", "chapter"]
    assert "age" in dcglasso.json(f"{line} {flags}")["selected_groups"]
