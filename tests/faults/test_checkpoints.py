"""A killed fit resumes, and only from its own work."""

import json
import shutil
import signal

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

from dcglasso_dask import GroupLasso, LogisticGroupLasso, open_design, write_design
from dcglasso_dask.errors import InputError
from dcglasso_dask.methods import resume
from dcglasso_dask.parallel.checkpoint import Checkpoint
from dcglasso_dask.stores.arrays import StoredArray
from tests.faults.support import (
    ESTIMATORS,
    GROUPS,
    N_SHARDS,
    assert_same_model,
    dcglasso,
    die,
    estimator,
    exit_code_of,
    make_rows,
    names_in,
)
from tests.marks import slow_but

FINISHED = 4


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "checkpoint"


@pytest.fixture
def solved(monkeypatch):
    """Tells how many shards this process has solved since it was last asked."""
    calls, local_fit = [], resume.local_fit
    monkeypatch.setattr(resume, "local_fit", lambda *a: calls.append(1) or local_fit(*a))

    def count():
        n_calls, calls[:] = len(calls), []
        return n_calls

    return count


def shard_files(folder):
    return {path: path.stat().st_ino for path in sorted(folder.glob("*.shard"))}


def dying_midway(folder, function, *args):
    local_fit = resume.local_fit
    resume.local_fit = lambda *a: local_fit(*a) if len(shard_files(folder)) < FINISHED else die()
    with dask.config.set(scheduler="sync"):
        function(*args)


def kill_midway(folder, function, *args):
    assert exit_code_of(dying_midway, folder, function, *args) == -signal.SIGKILL
    assert len(shard_files(folder)) == FINISHED


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.parametrize("source", slow_but(["store", "memory"], "memory"))
def test_a_killed_fit_resumes(stores, expected, folder, solved, family, source):
    data = [stores[family]] if source == "store" else make_rows(family)
    model = estimator(family, checkpoint=folder)
    kill_midway(folder, model.fit, *data)
    assert_same_model(model.fit(*data), expected[family])
    assert solved() == N_SHARDS - FINISHED


@pytest.mark.parametrize("family", ESTIMATORS)
def test_a_killed_fit_resumes_on_a_cluster(stores, expected, folder, client, family):
    model = estimator(family, checkpoint=folder)
    kill_midway(folder, model.fit, stores[family])
    finished = shard_files(folder)
    assert_same_model(model.fit(stores[family]), expected[family])
    assert finished.items() < shard_files(folder).items()
    assert len(shard_files(folder)) == N_SHARDS


def test_a_killed_command_resumes(stores, folder, solved):
    command = ["fit", stores["gaussian"], "--shards", N_SHARDS, "--json"]
    kill_midway(folder, dcglasso, *command, "--checkpoint", folder)
    resumed = json.loads(dcglasso(*command, "--checkpoint", folder).stdout)
    assert solved() == N_SHARDS - FINISHED
    assert resumed["coef"] == pytest.approx(json.loads(dcglasso(*command).stdout)["coef"])


def test_finished_gaussian_shards_of_a_store_are_not_read_again(
    stores, expected, folder, monkeypatch
):
    design = open_design(stores["gaussian"])
    estimator(checkpoint=folder).fit(design)
    monkeypatch.setattr(StoredArray, "__getitem__", lambda *args: 1 / 0)
    assert_same_model(estimator(checkpoint=folder).fit(design), expected["gaussian"])
    with pytest.raises(ZeroDivisionError):
        estimator().fit(design)


