"""The information that a density misses, against its closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.learned import selection
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learned.residuals import missed_variance
from tests.likelihood.tables import train


def test_an_effect_that_the_density_lacks_is_measured(monkeypatch):
    monkeypatch.setattr(selection, "FEWEST_FOR_A_NETWORK", np.inf)  # which would only cost time
    rng, rows = np.random.default_rng(0), 50
    model = abcg.Model(pd.DataFrame({"y": rng.normal(size=rows)}))
    model.parameter(stats.norm(0, 0.2), name="a")
    model.observed(name="y")(lambda rng, size, a: rng.normal(a, 1, size))
    simulator = Simulator(model)
    learner = DensityLearner(simulator, simulator.nodes["y"], measured=False)
    ((_, line),) = train(learner, simulator, 2000).factors
    blind = replace(
        line, mean=line.mean._replace(weights=line.mean.weights * ~line.mean.parents.any(axis=1))
    )
    step = np.array([[[0.2 / learner.training.features.size[0], 0]]])
    right, wrong = (
        missed_variance(rng, learner.selections[0].response, own, 0, step)[0]
        for own in (line, blind)
    )
    # Each row has the information 1, of which ranks among seven draws keep three quarters.
    assert right < 0.02 and wrong == pytest.approx(0.75 * rows * 0.2**2, rel=0.25)
