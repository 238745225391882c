import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from dcglasso_dask import DCGroupLasso, GroupLasso, __version__, load_model, open_design
from dcglasso_dask.cli import main
from dcglasso_dask.datasets import simulate
from tests.oracles import problem

FIT = "fit shops.csv --target sales"


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "dcglasso_dask", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("Usage: dcglasso fit")
    assert "click" in imported
    assert not imported & {"dask", "numba", "numpy", "pandas", "pydantic", "rich", "sklearn"}


@pytest.mark.parametrize("name", ["fit", "predict", "ingest", "simulate", "report", "run"])
def test_each_command_has_an_example_and_documented_flags(dcglasso, repository, name):
    assert f"    dcglasso {name} " in dcglasso(f"{name} --help").stdout.partition("Example")[2]
    manual = (repository / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = [flag for option in main.commands[name].params for flag in option.opts if "--" in flag]
    assert [flag for flag in flags if f"`{flag}" not in manual] == []


def test_version(dcglasso):
    assert __version__ in dcglasso("--version").stdout


def test_fit_equals_the_estimator(dcglasso, shops):
    record = dcglasso.json(f"{FIT} --shards 3 --seed 5 --out m.zarr")
    model = DCGroupLasso(n_shards=3, random_state=5).fit(shops, "sales")
    assert (record["n_rows"], record["n_shards"]) == (600, 3)
    assert record["selected_groups"] == ["size", "town"]
    assert list(record["coef"]) == ["size", "noise", "town=Ayr", "town=Bath", "town=Cork"]
    assert list(record["coef"].values()) == pytest.approx(model.coef_)
    assert record["intercept"] == pytest.approx(model.intercept_)
    assert dcglasso.json("report m.zarr")["coef"] == record["coef"]


@pytest.mark.parametrize(
    ("flags", "parameters"),
    [
        (
            "--shards 2 --no-shuffle --criterion ebic --vote-threshold 1 --combine pooled --refine "
            "--overlap-vote select-in-groups --checkpoint saved --group-weight 2",
            DCGroupLasso(
                n_shards=2, shuffle=False, criterion="ebic", vote_threshold=1, combine="pooled",
                refine=True, overlap_vote="select-in-groups", checkpoint="saved", group_weights=2,
            ),
        ),
        (
            "--method exact --alpha cv --folds 3 --seed 4 --l1-ratio 0.5 --no-standardize "
            "--no-intercept --n-alphas 9 --alpha-min-ratio 0.01 --tol 1e-6 --max-iter 999 "
            "--group-weight noise=0 --group-weight town=1.5",
            GroupLasso(
                alpha="cv", n_folds=3, random_state=4, l1_ratio=0.5, standardize=False,
                fit_intercept=False, n_alphas=9, alpha_min_ratio=0.01, tol=1e-6, max_iter=999,
                group_weights={"noise": 0, "town": 1.5},
            ),
        ),
    ],
)  # fmt: skip
def test_every_flag_reaches_the_estimator(dcglasso, shops, flags, parameters):
    dcglasso(f"{FIT} {flags} --out m.zarr")
    assert load_model("m.zarr").get_params() == parameters.get_params()


@pytest.mark.parametrize("command", [FIT, "ingest shops.csv --target sales --out d.zarr"])
def test_what_was_understood_is_printed(dcglasso, shops, command):
    shops.assign(sales=shops["sales"].mask(shops.index < 2)).to_csv("shops.csv")
    result = dcglasso(f"{command} --drop noise --missing drop")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert "Data: 598 rows, 4 features in 2 groups" in lines
    assert "town categorical, 3 levels town" in lines
    assert "noise (left out: it was dropped)" in lines
    assert "Unnamed: 0 (left out: it is a saved index)" in lines
    assert "Warning: 2 of 600 rows were dropped" in result.stderr


def test_names_show_as_typed(dcglasso, shops):
    names = {"size": "[bold]", "town": "<b>:smile:", "noise": "a\x1b[2Jb"}
    shops.rename(columns=names).to_parquet("shops.parquet")
    shown = dcglasso("fit shops.parquet --target sales").stdout
    assert shown.count("[bold]") == shown.count("<b>:smile:") == 3
    assert "a\\x1b[2Jb" in shown
    assert "'[/red]'" in dcglasso.refuses("fit shops.parquet --target [/red]")


def test_a_terminal_that_knows_only_ascii(shops):
    shops.rename(columns={"size": "gr\u00f6\u00dfe"}).to_csv("shops.csv", index=False)
    result = CliRunner(charset="ascii").invoke(main, FIT.split(), catch_exceptions=False)
    assert "gr\\xf6\\xdfe" in result.stdout


def test_a_closed_pipe_does_not_cost_the_model(shops, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        main([*FIT.split(), "--out", "m.zarr"], standalone_mode=False)
    assert load_model("m.zarr").selected_groups_ == ["size", "town"]


def test_a_warning_is_told_once_on_standard_error(dcglasso, shops):
    result = dcglasso("fit shops.csv --target noise")
    assert result.stderr.count("Warning: No group won the vote") == 1
    assert "Warning" not in result.stdout


def test_a_store_gives_the_model_of_its_table(dcglasso, shops):
    Path("groups.csv").write_text("feature,group\nsize,numbers\nnoise,numbers\n")
    table = "shops.csv --target sales --groups groups.csv --term 'poly(size, 2)'"
    dcglasso(f"ingest {table} --seed 3 --chunk-rows 250 --out d.zarr")
    stored = dcglasso.json("fit d.zarr --shards 2 --out m.zarr")
    assert open_design("d.zarr").X.chunks[0] == (250, 250, 100)
    assert stored["selected_groups"] == ["numbers", "town"]
    assert stored["coef"] == pytest.approx(
        dcglasso.json(f"fit {table} --shards 2 --seed 3")["coef"]
    )

    dcglasso("predict m.zarr shops.csv --out raw.csv")
    dcglasso("predict m.zarr d.zarr --out stored.csv")
    by_row = pd.read_csv("stored.csv").sort_values("row")
    np.testing.assert_allclose(by_row["prediction"], pd.read_csv("raw.csv")["prediction"])


def test_simulate_stores_the_generator_s_rows_and_truth(dcglasso):
    record = dcglasso.json("simulate --scenario 2 --rows 300 --seed 4 --scaling norm --out d.zarr")
    drawn, design = simulate(2, 300, seed=4, scaling="norm"), open_design("d.zarr")
    assert record["true_groups"] == design.attrs["true_groups"] == drawn.true_groups
    np.testing.assert_array_equal(design.X, drawn.X[design.row.values])


@pytest.mark.parametrize(
    ("out", "read"),
    [
        ("p.csv", lambda path: pd.read_csv(path, dtype={"code": str})),
        ("p.parquet", pd.read_parquet),
        ("p.zarr", lambda path: xr.open_zarr(path).to_dataframe()),
    ],
)
def test_predictions_keep_the_order_of_many_files_and_an_id(dcglasso, shops, out, read):
    model = DCGroupLasso().fit(shops, "sales")
    model.save("m.zarr")
    new = shops.drop(columns="sales").assign(code=[f"{row:04}" for row in shops.index])
    for part in range(12):
        new[part * 50 : (part + 1) * 50].to_csv(f"new-{part}.csv", index=False)
    assert dcglasso.json(f"predict m.zarr 'new-*.csv' --id CODE --out {out}")["n_rows"] == 600
    dcglasso(f"predict m.zarr 'new-*.csv' --id code --out {out} --overwrite")
    assert read(out)["code"].tolist() == new["code"].tolist()
    np.testing.assert_allclose(read(out)["prediction"], model.predict(shops))


def test_two_labels_make_a_classifier_with_probabilities(dcglasso, shops):
    odds = shops["sales"] - 2 + np.random.default_rng(1).logistic(size=600)
    shops = shops.assign(sales=np.where(odds > 0, "high", "low"))
    shops.to_csv("shops.csv", index=False)
    record = dcglasso.json(f"{FIT} --missing drop --out m.zarr")
    assert (record["family"], record["classes"]) == ("binomial", ["high", "low"])
    assert "needs numbers" in dcglasso.refuses(f"{FIT} --family gaussian")

    shops.assign(size=shops["size"].mask(shops.index == 0)).to_csv("new.csv", index=False)
    dcglasso("predict m.zarr new.csv --out p.csv")
    written, model = pd.read_csv("p.csv"), load_model("m.zarr")
    assert written.iloc[0].isna().all()
    assert written["prediction"][1:].tolist() == model.predict(shops)[1:].tolist()
    chances = written[["probability_high", "probability_low"]]
    np.testing.assert_allclose(chances[1:], model.predict_proba(shops)[1:])


def test_poisson_with_weight_and_offset_columns(dcglasso, shops):
    rng = np.random.default_rng(2)
    table = shops[["size"]].assign(log_days=rng.uniform(0, 3, 600), w=np.arange(600) % 2)
    table["visits"] = rng.poisson(np.exp(0.5 * table["size"] + table["log_days"]))
    table.loc[table["w"] == 0, "visits"] = 1000
    table.to_csv("visits.csv", index=False)
    roles = "--target visits --weight w --offset log_days"
    record = dcglasso.json(f"fit visits.csv {roles} --family poisson --alpha 0 --out m.zarr")
    assert record["coef"] == {"size": pytest.approx(0.5, abs=0.06)}
    dcglasso("predict m.zarr visits.csv --out p.csv")
    eta = record["intercept"] + record["coef"]["size"] * table["size"] + table["log_days"]
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], np.exp(eta))


