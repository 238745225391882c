"""The product of models with log links, such as the frequency of claims times their severity."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.locations import Location
from ..errors import InputError
from ..parallel.chunks import by_rows, on_same_chunks
from ..stores.models import write_model
from .base import Model
from .decisions import Decisions


class Product(Decisions):
    """A model whose prediction is the product of those of its ``models_``. See `multiply`."""

    def __init__(self, models: Sequence[Model]) -> None:
        # The one whose exposure applies comes first.
        self.models_ = sorted(models, key=lambda model: not model.result_.attrs.get("exposure"))

    def __repr__(self) -> str:
        return f"multiply({', '.join(map(repr, self.models_))})"

    @property
    def _parts(self) -> Sequence[Model]:
        return self.models_

    @property
    def selected_groups_(self) -> list[Any]:
        """The terms of any factor."""
        return list(
            dict.fromkeys(term for model in self.models_ for term in model.selected_groups_)
        )

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Any:
        """Predict each row's mean. The arguments are those of the first factor's ``predict``."""
        first, *others = self.models_
        means = [first.predict(X, offset=offset, exposure=exposure)]  # type: ignore[attr-defined]
        for model in others:
            eta = model._linear(replace(model._read(X, exposure=1.0), exposure=None))
            means.append(by_rows(model._fitted_family.mean, eta))
        return by_rows(_product, *on_same_chunks(means))

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write all factors to one Zarr store, at a path or fsspec URL, for `load_model`."""
        write_model(path, [model._stored() for model in self.models_], overwrite=overwrite)

    def simplify(self, *args: Any, **kwargs: Any) -> Any:
        """Refused, as each factor has rows of its own."""
        raise InputError("Simplify each factor of a product on its own rows, and multiply those.")

    def adjust(self, *args: Any, **kwargs: Any) -> Any:
        """Refused, as each factor has rows of its own."""
        raise InputError("Adjust a factor of a product on its own rows, and multiply again.")


def _product(*means: np.ndarray) -> np.ndarray:
    return np.prod(means, axis=0)


def multiply(frequency: Any, severity: Any) -> Product:
    """Return one model whose prediction is the product of two with log links.

    It has ``predict``, ``explain``, ``validate``, ``export`` and ``save``, and keeps copies of its
    factors as ``models_``. If both were fitted with an exposure, only that of ``frequency``
    applies: the severity is then the cost of one claim.

    Examples
    --------
    >>> import pandas as pd
    >>> import dcglasso_dask as dc
    >>> rows = pd.DataFrame({"area": ["city", "farm"] * 2, "claims": [4, 1, 2, 1]})
    >>> frequency = dc.PoissonGroupLasso(alpha=0).fit(rows, "claims")
    >>> costs = pd.DataFrame({"car": ["small", "large"] * 2, "cost": [90, 300, 110, 500]})
    >>> severity = dc.GLMGroupLasso(family="gamma", alpha=0).fit(costs, "cost")
    >>> dc.multiply(frequency, severity).predict({"area": "city", "car": "large"}).round()
    array([1200.])
    """
    parts = []
    for name, model in ("frequency", frequency), ("severity", severity):
        if not isinstance(model, Decisions):
            raise InputError(f"{name} must be a fitted model; got {type(model).__name__}.")
        for part in model._parts:
            family = part._fitted_family
            if family.link_name != "log":
                raise InputError(
                    f"Only models with a log link multiply, but {name} is of the {family.name} "
                    "family. Use poisson, negative_binomial, gamma or tweedie."
                )
            parts.append(deepcopy(part))
    return Product(parts)
