"""The surrogate's rounds, under a budget and with a checkpoint."""

import json
import re
from functools import partial

import pytest

import abcg
from abcg.simulation.fingerprint.checkpoints import SPREAD
from tests.simulation.slow import Watch, linear

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]
fit = partial(abcg.gibbs, draws=50, chains=2, seed=1)


def spent(run):
    return run.attrs["simulations"] + run.attrs["check_simulations"]


@pytest.mark.parametrize("steps", [{}, {"alpha": abcg.Best(10), "mu": abcg.Surrogate()}])
def test_the_least_budget_pays_for_the_trial_and_the_checks(steps):
    watch = Watch()
    with pytest.raises(abcg.AbcgError, match="too small") as refusal:
        fit(linear(watch), budget=10, steps=steps)
    assert watch.groups == 0
    least = int(re.search(r"would do is (\d+)", str(refusal.value))[1])
    run = fit(linear(watch), budget=least, steps=steps)
    assert "surrogate" in run.attrs["plan"] and "posterior_predictive" in run.children
    assert 0.9 * least < spent(run) == watch.groups <= least


@pytest.mark.slow
def test_a_larger_budget_repeats_only_the_checks(tmp_path):
    first = fit(linear(watch := Watch()), budget=200, checkpoint=tmp_path)
    larger = fit(linear(watch), budget=300, checkpoint=tmp_path)
    assert 290 < spent(larger) <= 300
    assert watch.groups - spent(larger) <= first.attrs["check_simulations"] + SPREAD


@pytest.mark.slow
def test_a_vectorised_simulator_that_raises_loses_little_else():
    def refuse_a_tenth(mu):
        if (mu * 1000 % 1 < 0.1).any():
            raise ValueError("out of range")

    run = fit(linear(watch := Watch(), vectorized=True, mishap=refuse_a_tenth), budget=3000)
    (failures,) = json.loads(run.attrs["failures"])
    assert spent(run) == watch.groups <= 3000
    assert failures["tried"] > 2400
    assert failures["failed"]["raised an error"] < 0.13 * failures["tried"]
