"""Choices and response times as a diffusion between two bounds, for each of several subjects.

The model and its priors are those of HDDM's tutorial (Wiecki, Sofer and Frank, 2013).
"""

import numba
import numpy as np
import pandas as pd
from scipy import stats

import abcg

STEP, LAPSES, LONGEST_LAPSE = 0.005, 0.05, 5.0  # seconds, a share of the trials, seconds


@numba.njit
def first_passages(rng, width, drift):
    """The bound that each path reaches, and when. It may also cross one between two steps."""
    bound, time = np.empty(len(width)), np.empty(len(width))
    for i, a in enumerate(width):
        x, steps = a / 2, 0
        while True:
            new = x + drift[i] * STEP + np.sqrt(STEP) * rng.standard_normal()
            upper = x + new > a
            clearance = 2 * ((a - x) * (a - new) if upper else x * new) / STEP
            if not clearance > 0 or (clearance < 15 and clearance < rng.standard_exponential()):
                break
            x, steps = new, steps + 1
        bound[i], time[i] = upper, (steps + rng.random()) * STEP
    return bound, time


def trials(rng, size, a, v, t):
    width, drift = (np.broadcast_to(own, size).flatten() for own in (a, v))
    bound, time = (own.reshape(size) for own in first_passages(rng, width, drift))
    lapse = rng.random(size) < LAPSES
    response = np.where(lapse, rng.integers(2, size=size), bound)
    return np.stack([response, np.where(lapse, rng.uniform(0, LONGEST_LAPSE, size), t + time)], -1)


def gamma(rng, size, mean, sd):
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, size)


def subjects(table: pd.DataFrame) -> abcg.Model:
    """What both models share: each subject's distance between the bounds, and their delay."""
    model = abcg.Model(table)
    model.parameter(lambda rng, size: gamma(rng, size, 1.5, 0.75), name="a_mean")
    model.parameter(lambda rng, size: gamma(rng, size, 0.4, 0.2), name="t_mean")
    for name, scale in {"a_sd": 2, "v_sd": 2, "t_sd": 1}.items():
        model.parameter(stats.halfnorm(0, scale), name=name)

    @model.parameter(per="subj_idx")
    def a(rng, size, a_mean, a_sd):
        return gamma(rng, size, a_mean, a_sd)

    @model.parameter(per="subj_idx")
    def t(rng, size, t_mean, t_sd):
        return gamma(rng, size, t_mean, t_sd)

    return model


def one_drift(table: pd.DataFrame) -> abcg.Model:
    model = subjects(table)
    model.parameter(stats.norm(2, 3), name="v_mean")

    @model.parameter(per="subj_idx")
    def v(rng, size, v_mean, v_sd):
        return rng.normal(v_mean, v_sd, size)

    model.observed(name="trial", per="subj_idx", column=["response", "rt"])(trials)
    return model


def drift_by_stimulus(table: pd.DataFrame) -> abcg.Model:
    model = subjects(table)
    model.parameter(lambda rng, size: rng.normal(2, 3, (*size, 3)), name="v_mean", shape=3)

    @model.parameter(per="subj_idx", shape=3)
    def v(rng, size, v_mean, v_sd):
        return rng.normal(v_mean, v_sd[..., None], (*size, 3))

    @model.observed(per="subj_idx", column=["response", "rt"])
    def trial(rng, size, a, v, t, stim):
        drift = np.select([stim == "LL", stim == "WL"], [v[..., 0], v[..., 1]], v[..., 2])
        return trials(rng, size, a, drift, t)

    return model
