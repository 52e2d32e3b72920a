"""The error that a learned likelihood gives a prediction, against replicates of known error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.fitting import new_groups, prediction_error
from abcg.graph.simulator import Simulator
from abcg.likelihood.error import SDS
from abcg.likelihood.learned.learner import DensityLearner

pytestmark = pytest.mark.usefixtures("no_network_trials")
ROWS = 9


@pytest.fixture(autouse=True)
def few_simulations(monkeypatch):
    monkeypatch.setattr(new_groups, "SIMULATIONS", 4000)


def noisy(rng, size, level):
    """Standard normal noise by Box and Muller's formula, which cannot be read, and is learned."""
    return level + np.sqrt(2 * rng.exponential(1, size)) * np.cos(rng.uniform(0, 2 * np.pi, size))


def model_of(groups, y):
    model = abcg.Model(pd.DataFrame({"g": groups, "y": y}))
    model.parameter(stats.norm(0, 1), name="level", per="g")
    model.observed(name="y", per="g")(noisy)
    return model


def with_replicates_off_by(trained, offset):
    """Its one replicate takes each level for one that is larger by the offset."""
    likelihood = trained.likelihood
    shift = likelihood.shift + np.array([offset / likelihood.parents.size[0], 0])
    return replace(trained, replicates=[replace(likelihood, shift=shift)])


@pytest.fixture
def learned():
    """A model of two groups, their posterior draws, and a likelihood learned at the prior's."""
    rng = np.random.default_rng(0)
    simulator = Simulator(model_of(np.repeat([0, 1], ROWS), rng.normal(size=2 * ROWS)))
    node = simulator.nodes["y"]
    trained = new_groups.learned_at(rng, simulator, node, simulator.prior(rng, 500))
    mean = node.value.sum(axis=1) / (ROWS + 1)
    draws = simulator.known | {"level": rng.normal(mean, (ROWS + 1) ** -0.5, (400, 2))}
    return simulator, draws, trained


def test_both_errors_are_those_of_the_replicates(learned):
    simulator, draws, trained = learned
    rng = np.random.default_rng(1)
    given = np.where(np.arange(ROWS) < 4, simulator.known["y"][0], np.nan)
    used = np.array([False, True])
    assert prediction_error.of_missing_values(rng, trained, simulator, draws, given) < 0.1
    assert prediction_error.of_new_groups(rng, trained, simulator, draws, used) < 0.1

    wrong = with_replicates_off_by(trained, 0.3)
    of_values = prediction_error.of_missing_values(rng, wrong, simulator, draws, given)
    assert of_values == pytest.approx(SDS * 0.3 / np.sqrt(1 + 1 / (ROWS + 1)), rel=0.1)
    of_groups = prediction_error.of_new_groups(rng, wrong, simulator, draws, used)
    assert of_groups == pytest.approx(SDS * 0.3 * ROWS / np.sqrt(ROWS + 1), rel=0.15)


@pytest.fixture(scope="module")
def fitted():
    model = model_of([0, 0, 1, 1], [0.3, -0.2, 1.1, 0.4])
    return abcg.rejection(model, draws=200, budget=2000, seed=1, check=False), model


def predicted(fitted, seen):
    table = pd.DataFrame({"g": 7, "y": [*seen, np.nan]})
    return abcg.predict(*fitted, table, given_data=True, draws=200, seed=1)["y"].values[:, -1]


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_a_right_prediction_is_silent(fitted):
    assert predicted(fitted, [1.0, 2.0, 1.5]).mean() == pytest.approx(4.5 / 4, abs=0.35)


def test_a_prediction_warns_of_a_large_error(fitted, monkeypatch):
    right = DensityLearner.trained
    monkeypatch.setattr(
        DensityLearner, "trained", lambda learner: with_replicates_off_by(right(learner), 0.6)
    )
    with pytest.warns(abcg.AbcgWarning) as caught:
        predicted(fitted, [1.0, 2.0, 1.5])
    of_values, of_groups = (str(warning.message) for warning in caught)
    assert "may have moved the predicted means" in of_values
    assert "may have moved a new group's parameters" in of_groups


def test_a_new_group_beyond_the_simulations_warns(fitted):
    with pytest.warns(abcg.AbcgWarning, match="not learned where some new group's parameters lie"):
        predicted(fitted, [6.0] * 5)
