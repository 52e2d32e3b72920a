"""A likelihood that was learned on one table scores another."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.learned import selection
from abcg.likelihood.learned.learner import DensityLearner
from tests.likelihood.tables import train


def mean(level, dose, diet):
    return level + 0.5 * dose + (diet == "rich")


def plants(seed, lengths, diets=("poor", "plain", "rich"), doses=(0, 4)):
    rng, rows = np.random.default_rng(seed), sum(lengths)
    table = pd.DataFrame({"plant": np.repeat(range(len(lengths)), lengths)})
    table["dose"], table["diet"] = rng.uniform(*doses, rows), rng.choice(diets, rows)
    table["y"] = rng.normal(mean(0, table.dose, table.diet), 0.7)
    table.loc[1, "y"] = np.nan
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="level", per="plant")
    model.parameter(stats.lognorm(0.3), name="sd")

    @model.observed(per="plant")
    def y(rng, size, level, sd, dose, diet):
        return rng.normal(mean(level, dose, diet), sd, size)

    return Simulator(model)


def learned_on(simulator, each):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "FEWEST_FOR_A_NETWORK", np.inf)  # which would only cost time
        return train(DensityLearner(simulator, simulator.nodes["y"]), simulator, each)


@pytest.fixture(scope="module")
def likelihood():
    return pickle.loads(pickle.dumps(learned_on(plants(0, [5, 7, 7, 6]), 2000)))


def test_a_fresh_table_gets_its_true_density(likelihood):
    """It has other groups, a longer one among them, other doses, and only two of the diets."""
    fresh = plants(1, [3, 15, 1], diets=("plain", "rich"), doses=(1, 3))
    level, sd = np.linspace(-0.5, 0.5, 12).reshape(4, 3), np.linspace(0.7, 1.3, 4)[:, None]
    values, node = fresh.known | {"level": level, "sd": sd}, fresh.nodes["y"]
    true = stats.norm(mean(level[..., None], **node.columns), sd[..., None]).logpdf(node.value)
    bound = likelihood.bind(fresh)
    assert likelihood.kind == "learned" and str(likelihood) == "a normal regression"
    assert bound.sizes.tolist() == [2, 15, 1]
    np.testing.assert_allclose(bound.by_row(values), np.nan_to_num(true), atol=0.1)
    np.testing.assert_allclose(bound(values), bound.by_row(values).sum(axis=2))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(likelihood)).bind(fresh)(values), bound(values)
    )


def test_it_holds_no_table(likelihood):
    stored = pickle.dumps(likelihood)
    assert b"Simulator" not in stored and len(stored) < 10_000


def test_covariates_that_it_never_saw_are_refused(likelihood):
    with pytest.raises(abcg.AbcgError, match="never saw diet = 'sweet'"):
        likelihood.bind(plants(1, [4, 4], diets=("sweet",)))
    one_dose = learned_on(plants(0, [5, 5], doses=(2, 2)), 50)
    with pytest.raises(abcg.AbcgError, match="a covariate of 'y' has a value that"):
        one_dose.bind(plants(1, [4, 4], doses=(3, 3)))
