"""The decorators of the models' kernels, and elementary functions that compile to vector code.

A call of the C library's exp or log stops the compiler from turning a loop into vector
instructions. The functions here use arithmetic alone: they split off a power of two, by the bits
of the number, and sum a short Taylor series for the rest.

Numba's cache notices a change only in a kernel's own file. So a file whose kernels call those of
another holds the other's digest as ``CALLED``, and a test fails until that is up to date.
"""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from abcg.graph.compiled import njit

# Division by zero gives infinity, as in NumPy. No kernel is called from C, and leaving out the
# wrapper for that shortens the compilation.
kernel = njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)
# A step of a kernel, whose code is copied into its caller. Compiled apart, it would be optimised
# once for itself and once more in each caller, and could not know that its arrays do not overlap.
inlined = njit(error_model="numpy", inline="always")

LARGEST_EXPONENT = 700.0  # a little below that at which exp overflows
# Taylor coefficients, highest first: of exp x, and in x² of 2 artanh x / x.
_EXP = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_LOG = tuple(2 / (2 * k + 1) for k in range(7, -1, -1))
_MANTISSA_BITS = 52  # of a double
_EXPONENT_BIAS = 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # a sum with this keeps only whole numbers, in its lowest bits
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


def _fused_multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Give Numba the signature of `fma`, and the instruction to emit for it."""
    return a(a, a, a), lambda context, builder, signature, arguments: builder.fma(*arguments)


fma: Any = intrinsic(_fused_multiply_add)  # a b + c, rounded once, on every processor


@inlined
def polynomial(x: Any, coefficients: tuple[Any, ...]) -> Any:
    """Evaluate a polynomial by Horner's rule. Its highest coefficient comes first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return total


@kernel
def exp(x: float) -> float:
    """Return eˣ to twelve digits. Beyond the largest exponent it is infinite, or stops falling."""
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
    # eˣ = 2ⁿ eʳ, where n is the whole number nearest to x / log 2.
    rounded = np.float64(x * np.log2(np.e) + _ROUNDER)
    power_bits = np.int64((rounded.view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    remainder = x - (rounded - _ROUNDER) * np.log(2)
    value = polynomial(remainder, _EXP) * power_bits.view(np.float64)
    return np.inf if x > LARGEST_EXPONENT else float(value)


@kernel
def log(x: float) -> float:
    """Return log x to twelve digits, for a finite x of 1 or more."""
    # x = m 2ⁿ with m between √½ and √2, where log m = 2 artanh((m − 1) / (m + 1)) converges fast.
    bits = np.float64(x).view(np.int64)
    exponent = np.int64(np.uint64(bits - _ROOT_HALF_BITS) >> np.uint64(_MANTISSA_BITS))
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(fma(ratio, polynomial(ratio * ratio, _LOG), np.int32(exponent) * np.log(2)))
