"""Learned densities of awkward data, held to the true ones, and drawn from."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing, stored
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learned.score import Scores
from abcg.likelihood.terms import Terms
from tests.likelihood.tables import train

GROUPS, ROWS = 6, 10


def shuffled(rng, size, a, t):
    path = rng.normal(size=size)
    for i in range(1, ROWS):
        path[..., i : i + 1] += a * path[..., i - 1 : i]
    return np.take_along_axis(path, np.broadcast_to(t, size), -1)


def shuffled_density(y, a, t):
    path = np.take_along_axis(y, t.argsort(), -1)
    each = stats.norm.logpdf(path - a * np.pad(path, [(0, 0), (1, 0)])[:, :-1])
    return np.take_along_axis(each, t, -1)


def sticky(rng, size, a):
    y, stays = rng.normal(size=size), rng.random(size) < a
    for i in range(1, ROWS):
        y[..., i] = np.where(stays[..., i], y[..., i - 1], y[..., i])
    return y


def sticky_density(y, a):
    moved = stats.norm.logpdf(y) + np.log1p(-a) * (np.arange(ROWS) > 0)
    return np.where(np.diff(y, prepend=np.nan) == 0, np.log(a), moved)


def censored(y, a, limit):
    return np.where(y < limit, np.log(a), 0) - a * y


# A simulator of a parameter in (0.2, 0.8), its log density, and what the plan must say.
CASES = {
    "angles": (
        lambda rng, size, a: rng.vonmises(2.6 + a, 3, size),
        lambda y, a: stats.vonmises.logpdf(y, 3, 2.6 + a),
        "a bound",
    ),
    "zeros": (
        lambda rng, size, a: (rng.random(size) > a) * rng.lognormal(0, a, size),
        lambda y, a: np.where(y == 0, np.log(a), np.log1p(-a) + stats.lognorm.logpdf(y, a)),
        "point masses",
    ),
    "censored_at_a_column": (
        lambda rng, size, a, x: np.minimum(rng.exponential(1 / a, size), x),
        lambda y, a, x: censored(y, a, x),
        "point masses",
    ),
    "censored_at_a_function_of_one": (
        lambda rng, size, a, x: np.minimum(rng.exponential(1 / a, size), x**2 / 3),
        lambda y, a, x: censored(y, a, x**2 / 3),
        "point masses",
    ),
    "sticky": (sticky, sticky_density, "point masses"),
    "delay": (
        lambda rng, size, a, x: a * x + rng.exponential(0.5, size),
        lambda y, a, x: stats.expon.logpdf(y, a * x, 0.5),
        "a moving bound",
    ),
    "shuffled": (shuffled, shuffled_density, "in the order of 't'"),
}


def simulator_of(function):
    rng = np.random.default_rng(0)
    columns = {"x": rng.uniform(1, 4, (GROUPS, ROWS)), "t": rng.random((GROUPS, ROWS)).argsort()}
    own = {name: v for name, v in columns.items() if name in function.__code__.co_varnames}
    y = function(rng, (GROUPS, ROWS), 0.5, **own)
    table = {name: v.ravel() for name, v in (own | {"y": y}).items()}
    model = abcg.Model(pd.DataFrame(table | {"g": np.arange(GROUPS).repeat(ROWS)}))
    model.parameter(stats.uniform(0.2, 0.6), name="a")
    model.observed(name="y", per="g")(function)
    return Simulator(model), y, own


@cache
def learned(name):
    """After a journey through a run's arrays."""
    simulator, y, columns = simulator_of(CASES[name][0])
    learner = DensityLearner(simulator, simulator.nodes["y"], measured=False)
    train(learner, simulator, 400)
    tree = xr.DataTree.from_dict({stored.GROUP: stored.as_dataset({"y": learner.trained()})})
    return stored.of_run(tree)["y"].likelihood, simulator, y, columns


def at(simulator, a, draws=1):
    return simulator.known | {"a": np.full((draws, 1), a)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_row_gets_its_true_density(name):
    likelihood, simulator, y, columns = learned(name)
    assert CASES[name][2] in str(likelihood)
    for a in (0.35, 0.5):
        errors = likelihood.bind(simulator).by_row(at(simulator, a))[0] - CASES[name][1](
            y, a, **columns
        )
        assert abs(errors.mean()) < 0.04 and np.abs(errors).mean() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_its_draws_are_like_the_simulators(name):
    likelihood, simulator, _, columns = learned(name)
    rng, values = np.random.default_rng(1), at(simulator, 0.5, 200)
    ours = drawing.data_sets(rng, likelihood, simulator, values)
    theirs = simulator.draw(simulator.nodes["y"], rng, 200, values)
    assert stats.ks_2samp(ours.ravel(), theirs.ravel()).statistic < 0.04
    # The true density sees a wrong dependence, a missed mass or a value beyond a bound.
    scores = [[CASES[name][1](y, 0.5, **columns).clip(-20) for y in own] for own in (ours, theirs)]
    assert np.mean(scores[0]) == pytest.approx(np.mean(scores[1]), abs=0.06)


@pytest.mark.slow
def test_parameters_that_make_the_data_impossible_are_ruled_out():
    likelihood, simulator, y, columns = learned("delay")
    largest, bound = (y / columns["x"]).min(), likelihood.bind(simulator)
    inside, beyond = (bound(at(simulator, largest + step)).sum() for step in (-0.001, 0.001))
    assert beyond < inside - 7


@pytest.mark.slow
def test_a_bias_that_the_score_shows_is_corrected():
    simulator, y, _ = simulator_of(lambda rng, size, a: rng.normal(a, 0.1, size))
    learner = DensityLearner(simulator, simulator.nodes["y"], measured=False)
    likelihood = train(learner, simulator, 400)
    assert not np.any(likelihood.shift)
    ((features, line),) = likelihood.factors
    weights = line.mean.weights + 0.02 / line.scale.unit * (np.arange(len(line.mean.weights)) == 0)
    biased = type(line)(line.scale, Terms(*line.mean[:2], weights), line.log_variance)
    responses, every = [learner.selections[0].response], np.ones(GROUPS * 400, bool)
    shift = Scores(learner.training, responses, every).correction([biased])

    def estimate(shift):
        own = type(likelihood)(
            **vars(likelihood) | {"factors": [(features, biased)], "shift": shift}
        )
        grid = np.linspace(0.4, 0.6, 401)
        return grid[
            own.bind(simulator)(simulator.known | {"a": grid[:, None]}).sum(axis=1).argmax()
        ]

    assert estimate(0) == pytest.approx(y.mean() - 0.02, abs=0.003)
    assert estimate(shift) == pytest.approx(y.mean(), abs=0.005)
