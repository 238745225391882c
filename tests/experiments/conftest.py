import dask
import pytest
from matplotlib.figure import Figure


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture
def blank_figure(monkeypatch):
    """For tiny experiments, where drawing takes most of the time."""
    monkeypatch.setattr("dcglasso_dask.cli.experiments.runner.draw", lambda *_: Figure((1, 1)))
