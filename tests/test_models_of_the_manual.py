"""Each model in the manual, fitted by its default method and held to its exact posterior.

A reference draws from the prior and weighs each draw by a likelihood, both written here.
"""

import json

import numpy as np
import pytest
from scipy import special, stats

import abcg
from tests.cases import is_within_error, said
from tests.manual import examples

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
EXAMPLES = examples("docs/models.md") + examples("docs/likelihoods.md")
PRIOR_DRAWS = 400_000
TABLE_ERROR = 0.1  # sds: what a table step may add to the error of a mean


def pups(rng):
    at_birth = rng.normal(5, 1, (PRIOR_DRAWS, 2))
    gain = rng.normal([1.0, 1.2, 1.0], 0.2, (PRIOR_DRAWS, 3))
    litter, pup, age = [0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 2, 2], np.array([1, 4, 9, 2, 1, 6])
    expected = at_birth[:, litter] + gain[:, pup] * age
    each_row = stats.norm.logpdf([6.1, 9.0, 14.2, 7.9, 5.2, 10.4], expected, 0.5)
    return {"at_birth": at_birth, "gain": gain}, each_row.sum(axis=1)


def normal_means(rng):
    alpha = rng.uniform(-4, 4, PRIOR_DRAWS)
    mu = rng.normal(alpha[:, None], 1, (PRIOR_DRAWS, 3))
    each_row = stats.norm.logpdf([2.1, 3.0, 2.6, 0.9, 1.7, 2.2], mu[:, [0, 0, 0, 1, 1, 2]])
    return {"alpha": alpha, "mu": mu}, each_row.sum(axis=1)


def nights(rng):
    """Four guests chose to stay on eight times in all, and each left once."""
    stay = rng.random(PRIOR_DRAWS)
    return {"stay": stay}, 8 * np.log(stay) + 4 * np.log1p(-stay)


def animals(rng):
    """The model summarises each arm by its mean, and a sum of binomials is binomial."""
    slope = rng.normal(0, 1, PRIOR_DRAWS)
    count = rng.poisson(40, (PRIOR_DRAWS, 2))
    risk = special.expit(slope[:, None] * [0.5, 2.0])
    each_arm = stats.binom.logpmf([19 + 23, 30 + 34 + 31], count * [2, 3], risk)
    return {"slope": slope, "animals": count}, each_arm.sum(axis=1)


def grades(rng):
    """The prior is too wide for 200 rows, so these draws are from a box around the posterior."""
    names = {}
    exec("\n".join(EXAMPLES[: list(MODELS).index("a regression") + 1]), names)
    survey = names["survey"]
    beta = rng.uniform([0, -2], [2, 0], (PRIOR_DRAWS, 2))
    cuts = rng.uniform([-2, -1, 1], [0, 1, 3], (PRIOR_DRAWS, 3))
    edges = np.pad(np.sort(cuts), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)).T.copy()
    log_weight = stats.norm.logpdf(beta, 0, 2).sum(axis=1) - cuts[:, -1] / 2
    for age, income, grade in survey[["age", "income", "grade"]].itertuples(index=False):
        low, high = special.expit(edges[grade : grade + 2] - beta @ [age, income])
        log_weight += np.log(high - low)
    is_ordered = (np.diff(cuts) > 0).all(axis=1)
    return {"beta": beta, "cuts": cuts}, np.where(is_ordered, log_weight, -np.inf)


def colonies(rng):
    mean = rng.lognormal(np.log(5), 1, PRIOR_DRAWS)
    each_row = stats.nbinom.logpmf([3, 11, 0, 6], 3, 3 / (3 + mean[:, None]))
    return {"mean": mean}, each_row.sum(axis=1)


# In the manual's order: the reference, and the kind of likelihood, if the default takes one.
MODELS = {
    "on a table": (pups, "exact"),
    "a regression": (grades, "exact"),
    "on arrays": (normal_means, None),
    "one draw at a time": (nights, None),
    "with a derived quantity": (animals, None),
    "with a block by hand": (normal_means, None),
    "with log_density": (colonies, "exact"),  # a Poisson of a gamma would otherwise be learned
}
SLOW_TO_MIX = "with a derived quantity"  # the data fix little but a product of its parameters


def test_every_model_of_the_manual_has_a_reference():
    assert len(EXAMPLES) == len(MODELS)


@pytest.mark.parametrize("title", [title for title in MODELS if title != SLOW_TO_MIX])
def test_the_default_fit_is_right_and_silent_on_short_chains(title):
    assert_right_and_silent(title, draws=400, chains=2)


@pytest.mark.slow
def test_the_model_that_is_slow_to_mix_is_right_and_silent_on_the_default_chains():
    assert_right_and_silent(SLOW_TO_MIX)


def assert_right_and_silent(title, **length):
    names = {}
    for example in EXAMPLES[: list(MODELS).index(title) + 1]:
        exec(example, names)
    run = abcg.gibbs(names["model"], seed=1, **length)

    reference, kind = MODELS[title]
    kinds = set(json.loads(run.attrs.get("likelihood", "{}")).values())
    assert kinds == ({kind} if kind else set())
    assert said(run) == ""

    prior, log_likelihood = reference(np.random.default_rng(0))
    weights = special.softmax(log_likelihood)
    for name, values in prior.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert is_within_error(run["posterior"][name], mean, sd, 0 if kind else TABLE_ERROR), name
