"""A state that ignores the time between its rows is warned of, if that varies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.checks import spacing
from abcg.graph.simulator import Simulator

SKIPPING = [[2001, 2002, 2004, 2005], [2001, 2002]]


def yearly(rng, size, x, drift):
    return rng.normal(x + drift, 1, size)


def ponds(years, move=yearly, **options):
    rows = [(pond, year, 0.3 * i) for pond, each in enumerate(years) for i, year in enumerate(each)]
    model = abcg.Model(pd.DataFrame(rows, columns=["pond", "year", "y"]))
    model.parameter(stats.norm(0, 1), name="drift")
    start = {"initial": lambda rng, size: rng.normal(0, 1, size)}
    model.state(move, name="x", per="pond", time="year", **start, **options)
    model.observed(name="y", per="pond")(lambda rng, size, x: rng.normal(x, 1, size))
    return model


def test_a_fit_warns_of_one_step_across_a_skipped_year():
    with pytest.warns(abcg.AbcgWarning, match=r"'x' takes one step.*from 1 to 2.*step=1, or.*dt"):
        abcg.gibbs(ponds(SKIPPING), draws=300, seed=1)


@pytest.mark.parametrize(
    "model",
    [
        ponds(SKIPPING, step=1),
        ponds(SKIPPING, lambda rng, size, x, drift, dt: rng.normal(x + drift * dt, 1, size)),
        ponds(SKIPPING, lambda rng, size, x, drift, year: rng.normal(x + drift / year, 1, size)),
        ponds([[2003, 2001, 2002, 2002], [2010, 2011], [1990]], t0=1980),
        ponds([np.cumsum([31, 28, 31, 30])]),
        ponds([[2001], [2005]]),
    ],
)
def test_even_times_and_states_that_heed_the_time_are_not_warned_of(model):
    assert not spacing.problems(Simulator(model))
