"""Standard normal draws in bulk, from the bits of NumPy's generator.

These draws are most of the cost of a simulated series. This is Marsaglia and Tsang's (2000)
ziggurat, as in NumPy, but it makes two draws from each 64-bit word and tests a whole array at
once. A draw has the resolution of NumPy's single-precision ones: 24 bits, and 8 for the layer.
"""

import numpy as np
from numba import njit

from abcg.models.boxing import Box, boxed
from abcg.node import Array

# Where the tail begins, and the area of each of 256 layers under exp(−x²/2).
TAIL, AREA = 3.6541528853610088, 0.00492867323399


def _widths() -> Array:
    """From the bottom layer, which stands for the tail too, up to the peak."""
    widths = [AREA / np.exp(-0.5 * TAIL**2), TAIL]
    while len(widths) < 256:
        widths.append(np.sqrt(-2 * np.log(AREA / widths[-1] + np.exp(-0.5 * widths[-1] ** 2))))
    # Rounded, so that machines whose exp and log differ in the last bit get the same table.
    return np.array([*widths, 0], dtype=np.float32).astype(float)


WIDTHS = _widths()
UNITS, ABOVE, HEIGHTS = WIDTHS / 2**24, WIDTHS[1:], np.exp(-0.5 * WIDTHS**2)


def normals(rng: np.random.Generator, count: int) -> Array:
    words = rng.bit_generator.random_raw((count + 1) // 2).view(np.int32)
    draws = np.empty(len(words))
    _ziggurat(boxed(rng), words, UNITS, ABOVE, HEIGHTS, draws)
    return draws[:count]


@njit(cache=True)
def _ziggurat(
    box: Box, words: Array, units: Array, above: Array, heights: Array, draws: Array
) -> None:
    rng = box[0]
    doubtful, count = np.empty(len(words), np.uint32), 0
    for i in range(len(words)):
        layer = np.uint64(words[i] & 255)
        x = draws[i] = ((words[i] >> 7) | 1) * units[layer]
        if abs(x) >= above[layer]:  # any other point is surely under the curve
            doubtful[count] = i
            count += 1
    for i in doubtful[:count]:
        level, x = words[i] & 255, draws[i]
        if level == 0:
            beyond = rng.standard_exponential() / TAIL
            while beyond * beyond > 2 * rng.standard_exponential():
                beyond = rng.standard_exponential() / TAIL
            draws[i] = np.copysign(TAIL + beyond, x)
        else:
            height = heights[level] + rng.random() * (heights[level + 1] - heights[level])
            if height >= np.exp(-0.5 * x * x):
                draws[i] = rng.standard_normal()  # starting again gives a normal draw, so take one
