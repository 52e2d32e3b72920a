"""Elementary functions in single precision, for the compiled loops of a network.

The C library's functions take one number at a time, and so keep the compiler from using vector
instructions in any loop that calls them. These are plain arithmetic, good to a few parts in 10⁷,
and several times as fast.

Numba turns a product with a Python number into double precision, so the loops use the constants
here. Its cache misses an edit to this file, so each file with kernels holds this one's digest as
``CALLED``, and a test fails until that is up to date. The cache also pickles the named tuples that
kernels take, and fails to load if one has gone. So rename a kernel along with such a tuple.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from abcg.graph.compiled import njit
from abcg.graph.values import Array

Single = np.float32

# Division by zero raises nothing, and a product may fuse with a sum. Nothing is reordered.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
kernel = njit(cache=True, nogil=True, **_OPTIONS)  # is called from Python, in any thread
stage = njit(no_cpython_wrapper=True, **_OPTIONS)  # is called only from compiled code
inlined = njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)  # a loop's body calls it

ZERO = Single(0)
HALF = Single(0.5)
ONE = Single(1)
TWO = Single(2)

_LARGEST_POWER = Single(64)  # nearer the ends of single precision, subnormal numbers are slow
_LOG_TWO = Single(math.log(2))
_LOG_TWO_HEAD = Single(355 / 512)  # has so few bits that its multiples are exact
_LOG_TWO_REST = Single(math.log(2) - 355 / 512)
_LOG2_E = Single(1 / math.log(2))
_ROOT_HALF = Single(math.sqrt(0.5))
_BITS_OF_ROOT_HALF = int(_ROOT_HALF.view(np.int32))
_FRACTION_BITS = 23
_EXPONENT_BIAS = 127


def _series(function: Callable[[Array], Array], degree: int, reach: float) -> tuple[Single, ...]:
    """Fit a polynomial to a function on ±``reach``, and return its coefficients, lowest first."""
    fitted = Chebyshev.interpolate(function, degree, domain=[-reach, reach])
    return tuple(fitted.convert(kind=Polynomial).coef.astype(Single))


def _smooth_part_of_the_tail(u: Array) -> Array:
    """Return exp(z²/2) Q(z) / t, where t = 1 / (1 + z/√8) and u = 2t − 1."""
    t = (u + 1) / 2
    return special.erfcx(2 / t - 2) / (2 * t)


_EXP_SERIES = _series(np.exp, 5, math.log(2) / 2)
_ARTANH_SERIES = tuple(Single(2 / power) for power in range(1, 12, 2))
_TAIL_SERIES = _series(_smooth_part_of_the_tail, 11, 1)
_TAIL_LOWER = _TAIL_SERIES[:6]
_TAIL_UPPER = _TAIL_SERIES[6:]


def single(array: Array | float) -> Array:
    """Return an array in single precision and in C order, as the kernels are compiled for."""
    return np.asarray(array, Single, order="C")


@inlined
def clip(x: Single, low: Single, high: Single) -> Single:
    """Limit a number to a range. NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@inlined
def _quintic(c: tuple[Single, ...], x: Single) -> Single:
    """Evaluate a polynomial. A loop here would keep vector instructions from the caller's."""
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


@inlined
def exp(x: Single) -> Single:
    """Return eˣ as 2ᵏ eʳ with a small r. It is zero below e⁻⁶⁴, and never above e⁶⁴."""
    limited = clip(x, -_LARGEST_POWER, _LARGEST_POWER)
    k = np.floor(limited * _LOG2_E + HALF)
    r = limited - k * _LOG_TWO_HEAD - k * _LOG_TWO_REST
    power_of_two = np.int32((np.int32(k) + _EXPONENT_BIAS) << _FRACTION_BITS).view(np.float32)
    result = power_of_two * _quintic(_EXP_SERIES, r)
    return ZERO if x < -_LARGEST_POWER else result


@inlined
def log(x: Single) -> Single:
    """Return the logarithm of a positive number, as that of 2ᵏ m with m near one."""
    bits = np.float32(x).view(np.int32)
    k = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS)
    m = np.int32(bits - (k << _FRACTION_BITS)).view(np.float32)
    s = (m - ONE) / (m + ONE)  # log m = 2 artanh s
    result = np.float32(k) * _LOG_TWO + s * _quintic(_ARTANH_SERIES, s * s)
    return result + ZERO * x  # which passes on a NaN


@inlined
def tanh(x: Single) -> Single:
    """Return the hyperbolic tangent, with a small absolute error."""
    return ONE - TWO / (exp(TWO * x) + ONE)


@inlined
def upper_tail(z: Single) -> Single:
    """Return Q(z), the chance that a standard normal exceeds z, with a small relative error."""
    t = ONE / (ONE + HALF * _ROOT_HALF * abs(z))
    u = TWO * t - ONE
    cube = u * u * u
    smooth_part = _quintic(_TAIL_LOWER, u) + cube * cube * _quintic(_TAIL_UPPER, u)
    tail = t * smooth_part * exp(-HALF * z * z)
    return ONE - tail if z < ZERO else tail
