import re

import numpy as np
import pytest

import abcg
from abcg.simulation.fingerprint.checkpoints import SPREAD
from tests.simulation.slow import SMALL, Watch, linear

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")


def least(method, settings, **options):
    watch = Watch()
    with pytest.raises(abcg.AbcgError, match="too small") as refusal:
        getattr(abcg, method)(linear(watch, **options), budget=10, **settings)
    assert watch.groups == 0
    return int(re.search(r"would do is ([\d,]+)", str(refusal.value))[1].replace(",", ""))


@pytest.mark.parametrize(
    ("method", "settings", "vectorized"),
    [
        *((method, settings, False) for method, settings in SMALL.items()),
        ("gibbs", {"draws": 20, "step": "regression", "chains": 2}, True),
        ("gibbs", {"draws": 50, "step": "regression", "chains": 1, "learn_summaries": True}, True),
        ("rejection", {"draws": 50, "chains": 2}, True),
        ("smc", {"draws": 50, "repeats": 2}, True),
    ],
)
def test_the_least_budget_does_and_counts_every_call(method, settings, vectorized):
    budget, watch = least(method, settings, vectorized=vectorized), Watch()
    model = linear(watch, vectorized=vectorized)
    run = getattr(abcg, method)(model, budget=budget, seed=1, **settings)
    assert run.attrs["simulations"] + run.attrs["check_simulations"] == watch.groups
    assert 0.5 * budget < watch.groups <= budget
    assert "posterior_predictive" in run.children
    with pytest.raises(abcg.AbcgError, match="too small"):
        getattr(abcg, method)(model, budget=budget - 1, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", "smc"])
def test_calls_that_are_halved_and_repeated_are_paid_for(method):
    def refuse(mu):
        if (mu > 6).any():
            raise ValueError("out of range")

    watch = Watch()
    model = linear(watch, vectorized=True, mishap=refuse)
    run = getattr(abcg, method)(model, draws=50, budget=20_000, seed=1)
    assert "out of range" in run.attrs["failures"]
    assert run.attrs["simulations"] + run.attrs["check_simulations"] == watch.groups <= 20_000


def test_a_step_with_no_bound_is_stopped():
    watch, steps = Watch(), {"mu": abcg.Tolerance(1e-4), "alpha": abcg.Best(10)}
    with pytest.raises(abcg.AbcgError, match="budget of 30,000 simulations ran out"):
        abcg.gibbs(linear(watch, vectorized=True), steps=steps, draws=9, chains=1, budget=30_000)
    assert watch.groups <= 30_000


@pytest.mark.slow
def test_each_fit_of_a_calibration_keeps_to_the_budget(tmp_path):
    settings = {"method": "rejection", "draws": 99, "replicates": 20, "budget": 900}
    first, again = Watch(), Watch()
    model = linear(first, vectorized=True)
    result = abcg.calibrate(model, checkpoint=tmp_path, **settings)
    assert 20 * 900 < first.groups <= 20 * (900 + 101 * 3) + 200
    resumed = abcg.calibrate(linear(again, vectorized=True), checkpoint=tmp_path, **settings)
    assert again.calls <= 21 * SPREAD and again.groups < first.groups / 20
    assert np.array_equal(result["rank"], resumed["rank"])
