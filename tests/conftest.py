import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("DCGLASSO_DATA"):
        pytest.skip("set DCGLASSO_DATA to the folder of public data sets")
    return Path(os.environ["DCGLASSO_DATA"])
