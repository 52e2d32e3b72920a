"""Vague priors and poor summaries: each fit is right, or its warning names the cause."""

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.partition import gibbs_blocks
from abcg.abc.checks.wild import problems
from abcg.graph.simulator import Simulator
from tests.cases import MEAN, SD, Y, assert_near, fit, location, on_grid, said
from tests.zoo import normal_data, plain_normal

X = np.random.default_rng(3).normal(0, 1, 12)
WHOLE = [(abcg.rejection, {"table_size": 30_000}), (abcg.smc, {})]


def rms(y):
    return np.sqrt(np.mean(y**2, axis=-1))


def test_a_vague_prior_on_a_scale_is_right():
    model = location(lambda rng, size, mu: rng.normal(0, mu, size), stats.uniform(0, 1000), X, rms)
    run, grid = fit(model, table_size="auto"), np.linspace(0.05, 30, 20_000)
    assert_near(run.posterior.mu, *on_grid(grid, stats.norm(0, grid[:, None]).logpdf(X).sum(-1)))
    assert said(run) == ""


def test_one_on_a_mean_is_right_or_named():
    model = location(prior=stats.norm(0, 1000))
    run = fit(model)
    assert_near(run.posterior.mu, Y.mean(), len(Y) ** -0.5)
    assert said(run) == ""
    assert "the prior of 'mu' is" in said(fit(model, step="best"))
    assert "the prior of 'mu' is vague" in said(fit(model, abcg.rejection, table_size=50_000))


def test_one_on_a_populations_mean_is_named_if_it_strands_the_chains():
    model = abcg.Model()
    model.parameter(stats.norm(0, 1000), name="mean")
    model.parameter(stats.halfnorm(0, 30), name="spread")
    model.parameter(
        lambda rng, size, mean, spread: rng.normal(mean, spread, size), name="mu", per="group"
    )
    model.observed([100 * Y] * 4, name="y", per="group", summary=np.mean)(
        lambda rng, size, mu: rng.normal(mu, 70, size)
    )
    assert "the prior of 'mean' is vague" in said(fit(model, step="best", draws=30, chains=4))


def test_one_on_a_rate_gets_a_larger_table_or_is_named():
    model = location(
        lambda rng, size, mu: rng.poisson(mu, size), stats.uniform(0, 1000), [3, 1, 4, 2]
    )
    assert_near(fit(model, table_size="auto", draws=1000).posterior.mu, 11 / 4, 11**0.5 / 4)
    assert "the prior of 'mu' is too vague for a table of 100" in said(fit(model, table_size=100))


def test_the_group_for_which_a_prior_is_too_vague_is_named():
    model = abcg.Model()
    model.parameter(stats.uniform(0, 1000), name="mu", per="town")
    counts = {f"t{i}": [500] * 4 for i in range(40)} | {"Ayr": [3, 1, 4, 2]}
    model.observed(counts, name="y", per="town", summary=np.mean)(
        lambda rng, size, mu: rng.poisson(mu, size)
    )
    assert "the draws of 'mu' (town Ayr) are" in said(fit(model, table_size=100))


def test_a_few_wild_draws_are_told_from_a_heavy_tail():
    def wild(model, mu):
        simulator = Simulator(model)
        block, rng = gibbs_blocks(model, simulator)[0], np.random.default_rng(0)
        with np.errstate(all="ignore"):
            return problems(rng, block, {"mu": mu[:, None]})

    exact = np.random.default_rng(0).normal(MEAN, SD, 500)
    assert "a few draws of 'mu' are wild" in wild(location(), np.append(exact, 12))[0]
    cauchy = location(lambda rng, size, mu: mu + rng.standard_cauchy(size), data=[1.0])
    assert not wild(cauchy, 1 + np.random.default_rng(0).standard_t(2.5, 500))


def test_one_on_a_precision_is_named():
    prior = stats.gamma(0.001, scale=1000)
    model = location(lambda rng, size, mu: rng.normal(0, mu**-0.5, size), prior, X, rms)
    assert "the prior of 'mu' is" in said(fit(model))


