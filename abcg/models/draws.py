"""Normal and Dirichlet draws in bulk, from streams that NumPy's generator seeds.

These draws are most of the cost of a simulated series. NumPy makes them one at a time, with a
branch for each. Here whole arrays go through arithmetic alone, which the compiler turns into
vector instructions. It may not fuse or reorder anything, so the width of those changes no bit.

Normal draws are Box and Muller's (1958), two from each 64-bit word. They have single precision,
and end at ±6.66, beyond which lie three in 10¹¹. What is computed from them has double precision.
"""

import math

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.arithmetic import exp, fma, series
from abcg.models.boxing import Box, boxed

CALLED = "cfef2fd2"  # see `abcg.models.arithmetic`

single = np.float32
word = np.uint64
STREAMS = 32  # of random bits, advanced side by side
DIRICHLETS_AT_ONCE = 1250
SMALLEST = 1e-300  # a Dirichlet component is kept above this, so that its logarithm is finite

# Taylor coefficients in x², highest first: of cos x, of sin x / x, and of 2 artanh x / x.
_COS = tuple(single((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))
_SIN = tuple(single((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_LOG = tuple(single(2 / (2 * k + 1)) for k in range(4, -1, -1))
_ROOT_HALF = int(single(0.5**0.5).view(np.int32))


def new_streams(rng: np.random.Generator) -> Array:
    """The states of some SFC64 generators: three words of each, and the counter that they share."""
    return np.asarray(rng.bit_generator.random_raw(3 * STREAMS + 1))


def normals(rng: np.random.Generator, count: int) -> Array:
    """Standard normal draws, as float32."""
    return np.asarray(next_normals(new_streams(rng), count))


def dirichlet(rng: np.random.Generator, rows: int, groups: int, alpha: Array) -> Array:
    """(rows, groups, 3) for ``alpha`` of shape (rows or 1, 1, 3)."""
    return np.asarray(next_dirichlet(boxed(rng), new_streams(rng), rows, groups, alpha))


@njit(cache=True)
def next_normals(streams: Array, count: int) -> Array:
    bits = _bits(streams, count)
    _box_muller(bits)
    return bits.view(single)[:count]


@njit(cache=True)
def next_dirichlet(box: Box, streams: Array, rows: int, groups: int, alpha: Array) -> Array:
    shares, stride = np.empty((rows, groups, 3)), max(1, DIRICHLETS_AT_ONCE // groups)
    for start in range(0, rows, stride):
        some = shares[start : start + stride].reshape(-1)
        own = alpha if len(alpha) == 1 else alpha[start : start + stride]
        _dirichlet(box, _bits(streams, 3 * len(some)), own, some)
    return shares


@njit(cache=True)
def _bits(streams: Array, count: int) -> Array:
    """An even number, at least ``count``, of 32-bit integers: a word of each stream in turn."""
    words, counter, state = (count + 1) // 2, streams[-1], streams[:-1].reshape(3, STREAMS)
    result = np.empty((-(-words // STREAMS), STREAMS), word)
    for turn in range(len(result)):
        for i in range(STREAMS):
            a, b, c = state[0, i], state[1, i], state[2, i]
            result[turn, i] = drawn = a + b + counter + word(turn)
            state[0, i], state[1, i] = b ^ (b >> word(11)), c + (c << word(3))
            state[2, i] = ((c << word(24)) | (c >> word(40))) + drawn
    streams[-1] = counter + word(len(result))
    return result.reshape(-1)[:words].view(np.int32)


@njit(cache=True, error_model="numpy")
def _exponential(bits: int) -> single:
    """−log u, for the uniform u that the low 31 bits make."""
    u = fma(single(np.int32(bits & 0x7FFFFFFF)), single(2.0**-31), single(2.0**-32))
    # u = m 2ᵉ with m between √½ and √2, where the series converges quickly.
    e = np.int32(np.int32(single(u).view(np.int32) - _ROOT_HALF) >> 23)
    m = np.int32(single(u).view(np.int32) - (e << 23)).view(single)
    x = (single(1) - m) / (single(1) + m)
    return fma(x, series(x * x, _LOG), single(e) * single(-np.log(2)))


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
        first[i] = single(radius * series(angle * angle, _COS)).view(np.int32)
        second[i] = single(radius * angle * series(angle * angle, _SIN)).view(np.int32)


@njit(cache=True, error_model="numpy")
def _dirichlet(box: Box, bits: Array, alpha: Array, shares: Array) -> None:
    """Gamma(a) = Gamma(a + 1) exp(−E / a), with the first by Marsaglia and Tsang (2000).

    The exponents are shifted so that the largest of three is zero: for small a, all three draws
    would underflow, and lose their ratios.
    """
    rng, count = box[0], len(shares) // 3
    gamma, exponent, each = np.empty((3, count)), np.zeros((3, count)), count // len(alpha)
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
                drawn[i] = -1.0 if _in_doubt(z, u, c, d) else d * (1 + c * z) ** 3
            for i in range(each):
                if drawn[i] < 0:
                    z, u = zs[i] * 1.0, 0.5 + (us[i] + 0.5) * 2.0**-32
                    while _in_doubt(z, u, c, d) and _rejected(z, u, c, d):
                        z, u = rng.standard_normal(), rng.random()
                    drawn[i] = d * (1 + c * z) ** 3
            if a < 1:
                shifts, words, rate = exponent[k, own], boosts[k, own], 1 / a
                for i in range(each):
                    shifts[i] = -_exponential(words[i]) * rate
    for i in range(count):
        top = max(exponent[0, i], exponent[1, i], exponent[2, i])
        for k in range(3):
            gamma[k, i] *= exp(exponent[k, i] - top)
    for i in range(count):
        unit = 1 / (gamma[0, i] + gamma[1, i] + gamma[2, i])
        for k in range(3):
            shares[3 * i + k] = max(gamma[k, i] * unit, SMALLEST)


@njit(cache=True)
def _in_doubt(z: float, u: float, c: float, d: float) -> bool:
    """A bound on the Taylor remainder of the exact test, which mostly spares its logarithms.

    A shape that is not a number is never in doubt, so that its loop ends.
    """
    return 108 * d * min(1 + c * z, 1.0) * (1 - u) <= z**4


@njit(cache=True, error_model="numpy")
def _rejected(z: float, u: float, c: float, d: float) -> bool:
    v = (1 + c * z) ** 3
    return bool(v <= 0 or np.log(u) >= 0.5 * z * z + d * (1 - v + np.log(v)))
