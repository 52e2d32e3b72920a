"""Influenza in a boarding school of 763 boys, in 1978 (British Medical Journal 1, 587).

The numbers of susceptible and of ill boys are a hidden state. Only those in bed are counted.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import abcg

BOYS = 763


def influenza(table: pd.DataFrame) -> abcg.Model:
    model = abcg.Model(table)
    model.parameter(stats.lognorm(0.7, scale=2), name="beta")  # infections a day, by one ill boy
    model.parameter(stats.lognorm(0.7, scale=0.5), name="gamma")  # recoveries a day
    model.parameter(lambda rng, size: special.expit(rng.normal(2, 1, size)), name="rho")

    def one_is_ill(rng, size):
        return np.broadcast_to([BOYS - 1, 1], (*size, 2))

    @model.state(time="day", t0=0, step=1 / 6, shape=2, initial=one_is_ill)
    def boys(rng, size, boys, beta, gamma, dt):
        susceptible, ill = boys[..., 0], boys[..., 1]
        caught = rng.binomial(susceptible, -np.expm1(-beta * ill / BOYS * dt), size)
        recovered = rng.binomial(ill, -np.expm1(-gamma * dt), size)
        return np.stack([susceptible - caught, ill + caught - recovered], axis=-1)

    @model.observed
    def in_bed(rng, size, boys, rho):
        mean = rho * boys[..., 1] + 0.1
        return rng.negative_binomial(20, 20 / (20 + mean), size)

    return model


if __name__ == "__main__":
    model = influenza(pd.read_csv(Path(__file__).with_suffix(".csv")))
    run = abcg.gibbs(model, seed=1)
    print(abcg.summarize(run).round(3))

    paths = abcg.predict(run, model, given_data=True, seed=1)["boys"].values
    print(f"Never infected: {paths[..., -1, 0].mean():.0f} ± {paths[..., -1, 0].std():.0f} boys")
