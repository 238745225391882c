"""How Numba compiles the kernels.

Their loops avoid array expressions, which are what makes Numba slow to compile.
``max(index, 0)`` changes no index: it spares the test for a negative one at each use.
"""

from functools import partial

from numba import njit

# Not "reassoc": it vectorises the sums over a group, which are too short to gain from that.
_FAST = {"contract", "arcp", "nsz"}
_njit = partial(njit, fastmath=_FAST, error_model="numpy", no_cfunc_wrapper=True)

allocating = _njit(cache=True, nogil=True)
# The others may make no array. In return they count no references, which costs a third of a sweep.
compiled = _njit(cache=True, nogil=True, _nrt=False)
# These are for kernels to call. Python cannot, which saves compiling time.
_internal = partial(_njit, _nrt=False, no_cpython_wrapper=True)
internal = _internal()
inlined = _internal(forceinline=True)
with_long_sums = _internal(fastmath=_FAST | {"reassoc"})
