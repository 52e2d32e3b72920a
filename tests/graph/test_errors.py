"""An error is judged by its type and by how the function behaves, and never by its wording."""

import math

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.graph.failures import OVERFLOWED, RAISED
from abcg.graph.functions import Raised
from abcg.graph.simulator import Simulator


def simulated(function, mu, length=4, vectorized=True, seed=0):
    """The draws of a simulator at these values of its parameter, and its failures."""
    model = abcg.Model()
    model.parameter(stats.norm(), name="mu")
    model.observed(np.zeros(length), name="y", vectorized=vectorized)(function)
    simulator = Simulator(model)
    values = {"mu": np.array(mu, float)[:, None]}
    with simulator.executor.recording() as record:
        drawn = simulator.draw(simulator.nodes["y"], np.random.default_rng(seed), len(mu), values)
    return drawn, record.of["'y'"]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda rng, size, mu: rng.poisson(np.exp(mu), size),
        lambda rng, size, mu: rng.negative_binomial(2, 1 / (1 + np.exp(mu)), size),
        lambda rng, size, mu: stats.poisson.rvs(np.exp(mu), size=size, random_state=rng),
        lambda rng, size, mu: rng.normal(np.vectorize(math.exp)(20 * mu), 1, size),
    ],
)
def test_a_number_that_is_too_large_is_an_overflow(function, vectorized):
    _, failures = simulated(function, [0, 50, 1], vectorized=vectorized)
    assert failures.counts == {OVERFLOWED: 1}


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda rng, size, mu: rng.negative_binomial(2, 2 / (2 + np.exp(mu)) + (mu < 0), size),
        lambda rng, size, mu: stats.nbinom.rvs(
            2, 2 / (2 + np.exp(mu)) + (mu < 0), size=size, random_state=rng
        ),
    ],
)
def test_a_chance_that_an_infinite_mean_makes_zero_is_an_overflow_but_one_above_one_is_not(
    function, vectorized
):
    _, failures = simulated(function, [0, 800, 1, -1], vectorized=vectorized)
    assert failures.counts == {OVERFLOWED: 1, RAISED: 1}


def refuses_large_steps(rng, size, mu):
    if np.any(mu < 0):
        raise RuntimeError("the step is too large for the overflow tank")
    return rng.normal(mu, 1, size)


@pytest.mark.parametrize(
    "function", [refuses_large_steps, lambda rng, size, mu: rng.poisson(mu, size)]
)
def test_no_other_error_is(function):
    _, failures = simulated(function, [2, -1, 1])
    assert failures.counts == {RAISED: 1}


def test_an_error_keeps_its_kind_in_a_checkpoint_of_any_release():
    _, failures = simulated(lambda rng, size, mu: rng.poisson(np.exp(mu), size), [0, 50])
    stored = failures.first.as_data()
    assert Raised.from_data(stored).overflowed
    of_release_1_2 = {key: stored[key] for key in ("message", "traceback", "lost")}
    assert Raised.from_data(of_release_1_2).overflowed


def takes_one_number(rng, size, mu):
    if mu.size > 1:
        raise ValueError("one at a time, please")
    return rng.normal(mu, 1, size)


@pytest.mark.parametrize("rows", [2, 3, 64])
@pytest.mark.parametrize(
    "function",
    [
        takes_one_number,
        lambda rng, size, mu: rng.normal(mu if mu > 0 else 0, 1, size),
        lambda rng, size, mu: rng.normal(math.exp(mu.item()), 1, size),
        lambda rng, size, mu: mu[:, 0] + rng.normal(size=size),  # wrong, yet works for 4 rows
    ],
)
def test_a_function_that_cannot_take_many_cases_is_refused(function, rows):
    with pytest.raises(abcg.AbcgError, match=rf"size is \({rows}, 4\), mu has shape"):
        simulated(function, np.ones(rows))


def test_one_that_only_refuses_large_calls_is_not():
    def limited(rng, size, mu):
        if size[0] > 10:
            raise ValueError("the solver takes at most 10 systems")
        return mu + np.zeros(size)

    drawn, failures = simulated(limited, np.arange(256))
    assert (drawn[:, 0, 0] == np.arange(256)).all() and not failures.count


@pytest.mark.parametrize(("rows", "chance"), [(2, 0.2), (30, 0.05), (300, 0.01)])
def test_nor_is_one_that_fails_by_chance(rows, chance):
    def unlucky(rng, size, mu):
        if (rng.random(size[0]) < chance).any():
            raise ValueError("shape <= 0")
        return rng.normal(mu, 1, size)

    for seed in range(100):
        drawn, failures = simulated(unlucky, np.zeros(rows), seed=seed)
        assert np.isnan(drawn).all(axis=(1, 2)).sum() == failures.count
