"""Normal and Dirichlet draws in bulk, from streams that NumPy's generator seeds.

These draws are most of the cost of a simulated series. NumPy makes them one at a time, with a
branch for each. Here whole arrays go through arithmetic alone, which the compiler turns into
vector instructions. It may not fuse or reorder anything, so the width of those changes no bit.

Normal draws are Box and Muller's (1958), two from each 64-bit word. They have single precision,
and end at ±6.66, beyond which lie three in 10¹¹. What is computed from them has double precision.

A Dirichlet draw is three Gamma draws over their sum, by the method of Marsaglia and Tsang (2000):
for a shape a ≥ 1, d = a − 1/3 and c = 1 / √(9d), a normal z proposes d v with v = (1 + c z)³, which
is accepted if log u < z²/2 + d (1 − v + log v) for a uniform u. A smaller shape uses
Gamma(a) = Gamma(a + 1) exp(−E / a), where E is exponential.
"""

import math

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import exp, fma, inlined, kernel, polynomial
from abcg.models.boxing import Box, boxed

CALLED = "73a1b788"  # see `abcg.models.arithmetic`

single = np.float32
word = np.uint64
STREAMS = 32  # of random bits, advanced side by side
DIRICHLETS_AT_ONCE = 1250  # so few that their bits stay in the processor's cache
SMALLEST_SHARE = 1e-300  # a Dirichlet component is kept above this, so that its logarithm is finite

