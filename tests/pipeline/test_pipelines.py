import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from dcglasso_dask import __version__, load_model, open_design
from tests.marks import slow_but

SHOPS = 'format = 1\n[data]\npath = "shops.csv"\ntarget = "sales"\n'
HOLDOUT = "[holdout]\nfraction = 0.25\n"


@pytest.fixture
def run(dcglasso, no_page):
    """Runs a pipeline's text."""

    def run(text, flags=""):
        Path("job.toml").write_text(text, encoding="utf-8")
        return dcglasso.json(f"run job.toml {flags}")

    return run


def test_a_file_of_format_1_runs(dcglasso, repository):
    record = dcglasso.json(f"run '{repository}/tests/fixtures/v1/pipeline.toml'")
    folder = Path("runs/pipeline")
    assert {path.name for path in folder.iterdir()} == {
        *("model.zarr", "metrics.json", "predictions.parquet", "report.html"),
        *("resolved.toml", "versions.json"),
    }
    assert record["selected_groups"] == ["rain", "soil"]
    assert json.loads((folder / "metrics.json").read_text()) == record["metrics"]
    assert json.loads((folder / "versions.json").read_text())["dcglasso-dask"] == __version__
    assert "Format 1" in (folder / "report.html").read_text(encoding="utf-8")

    # `row` points into the file, although a row was dropped.
    table = pd.read_csv(repository / "tests/fixtures/v1/pipeline.csv", sep=";", decimal=",")
    written = pd.read_parquet(folder / "predictions.parquet")
    held = table.iloc[written["row"]]
    assert written["observed"].tolist() == held["yield"].tolist()
    scored = {"y_true": held["yield"], "y_pred": written.prediction, "sample_weight": held.plots}
    assert record["metrics"]["holdout"] == pytest.approx(
        {
            "n_rows": len(held),
            "r2": metrics.r2_score(**scored),
            "rmse": metrics.root_mean_squared_error(**scored),
            "mae": metrics.mean_absolute_error(**scored),
        }
    )
    assert record["n_rows"] + len(held) == 119


def test_the_holdout_s_response_does_not_reach_the_model(run, shops):
    text = f'{SHOPS}terms = ["spline(size)", "factor(town, max_levels=2)"]\n{HOLDOUT}'
    first = run(text)
    held = pd.read_csv("runs/job/predictions.csv")["row"]
    shops.loc[held, "sales"] = 100 * shops.loc[held, "noise"]
    shops.to_csv("shops.csv", index=False)
    second = run(text, "--overwrite")
    assert len(held) == 150
    assert second["coef"] == first["coef"]
    assert second["metrics"]["holdout"]["r2"] < 0.1 < first["metrics"]["holdout"]["r2"]


@pytest.mark.parametrize(
    "model",
    slow_but(
        ["", "refine = true", "shuffle = false", 'method = "exact"\nalpha = "cv"'], "refine = true"
    ),
)
def test_resolved_settings_repeat_the_run(dcglasso, run, shops, model):
    first = run(f"{SHOPS}{HOLDOUT}[model]\n{model}")
    resolved = Path("runs/job/resolved.toml").read_text(encoding="utf-8")
    assert tomllib.loads(resolved)["model"]["n_alphas"] == 100
    again = dcglasso.json("run runs/job/resolved.toml --out again")
    assert again == first | {"out": "again"}
    assert Path("again/resolved.toml").read_text(encoding="utf-8") == resolved


def test_metrics_of_a_classifier(run, shops):
    odds = shops["sales"] - 2 + np.random.default_rng(1).logistic(size=600)
    shops.assign(sales=np.where(odds > 0, "yes", "no")).to_csv("shops.csv", index=False)
    scores = run(SHOPS + HOLDOUT)["metrics"]["holdout"]
    written = pd.read_csv("runs/job/predictions.csv")
    truth, chance = written["observed"] == "yes", written["probability_yes"]
    assert scores["accuracy"] == (written["observed"] == written["prediction"]).mean()
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(truth, chance))
    assert scores["brier"] == pytest.approx(metrics.brier_score_loss(truth, chance))


