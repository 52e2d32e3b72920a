"""A user's models and invented data, as release 1.2.0 took them."""

import numpy as np
import pandas as pd
from scipy import special, stats

import abcg

CALLS = []

WAITS = pd.DataFrame(
    {
        "person": np.repeat(["Ada", "Bo", "Zoë"], 4),
        "wait": [0.62, 0.91, 2.0, 0.55, 1.24, 0.73, 0.58, 1.61, 0.83, 0.49, 2.0, 1.05],
    }
)
POTS = pd.DataFrame(
    {
        "pot": np.repeat(["A", "B", "C", "D"], 4),
        "soil": np.repeat(["clay", "sand", "clay", "sand"], 4),
        "day": [1, 2, 4, 7] * 4,
        "height": [1.1, 2.4, 3.9, 7.2, 1.6, 2.2, None, 8.1, 0.7, 1.6, 3.3, 5.9, 1.9, 3, 5.2, 8.8],
        "leaves": [2, 4, 3, 5, 3, 1, 4, 4, 2, 2, 3, 1, 5, 3, 6, 4],
        "water": [0.5, 0.9, 1.2, 1.6, 0.7, 0.8, 1.4, 1.5, 0.3, 0.8, 1.1, 1.5, 0.6, 1.1, 1.3, 1.7],
    }
)
ANSWERS = pd.DataFrame(
    {
        "subject": np.repeat(["s1", "s2", "s3", "s4"], 3),
        "item": ["a", "b", "c"] * 4,
        "correct": [1, 0, 1, 1, 1, 1, 0, 0, 1, 1, 0, 0],
    }
)


def waits(table, scale=0.5):
    """A delay that no wait is below, and a limit that none is above."""
    model = abcg.Model(table)
    model.parameter(stats.uniform(0.2, 0.4), name="delay")
    model.parameter(stats.lognorm(0.4, scale=scale), name="pace", per="person")

    @model.observed(per="person")
    def wait(rng, size, delay, pace):
        CALLS.append(size[0] * size[1])
        return np.minimum(delay + rng.exponential(pace, size), 2.0)

    return model


def growth(table, usual=1.0):
    """Amounts and counts, with a text column, a missing value and a simulator that can fail."""
    model = abcg.Model(table)
    model.parameter(stats.norm(usual, 0.2), name="typical")

    @model.parameter(per="pot")
    def gain(rng, size, typical):
        return rng.normal(typical, 0.2, size)

    @model.observed(per="pot")
    def height(rng, size, gain, day, soil):
        CALLS.append(size[0] * size[1])
        expected = np.where(gain > 0.7, gain * day + 0.4 * (soil == "sand"), np.nan)
        return rng.normal(expected, 0.5, size)

    @model.observed(per="pot")
    def leaves(rng, size, gain):
        CALLS.append(size[0] * size[1])
        return rng.poisson(np.exp(gain), size)

    return model


def uptake(table, usual=1.0):
    """A formula of the columns, one of a number that is no column, and a curve that is neither."""
    model = abcg.Model(table)
    model.parameter(stats.lognorm(0.3, scale=usual), name="gain", per="pot")
    model.parameter(stats.lognorm(0.3, scale=3), name="half")

    @model.observed(per="pot")
    def leaves(rng, size, gain):
        CALLS.append(size[0] * size[1])
        return rng.poisson(np.exp(gain * np.array([0.9, 1.3, 0.8, 1.1])), size)

    @model.observed(per="pot")
    def height(rng, size, gain, day):
        CALLS.append(size[0] * size[1])
        return rng.normal(gain * day, 0.5, size)

    @model.observed(per="pot")
    def water(rng, size, gain, half, day):
        CALLS.append(size[0] * size[1])
        return rng.normal(2 * gain * day / (half + day), 0.2, size)

    return model


def showers(table):
    """A curve in the parameters that is rough from row to row."""
    model = abcg.Model(table)
    model.parameter(stats.lognorm(0.3), name="gain", per="pot")

    @model.observed(per="pot")
    def water(rng, size, gain):
        CALLS.append(size[0] * size[1])
        return rng.normal(1 + np.sin(gain * np.array([5.2, 0.1, 2.9, 0.9])) / 2, 0.3, size)

    return model


def answers(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="skill", per="subject")
    model.parameter(stats.norm(0, 1), name="ease", per="item")

    @model.observed(per="subject")
    def correct(rng, size, skill, ease):
        return rng.binomial(1, special.expit(skill + ease), size)

    return model


def line(table: pd.DataFrame, slope_sd=2.0):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, slope_sd), name="slope")
    model.parameter(stats.norm(0, 1), name="start", per="pot")

    @model.observed(per="pot")
    def height(rng, size, start, slope, day):
        return rng.normal(start + slope * day, 0.7, size)

    return model


def slow(data):
    """It is called for one group at a time, as another program would be."""
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="level")

    @model.observed(data, per="site", vectorized=False)
    def x(rng, size, level):
        CALLS.append(1)
        return rng.normal(level, 1, size)

    return model


SITES = {"north": [0.3, 1.1, 0.8], "south": [0.9, -0.2, 1.4]}
SHORT = {"draws": 20, "chains": 2, "check": False}
# The sampler and the settings that made each checkpoint, with the seed 11.
CHECKPOINTS = {
    "learned_checkpoint": (abcg.gibbs, {"likelihood": "learned", "budget": 400, **SHORT}),
    "emulated_checkpoint": (abcg.gibbs, {"budget": 300, **SHORT}),
    "rejection_checkpoint": (abcg.rejection, {"budget": 300, "draws": 10, "check": False}),
}
