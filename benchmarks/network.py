"""Each method on four workers that share no disk, with a round trip of 20 ms between them.

Every worker has a network namespace and a mount namespace of its own. Its one link leads through
vde's wirefilter, which adds the delay, to a switch in the namespace of the scheduler and the
client. This needs root, iproute2 and vde2.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import dcglasso_dask as dc
from dcglasso_dask.parallel.graphs import EVENT_TOPIC

from .large_data import labels, true_groups
from .page import Table, duration
from .timing import timed

N_WORKERS, N_ROWS, N_COLUMNS = 4, 500_000, 60
# Every packet crosses two links, there and back.
LINK_DELAY_MS = 5
HUB = "10.77.0.1"
# Each process sees its own empty folder here.
PRIVATE = "/mnt"


def network(folder: Path) -> Iterator[Table]:
    if os.getuid() or not all(map(shutil.which, ["ip", "unshare", "wirefilter", "vde_switch"])):
        print("The network is left out, as it needs root, iproute2 and vde2.")
        return
    with _namespaces() as (hub, *hosts):
        subprocess.run([*_inside(hub), sys.executable, "-m", __name__, *hosts], check=True)
    yield from ()


def _inside(namespace: str) -> list[str]:
    """The start of a command that runs in a namespace, with a private folder."""
    mount = f'mount -t tmpfs private {PRIVATE} && exec "$@"'
    return ["ip", "netns", "exec", namespace, "unshare", "--mount", "sh", "-c", mount, "sh"]


@contextmanager
def _namespaces() -> Iterator[list[str]]:
    """Yield the names of the hub and of the workers' hosts. Each has a switch, on its one link."""
    names = [f"dcglasso-{os.getpid()}-{k}" for k in range(N_WORKERS + 1)]
    with ExitStack() as stack:
        sockets = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for k, name in enumerate(names):
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
            for command in (
                "link set lo up",
                "tuntap add wire mode tap",
                f"addr add 10.77.0.{k + 1}/24 dev wire",
                "link set wire up",
            ):
                subprocess.run(["ip", "-n", name, *command.split()], check=True)
            switch = ["vde_switch", "--tap", "wire", "--sock", f"{sockets}/{k}"]
            stack.enter_context(_running(["ip", "netns", "exec", name, *switch]))
            while not (sockets / str(k) / "ctl").exists():
                time.sleep(0.05)
            if k:
                link = ["--vde-plug", f"{sockets}/0:{sockets}/{k}", "-d", str(LINK_DELAY_MS)]
                stack.enter_context(_running(["wirefilter", *link]))
        yield names


@contextmanager
def _running(command: list[str]) -> Iterator[None]:
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
    try:
        yield
    finally:
        for started in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                started.kill()
        process.wait()


def _bytes_sent(client: Client) -> int:
    """By all workers and the scheduler, as their links count them."""

    def of_this_host() -> int:
        return psutil.net_io_counters(pernic=True)["wire"].bytes_sent

    return of_this_host() + sum(client.run(of_this_host).values())


def _round_trip(address: str) -> float:
    """The seconds that it takes to open a connection."""
    host, port = re.findall(r"//(.*):(\d+)", address)[0]

    def connect() -> None:
        socket.create_connection((host, int(port))).close()

    return min(timed(connect)[0] for _ in range(5))


def _measure(client: Client) -> None:
    random = da.random.default_rng(0)
    X = random.normal(size=(N_ROWS, N_COLUMNS), chunks=(N_ROWS // 16, -1))
    groups = labels(N_COLUMNS)
    eta = 0.3 * X[:, np.isin(groups, true_groups(N_COLUMNS))].sum(axis=1)
    X, y = client.persist([X, eta + random.logistic(size=N_ROWS, chunks=X.chunks[:1])])
    classes = client.persist(y > 0)
    in_order = {"n_shards": 8, "shuffle": False}
    works = {
        "Least squares: vote": (dc.DCGroupLasso(groups, n_shards=8), y),
        "Least squares: exact": (dc.GroupLasso(groups), y),
        "Logistic: vote": (dc.DCLogisticGroupLasso(groups, n_shards=8), classes),
        "Logistic: vote, `shuffle=False`": (dc.DCLogisticGroupLasso(groups, **in_order), classes),
        "Logistic: the same, refined": (
            dc.DCLogisticGroupLasso(groups, refine=True, **in_order),
            classes,
        ),
        "Logistic: exact": (dc.LogisticGroupLasso(groups), classes),
        "Logistic: exact, cross-validated": (dc.LogisticGroupLasso(groups, alpha="cv"), classes),
        "Logistic: additive": (dc.GAMClassifier(interactions=0), classes),
    }
    for model, response in works.values():  # The workers load their kernels.
        model.fit(X[::25], response[::25])
    table = Table("network", ["Method", "Rounds", "Sent", "Time"])
    for name, (model, response) in works.items():
        events, sent = len(client.get_events(EVENT_TOPIC)), _bytes_sent(client)
        seconds, _ = timed(lambda model=model, response=response: model.fit(X, response))
        time.sleep(0.2)
        rounds = (len(client.get_events(EVENT_TOPIC)) - events) // 2
        table.add(name, rounds, f"{(_bytes_sent(client) - sent) / 1e6:.1f} MB", duration(seconds))
    first, second, *_ = client.nthreads()
    between = client.run(_round_trip, second, workers=[first])[first]
    table.add("A round trip between workers", "", "", duration(between))
    table.add("A round trip to the scheduler", "", "", duration(_round_trip(first)))
    table.publish()


def _in_the_hub(hosts: list[str]) -> None:
    dask.config.set(
        {"temporary-directory": PRIVATE, "distributed.admin.low-level-log-length": 10**5}
    )
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, host=HUB, dashboard_address=None))
        worker = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address]
        worker += ["--nthreads", "1", "--memory-limit", "1GB", "--no-dashboard"]
        os.environ["DASK_LOGGING__DISTRIBUTED"] = "warning"
        for host in hosts:
            stack.enter_context(_running([*_inside(host), *worker, "--local-directory", PRIVATE]))
        client = stack.enter_context(Client(cluster))
        client.wait_for_workers(len(hosts), timeout=120)
        _measure(client)


if __name__ == "__main__":
    _in_the_hub(sys.argv[1:])
