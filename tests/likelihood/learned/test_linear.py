import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learned.linear import NormalRegression
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.terms import Dictionary, Terms
from tests.likelihood.tables import train


def terms(*features):
    parents = np.array([(0, feature) for feature in features])
    return Terms(parents, np.zeros_like(parents), np.zeros(len(parents)))


def test_a_term_chosen_on_the_wrong_scale_is_mended():
    """The log variance is a line in log(sd), and one in sd itself fits nearly as well."""
    rng, count = np.random.default_rng(0), 100_000
    sd, none = rng.lognormal(0, 0.2, count), np.empty((count, 0))
    examples = Examples(
        np.column_stack([sd, np.log(sd)]), np.arange(count), none, none, rng.normal(0, sd)
    )
    chosen = NormalRegression(Scale(), terms(0), terms(0, 1)).refit(examples)

    def log_variance_at_one(model):
        return model.log_variance.bind(examples.where(np.arange(1)))(
            np.array([[[1.0, 0.0]]])
        ).item()

    assert log_variance_at_one(chosen) < -0.03
    mended = chosen.completed(examples).refit(examples)
    assert log_variance_at_one(mended) == pytest.approx(0, abs=0.02)  # some four standard errors


@pytest.mark.usefixtures("no_network_trials")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_precise_rows_do_not_hide_the_terms_that_the_others_need(seed):
    """A walk's first value is 200 times as precise as its steps, which alone show its rate."""
    gaps = np.tile([3.0, 2, 2], 5)
    day = np.append(0, gaps.cumsum())

    def walk(rng, size, start, rate, day):
        dt = np.diff(day, prepend=0)
        return start + np.cumsum(rng.normal(rate * dt, np.where(dt > 0, 0.2, 0.001), size), axis=-1)

    y = walk(np.random.default_rng(0), day.shape, 5, 0.1, day)
    model = abcg.Model(pd.DataFrame({"day": day, "y": y}))
    model.parameter(stats.norm(5, 1), name="start")
    model.parameter(stats.norm(0.1, 0.1), name="rate")
    model.observed(name="y")(walk)
    simulator = Simulator(model)
    learner = DensityLearner(simulator, simulator.nodes["y"], measured=False)
    likelihood = train(learner, simulator, 2000, seed).bind(simulator)

    rate = np.linspace(0.05, 0.15, 5)[:, None]  # about two posterior sds either way
    learned = likelihood(simulator.known | {"start": np.full_like(rate, y[0]), "rate": rate})[:, 0]
    true = stats.norm.logpdf(np.diff(y), rate * gaps, 0.2).sum(axis=1)
    assert np.ptp(learned - true) < 0.5


def test_each_of_thirty_coefficients_gets_its_terms():
    """A coefficient's feature is centred, so its covariate is needed alone too."""
    rng, count, width = np.random.default_rng(0), 3000, 30
    features, x = rng.normal(size=(2, count, width))
    y = rng.normal(((1 + features) * x).sum(axis=1), 0.5)
    examples = Examples(features, np.arange(count), x, x, y)
    fitted = NormalRegression.fit(Dictionary(examples, width, width), Scale(), examples)
    assert np.std(y - fitted.mean.columns(examples) @ fitted.mean.weights) < 0.52
