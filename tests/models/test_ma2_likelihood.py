"""The exact likelihood of the built-in MA(2) model, and the fits that use it or do not."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact import find_exact
from abcg.models.ma2 import coefficients, ma2
from abcg.paper.ma2_exact import exact_draws
from abcg.paper.problems import toy_stand_in
from tests.cases import fit, said
from tests.paper.test_ma2_exact import covariance

SERIES = toy_stand_in(seed=0)


def test_it_is_the_dense_gaussian_density_with_gaps_and_unequal_lengths():
    series = [SERIES[0, :30].copy(), SERIES[1, :12].copy(), SERIES[2, :30]]
    series[0][[0, 4, 9, 10, 15, 16, 17, 28]] = np.nan
    series[1][5] = np.nan
    simulator = Simulator(ma2(series, alpha_rate=2, varsigma_scale=3))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        likelihood = find_exact(rng, simulator, simulator.nodes["x"], simulator.prior(rng, 200))
    beta = rng.dirichlet(np.ones(3), (4, 3))
    sigma = rng.uniform(0.5, 3, (4, 3))
    found = likelihood.bind(simulator)(simulator.known | {"beta": beta, "sigma": sigma})
    for draw, group in np.ndindex(4, 3):
        x = series[group]
        seen = ~np.isnan(x)
        dense = sigma[draw, group] ** 2 * covariance(coefficients(beta[draw, group]), len(x))
        expected = stats.multivariate_normal(cov=dense[np.ix_(seen, seen)]).logpdf(x[seen])
        assert found[draw, group] == pytest.approx(expected)


@pytest.mark.slow
def test_the_default_fit_has_the_exact_posterior():
    # The chains mix slowly in the long tail of a small share, so the default draws are too few.
    run = abcg.gibbs(ma2(SERIES), draws=2500, seed=1)
    assert json.loads(run.attrs["likelihood"]) == {"x": "exact"}
    assert said(run) == ""
    for name, exact in exact_draws(SERIES).items():
        scale = np.log if name in ("alpha", "varsigma") else np.asarray
        ours = scale(run["posterior"][name].values)
        sd = scale(exact).std(axis=(0, 1))
        error = ours.mean(axis=(0, 1)) - scale(exact).mean(axis=(0, 1))
        assert np.abs(error / sd).max() < 0.25
        assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize(
    ("method", "settings"), [(abcg.gibbs, {"step": "best", "draws": 100}), (abcg.rejection, {})]
)
def test_the_papers_summaries_warn_of_what_they_lose(method, settings):
    run = fit(ma2(SERIES[:2], normalisers=np.full((2, 2), 0.05)), method, **settings)
    assert "loses information about 'sigma'" in said(run)
    assert "takes the exact density" in said(run)
