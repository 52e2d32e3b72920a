import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.partition import gibbs_blocks, whole_block
from abcg.analysis.scoring import predictive_distances
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.models import heat, mixture
from abcg.models.gk import gk
from abcg.models.ma2 import ma2, normalising_quantiles
from abcg.models.ma2_scripts import ma2_scripts
from abcg.models.normal import exact_posterior, normal
from tests.zoo import EXACT, errors_in_standard_errors, normal_data

PAPER = {"step": "best", "chains": 1, "seed": 1, "check": False}
SERIES = np.random.default_rng(0).normal(size=(3, 60))


def blocks(model):
    return {b.name: b for b in gibbs_blocks(model, Simulator(model))}


@pytest.mark.slow
def test_the_closed_form_matches_exact_gibbs_where_the_prior_truncates():
    data = normal_data(groups=3, alpha=4)
    draws = abcg.gibbs(normal(data), steps=EXACT, draws=4000, **PAPER).posterior
    exact = exact_posterior(data)
    assert errors_in_standard_errors(draws.alpha, exact.alpha.mean(), exact.alpha.std()) < 4
    assert errors_in_standard_errors(draws.mu[..., 1], exact.mu_mean[1], exact.mu_sd[1]) < 4
    assert (draws.mu[..., 1] < exact.mu_ppf(1, 0.9)).mean() == pytest.approx(0.9, abs=0.02)


def test_tables_of_30_recover_the_first_group():
    data = normal_data()
    mu, exact = (
        abcg.gibbs(normal(data), table_size=30, **PAPER).posterior.mu[..., 0],
        exact_posterior(data),
    )
    assert mu.mean() == pytest.approx(exact.mu_mean[0], abs=0.05)
    assert mu.std() == pytest.approx(0.302, rel=0.15)


@pytest.mark.parametrize(
    "model",
    [
        normal([[1.0, 2], [3]], sigma=2),
        gk([np.arange(20), np.arange(7)]),
        heat.heat(np.ones((10, 20))),
        ma2([SERIES[0], SERIES[1, :31]], normalisers=np.ones((2, 2))),
        ma2_scripts(SERIES, normalisers=np.ones((3, 2))),
    ],
)
def test_a_fused_simulator_draws_what_the_plain_one_does(model):
    simulator, rng = Simulator(model), generator(1)
    (match,) = whole_block(simulator).matches
    state = simulator.prior(rng, 1)
    values = {name: value.repeat(2000, axis=0) for name, value in state.items()}
    (fused,) = match.simulate(rng, 2000, values, state)
    (plain,) = match.summarise(simulator.draw(match.node, rng, 2000, values), state)
    p_values = stats.ks_2samp(fused.reshape(2000, -1), plain.reshape(2000, -1)).pvalue
    assert p_values.min() > 0.001 / p_values.size


def test_ma2_updates_in_the_papers_order():
    assert list(blocks(ma2(SERIES))) == ["beta", "sigma", "alpha", "varsigma"]


def test_the_scripts_simulate_every_series_with_the_first_sigma():
    def spreads(for_gibbs):
        block, rng = blocks(ma2_scripts(SERIES, for_gibbs=for_gibbs))["beta"], generator(1)
        state = block.simulator.prior(rng, 1, {"sigma": np.array([[1.0, 10, 10]])})
        return block.table(rng, 2000, state).summaries[0][..., 0].std(axis=0)

    np.testing.assert_allclose(spreads(False) / spreads(True), [1, 100, 100], rtol=0.2)


def test_ma2_densities_are_those_of_its_priors():
    model = ma2(SERIES, alpha_rate=2, varsigma_scale=3)
    simulator = Simulator(model)
    values = simulator.prior(generator(4), 1)
    alpha, beta, (a, b), sigma = (values[n][0, 0] for n in ("alpha", "beta", "varsigma", "sigma"))
    expected = {
        "alpha": stats.expon(scale=0.5).logpdf(alpha).sum(),
        "beta": stats.dirichlet(alpha).logpdf(beta),
        "varsigma": stats.halfcauchy(scale=3).logpdf([a, b]).sum(),
        "sigma": stats.invgamma(a, scale=b).logpdf(sigma**2) + np.log(2 * sigma),
    }
    for name, density in expected.items():
        assert simulator.log_density(model.nodes[name], values)[0, 0] == pytest.approx(density)


def test_normalisers_are_the_prior_predictive_quantiles():
    q = normalising_quantiles(ma2(SERIES[:1]), 200_000, seed=1)
    block = whole_block(Simulator(ma2(SERIES[:1], normalisers=[[q[0, 0], np.inf]])))
    with np.errstate(all="ignore"):
        within = (block.table(generator(2), 200_000, block.simulator.known).distance < 1).sum()
    assert within == pytest.approx(200, abs=4 * np.sqrt(2 * 200))


@pytest.mark.parametrize(
    ("reading", "nodes"), [("text", [18, 19, 0, 1]), ("scripts", [19, 0, 1, 2])]
)
def test_heat_windows_wrap_around(reading, nodes):
    block = blocks(heat.heat(np.tile(np.arange(20.0), (10, 1)), reading=reading))["theta_1"]
    assert block.matches[0].target(block.simulator.known)[0].ravel()[:4].tolist() == nodes


def test_the_true_conductivities_score_the_noise_alone():
    theta = generator(1).random(20)
    model = heat.heat(heat.solve(theta))
    tree = abcg.rejection(model, draws=500, table_size=500, seed=1, check=False)
    tree.posterior.theta.values[:] = theta
    scores = predictive_distances(model, tree, repeats=4, seed=1).distance
    assert scores.mean() == pytest.approx(200 * 0.1 * np.sqrt(2 / np.pi), abs=0.08)


@pytest.mark.slow
def test_one_chain_of_the_mixture_covers_half_and_eight_cover_both():
    steps = dict.fromkeys(("theta_1", "theta_2"), abcg.Tolerance(0.5))
    theta = abcg.gibbs(
        mixture.mixture(), steps=steps, draws=200, **PAPER | {"chains": 8}
    ).posterior.theta
    assert np.isfinite(mixture.log_prior(theta.values)).all()
    first_explains = (abs(theta[..., 0] - 4.5) <= 1).mean("draw").values
    assert set(first_explains) == {0, 1}
    whole = abcg.rejection(mixture.mixture(), tolerance=0.5, seed=1, check=False).posterior.theta
    assert (abs(whole[..., 0] - 4.5) <= 1).mean() == pytest.approx(0.5, abs=0.065)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: normal(SERIES, sigma=0), "sigma must be positive"),
        (lambda: normal(SERIES, alpha_max=-5), "prior of alpha is empty"),
        (lambda: gk(SERIES, c=0.9), "c must be at most"),
        (lambda: ma2({"long": SERIES[0], "short": [1, 2]}), "series short has 2"),
        (lambda: heat.heat(SERIES), "10 times by 20 nodes"),
    ],
)
def test_impossible_options_are_refused(build, message):
    with pytest.raises(abcg.AbcgError, match=message):
        build()
