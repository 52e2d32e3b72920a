"""A run says which checks it went without."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.partition import whole_block
from abcg.checks.review import review
from abcg.checks.skipped import Skipped
from abcg.graph.simulator import Simulator
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import Executor, Settings
from tests.simulation.slow import SMALL, linear

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]


def unchecked(run):
    return [line for line in json.loads(run.attrs["plan"]) if line.startswith("not checked")]


def test_a_run_with_no_budget_skips_nothing():
    assert unchecked(abcg.rejection(linear(vectorized=True), seed=1, **SMALL["rejection"])) == []


def test_a_small_budget_is_named_beside_each_check_that_it_cannot_serve():
    lines = "\n".join(unchecked(abcg.gibbs(linear(), budget=200, draws=50, seed=1)))
    assert "whether the model reproduces 'y', since that takes 50" in lines
    assert "whether the summaries lose information" in lines and "the budget gave" in lines


def test_a_budget_that_leaves_the_checks_nothing_is_a_warning():
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu", per="group")
    data = np.random.default_rng(0).normal(size=(30, 3))
    model.observed(data, name="y", per="group")(lambda rng, size, mu: rng.normal(mu, 1, size))
    run = abcg.gibbs(model, likelihood="learned", budget=250, draws=50, seed=1)
    assert "simulated_predictive" not in run.children
    assert run["posterior_predictive"].attrs["drawn_from"] == "likelihood"
    for said in (run.attrs["warnings"], *unchecked(run)):
        assert "the predictions of 'y', or whether it has noise" in said


@pytest.mark.parametrize("budget", [1, 5, 9, 30, 100, 300])
def test_checks_that_failed_calls_make_dearer_never_cost_the_fit(budget):
    def refuse_a_third(mu):
        if (mu * 1000 % 1 < 0.3).any():
            raise ValueError("out of range")

    model, rng = linear(vectorized=True, mishap=refuse_a_third), np.random.default_rng(budget)
    with Executor(Settings(budget, separate_streams=True)) as executor:
        simulator, skipped = Simulator(model, executor), Skipped(executor)
        whole = whole_block(simulator)
        draws = {n: v for n, v in simulator.prior(rng, 40).items() if n != "y"}
        chain = Chain(draws, {"distance": rng.random((40, 1))}, {whole.name: Cost()})
        review(rng, simulator, (), [chain], executor.record, skipped, whole)
    assert executor.ledger.total <= budget
    assert any("predictions of 'y'" in line or "reproduces 'y'" in line for line in skipped.remarks)
