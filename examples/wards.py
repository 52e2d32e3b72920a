"""Infections in hospital wards, month by month. `wards.yaml` compares three methods on it.

Each ward has a rate of infections for 100 beds, and the logarithms of those rates scatter around a
common `level`. The wards are invented, and `wards.csv` is only a design: it has no infections.
"""

import numpy as np
import pandas as pd

import abcg


def log_mean(infections):
    return np.log(infections.mean(axis=-1) + 0.1)


def wards(table: pd.DataFrame, spread=0.5):
    model = abcg.Model(table)

    @model.parameter
    def level(rng, size):
        return rng.normal(2, 0.7, size)

    @model.parameter(per="ward", summary=np.mean)
    def log_rate(rng, size, level):
        return rng.normal(level, spread, size)

    @model.observed(per="ward", summary=log_mean)
    def infections(rng, size, log_rate, beds):
        return rng.poisson(np.exp(log_rate) * beds / 100, size)

    return model
