"""What the solver may ask of a penalty."""

from collections.abc import Iterator
from functools import wraps
from typing import Any, Protocol, Self

import numpy as np
from numba import types
from numba.extending import overload_method

from ..core.groups import Groups
from ..core.numba_options import METHOD_OPTIONS

# How many figures `Penalty.tally` may write for a group.
N_SUMS = 4


class Penalty(Protocol):
    """A sum over the groups, held as a named tuple of arrays of shape (n_groups,).

    Multiplying all the arrays by a number multiplies the penalty by it. The solver's kernels call
    the methods from `slope` on, so those must be written in the Python that Numba compiles.

    ``latent`` holds the groups' coefficients end to end. A column that lies in several groups has a
    coefficient in each, and their sum is its coefficient in the model (Jacob, Obozinski and Vert,
    2009).
    """

    def __iter__(self) -> Iterator[np.ndarray]: ...

    @property
    def is_convex(self) -> bool: ...

    @property
    def kinks(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A mask of the groups whose single coefficients stick at zero, and the slope in those.

        None if the penalty is a function of the norms alone, so that any basis of a group serves.
        """

    def along(self, alphas: Any) -> list[Self]:
        """Return this penalty multiplied by each of the ``alphas``."""

    def tangent(self, norms: np.ndarray) -> Self:
        """A convex penalty that touches this one at these ``norms``, and is nowhere below it."""

    def value(self, latent: np.ndarray, firsts: np.ndarray) -> float:
        """Return the penalty of a ``latent`` vector whose groups begin at ``firsts``."""

    def kkt_ratios(self, groups: Groups, neg_grad: np.ndarray) -> np.ndarray:
        """Return each group's gradient as a share of the gradient at which the group leaves zero.

        ``neg_grad`` is minus the loss's gradient, with the features on its last axis. A group that
        is zero is optimal if its ratio is at most 1. An unpenalised group has the ratio 0.
        """

    def curvature(self, group: Any, norm: Any) -> Any:
        """The second derivative in the norm."""

    def slope(self, group: Any, norm: Any) -> Any:
        """The derivative in the norm. A group is zero while its gradient is below that at 0."""

    def is_smooth_off_zero(self, group: int) -> bool:
        """Whether the group is without `kinks`, so that the `slope` says if it is optimal."""

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        """Overwrite ``target`` with the b that minimises ``b'Db / 2 - target'b`` plus the penalty.

        ``norm`` is the group's present one. That of b is to be found to about ``tol`` squared.
        """

    def tally(
        self, g: int, latent: np.ndarray, neg_grad: np.ndarray, columns: np.ndarray, out: np.ndarray
    ) -> None:
        """Write what `duality_gap` needs of a group, from its own ``latent`` and ``columns``."""

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        """A bound on the distance to the optimum over the groups ``among``, and their penalty."""


def on_groups(penalty: Penalty, groups: np.ndarray) -> Penalty:
    """Return the penalty of just the groups at these positions."""
    return type(penalty)(*(array[groups] for array in penalty))


def scaled(penalty: Penalty, factor: float) -> Penalty:
    """Return the penalty multiplied by ``factor``."""
    return type(penalty)(*(array * factor for array in penalty))


def _callable_in_kernels(method: str) -> None:
    @wraps(getattr(Penalty, method))  # Numba takes the arguments from the signature.
    def implementation(penalty: Any, *args: Any) -> Any:
        return getattr(penalty.instance_class, method, None)

    options: dict[str, Any] = {"jit_options": METHOD_OPTIONS, "strict": False}
    for kind in (types.NamedUniTuple, types.NamedTuple):
        overload_method(kind, method, **options)(implementation)


for _method in ("slope", "is_smooth_off_zero", "update", "tally", "duality_gap"):
    _callable_in_kernels(_method)
