"""A user's model files, as release 1.1.0 took them."""

import numpy as np
import pandas as pd
from scipy import stats

import abcg

CALLS = []


def growth(table: pd.DataFrame):
    model = abcg.Model(table)
    model.covariate("age", column="Age (days)")
    model.parameter(stats.norm(1, 0.5), name="typical")

    @model.parameter(per="pup", summary=np.mean)
    def gain(rng, size, typical):
        return rng.normal(typical, 0.2, size)

    @model.observed(per="pup", column="weight")
    def grams(rng, size, gain, age):
        return rng.normal(5 + gain * age, 0.5, size)

    return model


def slow(data):
    model = abcg.Model()

    @model.parameter
    def level(rng, size):
        return rng.normal(0, 1, size)

    @model.observed(data, summary=lambda x: x.sum(-1), vectorized=False)
    def x(rng, size, level):
        CALLS.append(level)
        return rng.normal(level, 1, size)

    return model