def test_metrics_of_counts_without_a_holdout(run, shops):
    counts = np.random.default_rng(1).poisson(np.exp(0.5 * shops["size"]))
    shops.assign(sales=counts).to_csv("shops.csv", index=False)
    scores = run(f'{SHOPS}[model]\nfamily = "poisson"')["metrics"]
    deviance = metrics.mean_poisson_deviance(
        counts, pd.read_csv("runs/job/predictions.csv").prediction
    )
    assert list(scores) == ["training"]
    assert scores["training"]["deviance"] == pytest.approx(deviance)


def test_a_recipe_writes_a_store_that_a_pipeline_reads(dcglasso, run, shops):
    Path("recipes").mkdir()
    recipe = SHOPS.replace("shops", "../shops") + '[store]\npath = "d.zarr"\nchunk_rows = 70'
    Path("recipes/shops.toml").write_text(recipe)
    dcglasso("run recipes/shops.toml")
    assert open_design("recipes/d.zarr").X.shape == (600, 5)

    first = run(f"format = 1\n{HOLDOUT}", "--data recipes/d.zarr")
    written = pd.read_csv("runs/job/predictions.csv")
    expected = load_model("runs/job/model.zarr").predict(shops.iloc[written["row"]])
    np.testing.assert_allclose(written["prediction"], expected)
    assert dcglasso.json("run runs/job/resolved.toml")["coef"] == first["coef"]


def test_only_the_folder_of_a_run_is_replaced(dcglasso, run, shops):
    run(SHOPS)
    assert "--overwrite" in dcglasso.refuses("run job.toml")
    Path("runs/job/notes.txt").write_text("mine")
    assert "'notes.txt'" in dcglasso.refuses("run job.toml --overwrite")
    assert "not the folder of a run" in dcglasso.refuses("run job.toml --overwrite --out runs")
    Path("runs/job/notes.txt").unlink()

    assert "601" in dcglasso.refuses(write(f"{SHOPS}[model]\nshards = 601") + " --overwrite")
    assert [path.name for path in Path("runs").iterdir()] == ["job"]
    assert load_model("runs/job/model.zarr").selected_groups_ == ["size", "town"]


def write(text, encoding="utf-8"):
    Path("job.toml").write_bytes(text.encode(encoding))
    return "run job.toml"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{SHOPS}[model]\nshrds = 2", "Unknown key 'model.shrds'. Did you mean 'shards'?"),
        (f"{SHOPS}[modle]\nshards = 2", "Unknown key 'modle'. Did you mean 'model'?"),
        (f"{SHOPS}shards = 2", "It belongs in [model]."),
        (f"{SHOPS}[model]\nshards = true", "model.shards: must be"),
        (f'{SHOPS}[model]\nrefine = "yes"', "model.refine should be true or false"),
        (f"{SHOPS}[holdout]\nfraction = 20", "holdout.fraction should be less than 1"),
        (f"{SHOPS}[holdout]\nfraction = 0.001", "fewer than 2"),
        (f"{SHOPS}[simulation]", "either a [data] or a [simulation]"),
        (f"{SHOPS}[output]\nperformance_report = true", "needs a cluster"),
        (f"{SHOPS}drop = [\u201cnoise\u201d]", "straight quotes"),
        (SHOPS.replace('path = "shops.csv"\n', ""), "--data PATH"),
        (SHOPS.replace("format = 1\n", ""), "format = 1"),
        (SHOPS.replace("= 1", "= 2"), "has format = 2"),
    ],
)
def test_a_fault_in_the_file_is_named(dcglasso, shops, text, cause):
    assert cause in dcglasso.refuses(write(text))
    assert not list(Path().glob("runs/*"))


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (SHOPS, "--quick"),
        ("format = 1\n[simulation]", "--data shops.csv"),
        ("format = 1\n[experiment]", "--workers 2"),
    ],
)
def test_a_flag_that_does_not_apply_to_the_file(dcglasso, text, flag):
    assert "appl" in dcglasso.refuses(f"{write(text)} {flag}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(dcglasso, shops, encoding):
    text = f'{SHOPS}[store]\npath = "d.zarr"\n'.replace("\n", "\r\n")
    assert dcglasso.json(write(text, encoding))["n_rows"] == 600
