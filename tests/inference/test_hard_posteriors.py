"""Posteriors that a sampler can get wrong in silence: through its moves, starts or priors."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from tests.cases import on_grid, said
from tests.mcmc.densities import is_near

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
QUICK = {"draws": 400, "seed": 1}


def hierarchy(effect, y, noise, prior):
    model = abcg.Model()
    model.parameter(prior, name="mu")
    model.parameter(effect, name="theta", per="group")
    model.observed(y[:, None], name="y", per="group")(
        lambda rng, size, theta: rng.normal(theta, noise, size)
    )
    return model


def integrated(y, noise, prior, grid, values, masses):
    """The exact posterior of mu, where an effect takes `values` with `masses` (grid, values)."""
    each = masses @ stats.norm.pdf(y, values[:, None], noise)
    return on_grid(grid, prior.logpdf(grid) + np.log(each).sum(axis=1))


def is_right(run, mean, sd, least_effective=100):
    mu = run["posterior/mu"].values
    return is_near(mu, mean, least_effective) and is_near((mu - mean) ** 2, sd**2, least_effective)


@pytest.mark.slow
def test_groups_do_not_move_together():
    y = np.random.default_rng(1).normal(0.3, 2, 300)
    model = hierarchy(lambda rng, size, mu: rng.normal(mu, 0.1, size), y, 2, stats.norm(0, 1))
    draws, variance = abcg.gibbs(model, **QUICK)["posterior"], 1 / (1 / 0.1**2 + 1 / 2**2)
    means = variance * (draws["mu"].values[..., None] / 0.1**2 + y / 2**2)
    pooled = (draws["theta"].values - means).mean(axis=-1) * (300 / variance) ** 0.5
    assert is_near(pooled, 0) and is_near(pooled**2, 1)


@pytest.mark.slow
@pytest.mark.parametrize("bend", [lambda z: np.maximum(z, 0), np.abs], ids=["clipped", "folded"])
def test_a_bent_prior(bend):
    rng, prior = np.random.default_rng(2), stats.norm(3, 1.5)
    y, grid, z = (
        rng.normal(bend(rng.normal(0, 1, 20)), 0.3),
        np.linspace(-4, 6, 500),
        np.linspace(-9, 11, 2000),
    )
    model = hierarchy(lambda rng, size, mu: bend(rng.normal(mu, 1, size)), y, 0.3, prior)
    exact = integrated(y, 0.3, prior, grid, bend(z), stats.norm.pdf(z, grid[:, None]))
    assert is_right(abcg.gibbs(model, **QUICK | {"draws": 1000}), *exact)


@pytest.mark.slow
def test_whole_numbers_as_floats():
    rng, prior = np.random.default_rng(3), stats.gamma(2, scale=3)
    y, grid, counts = rng.normal(rng.poisson(4, 20), 1), np.linspace(0.05, 15, 500), np.arange(60.0)
    model = hierarchy(lambda rng, size, mu: rng.poisson(mu, size).astype(float), y, 1, prior)
    exact = integrated(y, 1, prior, grid, counts, stats.poisson.pmf(counts, grid[:, None]))
    assert is_right(abcg.gibbs(model, **QUICK), *exact)


def test_a_prior_with_a_dtype():
    y = np.random.default_rng(4).normal(1, 2**0.5, 20)
    effect = lambda rng, size, mu: mu + rng.standard_normal(size, dtype=np.float64)  # noqa: E731
    run = abcg.gibbs(hierarchy(effect, y, 1, stats.norm(0, 2)), **QUICK)
    assert is_right(run, y.sum() / 20.5, (20.5 / 2) ** -0.5)


@pytest.mark.slow
def test_a_prior_that_draws_again():
    def effect(rng, size, mu):
        values = rng.normal(mu, 0.75, size)
        for _ in range(2000):
            if not (outside := (values < 0) | (values > 2)).any():
                break
            values = np.where(outside, rng.normal(mu, 0.75, size), values)
        return np.clip(values, 0, 2)

    rng, prior = np.random.default_rng(5), stats.norm(1.5, 0.4)
    y, grid, z = (
        rng.normal(effect(rng, 4, 1.8), 0.4),
        np.linspace(-1, 4, 400),
        (np.arange(400) + 0.5) / 200,
    )
    masses = stats.norm.pdf(z, grid[:, None], 0.75)
    exact = integrated(y, 0.4, prior, grid, z, masses / masses.sum(axis=1, keepdims=True))
    assert is_right(abcg.gibbs(hierarchy(effect, y, 0.4, prior), **QUICK), *exact)


@pytest.mark.slow
def test_a_learned_likelihood_keeps_the_smaller_mode():
    """The data give a parameter's size but not its sign, and the prior favours one sign."""
    rng, grid = np.random.default_rng(11), np.linspace(-3, 3, 3000)
    y = rng.normal(rng.choice([-1.2, 1.2], (3, 8)), 0.5)
    model = abcg.Model()
    model.parameter(stats.norm(0.5, 1), name="mu")
    model.observed(y, name="y", per="group")(
        lambda rng, size, mu: rng.normal(mu * rng.choice([-1, 1], size), 0.5)
    )
    each = np.logaddexp(-2 * (y.reshape(-1, 1) - grid) ** 2, -2 * (y.reshape(-1, 1) + grid) ** 2)
    mean, sd = on_grid(grid, each.sum(axis=0) - (grid - 0.5) ** 2 / 2)
    mu = abcg.gibbs(model, likelihood="learned", budget=5000, check=False, **QUICK)["posterior/mu"]
    assert abs(mu.mean() - mean) < 0.3 * sd and abs(mu.std() / sd - 1) < 0.2


@pytest.mark.slow
def test_two_rates_that_can_swap_are_both_found_and_weighed():
    t = np.linspace(0.2, 12, 300)
    y = np.random.default_rng(0).normal(5 * (np.exp(-0.2 * t) - np.exp(-1.5 * t)), 0.1)
    model = abcg.Model(pd.DataFrame({"t": t, "y": y}))
    for name, scale in {"a": 0.7, "b": 0.3, "c": 5}.items():
        model.parameter(stats.lognorm(1.5, scale=scale), name=name)
    model.observed(name="y")(
        lambda rng, size, a, b, c, t: rng.normal(
            c * (np.exp(-b * t) - np.exp(-a * t)) / (a - b), 0.1, size
        )
    )
    run = abcg.gibbs(model, **QUICK)
    a, b = (run["posterior"][name].values for name in "ab")
    odds = np.log(0.7 / 0.3) * np.abs(np.log(a / b)).mean() / 1.5**2  # of the priors, at the modes
    assert is_near(a > b, special.expit(odds))
    assert "2 modes were found" in run.attrs["plan"] and "modes" not in said(run)
    assert (run["sample_stats/mode"] == run["sample_stats/mode"][0, 0]).sum() in (
        (a > b).sum(),
        (a < b).sum(),
    )


@pytest.mark.slow
def test_a_stored_chain_is_one_chain():
    """Wherever no move was accepted, a draw is the one before it. At a seam it would not be."""
    model = hierarchy(
        lambda rng, size, mu: rng.normal(mu, 1, size), np.zeros(2000), 1, stats.norm()
    )
    run = abcg.gibbs(model, chains=2, check=False, draws=200, seed=1)
    assert json.loads(run.attrs["plan_record"])["sweeps"] == 1
    stayed = run["sample_stats/accepted_mu"].values[:, 1:] == 0
    assert stayed.any() and ((np.diff(run["posterior/mu"].values) == 0) == stayed).all()
