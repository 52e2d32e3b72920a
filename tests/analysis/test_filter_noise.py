"""What follows a fit on a particle filter, against the forward algorithm."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.analysis import filter_noise
from tests.analysis.states import assert_near, run_at
from tests.states import chain, chain_table, forward


def test_the_reciprocal_of_a_corrected_estimate_is_unbiased():
    sd = np.array([0, 0.3, 0.8])
    first, second = np.random.default_rng(0).normal(-(sd**2) / 2, sd, (2, 4, 20_000, 3))
    found = filter_noise.corrected(first, second)
    assert np.log(np.exp(-first).mean(axis=(0, 1))) == pytest.approx(sd**2, abs=0.02)
    assert np.log(np.exp(-found.terms).mean(axis=(0, 1))) == pytest.approx([0, 0, 0], abs=0.04)
    assert 0.04 < found.variance**0.5 < 0.2


def test_groups_are_scored_as_by_their_exact_likelihood():
    table = chain_table(30, 12)
    model = chain(table)
    rng = np.random.default_rng(0)
    draws = {"switch": rng.normal(0.2, 0.02, 100), "rise": rng.normal(4, 0.15, 100)}
    scored = abcg.log_likelihood(run_at(model, **draws), model)["log_likelihood"]
    assert scored.attrs["per"] == "group"

    def left_out(terms):
        return -special.logsumexp(-terms, axis=0, b=1 / len(terms)).sum()

    error = scored.attrs["error"]
    assert 0.03 < error < 0.5
    right = left_out(forward(table, **draws))
    assert left_out(scored["y"].values[0]) == pytest.approx(right, abs=4 * error)


@pytest.mark.slow
def test_a_new_group_gets_its_parameter_from_a_filter():
    def with_a_rise_each(table):
        model = chain(table)
        del model.nodes["rise"]
        model.parameter(stats.lognorm(0.5, scale=4), name="rise", per="g")
        model.derived(lambda rise, spell: rise + 0 * spell, name="its_rise")
        return model

    model = with_a_rise_each(chain_table(1, 5))
    new = pd.DataFrame({"g": 7, "day": np.arange(8), "y": [9.0, 12, 1, np.nan, 0, 11, 8, 10]})
    run = run_at(model, switch=[0.2], rise=[[4.0]])
    found = abcg.predict(run, model, new, given_data=True, draws=400, seed=1)
    grid = np.linspace(1, 20, 400)
    weights = np.exp(forward(new, 0.2, grid)[:, 0]) * stats.lognorm(0.5, scale=4).pdf(grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_near(found["its_rise"][:, 0], mean, sd)
