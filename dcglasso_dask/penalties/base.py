"""What the solver may ask of a penalty."""

from functools import wraps
from typing import Any, Protocol, Self

import numpy as np
from numba import types
from numba.extending import overload_method

from ..compiling import METHOD_OPTIONS


class Penalty(Protocol):
    """A function of each group's norm. It is a named tuple of arrays with an entry a group.

    Kernels call `slope`, `update` and `duality_gap`, so those are written as Numba compiles them.
    """

    def select(self, groups: np.ndarray) -> Self: ...

    def along(self, alphas: Any) -> list[Self]:
        """This penalty at each of the ``alphas``, if it is that at 1."""

    def value(self, norms: np.ndarray) -> float: ...

    def slope(self, group: Any, norm: Any) -> Any:
        """The derivative in the norm. A group is zero while its gradient is below that at 0."""

    def curvature(self, group: Any, norm: Any) -> Any:
        """The second derivative in the norm."""

    def update(
        self, group: int, target: np.ndarray, diagonal: np.ndarray, norm: float, tol: float
    ) -> None:
        """Overwrite ``target`` with the b that minimises ``b'Db / 2 - target'b`` plus the penalty.

        ``norm`` is a guess at the norm of b, which is to be found to about ``tol`` squared.
        """

    def duality_gap(
        self, among: np.ndarray, sums: np.ndarray, loss: float, pearson: float
    ) -> tuple[float, float]:
        """A bound on the distance to the optimum over the groups ``among``, and their penalty.

        ``sums[g]`` is ``b'b``, ``b'r`` and ``r'r``, with r the group's negative gradient.
        """

    def degrees_of_freedom(self, shrinkage: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """From each group's norm over that of its unpenalised update, along the last axis."""


def _callable_in_kernels(method: str) -> None:
    @wraps(getattr(Penalty, method))  # Numba takes the arguments from the signature.
    def own_method(penalty: Any, *args: Any) -> Any:
        return getattr(penalty.instance_class, method, None)

    options: dict[str, Any] = {"jit_options": METHOD_OPTIONS, "strict": False}
    for kind in (types.NamedUniTuple, types.NamedTuple):
        overload_method(kind, method, **options)(own_method)


for _method in ("slope", "update", "duality_gap"):
    _callable_in_kernels(_method)
