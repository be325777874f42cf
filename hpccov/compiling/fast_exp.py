"""An exponential that vectorizes: numba's own is a library call for each value."""

import math

import numpy as np

from hpccov.compiling.jit import compile_loop

# Taylor coefficients for Horner's rule; the first one left out is below rounding.
_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves it biased in the low bits as an exponent is.
_ROUNDER = 1.5 * 2.0**52 + 1023


@compile_loop(fastmath={"contract"}, forceinline=True)
def exp_minus(x: float) -> float:
    """Return exp(-x) for x ≥ 0, held at exp(-100) so that no product becomes subnormal."""
    x = x if x < 100.0 else 100.0
    shifted = _ROUNDER - x * _LOG2_E
    power = shifted - _ROUNDER
    rest = -x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    total = 0.0
    for coefficient in _SERIES:
        total = total * rest + coefficient
    return total * np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
