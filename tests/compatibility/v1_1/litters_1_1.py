"""A user's model with the less common declarations that release 1.1.0 took."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import abcg

TABLE = pd.DataFrame(
    {
        "litter": ["A", "A", "A", "A", "A", "B", "B"],
        "pup": [1, 1, 1, 2, 2, 3, 3],
        "sex": pd.Categorical(["F", "F", "F", "M", "M", "F", "F"]),
        "age": [1, 4, 9, 2, 8, 1, 6],
        "weight": [6.1, 9.0, 14.2, 7.9, None, 5.2, 10.4],
        "length": [3.0, 3.4, None, 3.2, 4.1, 2.8, 3.6],
    }
)


def noisy(rng, size, at_birth, daily, age, noise):
    weight = stats.norm.rvs(at_birth + daily * age, noise, size=size, random_state=rng)
    # It fails for a few candidates, so that a run has failures to store.
    weight = np.where(at_birth > 7, np.nan, weight)
    return np.stack([weight, rng.normal(3 + 0.1 * age, noise, size)], axis=-1)


def litters(table):
    model = abcg.Model(table=table)
    model.parameter(stats.Normal(mu=5, sigma=1), name="at_birth", per="litter")

    def log_density(value, sex):
        return stats.norm.logpdf(value, np.where(sex == "M", 0.2, 0.0), 0.2)

    @model.parameter(per="pup", log_density=log_density)
    def gain(rng, size, sex):
        return rng.normal(np.where(sex == "M", 0.2, 0.0), 0.2, size)

    model.derived(lambda gain: np.exp(gain), name="daily", per="pup", label="per day")
    declare = model.observed(name="body", per="pup", column=["weight", "length"])
    declare(functools.partial(noisy, noise=0.5))
    return model
