"""An epidemic in several towns, of which only some cases are reported.

    abcg fit examples/epidemic.py:epidemic examples/epidemic.csv --output epidemic.nc

Each town has a Reed-Frost epidemic with its own reproduction number and generations of a week.
Its likelihood is a sum over every possible history of the unseen infections, yet it takes six
lines to simulate. The towns and cases are invented; `make_epidemic_data.py` wrote them.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import abcg

TOWNS = abcg.read_table(Path(__file__).with_name("towns.csv"))


def course(cases):
    """The week of the average case, and the rise to the peak; reporting affects neither.

    The week alone would not do: an outbreak that dies out is as early as one that explodes.
    """
    weeks = np.arange(1, cases.shape[-1] + 1)
    week = (cases @ weeks + 1) / (cases.sum(axis=-1) + 1)
    rise = (cases.max(axis=-1) + 1) / (cases[..., :2].mean(axis=-1) + 1)
    return np.log(week), np.log(rise)


def log_total(cases):
    return np.log1p(cases.sum(axis=-1))


def epidemic(data, *, first_cases=20):
    model = abcg.Model()
    model.covariate("population", {town: int(TOWNS[town][0]) for town in data}, per="town")
    model.parameter(stats.uniform(1.3, 1.7), name="typical_r0")
    model.parameter(stats.uniform(0.05, 0.35), name="spread")
    model.parameter(stats.beta(2, 2), name="reported")

    def centre(r0):
        return np.log(r0).mean(axis=-1)

    def scatter(r0, typical_r0):
        return np.log(np.mean(np.log(r0 / typical_r0) ** 2, axis=-1))

    @model.parameter(per="town", summary={"typical_r0": centre, "spread": scatter})
    def r0(rng, size, typical_r0, spread):
        return rng.lognormal(np.log(typical_r0), spread, size)

    @model.observed(data, per="town", summary={"r0": course, "reported": log_total})
    def cases(rng, size, r0, reported, population):
        infected = np.full((*size[:-1], 1), first_cases)
        susceptible, history = population - infected, []
        for _ in range(size[-1]):
            infected = rng.binomial(susceptible, -np.expm1(-r0 * infected / population))
            susceptible = susceptible - infected
            history.append(infected)
        return rng.binomial(np.concatenate(history, axis=-1), reported)

    return model
