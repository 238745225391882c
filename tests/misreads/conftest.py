import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import dcglasso, no_page  # noqa: F401


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def rows(rng):
    """y is 2 a + b, and noise."""
    table = pd.DataFrame({"a": rng.normal(50, 5, 300).round(2), "b": rng.normal(size=300)})
    return table.assign(y=2 * table.a + table.b + rng.normal(size=300))
