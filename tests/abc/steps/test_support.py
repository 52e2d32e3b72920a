"""No draw leaves the prior's support, and a summary's own distance is used."""

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.partition import gibbs_blocks
from abcg.abc.steps.support import obstacle
from abcg.graph.simulator import Simulator
from tests.cases import Y, assert_near, fit, location, said


def pair(prior, data=(0.4, 0.3), shape=2):
    model = abcg.Model()
    model.parameter(prior, name="mu", shape=shape)
    model.observed(data, name="y", summary=lambda y: y)(
        lambda rng, size, mu: rng.normal(mu[..., 0, :], 0.3, size)
    )
    return model


def disc(rng, size):
    radius, angle = np.sqrt(rng.random(size)), rng.uniform(0, 2 * np.pi, size)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def ordered(rng, size, means=0):
    return np.sort(rng.normal(means, 1, (*size, 2)), axis=-1)


def spike(rng, size):
    return np.where(rng.random(size) < 0.5, 0.0, rng.normal(0, 2, size))


@pytest.mark.parametrize(
    ("model", "inside"),
    [
        (
            location(prior=lambda rng, size: rng.choice([0.5, 1.25, 2], size)),
            lambda mu: mu % 0.25 == 0,
        ),
        (
            location(prior=lambda rng, size: rng.normal(0, 2, size).round(3)),
            lambda mu: mu == mu.round(3),
        ),
        (
            location(prior=lambda rng, size: rng.random(size) + rng.choice([0.3, 1.5], size)),
            lambda mu: (mu <= 1.3) | (mu >= 1.5),
        ),
        (pair(ordered), lambda mu: mu[..., 0] <= mu[..., 1]),
        (
            pair(lambda rng, size: ordered(rng, size, [-2, 2]), (0.2, 0.3)),
            lambda mu: mu[..., 0] <= mu[..., 1],
        ),
        (pair(disc, (0.8, 0.6)), lambda mu: (mu**2).sum(axis=-1) <= 1),
    ],
)
def test_every_draw_is_on_the_support(model, inside):
    assert inside(fit(model, draws=200, table_size=200, check=False).posterior.mu.values).all()


def test_so_is_one_that_a_parent_bounds_in_a_joint_block():
    model = abcg.Model()
    model.parameter(stats.norm(), name="low")
    model.parameter(lambda rng, size, low: low + rng.exponential(1, size), name="high")
    model.observed([0.4, 0.3], name="y", summary=lambda y: y)(
        lambda rng, size, low, high: rng.normal(np.hstack([low, high]), 0.3)
    )
    model.block("low", "high")
    draws = fit(model, draws=200, check=False).posterior
    assert (draws.low <= draws.high).all()


@pytest.mark.parametrize(
    "model",
    [
        location(prior=lambda rng, size: rng.standard_cauchy(size)),
        location(prior=lambda rng, size: rng.gamma(0.001, 1000, size)),
        location(prior=lambda rng, size: rng.beta(0.05, 0.05, size)),
        location(prior=lambda rng, size: rng.random(size, dtype=np.float32)),
        pair(lambda rng, size: rng.exponential(1, (*size, 2))),
        pair(lambda rng, size: rng.dirichlet([0.5, 2], size)),
        pair(lambda rng, size: np.exp(rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], size))),
        pair(lambda rng, size: rng.normal(size=(*size, 30)).cumsum(axis=-1), np.zeros(30), 30),
    ],
)
def test_an_ordinary_prior_keeps_its_regression(model):
    simulator, rng = Simulator(model), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        assert not obstacle(rng, gibbs_blocks(model, simulator)[0], [simulator.known] * 3)


@pytest.mark.slow
def test_a_spike_gets_its_share():
    data = Y - 1.2
    at_zero, slab = (stats.norm(0, (v + 1 / len(data)) ** 0.5).pdf(data.mean()) for v in (0, 4))
    run = fit(location(prior=spike, data=data), draws=1000, table_size="auto")
    assert (run.posterior.mu == 0).mean() == pytest.approx(at_zero / (at_zero + slab), abs=0.05)
    assert "a grid or a spike" in run.attrs["plan"] and said(run) == ""


def test_smc_gives_a_spike_its_share_whatever_density_is_declared():
    model, data = abcg.Model(), Y - 1.2
    model.parameter(spike, name="mu", log_density=stats.norm(0, 2).logpdf)
    model.observed(data, name="y", summary=np.mean)(lambda rng, size, mu: rng.normal(mu, 1, size))
    at_zero, slab = (stats.norm(0, (v + 1 / len(data)) ** 0.5).pdf(data.mean()) for v in (0, 4))
    run = fit(model, abcg.smc, draws=1000)
    assert (run.posterior.mu == 0).mean() == pytest.approx(at_zero / (at_zero + slab), abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_skewed_prior_may_cross_zero(seed):
    means = np.array([0.35, 1.5, 3.0, 2.2])
    model = abcg.Model()
    model.parameter(stats.uniform(-1, 3), name="floor")

    @model.parameter(per="group", summary=lambda mu: mu.min(-1))
    def mu(rng, size, floor):
        return floor + rng.exponential(2, size)

    model.observed(means[:, None], name="y", per="group")(
        lambda rng, size, mu: rng.normal(mu, 0.5, size)
    )
    rng = np.random.default_rng(0)
    prior = rng.uniform(-1, 2, (300_000, 1)) + rng.exponential(2, (300_000, 4))
    exact = np.average(prior[:, 0] < 0, weights=stats.norm(prior, 0.5).pdf(means).prod(-1))
    found = fit(model, draws=1200, table_size=100, seed=seed, check=False).posterior.mu[..., 0]
    assert (found < 0).mean() == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize("tie", [np.sort, lambda x: x - x.mean(axis=-1, keepdims=True)])
def test_a_prior_that_ties_its_groups_is_refused(tie):
    model = abcg.Model()
    model.parameter(lambda rng, size: tie(rng.normal(size=size)), name="mu", per="town")
    model.observed([Y] * 12, name="y", per="town")(lambda rng, size, mu: rng.normal(mu, 1, size))
    with pytest.raises(abcg.AbcgError, match="ties one town to another"):
        fit(model)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"table_size": "auto"}, {"learn_summaries": True}])
def test_a_summarys_own_distance_is_used(settings):
    second_only = abcg.Summary(
        lambda y: (y.mean(-1), y[..., 0] - 40 * y[..., 1]), lambda a, b: abs(a - b)[..., 1]
    )
    run = fit(location(summary=second_only), **{"table_size": 100} | settings)
    variance = 1 / (0.25 + 39**2 / 1601)
    assert_near(run.posterior.mu, variance * -39 * (Y[0] - 40 * Y[1]) / 1601, variance**0.5)
    assert "own distance" in run.attrs["plan"] and "too small" not in said(run)
