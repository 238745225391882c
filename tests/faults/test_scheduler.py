"""A scheduler and workers that were started separately, as on a real cluster."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from distributed import Client

from dcglasso_dask import __version__, load_model, open_design, write_design
from dcglasso_dask.errors import InputError
from tests.faults.support import (
    N_SHARDS,
    PATIENCE,
    assert_same_model,
    dcglasso,
    estimator,
    make_rows,
    wait_until,
)

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WITHOUT_THE_PACKAGE = "import sys; sys.modules['dcglasso_dask'] = None"


@contextmanager
def dask_process(folder, *arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *ON_LOOPBACK]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.kill()


def dask_worker(folder, address, *arguments):
    options = ["--nthreads", 1, "--no-nanny", "--local-directory", folder]
    return dask_process(folder, "worker", address, *options, *arguments)


@contextmanager
def dask_scheduler(folder):
    def address():
        try:
            return json.loads((folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            assert process.poll() is None

    options = ["--port", 0, "--scheduler-file", "scheduler.json"]
    with dask_process(folder, "scheduler", *options) as process:
        yield wait_until(address), process


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with dask_scheduler(folder) as (found, _), dask_worker(folder, found):
        with Client(found) as client:
            client.wait_for_workers(1, timeout=PATIENCE)
        yield found


def test_the_command_runs_on_the_workers_and_leaves_them_running(address, stores, tmp_path):
    command = ["fit", stores["gaussian"], "--shards", N_SHARDS, "--out"]
    assert dcglasso(*command, tmp_path / "here.zarr").exit_code == 0
    result = dcglasso(*command, tmp_path / "there.zarr", "--scheduler", address)
    assert result.exit_code == 0, result.stderr
    assert_same_model(load_model(tmp_path / "there.zarr"), load_model(tmp_path / "here.zarr"))
    with Client(address) as client:
        (n_tasks,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert n_tasks > N_SHARDS


def test_relative_paths_mean_the_clients_folder(address, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_design("design.zarr", *make_rows())
    with Client(address):
        model = estimator(checkpoint="checkpoint").fit("design.zarr")
    assert_same_model(model, expected["gaussian"])
    assert len(list(tmp_path.glob("checkpoint/*.shard"))) == N_SHARDS


def test_a_worker_without_the_package(address, stores, tmp_path):
    table = tmp_path / "table.csv"
    table.write_text("x,y\n1,2\n2,3\n3,5\n")
    message = rf"needs dcglasso-dask {__version__}.*worker tcp://127\.0\.0\.1:\d+: not installed"
    design = open_design(stores["logistic"])
    with Client(address) as client:
        estimator().fit(*make_rows())
        with dask_worker(tmp_path, address, "--preload", WITHOUT_THE_PACKAGE):
            client.wait_for_workers(2, timeout=PATIENCE)
            for work in (
                lambda: estimator().fit(*make_rows()),
                lambda: estimator("logistic").fit(design),
                lambda: estimator(groups=None).fit(table, "y"),
                lambda: write_design(tmp_path / "design.zarr", design),
            ):
                with pytest.raises(InputError, match=message):
                    work()
            result = dcglasso("fit", stores["gaussian"], "--scheduler", address)
        wait_until(lambda: len(client.nthreads()) == 1)
    assert result.exit_code == 2
    assert "not installed" in result.stderr


def test_a_worker_with_another_version(client):
    def pretend(version):
        sys.modules["dcglasso_dask"].__version__ = version

    with ExitStack() as stack:
        stack.callback(client.run, pretend, __version__)
        client.run(pretend, "0.0.1")
        with pytest.raises(InputError, match=r"worker .*: 0\.0\.1"):
            estimator().fit(*make_rows())


def test_an_unreachable_address(stores, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.cli.pipeline.cluster.CONNECT_SECONDS", 0.2)
    # A port that is bound but not listened on stays closed, and nobody else can take it.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = dcglasso("fit", stores["gaussian"], "--scheduler", nowhere)
    assert result.exit_code == 2
    assert f"Cannot reach a Dask scheduler at {nowhere}" in result.stderr


@pytest.mark.slow
def test_a_scheduler_without_workers_that_then_dies(stores, tmp_path, recwarn):
    def has_tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    with (
        ThreadPoolExecutor(1) as thread,
        dask_scheduler(tmp_path) as (address, process),
        Client(address) as client,
    ):
        fitting = thread.submit(estimator().fit, stores["gaussian"])
        wait_until(has_tasks)
        assert "no worker yet" in str(recwarn.pop(RuntimeWarning).message)
        process.kill()
        with pytest.raises(InputError, match="connection to the Dask scheduler is lost"):
            fitting.result(PATIENCE)
        with pytest.raises(InputError, match="connection to the Dask scheduler is lost"):
            estimator().fit(*make_rows())
