"""How Numba compiles the kernels.

Their loops avoid array expressions, which are what makes Numba slow to compile.
``max(index, 0)`` changes no index: it spares the test for a negative one at each use.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit
from numba.extending import intrinsic

# Not "reassoc": it vectorises the sums over a group, which are too short to gain from that.
_FAST = {"contract", "arcp", "nsz"}
_njit = partial(njit, fastmath=_FAST, error_model="numpy", no_cfunc_wrapper=True)


def _cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_on_first_call(function: Callable[..., Any]) -> Any:
        try:
            return _njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # There is nowhere to write a cache.
            return _njit(nogil=True, **options)(function)

    return compile_on_first_call


allocating = _cached()
# The others may make no array. In return they count no references, which costs a third of a sweep.
compiled = _cached(_nrt=False)
with_long_sums = _cached(_nrt=False, fastmath=_FAST | {"reassoc"})
# These are for kernels to call. Python cannot, which saves compiling time.
_internal = partial(_njit, _nrt=False, no_cpython_wrapper=True)
internal = _internal()
inlined = _internal(forceinline=True)
inlined_in_long_sums = _internal(forceinline=True, fastmath=_FAST | {"reassoc"})
# For a function that writes LLVM's instructions itself. Kernels call it without its first argument.
vector_instructions: Callable[..., Any] = intrinsic
METHOD_OPTIONS = {"fastmath": _FAST, "error_model": "numpy", "_nrt": False, "forceinline": True}
LONG_SUM_OPTIONS: Any = METHOD_OPTIONS | {"fastmath": _FAST | {"reassoc"}, "forceinline": False}
