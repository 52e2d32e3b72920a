"""Models with a state whose paths are known exactly, and runs of them that need no fit."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import abcg
from abcg.analysis.new_table import prepared
from abcg.inference.layout import known_groups

NOISE = 0.5
SEEN = pd.DataFrame(
    {"day": np.arange(1.0, 13), "y": np.cumsum(np.random.default_rng(4).normal(0.5, 1, 12))}
)
SEEN.loc[4:6, "y"] = np.nan


def zeros(rng, size):
    return np.zeros(size)


def drifting(rng, size, level, drift, dt):
    return rng.normal(level + drift * dt, np.sqrt(dt), size)


def measured(rng, size, level):
    return rng.normal(level, NOISE, size)


def walk(table=SEEN, move=drifting, measure=measured, per=None, **options):
    """A random walk with a standard normal drift, of each group if there are any."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="drift", per=per)
    options = {"time": "day", "t0": 0, "initial": zeros} | options
    model.state(move, name="level", per=per, **options)
    model.observed(name="y", per=per)(measure)
    return model


def run_at(model, **draws):
    """A run of one chain with these draws, each (draws,) or (draws, groups)."""
    simulator, _ = prepared(model)
    posterior = xr.Dataset()
    for name, value in draws.items():
        plate = simulator.nodes[name].plate
        posterior[name] = ("chain", "draw", *filter(None, [plate])), np.asarray(value)[None]
        if plate:
            posterior[plate] = list(simulator.plates[plate].labels)
    return xr.DataTree.from_dict({"posterior": posterior, **known_groups(simulator)})


def walk_given(seen, days, drift=None):
    """The mean and the sd of the walk on these days. A drift that is not given is unknown."""
    seen = seen.dropna()
    times = np.r_[seen.day, days]
    covariance = np.minimum.outer(times, times) + (np.outer(times, times) if drift is None else 0)
    mean = times * (drift or 0)
    count = len(seen)
    of_data = covariance[:count, :count] + NOISE**2 * np.eye(count)
    weights = np.linalg.solve(of_data, covariance[:count, count:])
    variance = np.diag(covariance[count:, count:] - covariance[count:, :count] @ weights)
    return mean[count:] + (seen.y.to_numpy() - mean[:count]) @ weights, np.sqrt(variance)


def assert_near(draws, mean, sd, errors=4.5):
    """Hold independent draws (draws, ...) to their mean and sd, within Monte Carlo errors."""
    z = (np.asarray(draws) - mean) / sd
    limit = errors / np.sqrt(len(z))
    assert np.abs(z.mean(axis=0)).max() < limit
    assert np.abs(z.std(axis=0) - 1).max() < limit
