"""Traced calls in a supervised process: the same results, and a lost call costs only itself."""

import ctypes
import json
import math
import os
import time
from functools import partial

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.errors import Untraceable
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact import find_exact
from abcg.simulation.executor import Executor, Settings
from abcg.simulation.ledger import BudgetSpent
from tests.simulation.slow import same

DATA = {"a": [1.2, 0.4, 1.9], "b": [0.3, 0.5]}
GRID = np.linspace(-1, 2, 8)[:, None].repeat(2, axis=1)


def model_of(simulator, **options):
    model = abcg.Model()
    model.parameter(stats.norm(0, 0.1), name="mu", per="group")
    model.observed(DATA, name="y", per="group", **options)(simulator)
    return model


def censored(rng, size, mu):
    return np.maximum(mu + stats.t.rvs(4, size=size, random_state=rng), 0.3)


def normal(rng, size, mu):
    return rng.normal(mu, 1, size)


def evaluated(model, **settings):
    """The likelihood on a grid, what it cost, and the next number of the generator."""
    rng = np.random.default_rng(1)
    with Executor(Settings(**settings)) as executor:
        simulator = Simulator(model, executor)
        prior = simulator.prior(rng, 50)
        exact = find_exact(rng, simulator, simulator.nodes["y"], prior)
        exact.confirmed(rng, simulator, prior, 40)
        density = exact.bind(simulator)(simulator.known | {"mu": GRID})
        return density, executor.ledger.total, rng.random()


@pytest.mark.parametrize(
    "model",
    [
        model_of(censored, vectorized=False),
        model_of(normal, log_density=lambda y, mu: stats.norm.logpdf(y, mu)),
    ],
)
def test_a_time_out_changes_no_density_cost_or_draw(model):
    here = evaluated(model)
    assert np.isfinite(here[0]).all()
    np.testing.assert_equal(evaluated(model, timeout=600), here)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_crash_and_a_hang_cost_their_own_cases(vectorized):
    fitting = os.getpid()

    def fragile(rng, size, mu):
        if np.any(mu == GRID[0, 0]):
            if os.getpid() == fitting:
                raise SystemExit("this would have crashed the fit")
            os._exit(3)
        if not vectorized and size == (2,) and mu == GRID[7, 0]:
            time.sleep(600)
        return rng.normal(mu, 1, size)

    expected = evaluated(model_of(normal))[0]
    expected[0] = -np.inf
    if not vectorized:
        expected[7, 1] = -np.inf
    found = evaluated(model_of(fragile, vectorized=vectorized), timeout=3)[0]
    np.testing.assert_allclose(found, expected)


def test_a_refusal_and_a_spent_budget_come_back(tmp_path):
    def summed(rng, size, mu):
        return rng.normal(mu, 1, (4, *size)).max(axis=0)

    with pytest.raises(Untraceable, match=r"test_evaluations\.py, line \d+"):
        evaluated(model_of(summed), timeout=math.inf)

    def counted(rng, size, mu):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        return rng.normal(mu, 1, size)

    with pytest.raises(BudgetSpent, match="budget of 30 "):
        evaluated(model_of(counted, vectorized=False), timeout=math.inf, budget=30)
    assert len((tmp_path / "calls").read_text()) == 30


@pytest.mark.slow
def test_native_code_is_traced_in_a_process_of_its_own_also_on_resuming(tmp_path):
    library, fitting = ctypes.CDLL(None), os.getpid()

    def native(rng, size, mu):
        if np.any((mu > 0.05) & (mu < 0.05002)):
            if os.getpid() == fitting:
                raise RuntimeError("this would have crashed the fit")
            library._exit(3)
        return rng.normal(mu, 1, size)

    fit = partial(abcg.gibbs, model_of(native), seed=1, draws=5, chains=1, checkpoint=tmp_path)
    first = fit(check=False)
    assert json.loads(first.attrs["likelihood"]) == {"y": "exact"}
    assert list(json.loads(first.attrs["failures"])[0]["failed"]) == ["crashed"]
    assert same(fit(check=False), first)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 600])
def test_a_time_out_changes_neither_the_likelihood_nor_the_draws(budget):
    fit = partial(abcg.gibbs, model_of(normal), seed=1, draws=30, budget=budget, check=False)
    here, there = fit(), fit(timeout=600)
    assert json.loads(there.attrs["likelihood"]) == {"y": "emulated" if budget else "exact"}
    assert same(there, here)