# Taylor coefficients in x², highest first: of cos x, of sin x / x, and of 2 artanh x / x.
_COS = tuple(single((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))
_SIN = tuple(single((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_LOG = tuple(single(2 / (2 * k + 1)) for k in range(4, -1, -1))
_MANTISSA_BITS = 23  # of a single
_ROOT_HALF_BITS = int(single(0.5**0.5).view(np.int32))
_UNDECIDED = -1.0  # in place of a Gamma draw that needs the exact test


def new_streams(rng: np.random.Generator) -> Array:
    """Seed some SFC64 generators: three words of state for each, and one counter for them all."""
    return np.asarray(rng.bit_generator.random_raw(3 * STREAMS + 1))


def normals(rng: np.random.Generator, count: int) -> Array:
    """Return so many standard normal draws, as float32."""
    return np.asarray(next_normals(new_streams(rng), count))


def dirichlet(rng: np.random.Generator, rows: int, groups: int, alpha: Array) -> Array:
    """Return Dirichlet draws, (rows, groups, 3), for ``alpha`` of shape (rows or 1, 1, 3)."""
    return np.asarray(next_dirichlet(boxed(rng), new_streams(rng), rows, groups, alpha))


@kernel
def next_normals(streams: Array, count: int) -> Array:
    """Do as `normals` within a kernel, and advance the ``streams``."""
    bits = _bits(streams, count)
    _box_muller(bits)
    return bits.view(single)[:count]


@kernel
def next_dirichlet(box: Box, streams: Array, rows: int, groups: int, alpha: Array) -> Array:
    """Do as `dirichlet` within a kernel. The boxed generator replaces the rejected proposals."""
    shares = np.empty((rows, groups, 3))
    stride = max(1, DIRICHLETS_AT_ONCE // groups)
    for start in range(0, rows, stride):
        chunk = shares[start : start + stride].reshape(-1)
        shapes = alpha if len(alpha) == 1 else alpha[start : start + stride]
        _fill_dirichlet(box[0], _bits(streams, 3 * len(chunk)), shapes, chunk)
    return shares


@kernel
def _bits(streams: Array, count: int) -> Array:
    """Return an even number, at least ``count``, of random 32-bit integers.

    Each stream gives a 64-bit word in turn, by the recurrence of NumPy's SFC64.
    """
    words = (count + 1) // 2
    turns = (words + STREAMS - 1) // STREAMS
    result = np.empty(turns * STREAMS, word)
    counter = streams[-1]
    a = streams[:STREAMS]
    b = streams[STREAMS : 2 * STREAMS]
    c = streams[2 * STREAMS : -1]
    for turn in range(turns):
        drawn = result[turn * STREAMS :]
        # A loop of a constant length would be unrolled, and then not turned into vector code.
        for i in range(len(c)):
            old_b = b[i]
            old_c = c[i]
            output = a[i] + old_b + counter + word(turn)
            drawn[i] = output
            a[i] = old_b ^ (old_b >> word(11))
            b[i] = old_c + (old_c << word(3))
            c[i] = ((old_c << word(24)) | (old_c >> word(40))) + output
    streams[-1] = counter + word(turns)
    return result[:words].view(np.int32)


@kernel
def _exponential(bits: int) -> single:
    """Return −log u, for the uniform u that the low 31 bits make."""
    u = fma(single(np.int32(bits & 0x7FFFFFFF)), single(2.0**-31), single(2.0**-32))
    # u = m 2ⁿ with m between √½ and √2, as in `arithmetic.log`.
    u_bits = single(u).view(np.int32)
    exponent = np.int32(np.int32(u_bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = np.int32(u_bits - (exponent << _MANTISSA_BITS)).view(single)
    ratio = (single(1) - mantissa) / (single(1) + mantissa)
    return fma(ratio, polynomial(ratio * ratio, _LOG), single(exponent) * single(-np.log(2)))


@kernel
def _box_muller(bits: Array) -> None:
    """Overwrite random bits with those of normal draws.

    The first half gives signed radii, and the second angles on half a circle.
    """
    first = bits[: len(bits) // 2]
    second = bits[len(bits) // 2 :]
    for i in range(len(first)):
        radius = np.sqrt(single(2) * _exponential(first[i]))
        radius = -radius if first[i] < 0 else radius
        angle = single(second[i]) * single(np.pi * 2.0**-32)
        first[i] = single(radius * polynomial(angle * angle, _COS)).view(np.int32)
        second[i] = single(radius * angle * polynomial(angle * angle, _SIN)).view(np.int32)


@inlined
def _fill_dirichlet(rng: np.random.Generator, bits: Array, alpha: Array, shares: Array) -> None:
    """Fill the flat ``shares`` with Dirichlet draws, as many for each row of ``alpha``.

    The three thirds of ``bits`` make the uniforms, the exponentials and the normals.
    """
    count = len(shares) // 3
    per_row = count // len(alpha)
    _box_muller(bits[6 * count :])
    proposals = bits[6 * count :].view(single)
    # A component is gamma × exp(exponent). Both hold all the first components, then the second.
    gamma = np.empty(3 * count)
    exponent = np.empty(3 * count)
    for component in range(3):
        for row in range(len(alpha)):
            shape = alpha[row, 0, component]
            start = component * count + row * per_row
            stop = start + per_row
            _fill_gamma(rng, shape, proposals[start:stop], bits[start:stop], gamma[start:stop])
            _fill_exponents(shape, bits[3 * count + start :], exponent[start:stop])
    _normalise(gamma, exponent, shares)


@inlined
def _fill_gamma(
    rng: np.random.Generator, shape: float, proposals: Array, bits: Array, drawn: Array
) -> None:
    """Fill ``drawn`` with Gamma draws of this shape, or of one more if it is below 1.

    A first loop, free of branches, accepts nearly all. The second gives the rest the exact test.
    """
    d = shape + 2 / 3 if shape < 1 else shape - 1 / 3
    c = 1 / np.sqrt(9 * d)
    for i in range(len(drawn)):
        z = np.float64(proposals[i])
        drawn[i] = _UNDECIDED if _in_doubt(z, _uniform(bits[i]), c, d) else d * (1 + c * z) ** 3
    for i in range(len(drawn)):
        if drawn[i] == _UNDECIDED:
            z = np.float64(proposals[i])
            u = _uniform(bits[i])
            while _in_doubt(z, u, c, d) and _is_rejected(z, u, c, d):
                z = np.float64(rng.standard_normal())
                u = rng.random()
            drawn[i] = d * (1 + c * z) ** 3


@inlined
def _fill_exponents(shape: float, bits: Array, exponents: Array) -> None:
    """Fill ``exponents`` with −E / a if the shape a is below 1, and otherwise with zeros."""
    if shape < 1:
        rate = 1 / shape
        for i in range(len(exponents)):
            exponents[i] = -_exponential(bits[i]) * rate
    else:
        for i in range(len(exponents)):
            exponents[i] = 0.0


@inlined
def _normalise(gamma: Array, exponent: Array, shares: Array) -> None:
    """Fill ``shares`` with each draw's three components over their sum, draw by draw.

    The exponents are shifted so that the largest of the three is zero. For small shapes, all three
    components would otherwise underflow, and lose their ratios.
    """
    count = len(shares) // 3
    gammas = gamma.reshape(3, count)
    exponents = exponent.reshape(3, count)
    for i in range(count):
        largest = max(exponents[0, i], exponents[1, i], exponents[2, i])
        for component in range(3):
            gammas[component, i] *= exp(exponents[component, i] - largest)
    for i in range(count):
        scale = 1 / (gammas[0, i] + gammas[1, i] + gammas[2, i])
        for component in range(3):
            shares[3 * i + component] = max(gammas[component, i] * scale, SMALLEST_SHARE)


@inlined
def _uniform(bits: int) -> float:
    """Map a signed 32-bit integer into (0, 1)."""
    return 0.5 + (bits + 0.5) * 2.0**-32


@kernel
def _in_doubt(z: float, u: float, c: float, d: float) -> bool:
    """Whether a proposal needs the exact test, by a bound on that test's Taylor remainder.

    A shape that is not a number is never in doubt, so that its loop ends.
    """
    return 108 * d * min(1 + c * z, 1.0) * (1 - u) <= z**4


@kernel
def _is_rejected(z: float, u: float, c: float, d: float) -> bool:
    """Whether a proposal fails Marsaglia and Tsang's exact test."""
    v = (1 + c * z) ** 3
    return bool(v <= 0 or np.log(u) >= 0.5 * z * z + d * (1 - v + np.log(v)))
