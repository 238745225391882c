"""Data, comparisons and saboteurs, in a module that child processes can import."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from click.testing import CliRunner
from dask.utils import key_split
from distributed import LocalCluster, WorkerPlugin

from dcglasso_dask import DCGroupLasso, DCLogisticGroupLasso
from dcglasso_dask.cli import main

# Only a test that fails waits this long.
PATIENCE = 180
N_SHARDS = 6
GROUPS = np.arange(45) // 3
ESTIMATORS = {"gaussian": DCGroupLasso, "logistic": DCLogisticGroupLasso}
FORKS = multiprocessing.get_context("forkserver")


def make_rows(family="gaussian", n_rows=6000, seed=0):
    """Rows sorted by their response, so that a split that is not random shows."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, len(GROUPS)))
    y = X[:, :6] @ np.linspace(0.5, 1, 6) + random.logistic(size=n_rows)
    order = np.argsort(y)
    return X[order], y[order] if family == "gaussian" else (y[order] > 0).astype(int)


def estimator(family="gaussian", **params):
    defaults = {"groups": GROUPS, "n_shards": N_SHARDS, "n_alphas": 12, "alpha_min_ratio": 0.05}
    return ESTIMATORS[family](**defaults | params)


def assert_same_model(found, expected):
    assert found.selected_groups_ == expected.selected_groups_ != []
    np.testing.assert_array_equal(found.result_.votes, expected.result_.votes)
    for name in ("coef", "intercept", "shard_coef", "shard_alpha"):
        np.testing.assert_allclose(found.result_[name], expected.result_[name], rtol=1e-7)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def interrupt():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@contextmanager
def taking_interrupts():
    """A test run in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def exit_code_of(function, *args):
    """Run ``function`` in a process of its own."""
    process = FORKS.Process(target=function, args=args)
    process.start()
    try:
        process.join(PATIENCE)
        return process.exitcode
    finally:
        process.kill()


def local_cluster(n_workers, memory_limit="700MB"):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        # Otherwise a worker may knock at a dead one's port for 30 s.
        preload=["import dask; dask.config.set({'distributed.comm.timeouts.connect': '1s'})"],
    )


class AtTask(WorkerPlugin):
    """Acts once in the whole cluster, as a worker starts its second task of a kind.

    The worker then holds the result of the first. ``flag`` is created when it has acted.
    """

    name = "saboteur"

    def __init__(self, label, flag):
        self.label, self.flag, self.started = label, flag, 0

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **details):
        if finish != "executing" or self.label not in key_split(key):
            return
        self.started += 1
        if self.started == 2:
            try:
                self.flag.touch(exist_ok=False)
            except FileExistsError:
                return
            self.act()


class Kill(AtTask):
    def act(self):
        die()


class Hold(AtTask):
    """Keeps the worker's one thread busy until something is written into the flag."""

    def act(self):
        self.worker.executor.submit(wait_until, self.flag.read_text)


def dcglasso(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)
