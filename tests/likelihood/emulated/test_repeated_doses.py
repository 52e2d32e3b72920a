"""Repeated doses, in subjects who are too many for each to be emulated from its own simulations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood import stored
from abcg.likelihood.emulated import surface
from abcg.likelihood.emulated.learner import EmulationLearner
from abcg.likelihood.exact import find_exact
from tests.likelihood.tables import train

SUBJECTS = 80
PLANNED = np.array([0.5, 2, 5, 11, 14, 23, 37, 39, 44, 52])
NOISE = 0.1


def after_doses(ka, clearance, volume, dose, time):
    """One compartment, after an oral dose at 0, 12, 24 and 36 hours."""
    ke = clearance / volume
    since = [np.maximum(time - given, 0) for given in (0, 12, 24, 36)]
    return dose * ka / (volume * (ka - ke)) * sum(np.exp(-ke * t) - np.exp(-ka * t) for t in since)


def dosed():
    rng = np.random.default_rng(0)
    time = PLANNED + rng.uniform(-0.4, 0.4, (SUBJECTS, len(PLANNED)))
    dose = rng.uniform(100, 300, (SUBJECTS, 1))
    clearance, volume = rng.lognormal(np.log([4, 20]), 0.3, (SUBJECTS, 2)).T[..., None]
    conc = rng.lognormal(np.log(after_doses(1.2, clearance, volume, dose, time)), NOISE)
    columns = {"subject": np.arange(SUBJECTS)[:, None], "dose": dose, "time": time, "y": conc}
    table = {name: np.broadcast_to(column, time.shape).ravel() for name, column in columns.items()}
    model = abcg.Model(pd.DataFrame(table))
    model.parameter(stats.lognorm(0.3, scale=1.2), name="ka")
    model.parameter(stats.lognorm(0.3, scale=4), name="clearance", per="subject")
    model.parameter(stats.lognorm(0.3, scale=20), name="volume", per="subject")

    @model.observed(per="subject")
    def y(rng, size, ka, clearance, volume, dose, time):
        return rng.lognormal(np.log(after_doses(ka, clearance, volume, dose, time)), NOISE, size)

    return Simulator(model)


def exact_and_learner(simulator):
    rng, node = np.random.default_rng(0), simulator.nodes["y"]
    exact = find_exact(rng, simulator, node, prior := simulator.prior(rng, 100))
    return exact, EmulationLearner(simulator, node, exact.record(rng, simulator, prior))


def posterior_of_ka(likelihood, simulator):
    """Its mean and sd on a grid, with each subject's parameters summed over draws of the prior."""
    bound = likelihood.bind(simulator)
    prior = simulator.prior(np.random.default_rng(1), 300)
    grid = np.linspace(1.05, 1.35, 16)
    by_subject = [special.logsumexp(bound(prior | {"ka": np.full((300, 1), ka)}), 0) for ka in grid]
    log_prior = stats.lognorm(0.3, scale=1.2).logpdf(grid)
    weights = special.softmax(np.sum(by_subject, axis=1) + log_prior)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.slow
def test_a_thousand_simulations_give_the_exact_posterior():
    simulator = dosed()
    exact, learner = exact_and_learner(simulator)
    for seed in range(3):  # as in a fit, each round goes on from the last one's kernel
        emulated = train(learner, simulator, each=4, seed=seed)

    true_mean, true_sd = posterior_of_ka(exact, simulator)
    mean, sd = posterior_of_ka(emulated, simulator)
    assert abs(mean - true_mean) < 0.15 * true_sd
    assert abs(sd / true_sd - 1) < 0.05


def test_the_knots_of_a_pooled_process_give_its_whole_sum_and_are_stored(monkeypatch):
    monkeypatch.setattr(surface, "SURFACES", replace(surface.SURFACES, correlations_at_once=50_000))
    simulator = dosed()
    rng = np.random.default_rng(0)
    _, learner = exact_and_learner(simulator)
    pooled = train(learner, simulator, each=1).emulators[0].pooled
    assert pooled.terms < len(pooled.centres)
    x = rng.normal(0, 0.7, (SUBJECTS, 3, 3))
    in_full = pooled._replace(knots=None).bind(learner.rows)(x)
    np.testing.assert_allclose(pooled.bind(learner.rows)(x), in_full, atol=0.01 * NOISE)

    run = xr.DataTree.from_dict({"surrogate": stored.as_dataset({"y": learner.trained()})})
    read = stored.of_run(run)["y"].likelihood.emulators[0].pooled
    np.testing.assert_array_equal(read.bind(learner.rows)(x), pooled.bind(learner.rows)(x))
