"""Elementary functions in plain arithmetic, which the compiler can turn into vector instructions.

Numba's cache notices a change only in a kernel's own file. So a file whose kernels call those of
another holds the other's digest as ``CALLED``, and a test fails until that is up to date.
"""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from abcg.graph.compiled import njit

# Taylor coefficients, highest first: of exp x, and in x² of 2 artanh x / x.
_EXP = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_LOG = tuple(2 / (2 * k + 1) for k in range(7, -1, -1))
_ROUNDER = 1.5 * 2.0**52  # a sum with this keeps only whole numbers, in its lowest bits
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
LARGEST_EXPONENT = 700.0


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda context, builder, signature, arguments: builder.fma(*arguments)


fma: Any = intrinsic(_fused)  # a b + c, rounded once, on every processor


@njit(cache=True, inline="always")
def series(x: Any, coefficients: tuple[Any, ...]) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return total


@njit(cache=True)
def exp(x: float) -> float:
    """To twelve digits. Beyond the largest exponent it is infinite, or stops falling."""
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
    rounded = np.float64(x * np.log2(np.e) + _ROUNDER)
    power = np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
    value = series(x - (rounded - _ROUNDER) * np.log(2), _EXP) * power
    return np.inf if x > LARGEST_EXPONENT else float(value)


@njit(cache=True, error_model="numpy")
def log(x: float) -> float:
    """To twelve digits, for a finite x of 1 or more."""
    # x = m 2ᵉ with m between √½ and √2, where the series converges quickly.
    bits = np.float64(x).view(np.int64)
    e = np.int64(np.uint64(bits - _ROOT_HALF) >> np.uint64(52))
    m = np.int64(bits - (e << 52)).view(np.float64)
    ratio = (m - 1) / (m + 1)
    return float(fma(ratio, series(ratio * ratio, _LOG), np.int32(e) * np.log(2)))
