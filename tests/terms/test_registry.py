"""A new kind of term takes one class and one entry in the registry of bases."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from dcglasso_dask import GroupLasso, load_model
from dcglasso_dask.errors import InputError
from dcglasso_dask.terms.bases import Numeric, Setting
from dcglasso_dask.terms.registry import BASES


@dataclass(frozen=True)
class Square(Numeric):
    """The squared distance from ``centre``, which is by default the training median."""

    kind = function = "square"
    settings: ClassVar = {"centre": Setting(float)}

    centre: float = 0.0

    @classmethod
    def fit(cls, transform, statistics, settings, impute, sign):
        centre = settings.get("centre", float(statistics.histogram.quantiles(0.5)))
        return replace(super().fit(transform, statistics, settings, impute, sign), centre=centre)

    @property
    def names(self):
        return [f"{self.transform.label}^2"]

    def expand(self, values):
        return (values[:, None] - self.centre) ** 2


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(BASES, Square.kind, Square)


@pytest.fixture
def parabola():
    x = np.arange(-30.0, 71.0)
    return pd.DataFrame({"x": x, "y": 1 + 3 * (x - 20) ** 2})


@pytest.mark.parametrize("term", ["square(x)", "square(x, centre=20)"])
def test_a_registered_term_fits_predicts_reloads_and_shows_its_effect(term, parabola, tmp_path):
    parabola.to_csv(tmp_path / "rows.csv", index=False)
    fitted = GroupLasso(alpha=1e-8, terms=[term]).fit(tmp_path / "rows.csv", "y")
    fitted.save(tmp_path / "model.zarr")
    new = pd.DataFrame({"x": [0.5, 25.0]})
    for model in fitted, load_model(tmp_path / "model.zarr"):
        assert model.encoding_.bases == [Square("x", None, centre=20.0)]
        assert model.encoding_.feature_names == ["x^2"]
        np.testing.assert_allclose(model.predict(new), 1 + 3 * (new.x - 20) ** 2, atol=1e-3)
        x, effect = model.plot_effect("x").lines[1].get_data()
        np.testing.assert_array_equal(x, parabola.x)
        np.testing.assert_allclose(effect, parabola.y - parabola.y.mean(), atol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("sqare(x)", "no function 'sqare'.*square"),
        ("square(x, df=3)", "takes one column and then 'centre'"),
        ("increasing(square(x))", r"takes a number, its bins\(\) or its spline\(\)"),
        ("square(name)", r"square\(\) needs numbers"),
    ],
)
def test_errors_know_of_a_registered_term(term, message, parabola):
    with pytest.raises(InputError, match=message):
        GroupLasso(terms=[term]).fit(parabola.assign(name="a"), "y")
