"""Additive models of lazy rows, with a sample small enough that passes are needed."""

from pathlib import Path
from uuid import uuid4

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import get_task_stream
from sklearn.base import clone

from dcglasso_dask.methods import additive
from dcglasso_dask.parallel import rows as passes
from dcglasso_dask.parallel.cluster import Resources
from tests.additive.support import FAMILIES, draw, linear_predictor, table, truth
from tests.marks import slow_but


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(additive, "SAMPLE_ROWS", 4000)


def problem(family, n_rows=24_000):
    X = table(n_rows).assign(twin=lambda X: X.a + 0.03 * X.noise0).drop(columns="noise0")
    # The second interaction is too weak for the sample to show.
    eta = truth(X) + 0.15 * X.b.to_numpy() * X.c.to_numpy()
    model, y = draw(family, eta)
    names = ["time", "event"] if family == "cox" else "y"
    X[names] = y
    return model, X, names, eta


@pytest.mark.parametrize("family", slow_but(FAMILIES, "gaussian", "cox"))
def test_passes_over_all_rows_do_as_well_as_a_fit_in_memory(family, monkeypatch):
    model, X, y, eta = problem(family)
    direct = clone(model).fit(X, y)
    monkeypatch.setattr(additive, "SAMPLE_ROWS", 4000)
    model.fit(X, y)
    assert model.result_.attrs["converged"]
    assert 3 < model.result_.attrs["passes"] <= (45 if family == "cox" else 23)
    errors = [np.std(linear_predictor(fitted, X) - eta) for fitted in (model, direct)]
    assert errors[0] < 1.1 * errors[1]
    assert family != "gaussian" or "b:c" in model.selected_groups_


def test_chunks_and_workers_do_not_change_the_model(small_sample, client):
    model, X, y, _ = problem("poisson", 12_000)
    expected = clone(model).fit(X, y)
    with get_task_stream() as stream:
        model.fit(dd.from_pandas(X, npartitions=5), y)
    assert model.selected_groups_ == expected.selected_groups_
    np.testing.assert_allclose(model.predict(X), expected.predict(X), rtol=1e-4)
    names = {dask.utils.key_split(task["key"]) for task in stream.data}
    assert {"draw-sample", "term-histograms", "screen-interactions"} <= names
    stages = {event["stage"] for _, event in client.get_events("dcglasso")}
    assert {"encode", "term histograms"} <= stages


def counted(partition, folder):
    (Path(folder) / uuid4().hex).touch()
    return partition


@pytest.mark.parametrize("spills", [False, True])
def test_the_source_is_read_twice(small_sample, tmp_path, monkeypatch, spills):
    model, X, y, _ = problem("classes", 8000)
    X = X.assign(weight=np.arange(len(X)) % 3, when="2020-01-0" + (1 + X.index % 9).astype(str))
    expected = clone(model).fit(X, y, "weight").predict_proba(X)
    (reads := tmp_path / "reads").mkdir()
    lazy = dd.from_pandas(X, npartitions=3)
    lazy = lazy.map_partitions(counted, str(reads), meta=lazy._meta)
    if spills:
        monkeypatch.setattr(Resources, "can_keep", lambda *_: False)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        model.fit(lazy, y, "weight")
    assert len(list(reads.iterdir())) == 2 * 3
    assert (tmp_path / "scratch").exists() == spills
    assert not list(tmp_path.glob("scratch/dcglasso-codes*"))
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-4)


def test_a_fit_resumes_from_its_checkpoint(small_sample, tmp_path, monkeypatch):
    model, X, y, _ = problem("poisson", 12_000)
    lazy = dd.from_pandas(X, npartitions=2)
    expected = clone(model).fit(X, y).coef_
    model.set_params(checkpoint=tmp_path)
    made, real_run = [], passes.run

    def run(stage, graph):
        made.append(stage)
        if made.count("term histograms") == 3 and "killed" not in made:
            made.append("killed")
            raise KeyboardInterrupt
        return real_run(stage, graph)

    monkeypatch.setattr(passes, "run", run)
    with pytest.raises(KeyboardInterrupt):
        model.fit(lazy, y)
    made[:] = ["killed"]
    np.testing.assert_allclose(model.fit(lazy, y).coef_, expected, atol=1e-4)
    assert "draw sample" not in made
    assert len(made) - 2 == model.result_.attrs["passes"] - 3
    made[:] = ["killed"]
    np.testing.assert_allclose(model.fit(lazy, y).coef_, expected, atol=1e-4)
    assert made == ["killed", "hash"]
