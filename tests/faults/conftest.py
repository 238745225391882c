from multiprocessing import forkserver

import dask
import pytest
from distributed import Client

from dcglasso_dask import write_design
from tests.faults.support import ESTIMATORS, FORKS, PATIENCE, estimator, local_cluster, make_rows


@pytest.fixture(scope="module", autouse=True)
def forked_processes():
    """Many processes die here. Their successors are forked, which spares each the imports."""
    FORKS.set_forkserver_preload(["tests.faults.preload"])
    forkserver.ensure_running()
    settings = {
        "distributed.worker.multiprocessing-method": "forkserver",
        # 15 s after a death, LocalCluster gives up on a worker that is just being restarted again.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with dask.config.set(settings):
        yield


@pytest.fixture(scope="module")
def expendable_cluster(forked_processes):
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(expendable_cluster):
    with Client(expendable_cluster) as connected:
        connected.wait_for_workers(2, timeout=PATIENCE)
        yield connected


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """A shuffled design store for each family. Tests must not change them."""
    paths = {family: tmp_path_factory.mktemp(family) / "design.zarr" for family in ESTIMATORS}
    for family, path in paths.items():
        write_design(path, *make_rows(family), chunk_rows=500)
    return paths


@pytest.fixture(scope="session")
def expected():
    """For each family, the model of an undisturbed fit in memory."""
    return {family: estimator(family).fit(*make_rows(family)) for family in ESTIMATORS}
