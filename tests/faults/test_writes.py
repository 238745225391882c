"""A write that is cut short leaves what was there, and nothing else that opens."""

import errno
import os
import re
import resource
import signal
import sys
from contextlib import suppress

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import LocalStore

from dcglasso_dask import load_model, open_design, write_design
from dcglasso_dask.errors import DataWarning, InputError
from dcglasso_dask.stores.predictions import write_predictions
from dcglasso_dask.stores.writing import new_store
from tests.faults.support import (
    dcglasso,
    die,
    estimator,
    exit_code_of,
    interrupt,
    make_rows,
    names_in,
    taking_interrupts,
)

INTERRUPTED, DISK_FULL = 130, 28


def write(kind, path, version):
    X, y = make_rows(n_rows=1200, seed=version)
    if kind == "design":
        write_design(path, X, y, chunk_rows=400, overwrite=True)
    else:
        estimator(n_shards=2, n_alphas=40).fit(X, y).save(path, overwrite=True)


def read(kind, path):
    return open_design(path).compute() if kind == "design" else load_model(path).result_


def write_until_stopped(kind, path, stop, moment):
    """Write a new version, and call ``stop`` at the first such moment."""
    stops, store_set, rename = [stop], LocalStore.set, os.rename
    pipe_file = LocalFileSystem.pipe_file

    def reach(now):
        if now == moment and stops:
            stops.pop()()

    async def set_and_stop(store, key, value):
        await store_set(store, key, value)
        if key.startswith("c/"):
            reach("chunk")
        elif not store.root.name.isidentifier():
            reach("root")

    def pipe_and_stop(fs, name, value, **options):
        pipe_file(fs, name, value, **options)
        if "/c/" in name:
            reach("chunk")
        elif re.search(r"\.partial-\w+/zarr\.json$", name):
            reach("root")

    def rename_and_stop(source, target):
        rename(source, target)
        reach("swap" if target.endswith("-replaced") else None)

    LocalStore.set, os.rename = set_and_stop, rename_and_stop
    LocalFileSystem.pipe_file = pipe_and_stop
    try:
        with taking_interrupts():
            write(kind, path, version=1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def write_on_full_disk(kind, path):
    # The kernel refuses to let any file grow beyond this, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
    try:
        write(kind, path, version=1)
    except OSError as error:
        os._exit(DISK_FULL if error.errno == errno.EFBIG and str(path) in str(error) else 1)


@pytest.fixture(params=["design", "model"])
def kind(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def previous(kind, path):
    write(kind, path, version=0)
    return read(kind, path)


@pytest.mark.parametrize("moment", ["chunk", "root", "swap"])
def test_ctrl_c_leaves_only_the_previous_store(kind, path, previous, moment):
    assert exit_code_of(write_until_stopped, kind, path, interrupt, moment) == INTERRUPTED
    assert read(kind, path).identical(previous)
    assert names_in(path.parent) == [path.name]


def test_a_full_disk_leaves_only_the_previous_store(kind, path, previous):
    assert exit_code_of(write_on_full_disk, kind, path) == DISK_FULL
    assert read(kind, path).identical(previous)
    assert names_in(path.parent) == [path.name]


def test_a_kill_leaves_the_previous_store_and_nothing_else_that_opens(kind, path, previous):
    assert exit_code_of(write_until_stopped, kind, path, die, "chunk") == -signal.SIGKILL
    assert read(kind, path).identical(previous)
    (half,) = (other for other in path.parent.glob("*.partial-*") if other.is_dir())
    with pytest.raises(InputError, match="cut short"):
        read(kind, half)
    with pytest.raises(FileNotFoundError):
        zarr.open(half, mode="r")


@pytest.mark.parametrize("moment", ["chunk", "root"])
def test_a_killed_first_write_leaves_nothing_that_opens(path, moment):
    assert exit_code_of(write_until_stopped, "design", path, die, moment) == -signal.SIGKILL
    with pytest.raises(InputError, match=r"does not exist\. A write to it was cut short"):
        open_design(path)


def test_after_a_kill_between_the_renames_the_previous_store_is_read(kind, path, previous):
    assert exit_code_of(write_until_stopped, kind, path, die, "swap") == -signal.SIGKILL
    with pytest.warns(DataWarning, match="interrupted"):
        assert read(kind, path).identical(previous)
    write(kind, path, version=2)
    assert not read(kind, path).identical(previous)
    assert names_in(path.parent) == [path.name]


def test_a_task_that_outlives_an_interrupt_takes_its_chunk_back(path):
    with suppress(KeyboardInterrupt), new_store(path, "design", overwrite=False) as store:
        array = store.create("X", ["sample"], (4,), np.dtype(float))
        raise KeyboardInterrupt
    with pytest.raises(InputError):
        array[:] = 1.0
    assert names_in(path.parent) == []


def test_workers_with_another_disk_cannot_write_a_hollow_store(client):
    X, y = make_rows()
    path = "memory://only-in-this-process.zarr"
    with pytest.raises(InputError, match="worker cannot see the store"):
        write_design(path, da.from_array(X, (2000, -1)), y, shuffle=False)
    with pytest.raises(InputError, match="does not exist"):
        open_design(path)


def test_workers_with_another_disk_say_so_when_they_read(client):
    with dask.config.set(scheduler="sync"):
        write_design("memory://read-here.zarr", *make_rows(), overwrite=True)
    with pytest.raises(InputError, match="a worker cannot see it"):
        estimator().fit("memory://read-here.zarr")


def a_folder_of_notes(path):
    path.mkdir()
    (path / "notes.txt").write_text("mine")


def a_folder_of_stores(path):
    write("design", path / "first.zarr", 0)


def a_file(path):
    path.write_text("mine")


def a_zarr_group(path):
    zarr.create_group(path).create_array("X", data=np.ones((2, 2)))


def a_zarr_2_array(path):
    zarr.create_array(path, data=np.ones(2), zarr_format=2)


def a_link_to_notes(path):
    a_folder_of_notes(path.with_name("notes"))
    path.symlink_to("notes")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "make",
    [a_folder_of_notes, a_folder_of_stores, a_file, a_zarr_group, a_zarr_2_array, a_link_to_notes],
)
def test_overwrite_spares_what_is_not_our_store(expected, path, make):
    make(path)
    before = contents(path.parent)
    for writer in (
        lambda: write("design", path, 0),
        lambda: expected["gaussian"].save(path, overwrite=True),
        lambda: write_predictions(path, {"prediction": np.ones(3)}, overwrite=True),
    ):
        with pytest.raises(InputError, match="not a store that dcglasso-dask wrote"):
            writer()
    assert dcglasso("simulate", "--out", path, "--overwrite").exit_code == 2
    assert contents(path.parent) == before


def test_a_model_does_not_replace_a_design(expected, path):
    write("design", path, 0)
    with pytest.raises(InputError, match="is a design store"):
        expected["gaussian"].save(path, overwrite=True)
    assert open_design(path).X.shape == (1200, 45)
