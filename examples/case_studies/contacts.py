"""Counts of contacts in periods of six months, from a hidden rate that now and then starts afresh.

The model is that of Romero-Severson, Volz, Koopman, Leitner and Ionides (2015). They maximised its
likelihood, so the weak priors are ours. Run as a script, this writes the simulated contacts.csv.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import abcg

MONTHS = 6
PUBLISHED = {"mu_X": 1.75, "sigma_X": 2.67, "mu_D": 3.81, "sigma_D": 4.42, "mu_R": 0.04}
PUBLISHED |= {"alpha": 0.9}
PRIORS = {name: stats.lognorm(1, scale=2) for name in ("mu_X", "sigma_X", "mu_D", "sigma_D")}
PRIORS |= {"mu_R": stats.lognorm(1, scale=0.1), "alpha": stats.lognorm(0.25)}


def gamma(rng, size, mean, sd):
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, size)


def first_rate(rng, size, mu_X, sigma_X):
    """A person's rate of contacts, and its integral over the period so far."""
    return np.stack([gamma(rng, size, mu_X, sigma_X), np.zeros(size)], axis=-1)


def activity(rng, size, activity, mu_X, sigma_X, mu_R, dt):
    rate, expected = activity[..., 0], activity[..., 1]
    left = np.broadcast_to(MONTHS * dt, size)
    while (left > 0).any():
        lasts = np.minimum(rng.exponential(1 / mu_R, size), left)
        expected = expected + rate * lasts
        left = left - lasts
        rate = np.where(left > 0, gamma(rng, size, mu_X, sigma_X), rate)
    return np.stack([rate, expected], axis=-1)


def first_shape(rng, size, mu_D, sigma_D):
    return np.maximum(gamma(rng, size, mu_D, sigma_D), 1e-9)


def counts(rng, size, activity, shape, alpha, period):
    mean = alpha ** (period - 1) * activity[..., 1]
    return rng.negative_binomial(shape, shape / (shape + mean), size)


def contacts(table: pd.DataFrame) -> abcg.Model:
    model = abcg.Model(table)
    for name, prior in PRIORS.items():
        model.parameter(prior, name=name)
    clock = {"per": "individual", "time": "period", "t0": 0}
    model.state(**clock, shape=2, reset=1, initial=first_rate)(activity)
    # A person's shape never moves. As a state it is not stored, and people can share their paths.
    model.state(**clock, name="shape", initial=first_shape)(lambda rng, size, shape: shape)
    model.observed(name="contacts", per="individual")(counts)
    return model


def histories(rng, size, mu_X, sigma_X, mu_D, sigma_D, mu_R, alpha, period):
    """The same model as one simulator of a person's counts, which made contacts.csv."""
    each = (*size[:-1], 1)
    end, expected, now = MONTHS * period, np.zeros(size), np.zeros(each)
    while (now < end).any():
        then = now + rng.exponential(1 / mu_R, each)
        overlap = np.minimum(then, end) - np.maximum(now, end - MONTHS)
        expected, now = expected + gamma(rng, each, mu_X, sigma_X) * np.maximum(overlap, 0), then
    shape = first_shape(rng, each, mu_D, sigma_D)
    return rng.poisson(alpha ** (period - 1) * expected * rng.gamma(shape, 1 / shape, size))


def panel(people: int = 882, seed: int = 0) -> pd.DataFrame:
    """Simulated at the published values."""
    period = np.arange(1, 5)
    y = histories(np.random.default_rng(seed), (people, 4), **PUBLISHED, period=period)
    columns = {"individual": np.arange(1, people + 1).repeat(4), "period": np.tile(period, people)}
    return pd.DataFrame(columns | {"contacts": y.ravel()})


if __name__ == "__main__":
    panel().to_csv(Path(__file__).with_suffix(".csv"), index=False)
