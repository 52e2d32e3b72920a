"""The notice of a long fit. The tests give the time themselves, or make every fit count as long."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.simulation import forecast
from abcg.simulation.forecast import Forecast


@pytest.fixture
def still_clock(monkeypatch):
    """Every report is made at the time zero."""
    monkeypatch.setattr(forecast, "time", type("Clock", (), {"monotonic": staticmethod(float)}))


def planned(total=None, workers=1):
    fit = Forecast(total, lambda: workers)
    fit.plan = "rejection"
    fit.remedies = ["ask for less", "add workers"]
    return fit


ADVICE = "\n  The plan: rejection.\n  To make it quicker: ask for less; or add workers."


def test_the_first_simulations_tell_the_time_once(caplog, still_clock):
    short, long = planned(20), planned(7205, workers=4)
    for fit in (short, long):
        for seconds in (4, 1, 1, 1, 1):  # the first call compiles
            fit.note(1, seconds)
        fit.look(8)
        fit.look(9)
    assert caplog.messages == [
        "Expect about 30 minutes of simulating: some 7,200 more simulations at 1 s each, "
        "on 4 workers." + ADVICE
    ]


def test_the_pace_of_the_chains_tells_the_time(caplog, still_clock):
    short, long = planned(), planned()
    for fit, work in ((short, 1001), (long, 8101)):
        stage = fit.begin("sampling", work)
        stage.advance(1)
        stage.advance(100)
        fit.look(1)
        assert not caplog.messages
    short.look(2)
    short.stage.advance(700)
    short.look(20)
    long.look(3)
    assert caplog.messages == ["Expect about 4 minutes more of sampling." + ADVICE]


def test_a_slow_start_is_told_and_its_estimate_follows(caplog, still_clock):
    fit = planned()
    fit.begin("learning the likelihood")
    for now in (14, 15, 16):
        fit.look(now)
    stage = fit.begin("sampling", 301)
    stage.advance(1)
    stage.advance(100)
    fit.look(20)
    assert caplog.messages == [
        "This fit has taken 15 seconds, and is still learning the likelihood." + ADVICE,
        "Expect about 40 seconds more of sampling.",
    ]


def waiting_for(has_spoken):
    """A model whose simulator goes on only once the notice is out, after the plan is made."""
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="mu")

    @model.observed([0.3, -0.2, 0.8])
    def y(rng, size, mu):
        has_spoken()
        return rng.normal(mu, 1, size)

    return model


SAMPLERS = {
    "by Metropolis on": lambda model: abcg.gibbs(model, draws=20, chains=1, seed=1, check=False),
    "rejection, on some": lambda model: abcg.rejection(model, draws=5, seed=1, check=False),
    "SMC, on some": lambda model: abcg.smc(model, draws=30, steps=2, seed=1, check=False),
}


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
@pytest.mark.parametrize("plan", SAMPLERS)
def test_every_sampler_tells_its_plan_and_keeps_its_draws(plan, caplog, monkeypatch):
    def until_it_has_spoken():
        deadline = time.monotonic() + 60
        while not caplog.messages and time.monotonic() < deadline:
            time.sleep(0.001)

    look = Forecast.look
    monkeypatch.setattr(Forecast, "look", lambda fit, now: fit.plan and look(fit, now))
    impatient = replace(forecast.NOTICE, slow_start=0, between_looks=0.001)
    monkeypatch.setattr(forecast, "NOTICE", impatient)
    with forecast.silenced():
        quiet = SAMPLERS[plan](waiting_for(lambda: None))
    assert not caplog.messages

    told = SAMPLERS[plan](waiting_for(until_it_has_spoken))
    assert plan in caplog.messages[0] and "To make it quicker" in caplog.messages[0]
    assert np.array_equal(told["posterior"]["mu"], quiet["posterior"]["mu"])
    assert "abcg forecast" not in [thread.name for thread in threading.enumerate()]
