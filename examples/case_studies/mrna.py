"""Protein after mRNA transfection: a hidden diffusion in each cell, seen through its fluorescence.

The model and its priors are those of Häggström, Persson, Cvijovic and Picchini (arXiv 2504.11279).
They take Euler steps of 0.01 hours. Here one normal step leads from each observation to the next,
with the diffusion's exact mean and covariance over that time.
"""

import numpy as np
import pandas as pd
from scipy import stats

import abcg


def long(wide: pd.DataFrame, every: float | None = None) -> pd.DataFrame:
    """From a column for each cell. With `every`, the rows are so many hours apart."""
    if every:
        wide = wide.assign(time=every * np.arange(1, len(wide) + 1))
    return wide.melt("time", var_name="cell", value_name="y")


def no_protein_yet(rng, size, log_m0):
    return np.stack([np.broadcast_to(np.exp(log_m0), size), np.zeros(size)], axis=-1)


def molecules(rng, size, molecules, log_rates, time, dt):
    """Move the amounts of mRNA and of protein on by `dt`. Nothing happens before the start."""
    delta, gamma, k, start = np.unstack(np.exp(log_rates), axis=-1)
    hours = np.clip(time + dt - start, 0, dt)

    # The shares of the mRNA and of the protein that are left after that time.
    left = np.exp(-delta * hours)
    kept = np.exp(-gamma * hours)
    # For each unit of mRNA: the protein that it adds, that protein's variance, and the covariance.
    gap = gamma - delta
    made = k / gap * (left - kept)
    pairs = (left - kept**2) / (gamma + gap) - kept * (left - kept) / gap
    variance = made - made**2 + 2 * k**2 / gamma * pairs
    covariance = left * (k / gamma * (1 - kept) - made)
    mrna_variance = left * (1 - left)
    slope = covariance / np.maximum(mrna_variance, 1e-12)

    m, p = np.unstack(molecules, axis=-1)
    surprise = rng.normal(0, np.sqrt(m * mrna_variance), size)
    unexplained = m * np.maximum(variance - slope * covariance, 0) + p * (kept * (1 - kept))
    p = rng.normal(p * kept + m * made + slope * surprise, np.sqrt(unexplained), size)
    return np.maximum(np.stack([m * left + surprise, p], axis=-1), 0)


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

    model.state(molecules, per="cell", shape=2, time="time", t0=0, initial=no_protein_yet)

    @model.observed(per="cell")
    def y(rng, size, molecules, log_scale, log_offset, log_sigma):
        glow = np.exp(log_scale) * molecules[..., 1] + np.exp(log_offset)
        return rng.normal(np.log(glow), np.exp(log_sigma), size)

    return model
