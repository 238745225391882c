"""The command as a process of its own, with real workers."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.faults.support import taking_interrupts

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs process groups")
PATIENCE_SECONDS = 300


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "dcglasso_dask", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with taking_interrupts():
        process = psutil.Popen(command, start_new_session=True, **pipes)
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(process, reached):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not reached(process):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_writing(process):
    return any(Path().glob("**/*.zarr.partial-*/X"))


def is_starting_workers(process):
    # The first child is multiprocessing's resource tracker.
    return len(process.children()) > 1


def test_the_quick_start(dcglasso, repository):
    with started("run", repository / "pipelines" / "quickstart.toml") as process:
        wait_until(process, is_writing)
        listening = {
            connection.laddr.ip
            for member in [process, *process.children(recursive=True)]
            for connection in member.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
        shown, logged = process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 0, logged
    assert listening == {"127.0.0.1"}
    assert "Dashboard: http://127.0.0.1:" in logged
    assert "Warning" not in logged
    assert ["g10", "20/20", "yes", "yes"] in [line.split() for line in shown.splitlines()]
    metrics = json.loads(Path("runs/quickstart/metrics.json").read_text())
    assert metrics["groups"]["f1"] >= 0.9
    # The signal has three times the variance of the noise.
    assert metrics["holdout"]["r2"] == pytest.approx(0.75, abs=0.03)
    assert Path("runs/quickstart/performance.html").stat().st_size


@pytest.mark.parametrize(
    ("number", "send", "moment"),
    [
        (signal.SIGINT, getattr(os, "killpg", None), is_writing),
        (signal.SIGTERM, os.kill, is_starting_workers),
    ],
    ids=["Ctrl-C", "SIGTERM"],
)
def test_a_stopped_command_leaves_no_worker_and_no_file(dcglasso, number, send, moment):
    rows = "--scenario", "overlap", "--rows", 200_000
    with started("simulate", *rows, "--workers", 1, "--out", "d.zarr") as process:
        wait_until(process, moment)
        children = process.children(recursive=True)
        send(process.pid, number)
        # The pipes close only when every process that inherited them has ended.
        _, logged = process.communicate(timeout=PATIENCE_SECONDS)
    assert children
    assert process.returncode == 128 + number
    assert logged.endswith("Interrupted.\n")
    assert "Traceback" not in logged
    assert not any(Path().iterdir())
