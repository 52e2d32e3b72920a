"""The exact likelihoods of the g-and-k, heat and mixture models, and the fits that use them."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.models import gk_likelihood
from abcg.models.gk import LARGEST_C, gk, quantile
from abcg.models.heat import NODES, heat
from abcg.models.mixture import mixture
from abcg.paper.problems import heat_problem
from tests.cases import fit, said
from tests.inference.test_plan import plan_of
from tests.paper.test_heat_exact import metropolis

GROUPS = quantile(np.random.default_rng(0).normal(size=(3, 30)), np.c_[[0, 1, 2]], 0.5, 0.6, 0.3)
TEMPERATURES = heat_problem("text", 3).model.nodes["y"].value[0]


def forward_log_density(z, B, g, k, c=0.8):
    """The log density at the quantile of `z`, whose slope comes from a complex step."""
    return stats.norm.logpdf(z) - np.log(1e30 * quantile(z + 1e-30j, 0, B, g, k, c).imag)


def gk_moments_on_a_grid(groups):
    """The posterior means and sds of B, g, k and α. The density is interpolated, not inverted."""
    z = np.linspace(-9, 9, 600)
    levels = (np.arange(14) + 0.5) / 14
    shapes = np.array(list(itertools.product(0.2 + 0.6 * levels, levels, levels)))
    offsets = np.linspace(-0.7, 0.7, 35)
    mu = np.median(groups, axis=1)[:, None] + offsets
    alpha = np.linspace(-3, 5, 60)
    mu_prior = stats.norm.pdf(mu[..., None], alpha)
    weights = np.empty((len(shapes), len(alpha)))
    for row, shape in enumerate(shapes):
        table = quantile(z, 0, *shape), forward_log_density(z, *shape)
        likelihood = np.exp(np.interp(groups[:, None] - mu[..., None], *table).sum(axis=-1))
        weights[row] = np.einsum("gm,gma->ga", likelihood, mu_prior).prod(axis=0)
    marginals = {name: (shapes[:, i], weights.sum(axis=1)) for i, name in enumerate("Bgk")}
    marginals["alpha"] = alpha, weights.sum(axis=0)
    return {
        name: (np.average(values, weights=mass), np.sqrt(np.cov(values, aweights=mass, bias=True)))
        for name, (values, mass) in marginals.items()
    }


@pytest.mark.parametrize("c", [0, 0.8, LARGEST_C])
@pytest.mark.parametrize(("g_max", "k_max"), [(1, 1), (30, 0), (10, 20)])
def test_the_gk_density_is_that_of_its_quantile_function(c, g_max, k_max):
    rng = np.random.default_rng(0)
    z = np.append(rng.normal(0, 2, 1000), 0)
    B, g, k = rng.uniform([0.01, -g_max, 0], [5, g_max, k_max], (len(z), 3)).T
    found = gk_likelihood.log_density(quantile(z, 0, B, g, k, c), 0.0, B, g, k, c)
    assert found == pytest.approx(forward_log_density(z, B, g, k, c), abs=1e-6)


def test_a_missing_or_huge_value_spoils_no_other():
    x = np.array([np.nan, 1e300, -1e300, 3.0])
    missing, *huge, plain = gk_likelihood.log_density(x, 1.0, 2.0, 0.0, 0.0, 0.8)
    assert np.isnan(missing) and max(huge) < -1e100
    assert plain == pytest.approx(stats.norm.logpdf(3, 1, 2))


@pytest.mark.parametrize(
    "model",
    [
        gk([GROUPS[0], GROUPS[1, :7]], g_max=5, k_max=2),
        gk(GROUPS, B=2, g=-3, k=0, c=LARGEST_C),
        heat(TEMPERATURES),
        heat(np.ma.masked_greater([TEMPERATURES, TEMPERATURES], 13), reading="scripts"),
        mixture(),
    ],
)
def test_the_default_is_exact_and_any_setting_of_tables_selects_them(model):
    assert list(plan_of(model).kinds.values()) == ["exact"]
    for settings in ({"step": "best"}, {"step": "regression"}, {"table_size": 50}):
        assert not plan_of(model, **settings).on_likelihood


def test_a_block_that_is_given_other_values_keeps_its_table_step():
    model = gk(GROUPS)
    model.block("mu", given=lambda B: {"B": 2 * B})
    assert not plan_of(model).on_likelihood


@pytest.mark.slow
def test_the_default_gk_fit_has_the_exact_posterior():
    run = abcg.gibbs(gk(GROUPS), seed=1)
    assert json.loads(run.attrs["likelihood"]) == {"x": "exact"}
    assert said(run) == ""
    for name, (mean, sd) in gk_moments_on_a_grid(GROUPS).items():
        draws = run["posterior"][name].values
        assert draws.mean() == pytest.approx(mean, abs=0.15 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
def test_the_default_heat_fit_has_the_exact_posterior():
    run = abcg.gibbs(heat(TEMPERATURES), seed=1)
    assert said(run) == ""
    draws = run["posterior"]["theta"].values.reshape(-1, NODES)
    reference = metropolis(TEMPERATURES)
    assert abs((draws.mean(0) - reference.mean(0)) / reference.std(0)).max() < 0.3
    assert draws.std(0) / reference.std(0) == pytest.approx(1, abs=0.25)


def test_every_chain_of_the_default_mixture_fit_covers_both_halves():
    run = abcg.gibbs(mixture(), draws=400, seed=1)
    assert said(run) == ""
    explains = abs(run["posterior"]["theta"].values - 4.5) <= 0.5
    assert (explains.sum(axis=-1) == 1).all()
    assert explains[..., 0].mean(axis=1) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("model", [gk(GROUPS), heat(TEMPERATURES)])
def test_the_papers_steps_warn_of_what_their_summaries_lose(model):
    run = fit(model, step="best", table_size=40, draws=100)
    assert "loses information" in said(run)
    assert "takes the exact density" in said(run)