def test_arrays_are_data_too(dcglasso, shops):
    np.save("X.npy", shops[["size", "noise"]].to_numpy())
    np.save("y.npy", shops["sales"].to_numpy())
    assert dcglasso.json("fit X.npy --target y.npy --out m.zarr")["selected_groups"] == [0]
    assert dcglasso.json("predict m.zarr X.npy --out p.csv")["n_rows"] == 600


def test_report_prints_the_summary_and_writes_the_page(dcglasso, shops):
    dcglasso(f"{FIT} --out m.zarr")
    assert "2 of 3 groups" in dcglasso("report m.zarr --all --out page.html").stdout
    assert "town" in Path("page.html").read_text(encoding="utf-8")


def test_survival_from_a_store_to_curves(dcglasso):
    X, y, _ = problem(400, 3, "cox")
    table = (
        pd.DataFrame(X).add_prefix("x").assign(days=y[:, 0], died=y[:, 1], site=["a", "b"] * 200)
    )
    table.to_csv("t.csv", index=False)
    dcglasso("ingest t.csv --target days --event died --strata site --out d.zarr")
    record = dcglasso.json("fit d.zarr --family cox --ties breslow --refine --out m.zarr")
    assert (record["family"], record["ties"]) == ("cox", "breslow")
    dcglasso("predict m.zarr t.csv --time 10 --time 30.5 --out p.csv")
    expected = load_model("m.zarr").predict_survival(table, [10, 30.5])
    np.testing.assert_allclose(pd.read_csv("p.csv")[["survival_10", "survival_30.5"]], expected)
    within_strata = load_model("m.zarr").score(table)
    assert f"{within_strata:.4g}" in dcglasso("score m.zarr t.csv").stdout


