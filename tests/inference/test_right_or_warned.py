"""Small conjugate models, of varied scales, priors and group sizes: each fit is right or warned."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import abcg
from tests.cases import fit, is_within_error, location, said

# What each kind of likelihood may add to the error of a mean, in sds.
ALLOWANCES = {"exact": 0.0, "emulated": 0.05, "learned": 0.15}


def by_mean(summarised):
    return np.mean if summarised else None


def mean(rng, scale, width, summarised):
    prior = stats.norm(scale * rng.normal(0, 30), scale * width)
    y = rng.normal(prior.rvs(random_state=rng), scale, rng.integers(1, 30))
    precision = width**-2 + len(y)
    centre = (prior.mean() / width**2 + y.sum()) / precision
    model = location(
        lambda rng, size, mu: rng.normal(mu, scale, size), prior, y, by_mean(summarised)
    )
    return model, stats.norm(centre, scale / precision**0.5)


def precision(rng, scale, width, summarised):
    shape, y = 2 / width, rng.normal(0, scale, rng.integers(4, 30))
    rate = shape * scale**2
    model = location(
        lambda rng, size, mu: rng.normal(0, mu**-0.5, size),
        stats.gamma(shape, scale=1 / rate),
        y,
        (lambda y: np.mean(y**2, axis=-1)) if summarised else None,
    )
    return model, stats.gamma(shape + len(y) / 2, scale=1 / (rate + y @ y / 2))


def rate(rng, scale, width, summarised):
    shape, typical = rng.uniform(1, 3), 3 * scale**0.1
    y, rate = rng.poisson(typical, rng.integers(2, 20)), shape / (typical * width)
    model = location(
        lambda rng, size, mu: rng.poisson(mu, size),
        stats.gamma(shape, scale=1 / rate),
        y,
        by_mean(summarised),
    )
    return model, stats.gamma(shape + y.sum(), scale=1 / (rate + len(y)))


def share(rng, scale, width, summarised):
    a, b = rng.uniform(0.5, 3, 2)
    y = rng.random(int(2 + 3 * width**0.5)) < rng.beta(a, b)
    model = location(
        lambda rng, size, mu: rng.random(size) < mu, stats.beta(a, b), y, by_mean(summarised)
    )
    return model, stats.beta(a + y.sum(), b + (~y).sum())


def hierarchy(rng, scale, width, summarised):
    sizes = rng.choice(rng.integers(1, 20, 3), rng.integers(2, 12))
    y = [rng.normal(rng.normal(0, scale), scale, size) for size in sizes]
    model = abcg.Model()
    model.parameter(stats.norm(0, scale * width), name="mu")
    grouped = {"per": "group", "summary": by_mean(summarised)}
    model.parameter(lambda rng, size, mu: rng.normal(mu, scale, size), name="own", **grouped)
    model.observed(y, name="y", **grouped)(lambda rng, size, own: rng.normal(own, scale, size))
    weights = 1 / (1 + 1 / sizes)
    precision = width**-2 + weights.sum()
    centre = weights @ [group.mean() for group in y] / precision
    return model, stats.norm(centre, scale / precision**0.5)


FAMILIES = (mean, precision, rate, share, hierarchy)


def problem(seed, summarised):
    """A model of the next family in turn, and the exact posterior of its `mu`."""
    rng = np.random.default_rng(seed)
    scale, width = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(0, 3)
    return FAMILIES[seed % len(FAMILIES)](rng, scale, width, summarised)


def outcome(seed, **settings):
    """Whether a fit by table steps is right, within some four standard errors, and what it said."""
    model, exact = problem(seed, summarised=True)
    run = fit(model, **{"draws": 300, "chains": 2, "table_size": "auto", "seed": seed} | settings)
    z = (run.posterior.mu.values - exact.mean()) / exact.std()
    return abs(z.mean()) < 0.3 and abs(z.std() - 1) < 0.2, said(run)


@pytest.mark.slow
def test_each_fit_is_right_or_warned_and_most_are_right_and_silent():
    outcomes = [outcome(seed, max_table_size=500) for seed in range(15)]
    assert [seed for seed, (right, text) in enumerate(outcomes) if not right and not text] == []
    assert sum(right and not text for right, text in outcomes) >= 9


@pytest.mark.slow
def test_a_step_that_is_often_wrong_always_says_so():
    outcomes = [outcome(seed, step="best", table_size=30) for seed in range(10)]
    assert sum(not right for right, _ in outcomes) >= 4
    assert all(right or text for right, text in outcomes)


def default_fit(seed, summarised=False, budget=None):
    """The kind of likelihood that the default takes, whether the fit is right, and what it said."""
    model, exact = problem(seed, summarised)
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        run = abcg.gibbs(model, draws=300, chains=2, seed=seed, budget=budget)
    kind = json.loads(run.attrs["likelihood"])["y"]
    right = is_within_error(run["posterior/mu"], exact.mean(), exact.std(), ALLOWANCES[kind])
    return kind, right, said(run)


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 10))]
)
def test_a_default_fit_on_the_exact_likelihood_is_right_and_silent(seed):
    assert default_fit(seed) == ("exact", True, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("emulated", {"budget": 600}), ("learned", {"budget": 2000, "summarised": True})],
)
def test_a_default_fit_on_a_budget_is_right_or_warned_and_most_are_right_and_silent(kind, settings):
    fits = {seed: default_fit(seed, **settings) for seed in range(10, 15)}
    assert [seed for seed, (_, right, text) in fits.items() if not right and not text] == []
    assert list(fits.values()).count((kind, True, "")) >= 3, fits
