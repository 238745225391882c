"""exp and logarithms in a form that compiles to vector instructions.

Without AVX-512, NumPy calls the C library for each value, which was half the time of a pass.
"""

import math

import numpy as np

from ..core.numba_options import inlined

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH = 2 / np.arange(33.0, 0, -2)


@inlined
def exp(x: float) -> float:
    """To two units in the last place, for x below 709. Below -700 it is that of -700."""
    x = -700.0 if x < -700.0 else x
    rounded = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = rounded - _ROUNDER
    rest, total = (x - k * _LN2_HIGH) - k * _LN2_LOW, 0.0
    for power in range(14):
        total = total * rest + _TAYLOR[power]
    return total * np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)


@inlined
def log1p(x: float) -> float:
    """For x from 0 to 1, as twice the inverse hyperbolic tangent of ``x / (2 + x)``."""
    ratio, total = x / (2.0 + x), 0.0
    for power in range(17):
        total = total * (ratio * ratio) + _ATANH[power]
    return total * ratio


@inlined
def log(x: float) -> float:
    """For x of 1 or more, from its exponent and its mantissa."""
    bits = np.float64(x).view(np.int64)
    mantissa = np.int64((bits & (2**52 - 1)) | (1023 << 52)).view(np.float64)
    return ((bits >> 52) - 1023) * math.log(2) + log1p(mantissa - 1.0)