@pytest.mark.parametrize(
    ("kind", "flags", "columns"),
    [
        ("responses", "--target y0 --target y1 --drop y2", ["prediction_y0", "prediction_y1"]),
        ("multinomial", "--target y0 --family multinomial", ["probability_1", "probability_2"]),
        ("shares", "--target y0 --family binomial", ["prediction"]),
        ("poisson", "--target y0 --family poisson --method dc --exposure years", ["prediction"]),
    ],
)
def test_other_responses_from_a_table_to_predictions(kind, flags, columns, dcglasso):
    X, y, _ = problem(400, 3, kind)
    table = pd.concat([pd.DataFrame(X).add_prefix("x"), pd.DataFrame(y).add_prefix("y")], axis=1)
    (table := table.assign(years=np.linspace(0.5, 2, 400))).to_csv("t.csv", index=False)
    dcglasso(f"fit t.csv {flags} --out m.zarr")
    dcglasso("predict m.zarr t.csv --out p.csv")
    model = load_model("m.zarr")
    expected = getattr(model, "predict_proba", model.predict)(table).reshape(400, -1)
    np.testing.assert_allclose(pd.read_csv("p.csv")[columns], expected[:, -len(columns) :])


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        (
            "--penalty scad --concavity 5 --standardize group",
            {"penalty": "scad", "concavity": 5, "standardize": "group"},
        ),
        ("--positive --within-ratio 0.5", {"positive": True, "within_ratio": 0.5}),
        ("--positive x1 --positive x6", {"positive": ["x1", "x6"]}),
        ("--term x0:x1 --hierarchy", {"terms": ["x0:x1"], "hierarchy": True}),
    ],
)
def test_flags_of_penalties_and_folds(flags, settings, dcglasso):
    X, y, _ = problem(200, 3)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, part=np.arange(200) % 3)
    table.to_csv("t.csv", index=False)
    record = dcglasso.json(
        f"fit t.csv --target y --fold part --method exact --alpha cv-1se {flags}"
    )
    expected = GroupLasso(alpha="cv-1se", **settings).fit(table, "y", fold="part")
    np.testing.assert_allclose(list(record["coef"].values()), expected.coef_, atol=1e-8)


def test_a_holdout_of_whole_units(dcglasso):
    X, y, _ = problem(300, 3)
    pd.DataFrame(X).add_prefix("x").assign(y=y, who=np.arange(300) % 50).to_csv(
        "t.csv", index=False
    )
    Path("p.toml").write_text(
        'format = 1\n[data]\npath = "t.csv"\ntarget = "y"\nunit = "who"\n[holdout]\n'
        '[model]\npenalty = "mcp"\npositive = ["x0"]\ncriterion = "cv"\nrefine = true\n'
    )
    dcglasso("run p.toml --out first")
    held = pd.read_csv("first/predictions.csv")
    assert (held["row"] % 50).value_counts().tolist() == [6] * 10
    dcglasso("run first/resolved.toml --out second")
    pd.testing.assert_frame_equal(pd.read_csv("second/predictions.csv"), held)


def test_a_holdout_is_judged_without_its_rows_of_weight_zero(dcglasso, rng):
    has_claim = np.arange(400) % 2
    cost = has_claim * rng.gamma(2, size=400)
    pd.DataFrame({"x": rng.normal(size=400), "cost": cost, "w": has_claim}).to_csv(
        "t.csv", index=False
    )
    record = dcglasso.json("fit t.csv --target cost --weight w --family gamma --holdout 0.5")
    assert 70 < record["metrics"]["holdout"]["n_rows"] < 130
