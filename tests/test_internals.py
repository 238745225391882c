"""What we take from libraries beyond their public interfaces, and the state that we leave."""

import subprocess
import sys
import warnings
from concurrent.futures import CancelledError, ThreadPoolExecutor

import dask
import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Future, wait

from dcglasso_dask import GroupLasso, open_design, write_design
from dcglasso_dask.core import library_shims as internals
from dcglasso_dask.core.numba_options import _njit
from dcglasso_dask.errors import InputError
from dcglasso_dask.report import write_page


def test_xarray_tells_what_is_loaded(tmp_path):
    xr.Dataset({"X": ("row", np.arange(3))}).to_zarr(tmp_path, consolidated=False)
    X = xr.open_zarr(tmp_path, chunks=None, consolidated=False).X
    assert not internals.is_loaded(X)
    assert internals.is_loaded(X.load())


@pytest.mark.parametrize("method", ["disk", "p2p", "tasks"])
def test_dask_tells_which_steps_reorder(method, client):
    frame = dd.from_pandas(pd.DataFrame({"k": range(9), "v": 1.0}), 3)
    assert not internals.reorders_rows(frame[frame.k > 1])
    merged = frame.merge(frame.assign(k=8 - frame.k), on="k", shuffle_method=method)
    for step in (merged, frame.shuffle("k", shuffle_method=method)):
        assert internals.reorders_rows(step) == (method != "tasks")
        assert internals.reorders_rows(step.values + 1) == (method != "tasks")


def test_the_scheduler_tells_of_its_tasks(client):
    total = client.compute(dask.delayed(sum)([dask.delayed(abs)(k) for k in range(3)]))
    wait(total)
    assert client.run_on_scheduler(internals.count_tasks, total.key) == (4, 4)


def test_dask_tells_of_lost_input(client):
    with pytest.raises(CancelledError) as caught:
        client.submit(abs, Future("never sent", client)).result()
    assert internals.lost_its_input(caught.value)


def test_numba_still_compiles_without_reference_counts():
    assert _njit(_nrt=False)(lambda values: values[1])(np.arange(3)) == 1
    with pytest.raises(Exception, match="NRT"):
        _njit(_nrt=False)(lambda: np.zeros(1))()


def test_a_missing_chunk_is_an_error_in_every_pipeline_of_zarr(tmp_path):
    write_design(tmp_path / "d", np.eye(9), np.arange(9), chunk_rows=3)
    (tmp_path / "d/X/c/1/0").unlink()
    for name in (name for name in dir(zarr.core.codec_pipeline) if name.endswith("dCodecPipeline")):
        pipeline = {"codec_pipeline.path": f"zarr.core.codec_pipeline.{name}"}
        with zarr.config.set(pipeline), pytest.raises(InputError, match="X/c/1/0"):
            open_design(tmp_path / "d").X.compute()


def test_work_on_threads_leaves_the_settings_of_the_process(tmp_path):
    rows = pd.DataFrame({"k": range(60), "x": np.arange(60.0) % 7, "y": np.arange(60.0)})
    rows.to_excel(tmp_path / "t.xlsx", index=False)
    merged = dd.from_pandas(rows, 2).merge(dd.from_pandas(rows[["k"]], 2), on="k")

    def work(number):
        model = GroupLasso(alpha=1, n_alphas=3).fit(tmp_path / "t.xlsx", "y")
        model.fit(merged[["x"]], merged.y).save(tmp_path / f"{number}.zarr")
        if number < 3:
            write_page(model, tmp_path / f"{number}.html")

    def state():
        ours = [entry for entry in warnings.filters if entry[2] is UserWarning]
        return ours, dict(matplotlib.rcParams), dask.config.get("dataframe.shuffle.method", None)

    work(0)
    before = state()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 7)))
    assert state() == before


def test_no_filter_of_warnings_stands_while_files_are_read_and_written(tmp_path):
    """Another thread's `catch_warnings` could copy such a filter, and restore it for good."""
    rows = pd.DataFrame({"\u5e74\u9f62": np.arange(60.0) % 7, "y": np.arange(60.0)})
    rows.to_excel(tmp_path / "t.xlsx", index=False)
    warnings.simplefilter("error", UserWarning)
    before, ours = list(warnings.filters), set()

    def note_filters(frame, event, argument):
        if event == "call":
            ours.update(entry for entry in warnings.filters[:2] if entry not in before)

    sys.setprofile(note_filters)
    try:
        model = GroupLasso(alpha=0).fit(tmp_path / "t.xlsx", "y")
        model.save(tmp_path / "m.zarr")
        write_page(model, tmp_path / "page.html")
    finally:
        sys.setprofile(None)
    assert not {entry for entry in ours if entry[2] is UserWarning}


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written():
    program = """
import tempfile
import numpy as np

def refuse(*args, **kwargs):
    raise PermissionError("read-only")

tempfile.TemporaryFile = tempfile.mkdtemp = refuse
from dcglasso_dask.tables.scratch import scratch_folder
from dcglasso_dask.solver.descent import extrapolate
rows = np.array([[1.0], [2.0], [0.0]])
extrapolate(rows, 2, 1, 1.0)
assert rows[2, 0] == 3 and not scratch_folder() and extrapolate.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", program], check=True)
