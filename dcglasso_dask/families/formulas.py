"""A family's loss as compiled code, which a kernel can call between its own loops."""

from __future__ import annotations

from functools import wraps
from typing import Any, Protocol, cast

import numpy as np
from numba.extending import overload

from ..core.numba_options import METHOD_OPTIONS, compiled


class Formula(Protocol):
    """A `NamedTuple` of a family's parameters. Numba compiles its method."""

    def write_terms(
        self,
        y: np.ndarray,
        eta: np.ndarray,
        loss: np.ndarray,
        residual: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        """Write what `Family.terms` returns, but for any part of the loss that is free of eta.

        All arrays are flat and of one length. With several outputs, each has a run of its own.
        """


def write_terms(formula: Formula, *arrays: np.ndarray) -> None:
    """How a kernel calls the method. Numba cannot call one on a tuple that has no fields."""
    formula.write_terms(*arrays)


@overload(write_terms, jit_options=cast(Any, METHOD_OPTIONS), strict=False)
@wraps(Formula.write_terms)  # Numba takes the arguments from the signature.
def _method_of(formula: Any, *arrays: Any) -> Any:
    return formula.instance_class.write_terms


def terms_by(formula: Formula, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the loss, residual and curvature, in the shape and the memory order of ``eta``."""
    eta = np.asarray(eta, np.float64, order="F" if eta.flags.f_contiguous else "C")
    spread, loss, residual, curvature = (np.empty_like(eta) for _ in range(4))
    spread[...] = y
    _on_flat_arrays(
        formula, *(array.ravel("K") for array in (spread, eta, loss, residual, curvature))
    )
    return loss, residual, curvature


@compiled
def _on_flat_arrays(
    formula: Formula,
    y: np.ndarray,
    eta: np.ndarray,
    loss: np.ndarray,
    residual: np.ndarray,
    curvature: np.ndarray,
) -> None:
    write_terms(formula, y, eta, loss, residual, curvature)
