from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pytest

from dcglasso_dask.io.tables import ReadOptions, open_table, text_stream
from dcglasso_dask.io.terms import Encoding, TableSpec, encode, learn_encoding


@dataclass
class Design:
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
        encoding = learn_encoding(table, TableSpec(target=target, **spec), groups)
        data = encode(table, encoding, training=True)
        return Design(encoding, *dask.compute(data.X, data.y, data.weight, data.offset, data.kept))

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
