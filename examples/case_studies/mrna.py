"""Protein after mRNA transfection: a hidden diffusion in each cell, seen through its fluorescence.

The model and its priors are those of Häggström, Persson, Cvijovic and Picchini (arXiv 2504.11279).
"""

import numba
import numpy as np
import pandas as pd
from scipy import stats

import abcg

STEP = 0.01  # hours


@numba.njit
def protein(rng, rates, first_mrna, time):
    """By Euler steps, for each row of `rates`: two of decay, that of translation, and the start."""
    result = np.zeros(time.shape)
    for i in range(len(time)):
        delta, gamma, k, t = rates[i]
        m, p = first_mrna[i], 0.0
        for j in range(time.shape[1]):
            while t < time[i, j] - 1e-9:
                h = min(STEP, time[i, j] - t)
                decayed, made, lost = delta * m * h, k * m * h, gamma * p * h
                m = max(m - decayed + np.sqrt(decayed) * rng.standard_normal(), 0.0)
                p = max(p + made - lost + np.sqrt(made + lost) * rng.standard_normal(), 0.0)
                t += h
            result[i, j] = p
    return result


def long(wide: pd.DataFrame, every: float | None = None) -> pd.DataFrame:
    """From a column for each cell. With `every`, the rows are so many hours apart."""
    if every:
        wide = wide.assign(time=every * np.arange(1, len(wide) + 1))
    return wide.melt("time", var_name="cell", value_name="y")


def mrna(wide: pd.DataFrame, every: float | None = None) -> abcg.Model:
    model = abcg.Model(long(wide, every))
    for name, mean in {"log_m0": 5, "log_scale": 1, "log_offset": 3, "log_sigma": -1}.items():
        model.parameter(stats.norm(mean, 1), name=name)

    @model.parameter(shape=4)
    def mu(rng, size):
        return rng.normal([-1, -5, 0.5, 0], [1, 2, 1, 1], (*size, 4))

    @model.parameter(shape=4)
    def tau(rng, size):
        return rng.gamma(2, 2, (*size, 4))

    @model.parameter(per="cell", shape=4)
    def log_rates(rng, size, mu, tau):
        return rng.normal(mu, tau**-0.5, (*size, 4))

    @model.observed(per="cell")
    def y(rng, size, log_rates, log_m0, log_scale, log_offset, log_sigma, time):
        rates = np.broadcast_to(np.exp(log_rates), (*size[:-1], 1, 4)).reshape(-1, 4)
        first = np.broadcast_to(np.exp(log_m0), (*size[:-1], 1)).ravel()
        times = np.broadcast_to(time, size).reshape(-1, size[-1])
        p = protein(rng, rates.copy(), first.copy(), times.copy()).reshape(size)
        return rng.normal(np.log(np.exp(log_scale) * p + np.exp(log_offset)), np.exp(log_sigma))

    return model