@pytest.mark.parametrize("step", ["regression", "best"])
@pytest.mark.parametrize("kept", [1, 3])
def test_a_summary_that_loses_information_points_to_the_surrogate(kept, step):
    text = said(fit(location(summary=lambda y: y[..., :kept].mean(-1)), step=step))
    assert "the summary of 'y' loses information about 'mu'" in text and "surrogate" in text


@pytest.mark.parametrize(("method", "settings"), WHOLE)
def test_it_does_under_rejection_and_smc(method, settings):
    run = fit(location(summary=lambda y: y[..., 0]), method, **settings)
    assert "the summary of 'y' loses information about 'mu'" in said(run)


@pytest.mark.parametrize("knows_the_noise", [True, False])
def test_a_shared_parameter_is_judged_by_all_groups(knows_the_noise):
    model = abcg.Model()
    model.parameter(stats.uniform(0.3, 2), name="noise")
    model.parameter(stats.norm(0, 1), name="mu", per="group")
    summary = (lambda y: (y.mean(-1), y.std(-1))) if knows_the_noise else np.mean
    model.observed([Y - 1, 2 - Y], name="y", per="group", summary=summary)(
        lambda rng, size, mu, noise: rng.normal(mu, noise, size)
    )
    text = said(fit(model, abcg.rejection, table_size=50_000))
    assert ("loses information about 'noise':" in text) != knows_the_noise
    assert ("loses information" in text) != knows_the_noise


def test_a_vague_precision_is_named_under_rejection_and_right_under_smc():
    prior = stats.gamma(0.001, scale=1000)
    model = location(lambda rng, size, mu: rng.normal(0, mu**-0.5, size), prior, X, rms)
    assert "the prior of 'mu' is vague" in said(fit(model, abcg.rejection, table_size=30_000))
    exact = stats.gamma(0.001 + len(X) / 2, scale=1 / (0.001 + X @ X / 2))
    assert_near(fit(model, abcg.smc, draws=1000).posterior.mu, exact.mean(), exact.std())


def test_a_summary_of_a_parameter_can_lose_information_too():
    model = plain_normal(normal_data(groups=8))
    model.block("alpha", summary={"mu": lambda mu: mu[..., 0]})
    assert "the summary of 'mu' loses information about 'alpha':" in said(fit(model))


def test_one_that_is_only_curved_or_meant_to_lose_does_not():
    run = fit(location(summary=lambda y: np.exp(y.mean(-1))), table_size=100)
    assert_near(run.posterior.mu, MEAN, SD)
    assert said(run) == ""
    assert said(fit(location(summary=abcg.Summary(lambda y: y[..., 0], lossy=True)))) == ""


@pytest.mark.slow
@pytest.mark.parametrize("axis", [-1, -2])
def test_two_columns_with_no_summary_keep_their_dependence(axis):
    data = np.random.default_rng(4).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 60)

    def y(rng, size, mu):
        first, second = rng.normal(size=(2, size[0], 60))
        return np.stack([first, mu[..., 0] * first + np.sqrt(1 - mu[..., 0] ** 2) * second], axis)

    model = location(y, stats.uniform(-0.95, 1.9), np.moveaxis(data, -1, axis), summary=None)
    grid = np.linspace(-0.95, 0.95, 4000)[:, None]
    density = stats.norm(grid * data[:, 0], np.sqrt(1 - grid**2)).logpdf(data[:, 1]).sum(-1)
    mean, sd = on_grid(grid[:, 0], density)
    draws = fit(model, table_size=200, check=False).posterior.mu
    assert abs(draws.mean() - mean) < 0.3 * sd and draws.std() < 1.3 * sd


@pytest.mark.parametrize("data", [np.ma.masked_equal([*Y, -9], -9), [*Y[:3], np.nan, *Y[3:]]])
def test_a_missing_value_is_left_out_of_the_checks_too(data):
    run = fit(location(data=data))
    assert_near(run.posterior.mu)
    assert said(run) == ""
