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


def counts(rng, size, mu_X, sigma_X, mu_D, sigma_D, mu_R, alpha, period):
    def gamma(mean, sd):
        return rng.gamma((mean / sd) ** 2, sd**2 / mean, (*size[:-1], 1))

    end, expected, now = MONTHS * period, np.zeros(size), np.zeros((*size[:-1], 1))
    while (now < end).any():
        then = now + rng.exponential(1 / mu_R, now.shape)
        overlap = np.minimum(then, end) - np.maximum(now, end - MONTHS)
        expected, now = expected + gamma(mu_X, sigma_X) * np.maximum(overlap, 0), then
    shape = np.maximum(gamma(mu_D, sigma_D), 1e-9)
    return rng.poisson(alpha ** (period - 1) * expected * rng.gamma(shape, 1 / shape, size))


def contacts(table: pd.DataFrame) -> abcg.Model:
    model = abcg.Model(table)
    for name, prior in PRIORS.items():
        model.parameter(prior, name=name)
    model.observed(name="contacts", per="individual")(counts)
    return model


def panel(people: int = 882, seed: int = 0) -> pd.DataFrame:
    """Simulated at the published values."""
    period = np.arange(1, 5)
    y = counts(np.random.default_rng(seed), (people, 4), **PUBLISHED, period=period)
    columns = {"individual": np.arange(1, people + 1).repeat(4), "period": np.tile(period, people)}
    return pd.DataFrame(columns | {"contacts": y.ravel()})


if __name__ == "__main__":
    panel().to_csv(Path(__file__).with_suffix(".csv"), index=False)
