"""The regression step away from the easy case, and what the pilot chooses."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.steps.regression_kernel import CORRECTED, OUT_OF_REACH, correct, neighbours
from abcg.models.normal import exact_posterior, normal
from tests.zoo import confounded, errors_in_standard_errors, normal_data, plain_normal

ONE = {"draws": 1500, "chains": 1, "seed": 1, "check": False}


def one_block(prior, simulate, data, summary=np.mean, **options):
    model = abcg.Model()
    model.parameter(prior, name="a", **options)
    model.observed(data, name="x", summary=summary)(simulate)
    return model


def test_the_kernel_matches_least_squares():
    rng = np.random.default_rng(0)
    gap, theta = rng.normal(size=(14, 5, 2)) * [1, 100], rng.normal(size=(14, 5, 3))
    found, best, outcome, _ = correct(theta, gap, 14)
    assert (outcome == CORRECTED).all()
    for g in range(5):
        x = np.hstack([np.ones((14, 1)), gap[:, g]])
        slopes, inverse = np.linalg.lstsq(x, theta[:, g])[0], np.linalg.inv(x.T @ x)
        share = np.sqrt((1 - inverse[0, 0]) / (1 - x[best[g]] @ inverse @ x[best[g]]))
        expected = slopes[0] + share * (theta[best[g], g] - x[best[g]] @ slopes)
        np.testing.assert_allclose(found[g], expected)


def test_constant_doubled_and_non_finite_summaries_change_nothing():
    rng = np.random.default_rng(0)
    gap, theta = rng.normal(size=(12, 50, 1)), rng.normal(size=(12, 50, 1))
    padded = np.concatenate([np.full_like(gap, 0.1), gap, 3 * gap], axis=-1)
    padded, longer = (np.concatenate([a, np.full_like(a[:2], np.nan)]) for a in (padded, theta))
    np.testing.assert_allclose(correct(longer, padded, 12)[0], correct(theta, gap, 12)[0])


def test_it_does_not_extrapolate_far_outside_the_table():
    data = normal_data()
    data[3] += 30
    tree = abcg.gibbs(normal(data), table_size=20, **ONE | {"draws": 100})
    assert (tree.sample_stats.outcome_mu[..., 3] == OUT_OF_REACH).all()
    assert tree.posterior.mu[..., 3].max() < 8
    assert "fell back to the best candidate in 5% of draws" in tree.attrs["plan"]


@pytest.mark.parametrize("prior", [stats.uniform(), lambda rng, size: rng.random(size)])
def test_a_bounded_parameter_stays_inside_and_is_right(prior):
    model = one_block(prior, lambda rng, size, a: rng.normal(a, 0.1, size), [0.02])
    draws, exact = abcg.gibbs(model, **ONE).posterior.a, stats.truncnorm(-0.2, 9.8, 0.02, 0.1)
    assert draws.min() > 0
    assert errors_in_standard_errors(draws, exact.mean(), exact.std()) < 4


@pytest.mark.slow
def test_a_simplex_stays_a_simplex_and_is_right():
    counts = np.array([1, 12, 27])
    model = one_block(
        lambda rng, size: rng.dirichlet([1, 1, 1], size),
        lambda rng, size, a: rng.multinomial(40, a[..., 0, :]),
        counts,
        summary=lambda x: x,
        shape=3,
    )
    draws = abcg.gibbs(model, table_size=600, **ONE).posterior.a
    assert draws.min() > 0
    np.testing.assert_allclose(draws.sum("a_dim_0"), 1)
    for k, exact in enumerate(stats.beta(1 + count, 42 - count) for count in counts):
        assert errors_in_standard_errors(draws[..., k], exact.mean(), exact.std()) < 4


@pytest.mark.slow
def test_a_heavy_tailed_scale_stays_positive_and_is_right():
    x = np.random.default_rng(0).normal(0, 3, 20)
    model = one_block(
        lambda rng, size: 1 / rng.gamma(0.5, 1, size),  # a variance with no prior mean
        lambda rng, size, a: rng.normal(0, np.sqrt(a), size),
        x,
        summary=lambda x: np.mean(x**2, axis=-1),
    )
    precision, exact = (
        1 / abcg.gibbs(model, **ONE).posterior.a,
        stats.gamma(10.5, 0, 1 / (1 + x @ x / 2)),
    )
    assert precision.min() > 0
    assert errors_in_standard_errors(precision, exact.mean(), exact.std()) < 4


@pytest.mark.slow
def test_what_two_summaries_say_only_between_them_is_found():
    """The shape of an inverse gamma, far out in its prior, from its two sufficient sums."""
    rng, seen = np.random.default_rng(0), np.array([0.04, 0.002, 0.06, 0.005, 0.6, 0.01, 0.0015])
    theta = np.abs(rng.standard_cauchy((2000, 300, 2)))

    def sums(variances):
        return np.stack([np.log(variances).sum(-1), np.log((1 / variances).sum(-1))], axis=-1)

    with np.errstate(all="ignore"):
        gap = sums(theta[..., 1:] / rng.standard_gamma(theta[..., :1], (2000, 300, 7))) - sums(seen)
    found, _, outcome, _ = correct(np.log(theta), gap, neighbours(2000, 2))
    a, b = np.meshgrid(np.geomspace(0.01, 10, 300), np.geomspace(1e-6, 1, 300))
    density = stats.invgamma(a[..., None], scale=b[..., None]).pdf(seen).prod(axis=-1)
    density *= a * b / (1 + a**2) / (1 + b**2)
    mean = np.average(np.log(a), weights=density)
    sd = np.sqrt(np.average((np.log(a) - mean) ** 2, weights=density))
    assert (outcome == CORRECTED).all()
    assert abs(found[:, 0].mean() - mean) < sd / 2
    assert found[:, 0].std() < 1.5 * sd


def test_a_table_too_small_to_regress_on_falls_back_and_says_so():
    tree = abcg.gibbs(normal(normal_data()), table_size=2, **ONE | {"draws": 5})
    assert "mu: best of 2; regression needs a table of at least 4" in tree.attrs["plan"]


@pytest.mark.slow
def test_learned_summaries_match_the_exact_posterior():
    data = normal_data(groups=8)
    tree = abcg.gibbs(plain_normal(data, summary=None), step="regression", **ONE)
    exact = exact_posterior(data)
    assert tree.attrs["plan"].count("learned summary") == 2
    assert (
        errors_in_standard_errors(tree.posterior.alpha, exact.alpha.mean(), exact.alpha.std()) < 4
    )
    assert (
        errors_in_standard_errors(tree.posterior.mu[..., 0], exact.mu_mean[0], exact.mu_sd[0]) < 4
    )


@pytest.mark.slow
def test_the_pilot_gives_each_block_what_it_needs_within_the_budget():
    def sizes(**settings):
        tree = abcg.gibbs(normal(normal_data(groups=200)), **ONE | {"draws": 1}, **settings)
        return json.loads(tree.attrs["settings"])["table_sizes"]

    assert sizes()["alpha"] <= 30 < 200 <= sizes(step="best")["alpha"]
    assert sizes(step="best", max_table_size=60) == {"mu": 60, "alpha": 60}


@pytest.mark.slow
def test_many_groups_break_the_plain_step_and_not_the_regression():
    data = normal_data(groups=1000, size=5)
    settings, exact = ONE | {"draws": 150, "table_size": 30}, exact_posterior(data).alpha.std()
    best, regression = (
        abcg.gibbs(normal(data), step=s, **settings) for s in ("best", "regression")
    )
    assert best.posterior.alpha.std() > 3 * exact
    assert regression.posterior.alpha.std() == pytest.approx(exact, rel=4 / np.sqrt(2 * 100))


@pytest.mark.slow
def test_a_joint_block_frees_confounded_parameters():
    model = confounded(joint=True)
    precision = 1 / 100 + 10 / 100.05
    mean = model.nodes["y"].value.mean(axis=1).sum() / 100.05 / precision
    assert precision**-0.5 == pytest.approx(3.02, abs=0.005)
    assert errors_in_standard_errors(abcg.gibbs(model, **ONE).posterior.beta, mean, 3.02) < 4
