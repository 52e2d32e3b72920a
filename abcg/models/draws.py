"""Normal and Dirichlet draws in bulk, from the bits of NumPy's generator.

These draws are most of the cost of a simulated series. NumPy makes them one at a time, with a
branch for each. Here whole arrays go through arithmetic alone, which the compiler turns into
vector instructions. Nothing is fused or reordered, so the width of those changes no bit.

Normal draws are Box and Muller's (1958), two from each 64-bit word. They have single precision,
and end at ±6.66, beyond which lie three in 10¹¹. What is computed from them has double precision.
"""

import math

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.boxing import Box, boxed

single = np.float32
DIRICHLETS_AT_ONCE = 2500
SMALLEST = 1e-300  # a Dirichlet component is kept above this, so that its logarithm is finite

# Taylor coefficients in x², highest first: of cos x, of sin x / x, and of 2 artanh x / x.
_COS = tuple(single((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))
_SIN = tuple(single((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_LOG = tuple(single(2 / (2 * k + 1)) for k in range(4, -1, -1))
_ROOT_HALF = int(single(0.5**0.5).view(np.int32))


def normals(rng: np.random.Generator, count: int) -> Array:
    """Standard normal draws, as float32."""
    bits = _bits(rng, count)
    _box_muller(bits)
    return bits.view(single)[:count]


def dirichlet(rng: np.random.Generator, rows: int, groups: int, alpha: Array) -> Array:
    """(rows, groups, 3) for ``alpha`` of shape (rows or 1, 1, 3)."""
    shares, stride = np.empty((rows, groups, 3)), max(1, DIRICHLETS_AT_ONCE // groups)
    for start in range(0, rows, stride):
        some = shares[start : start + stride].reshape(-1)
        own = alpha if len(alpha) == 1 else alpha[start : start + stride]
        gamma, exponent = _gamma_factors(boxed(rng), _bits(rng, 3 * len(some)), len(some) // 3, own)
        _normalise(gamma, np.exp(exponent, out=exponent), some)
    return shares


def _bits(rng: np.random.Generator, count: int) -> Array:
    """An even number, at least ``count``, of random 32-bit integers."""
    return rng.bit_generator.random_raw((count + 1) // 2).view(np.int32)


@njit(cache=True, inline="always")
def _series(x: single, coefficients: tuple[single, ...]) -> single:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@njit(cache=True, error_model="numpy")
def _exponential(bits: int) -> single:
    """−log u, for the uniform u that the low 31 bits make."""
    u = (single(np.int32(bits & 0x7FFFFFFF)) + single(0.5)) * single(2.0**-31)
    # u = m 2ᵉ with m between √½ and √2, where the series converges quickly.
    e = np.int32(np.int32(single(u).view(np.int32) - _ROOT_HALF) >> 23)
    m = np.int32(single(u).view(np.int32) - (e << 23)).view(single)
    x = (single(1) - m) / (single(1) + m)
    return x * _series(x * x, _LOG) - single(e) * single(np.log(2))


@njit(cache=True, error_model="numpy")
def _box_muller(bits: Array) -> None:
    """Overwrite random bits with those of normal draws.

    The first half gives signed radii, and the second angles on half a circle.
    """
    first, second = bits[: len(bits) // 2], bits[len(bits) // 2 :]
    for i in range(len(first)):
        radius = np.sqrt(single(2) * _exponential(first[i]))
        radius = -radius if first[i] < 0 else radius
        angle = single(second[i]) * single(np.pi * 2.0**-32)
        first[i] = single(radius * _series(angle * angle, _COS)).view(np.int32)
        second[i] = single(radius * angle * _series(angle * angle, _SIN)).view(np.int32)


@njit(cache=True, error_model="numpy")
def _gamma_factors(box: Box, bits: Array, count: int, alpha: Array) -> tuple[Array, Array]:
    """Gamma(a) = Gamma(a + 1) exp(−E / a), with the first by Marsaglia and Tsang (2000).

    Returns that factor and the exponent, each (3, count). The exponents are shifted so that the
    largest of three is zero: for small a, all three draws would underflow, and lose their ratios.
    """
    rng, each = box[0], count // len(alpha)
    gamma, exponent = np.empty((3, count)), np.zeros((3, count))
    tests, boosts = bits[: 3 * count].reshape(3, -1), bits[3 * count : 6 * count].reshape(3, -1)
    _box_muller(bits[6 * count :])
    normal = bits[6 * count : 9 * count].view(single).reshape(3, -1)
    for k in range(3):
        for row in range(len(alpha)):
            a, own = alpha[row, 0, k], slice(row * each, (row + 1) * each)
            d = a + 2 / 3 if a < 1 else a - 1 / 3
            c, drawn, zs, us = 1 / np.sqrt(9 * d), gamma[k, own], normal[k, own], tests[k, own]
            for i in range(each):
                z, u = zs[i] * 1.0, 0.5 + (us[i] + 0.5) * 2.0**-32
                v = (1 + c * z) ** 3
                # The first test bounds the Taylor remainder of the second, and mostly spares
                # its logarithms. A shape that is not a number ends the loop too.
                while 108 * d * min(1 + c * z, 1) * (1 - u) <= z**4 and (
                    v <= 0 or np.log(u) >= 0.5 * z * z + d * (1 - v + np.log(v))
                ):
                    z, u = rng.standard_normal(), rng.random()
                    v = (1 + c * z) ** 3
                drawn[i] = d * v
            if a < 1:
                shifts, words, rate = exponent[k, own], boosts[k, own], 1 / a
                for i in range(each):
                    shifts[i] = -_exponential(words[i]) * rate
    first, second, third = exponent[0], exponent[1], exponent[2]
    for i in range(count):
        top = max(first[i], second[i], third[i])
        first[i], second[i] = max(first[i] - top, -700.0), max(second[i] - top, -700.0)
        third[i] = max(third[i] - top, -700.0)
    return gamma, exponent


@njit(cache=True, error_model="numpy")
def _normalise(gamma: Array, factor: Array, shares: Array) -> None:
    for i in range(gamma.shape[1]):
        a, b, c = gamma[0, i] * factor[0, i], gamma[1, i] * factor[1, i], gamma[2, i] * factor[2, i]
        unit = 1 / (a + b + c)
        shares[3 * i], shares[3 * i + 1] = max(a * unit, SMALLEST), max(b * unit, SMALLEST)
        shares[3 * i + 2] = max(c * unit, SMALLEST)
