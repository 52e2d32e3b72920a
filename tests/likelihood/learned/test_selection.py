"""The rematch of a regression on earlier rows with a network, on scores that are made up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.learned import contest
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learned.selection import Selection
from tests.likelihood.tables import train

pytestmark = pytest.mark.usefixtures("no_network_trials")


def learner_of(series):
    """A learner that has fitted a regression, to a walk if ``series`` and else to its steps."""

    def y(rng, size, drift):
        steps = rng.normal(drift, 1, size)
        return steps.cumsum(axis=-1) if series else steps

    model = abcg.Model(pd.DataFrame({"y": y(np.random.default_rng(0), 4, 0)}))
    model.parameter(stats.norm(0, 1), name="drift")
    model.observed(name="y")(y)
    simulator = Simulator(model)
    learner = DensityLearner(simulator, simulator.nodes["y"])
    train(learner, simulator, 3000)
    return learner


def with_a_rival(monkeypatch, regression, gain):
    """Its rival's scores exceed its own by this function of the drift, on average."""
    _, validation = contest.split(regression.response.simulated)
    noise = np.random.default_rng(0).normal(0, 0.1, len(validation.y))
    scores = contest.log_densities(regression.estimator, validation) + noise - noise.mean()
    rival = replace(regression, scores=scores + gain(validation.parents[validation.owner, 0]))
    monkeypatch.setattr(Selection, "_with_its_shrinkage", lambda selection, rng, effort: selection)
    return replace(regression, rival=rival)


def test_the_clear_winner_is_taken_and_a_draw_keeps_both(monkeypatch):
    (regression,) = learner_of(series=True).selections

    def outcome(gain):
        paired = with_a_rival(monkeypatch, regression, gain)
        tuned = paired.tuned(np.random.default_rng(0), effort=1)
        return "rival" if tuned is paired.rival else "both" if tuned.rival else "regression"

    assert outcome(lambda drift: 0.05) == "rival"
    assert outcome(lambda drift: -0.05) == "regression"
    assert outcome(lambda drift: 0) == "both"
    # The regression is better on the whole, but would mislead the chains where the drift is large.
    assert outcome(lambda drift: np.where(drift > 1.2, 0.1, -0.05)) == "rival"


def test_a_regression_with_no_memory_has_no_rematch(monkeypatch):
    (regression,) = learner_of(series=False).selections
    tuned = with_a_rival(monkeypatch, regression, lambda drift: 0.05).tuned(None, effort=1)
    assert tuned.rival is None and tuned.scores is regression.scores


def test_a_rival_that_is_kept_makes_every_other_replicate(monkeypatch):
    learner = learner_of(series=True)
    paired = with_a_rival(monkeypatch, learner.selections[0], lambda drift: 0)
    learner.selections[0] = paired
    fit = Selection.replicate
    by_the_rival = []

    def replicate(selection, *arguments):
        by_the_rival.append(selection is paired.rival)
        return fit(selection, *arguments)

    monkeypatch.setattr(Selection, "replicate", replicate)
    learner.final(np.random.default_rng(0))
    assert 2 * sum(by_the_rival) == len(learner.trained().replicates)
