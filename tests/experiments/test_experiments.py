import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.image import imread

from dcglasso_dask import DCGroupLasso
from dcglasso_dask.cli import main
from dcglasso_dask.cli.experiments import run_experiment
from dcglasso_dask.cli.pipeline.cluster import ClusterSpec
from dcglasso_dask.cli.pipeline.loading import load_job
from dcglasso_dask.cli.pipeline.spec import Recipe
from dcglasso_dask.datasets import simulate
from dcglasso_dask.errors import InputError

ROOT = Path(__file__).parents[2]
TINY = {"kind": "performance", "scenarios": [2], "shards": [2], "shard_rows": 400, "runs": 1}


def run(folder, changes=(), **options):
    lines = []
    document = {"format": 1, "experiment": TINY | dict(changes), "output": {"folder": "out"}}
    findings = run_experiment(document, folder / "tiny.toml", log=lines.append, **options)
    return findings, sum(line.startswith("[") for line in lines)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs")

    def findings(name):
        file = ROOT / "pipelines" / f"{name}.toml"
        return run_experiment(
            tomllib.loads(file.read_text()), file, quick=True, out=f"{out}/{name}"
        )

    return findings


def test_scenarios_1_and_2_write_a_result_a_table_and_a_figure(quick):
    findings = quick("scenarios-1-2")
    result = xr.open_zarr(findings.folder / "result.zarr", consolidated=True)
    assert result["f1"].dims == ("scenario", "shards", "seed", "algorithm")
    np.testing.assert_array_equal(result["f1"], findings.result["f1"])
    written = pd.read_csv(findings.folder / "table.csv", dtype=findings.table.dtypes.to_dict())
    pd.testing.assert_frame_equal(written, findings.table)
    assert imread(findings.folder / "figure.png").std() > 0.05

    vote = result.sel(algorithm="vote", shards=5)
    assert vote["f1"].mean() >= 0.95
    assert (vote["coef_mse"] < result["coef_mse"].sel(algorithm="all rows", shards=5)).all()
    assert (vote["slowest_shard_cpu_seconds"] > 0).all()
    assert (vote["slowest_shard_cpu_seconds"] < vote["cpu_seconds"]).all()


@pytest.mark.slow
def test_scenario_3_defeats_the_vote_but_not_refinement(quick):
    f1 = quick("scenarios-3-4").result["f1"].sel(shards=5)
    assert (f1.sel(algorithm="refined") > f1.sel(algorithm="vote") + 0.2).all()


@pytest.mark.slow
def test_scenarios_5_and_6_are_recovered_by_refinement_in_ten_passes(quick):
    result = quick("scenarios-5-6").result
    refined = result.sel(algorithm="refined")
    assert (refined["f1"] >= 0.93).all()
    assert refined["passes"].max() <= 10
    assert (result["warned"].sel(algorithm="vote") == 1).all()


@pytest.mark.slow
def test_overlap_finds_the_exact_support_with_both_votes(quick):
    table = quick("overlap").table.query("algorithm != 'all rows'")
    assert set(table["algorithm"]) == {"vote", "vote in groups", "refined"}
    assert table["runs"].tolist() == [2] * 3 + [1] * 3
    assert (table["exact"] == table["runs"]).all()


@pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.FitWarning")
@pytest.mark.usefixtures("blank_figure")
def test_each_method_is_filed_under_its_own_name(tmp_path):
    findings, _ = run(tmp_path, {"seed": 7, "scaling": "norm"})
    drawn = simulate(2, 800, seed=7, scaling="norm")
    for algorithm, refine in [("vote", False), ("refined", True)]:
        model = DCGroupLasso(drawn.groups, n_shards=2, random_state=7, refine=refine)
        error = np.mean((model.fit(drawn.X, drawn.y).coef_ - drawn.coef) ** 2)
        assert findings.result["coef_mse"].sel(algorithm=algorithm).item() == pytest.approx(error)
        row = findings.table.set_index("algorithm").loc[algorithm]
        assert row["coef_mse"] == pytest.approx(error, rel=1e-3)
        assert row["true_found"] == len({*model.selected_groups_} & {*drawn.true_groups})


@pytest.mark.usefixtures("blank_figure")
def test_a_rerun_measures_only_what_is_new_or_damaged(tmp_path):
    first, measured = run(tmp_path)
    assert (first.folder, measured) == (tmp_path / "out", 1)
    (cell,) = (first.folder / "cells").iterdir()
    longer, measured = run(tmp_path, {"runs": 2})
    assert measured == 1
    xr.testing.assert_equal(longer.result.sel(seed=0), first.result.sel(seed=0))
    cell.write_text(cell.read_text()[:20])
    assert run(tmp_path)[1] == 1
    assert json.loads(cell.read_text())["cell"]["shard_rows"] == 400
    for other in ({"shard_rows": 401}, {"scaling": "norm"}):
        assert run(tmp_path, other)[1] == 1


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"kind": "speed"}, {}, "experiment.kind must be one of"),
        ({"shard_row": 5}, {}, "'experiment.shard_row'.*Did you mean 'shard_rows'"),
        ({"quick": {"run": 1}}, {}, r"\[experiment.quick\].*Did you mean 'runs'"),
        ({"quick": {"kind": "overlap"}}, {}, "cannot set 'kind'"),
        ({"shards": [2, 2]}, {}, "experiment.shards: must list"),
        ({"scenarios": [7]}, {}, "experiment.scenarios"),
        ({"runs": [1, 2]}, {}, "2 numbers for 1 sizes"),
        ({}, {"quick": True}, "needs an .experiment.quick. table"),
        ({}, {"data": "sites"}, "Leave out --data"),
        ({}, {"out": "memory://out"}, "local folder"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, changes, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("blank_figure")
def test_the_command_runs_an_experiment(tmp_path, monkeypatch):
    settings = "\n".join(f"{key} = {json.dumps(value)}" for key, value in TINY.items())
    (tmp_path / "tiny.toml").write_text(f"format = 1\n[experiment]\n{settings}\n")
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(main, ["run", "tiny.toml", "--json"], catch_exceptions=False)
    rows = json.loads(done.stdout)["table"]
    assert [row["algorithm"] for row in rows] == ["all rows", "vote", "refined"]
    assert rows[0]["slowest_shard_cpu_seconds"] is rows[0]["passes"] is None
    assert (tmp_path / "runs" / "tiny" / "figure.png").is_file()


def test_files_that_no_experiment_wrote_are_not_replaced(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(InputError, match="no experiment wrote"):
        run(tmp_path, out=str(tmp_path))
    assert (tmp_path / "table.csv").read_text() == "mine"


@pytest.mark.parametrize("file", sorted(ROOT.glob("datasets/*.toml")), ids=lambda file: file.stem)
def test_a_recipe_writes_beside_itself(file):
    document = tomllib.loads(file.read_text())
    data = "table.csv" if "data" in document else None
    recipe = load_job(document, file, data=data, out=None, cluster=ClusterSpec())
    assert isinstance(recipe, Recipe)
    assert Path(recipe.store.path) == file.resolve().with_suffix(".zarr")
