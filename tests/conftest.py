import gc
import json
import os
import shlex
from dataclasses import dataclass
from pathlib import Path

import dask
import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from hypothesis import settings
from matplotlib import pyplot

from benchmarks.postgresql import find_programs, running_server
from dcglasso_dask.cli import main
from dcglasso_dask.tables import ReadOptions, open_table, text_stream
from dcglasso_dask.terms import Encoding, TableSpec, encode, fit_encoding
from tests.oracles import expanded

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector its walks over the libraries and the collected tests."""
    gc.freeze()
    gc.set_threshold(20_000)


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


@pytest.fixture(scope="session")
def postgresql():
    """The URL of a PostgreSQL server of our own."""
    with running_server(find_programs() or pytest.skip("PostgreSQL is not installed")) as url:
        yield url


class Terminal:
    """Runs command lines in this process. A traceback fails the test."""

    def invoke(self, line, code):
        result = CliRunner().invoke(main, shlex.split(line), "", catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def __call__(self, line):
        return self.invoke(line, 0)

    def json(self, line):
        return json.loads(self(f"{line} --json").stdout, parse_constant=pytest.fail)

    def refuses(self, line):
        """The message of a user's mistake."""
        return self.invoke(line, 2).stderr


@pytest.fixture
def dcglasso(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal()


@pytest.fixture
def shops(dcglasso):
    """``shops.csv``, in which sales depend on size and town, and not on noise."""
    rng = np.random.default_rng(0)
    n = 600
    table = pd.DataFrame(
        {
            "size": rng.normal(size=n),
            "noise": rng.normal(size=n),
            "town": rng.choice(["Ayr", "Bath", "Cork"], n),
        }
    )
    table["sales"] = 1 + 2 * table["size"] + 3 * (table["town"] == "Cork") + rng.normal(0, 0.5, n)
    table.to_csv("shops.csv", index=False)
    return table


@pytest.fixture
def no_page(monkeypatch):
    """Leaves a run's page blank, as its plots take most of the time."""
    monkeypatch.setattr(
        "dcglasso_dask.cli.pipeline.runner.write_page", lambda model, path, **_: Path(path).touch()
    )


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]


@dataclass
class Expanded:
    encoding: Encoding
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    kept: np.ndarray

    def assert_equals(self, other):
        assert self.encoding.bases == other.encoding.bases
        assert self.encoding.groups == other.encoding.groups
        np.testing.assert_array_equal(self.X, other.X, strict=True)
        np.testing.assert_array_equal(self.y, other.y, strict=True)


@pytest.fixture
def design():
    """Learn from a source, and compute its training arrays."""

    def build(source, *, options=None, groups=None, target="price", **spec):
        table = open_table(source, ReadOptions(**options or {}))
        encoding = fit_encoding(table, TableSpec(target=target, **spec), groups)
        data, kept = encode(table, encoding, training=True)
        X = expanded(data, encoding.dtype)
        return Expanded(encoding, X, *dask.compute(data.y, data.weight, data.offset, kept))

    return build


@pytest.fixture
def gems():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "carat": rng.uniform(0.2, 3, 60).round(2),
            "cut": np.resize(["Ideal", "Très bon", "Fair", "Ideal"], 60),
            "color": np.resize(["D", "E", "F"], 60),
            "price": rng.integers(300, 20_000, 60),
        }
    )


@pytest.fixture
def write(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", 300)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def rows(rng):
    """y is 2 a + b, and noise."""
    table = pd.DataFrame({"a": rng.normal(50, 5, 300).round(2), "b": rng.normal(size=300)})
    return table.assign(y=2 * table.a + table.b + rng.normal(size=300))


@pytest.fixture(autouse=True)
def _figures_off_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")
