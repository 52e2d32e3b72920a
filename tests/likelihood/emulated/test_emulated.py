"""An emulated likelihood is held to the exact one, with no sampler."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.checks.surrogate import problems
from abcg.graph.simulator import Simulator
from abcg.likelihood import error
from abcg.likelihood.emulated.learner import EmulationLearner
from abcg.likelihood.exact import find_exact
from tests.likelihood.simulators import EXACT, table_of
from tests.likelihood.tables import train


def emulated(simulator, each=30, rounds=1):
    """The exact likelihood, the learner, and what it makes of ``each`` simulations of a group."""
    rng, node = np.random.default_rng(0), simulator.nodes["y"]
    exact = find_exact(rng, simulator, node, prior := simulator.prior(rng, 100))
    learner = EmulationLearner(simulator, node, exact.record(rng, simulator, prior))
    for seed in range(rounds):
        likelihood = train(learner, simulator, each, seed)
    return exact, learner, pickle.loads(pickle.dumps(likelihood))


def assert_alike(likelihood, exact, simulator, values, tolerance):
    bound, true = likelihood.bind(simulator), exact.bind(simulator).by_row(values)
    assert np.isfinite(true).all()
    np.testing.assert_allclose(bound.by_row(values), true, atol=tolerance, rtol=tolerance)
    np.testing.assert_allclose(bound(values), bound.by_row(values).sum(axis=2))


def usual(simulator):
    """Parameters well within the priors of ``table_of``."""
    rng, groups = np.random.default_rng(1), simulator.count("g")
    m, s = rng.uniform(0.2, 0.8, (20, groups)), rng.uniform(0.7, 1.3, (20, 1))
    return simulator.known | {"m": m, "s": s}


FORMULAS = {
    "line": lambda rng, size, m, s, t: rng.normal(3 + m * t - m * s, s, size),
    "counts": lambda rng, size, m, s, t: rng.poisson(s * np.exp(m * t / 5), size),
    "odds": lambda rng, size, m, t: rng.binomial(7, 1 / (1 + np.exp(-m * t / 5)), size),
    "known_noise": lambda rng, size, m, t: rng.normal(np.exp(m) + t**2, t, size),
}


@pytest.mark.parametrize("function", FORMULAS.values(), ids=FORMULAS)
def test_a_formula_is_exact_on_another_table_and_far_beyond_the_prior(function):
    exact, learner, likelihood = emulated(table_of(function, gaps=[2]), each=8, rounds=2)
    assert likelihood.kind == "emulated" and "formula" in str(likelihood)
    assert learner.enough and not learner.provisional
    fresh = table_of(function, (12, 2, 9))
    far = fresh.known | {"m": np.array([[6.0, -7, 5]]), "s": np.array([[40.0]])}
    assert_alike(likelihood, exact, fresh, far, 1e-7)


def test_a_regression_on_a_matrix_that_the_model_does_not_declare_is_exact():
    x = np.random.default_rng(0).normal(size=(30, 6))
    model = abcg.Model()
    model.parameter(lambda rng, size: rng.normal(0, 1, (*size, 6)), name="b", shape=6)
    model.observed(x[:, 0], name="y")(lambda rng, size, b: rng.normal((b * x).sum(-1), 1, size))
    exact, _, likelihood = emulated(simulator := Simulator(model), each=12)
    far = simulator.known | {"b": np.arange(12.0).reshape(2, 1, 6)}
    assert_alike(likelihood, exact, simulator, far, 1e-7)


def test_an_effect_for_each_level_is_exact_with_few_simulations_of_each_group():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(range(20), 5), "k": rng.integers(8, size=100), "y": 1.0})
    model = abcg.Model(table)
    model.parameter(lambda rng, size: rng.normal(0, 1, (*size, 8)), name="b", shape=8)

    @model.observed(per="g")
    def y(rng, size, b, k):
        return rng.normal((b * (k[..., None] == np.arange(8))).sum(axis=-1), 1, size)

    exact, _, likelihood = emulated(simulator := Simulator(model), each=3)
    assert_alike(likelihood, exact, simulator, simulator.prior(rng, 5), 1e-7)


NAMES = ["with_odeint", "multiplied", "proportional_from_zero", "detection_limit", "rounded"]
NAMES += ["probit", "two_responses"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_curves_and_every_kind_of_noise_come_close(name):
    function, _, options = EXACT[name]
    exact, _, likelihood = emulated(simulator := table_of(function, **options))
    assert_alike(likelihood, exact, simulator, usual(simulator), 0.01)


def curve(rng, size, m, s, t):
    return rng.normal(np.exp(-s * t) + np.sin(m * t), 0.3, size)


def test_groups_with_their_own_times_learn_from_each_other():
    exact, _, likelihood = emulated(simulator := table_of(curve, [5] * 40), each=2)
    assert "Gaussian process" in str(likelihood)
    assert_alike(likelihood, exact, simulator, usual(simulator), 0.01)


def test_groups_that_it_was_not_emulated_for_are_refused():
    def by_row(rng, size, m, t):
        return rng.normal(m * np.sin(50 * t), 1, size)

    likelihood = emulated(table_of(by_row))[2]
    with pytest.raises(abcg.AbcgError, match="emulated for groups with other covariates"):
        likelihood.bind(table_of(by_row, (4, 4)))


def test_where_simulations_fail_the_data_are_impossible():
    def fails(rng, size, m, s):
        return rng.normal(np.where(m < -0.3, np.nan, m), s, size)

    simulator = table_of(lambda rng, size, m, s: rng.normal(m, s, size))
    simulator = simulator.with_nodes([replace(simulator.nodes["y"], function=fails)])
    exact, learner, likelihood = emulated(simulator, each=100, rounds=2)
    assert not learner.enough
    assert_alike(likelihood, exact, simulator, values := usual(simulator), 0.01)
    beyond = values | {"m": np.full((1, 4), -0.6)}
    by_noise = stats.norm(-0.6, values["s"][..., None]).logpdf(simulator.nodes["y"].value)
    assert (likelihood.bind(simulator)(beyond) < np.nansum(by_noise, axis=2) - 5).all()


def measured(function, each):
    """The error that it reports, and the true one, of posteriors found by importance sampling."""
    exact, learner, likelihood = emulated(simulator := table_of(function, [8]), each)
    rng = np.random.default_rng(1)
    prior = simulator.prior(rng, 20_000)
    true, found = (
        np.exp(each_kind.bind(simulator)(prior)[:, 0]) for each_kind in (exact, likelihood)
    )
    chosen = rng.choice(len(found), 400, p=found / found.sum())
    draws = simulator.known | {name: prior[name][chosen] for name in "ms"}
    shifts = [
        np.average(x[:, 0], weights=found) - np.average(x[:, 0], weights=true)
        for x in (prior[name] / draws[name].std() for name in "ms")
    ]
    return error.measure(rng, simulator, [learner], draws, ["m", "s"]), np.abs(shifts).max()


@pytest.mark.slow
def test_its_error_is_small_only_when_it_is_right():
    (few, wrong), (many, right) = measured(curve, 6), measured(curve, 80)
    assert right < 0.01 and max(map(np.max, many.total.values())) < 0.02 and not many.failures
    assert 0.03 < wrong < max(map(np.max, few.total.values()))


@pytest.mark.slow
def test_a_simulator_that_is_not_smooth_is_said_to_be():
    def rough(rng, size, m, s):
        return rng.normal(m + np.sin(1e4 * m), s, size)

    assert "may jump or oscillate" in problems(measured(rough, 200)[0], 200)[0]
