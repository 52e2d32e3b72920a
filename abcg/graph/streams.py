"""Random streams: each comes from a root seed and a path, never from a worker or the time."""

import numpy as np

from abcg.graph.settings import whole_number


def root_seed(seed: int | str | None) -> int:
    """The user's seed, or a fresh one that can be stored and used again.

    A run stores its seed as text, since NetCDF has no room for every whole number.
    """
    if isinstance(seed, str) and seed.isascii() and seed.isdigit():
        return int(seed)
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return whole_number("seed", seed, least=0)


def generator(seed: int, *path: int) -> np.random.Generator:
    """A generator for the stream at ``path`` under a seed. Other paths are independent of it.

    It uses SFC64, which is the fastest of NumPy's bit generators.
    """
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=path)))
