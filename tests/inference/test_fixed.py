import json

import numpy as np
import pytest
from scipy import stats

import abcg
from tests.cases import Y, assert_near, fit
from tests.inference import hierarchy

pytestmark = pytest.mark.usefixtures("no_network_trials")
SD = (len(Y) / 2**2 + 0.25) ** -0.5  # of mu, if the noise is 2
MEAN = SD**2 * Y.sum() / 2**2


def unknown_noise(summary=np.mean):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu")
    model.parameter(stats.halfnorm(0, 0.5), name="noise")
    model.observed(Y, name="y", summary=summary)(
        lambda rng, size, mu, noise: rng.normal(mu, noise, size)
    )
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "summary", "settings"),
    [
        (abcg.gibbs, np.mean, {}),
        (abcg.gibbs, None, {"step": None, "table_size": None, "chains": 4}),
        (abcg.gibbs, None, {"step": None, "table_size": None, "chains": 4, "budget": 600}),
        (abcg.gibbs, None, {"step": "surrogate", "table_size": None, "chains": 4, "budget": 1000}),
        (abcg.rejection, np.mean, {"table_size": 40_000}),
        (abcg.smc, np.mean, {"draws": 1500}),
    ],
    ids=["tables", "exact", "emulated", "learned", "rejection", "smc"],
)
def test_every_sampler_holds_a_parameter(method, summary, settings):
    model = unknown_noise(summary)
    run = fit(model, method, fixed={"noise": 2}, **settings)
    assert_near(run["posterior/mu"], MEAN, SD)
    assert (run["posterior/noise"] == 2).all() and model.nodes["noise"].kind == "parameter"
    assert json.loads(run.attrs["settings"])["fixed"] == {"noise": 2}


@pytest.mark.parametrize("settings", [{"step": None, "table_size": None}, {"table_size": 100}])
def test_a_held_value_still_tells_of_its_parents(settings):
    mu = dict(zip((2, 0, 1), (3.0, 1.0, 2.5), strict=True))
    run = fit(hierarchy.model(hierarchy.table(3)), fixed={"mu": mu}, chains=2, **settings)
    assert_near(run["posterior/mean"], 6.5 / 3.25, 3.25**-0.5)
    assert run["posterior/mu"].values[0, 0].tolist() == [1, 2.5, 3]


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"nois": 1}, "did you mean 'noise'"),
        ({"noise": "wide"}, "must be a finite number"),
        ({"noise": [1, 2]}, "must be a finite number"),
        ({"noise": 1, "mu": 0}, "nothing is left to fit"),
        (["noise"], "takes a dict"),
    ],
)
def test_what_cannot_be_held_is_refused(fixed, words):
    with pytest.raises(abcg.AbcgError, match=words):
        abcg.gibbs(unknown_noise(), fixed=fixed)
