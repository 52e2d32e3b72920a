"""Hand NumPy's generator to a kernel cheaply.

Numba takes several microseconds to unpack a generator, on every call, which is as much as a small
table costs. A typed list holds it already unpacked. It is the same generator, and the same stream.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numba.typed import List

from abcg.models.arithmetic import kernel

Box = Sequence[np.random.Generator]  # a typed list of one generator


@lru_cache(maxsize=16)
def boxed(rng: np.random.Generator) -> Box:
    """Return a generator in a box, which is kept for the next call with the same generator."""
    return _box(rng)


@kernel
def _box(rng: np.random.Generator) -> Box:
    box = List()
    box.append(rng)
    return box
