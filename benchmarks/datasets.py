"""Simulated data for the benchmarks, so that none of them needs a download."""

import numpy as np

from benchmarks import baselines


def normal_data(groups: int, seed: int = 0) -> np.ndarray:
    """(groups, 10) from the Normal model with the paper's α = 2."""
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(2, 1, (groups, 1)), 1, (groups, 10))


def ma2_data(series: int, length: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    beta, sigma = rng.dirichlet([1, 2, 3], series), rng.uniform(0.5, 3, series)
    return baselines.ma2_series(rng, beta, sigma, length)


def heat_data(seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.normal(baselines.heat_solve(rng.random((1, 20)))[0], 0.1)