@pytest.mark.parametrize(
    "change",
    [
        {"n_shards": 5},
        {"n_alphas": 11},
        {"alpha_min_ratio": 0.04},
        {"criterion": "aic"},
        {"tol": 1e-6},
        {"max_iter": 5000},
        {"standardize": False},
        {"fit_intercept": False},
        {"groups": np.arange(45) // 5},
        {"groups": np.roll(GROUPS, 1)},
        {"group_weights": {3: 0.1}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_settings_share_no_work(stores, folder, solved, change):
    estimator(checkpoint=folder).fit(stores["gaussian"])
    assert solved() == N_SHARDS
    model = estimator(checkpoint=folder, **change).fit(stores["gaussian"])
    assert solved() == model.n_shards_


def test_another_family_split_or_weighting_shares_no_work(stores, folder, solved):
    design, (X, y) = open_design(stores["logistic"]), make_rows()
    for family in ESTIMATORS:
        estimator(family, checkpoint=folder, shuffle=False).fit(design)
        assert solved() == N_SHARDS
    estimator(checkpoint=folder, shuffle=False).fit(design.X, design.row)
    assert solved() == N_SHARDS
    estimator(checkpoint=folder, shuffle=False).fit(design.X, design.y, design.row)
    assert solved() == N_SHARDS
    for seed in (0, 1):
        estimator(checkpoint=folder, random_state=seed).fit(X, y)
        assert solved() == N_SHARDS


def test_settings_of_later_steps_keep_the_work(stores, folder, solved):
    estimator(checkpoint=folder).fit(stores["gaussian"])
    model = estimator(checkpoint=folder, vote_threshold=0.1).fit(stores["gaussian"])
    assert solved() == N_SHARDS
    assert_same_model(model, estimator(vote_threshold=0.1).fit(stores["gaussian"]))


def as_store(path, X, y):
    write_design(path / "design.zarr", X, y, overwrite=True)
    return [path / "design.zarr"]


def edited_in_place(path, X, y):
    if not (path / "design.zarr").exists():
        write_design(path / "design.zarr", X, y, shuffle=False)
    else:
        zarr.open_array(path / "design.zarr/X", mode="r+")[:] = X
    return [path / "design.zarr"]


def as_table(path, X, y):
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(path / "table.parquet")
    return [path / "table.parquet", "y"]


def as_npy(path, X, y):
    np.save(path / "X.npy", X)
    return [path / "X.npy", y]


def under_one_dask_name(path, X, y):
    return [da.from_array(X, (500, -1), name="X"), da.from_array(y, 500, name="y")]


@pytest.mark.parametrize("put", [as_store, edited_in_place, as_table, as_npy, under_one_dask_name])
def test_data_rewritten_in_the_same_place_shares_no_work(tmp_path, folder, solved, put):
    X, y = make_rows()
    data = put(tmp_path, X, y)
    for n_solved in (N_SHARDS, 0):
        estimator(checkpoint=folder).fit(*data)
        assert solved() == n_solved
    data = put(tmp_path, X[:, ::-1], y)
    model = estimator(checkpoint=folder).fit(*data)
    assert solved() == N_SHARDS
    assert_same_model(model, estimator().fit(*data))


@pytest.mark.parametrize("source", ["store", "memory"])
def test_damaged_files_are_redone(stores, expected, folder, solved, source):
    data = [stores["gaussian"]] if source == "store" else make_rows()
    model = estimator(checkpoint=folder).fit(*data)
    assert solved() == N_SHARDS
    empty, cut, flipped, misnamed, whole, _ = shard_files(folder)
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    shutil.copy(whole, misnamed)
    for n_solved in (4, 0):
        assert_same_model(model.fit(*data), expected["gaussian"])
        assert solved() == n_solved


def test_a_file_in_place_of_the_folder_is_refused(stores, folder):
    folder.write_text("notes")
    with pytest.raises(InputError, match="as a checkpoint folder"):
        estimator(checkpoint=folder).fit(stores["gaussian"])
    assert folder.read_text() == "notes"


def test_workers_must_share_the_folder(stores, client):
    with pytest.raises(InputError, match="worker cannot see the checkpoint folder"):
        estimator(checkpoint="memory://only-in-this-process").fit(stores["gaussian"])


def dying_after_passes(folder, function, *args):
    save = Checkpoint.save
    Checkpoint.save = lambda *a: save(*a) if len(pass_files(folder)) < 3 else die()
    function(*args)


def pass_files(folder):
    return {path: path.stat().st_ino for path in sorted(folder.glob("*.pass"))}


@pytest.mark.parametrize(
    ("source", "alpha"),
    slow_but([("store", "bic"), ("store", "cv"), ("memory", 0.01)], ("store", "bic")),
)
def test_a_killed_exact_fit_resumes(stores, folder, source, alpha):
    data = [stores["logistic"]] if source == "store" else make_rows("logistic")
    model = LogisticGroupLasso(GROUPS, alpha=alpha, n_alphas=12, tol=1e-8)
    expected = model.fit(*data).coef_
    model.set_params(checkpoint=folder)
    assert exit_code_of(dying_after_passes, folder, model.fit, *data) == -signal.SIGKILL
    finished = pass_files(folder)
    np.testing.assert_allclose(model.fit(*data).coef_, expected, atol=1e-4)
    assert finished.items() < pass_files(folder).items()
    shutil.move(folder, folder.with_name("resumed"))
    model.fit(*data)
    assert names_in(folder) == names_in(folder.with_name("resumed"))


@pytest.mark.parametrize("alpha", ["bic", "cv"])
@pytest.mark.parametrize(
    ("kind", "family"), [(GroupLasso, "gaussian"), (LogisticGroupLasso, "logistic")]
)
def test_finished_passes_are_not_read_again(stores, folder, monkeypatch, kind, family, alpha):
    design = open_design(stores[family])
    model = kind(alpha=alpha, n_alphas=12, checkpoint=folder)
    expected, read = model.fit(design).coef_, StoredArray.__getitem__
    # The classes are counted from y alone.
    monkeypatch.setattr(
        StoredArray, "__getitem__", lambda array, at: read(array, at) if array.ndim == 1 else 1 / 0
    )
    np.testing.assert_array_equal(model.fit(design).coef_, expected)
    with pytest.raises(ZeroDivisionError):
        kind().fit(design)


def test_an_exact_fit_of_other_rows_finds_nothing_to_resume(folder):
    model = GroupLasso(GROUPS, checkpoint=folder)
    model.fit(*make_rows())
    other = make_rows(seed=1)
    np.testing.assert_allclose(model.fit(*other).coef_, GroupLasso(GROUPS).fit(*other).coef_)
