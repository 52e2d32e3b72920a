"""Every kind of step is held to one exact posterior, and a broken one must fail the same test."""

from dataclasses import dataclass

import numpy as np
import pytest

import abcg
from abcg.abc.steps.step import Step
from abcg.models.normal import exact_posterior, normal
from tests.zoo import EXACT, errors_in_standard_errors, normal_data, plain_normal

DATA = normal_data(groups=3, size=4, alpha=0)
LIMIT = 4  # Monte Carlo standard errors


def worst_error(steps, draws=2000):
    found = abcg.gibbs(normal(DATA), steps=steps, draws=draws, chains=1, seed=1, check=False)
    exact, mu = exact_posterior(DATA), found.posterior.mu
    return max(
        errors_in_standard_errors(found.posterior.alpha, exact.alpha.mean(), exact.alpha.std()),
        *(
            errors_in_standard_errors(mu[..., j], exact.mu_mean[j], exact.mu_sd[j])
            for j in range(3)
        ),
    )


def both(step):
    return {"alpha": step, "mu": step}


RIGHT = {
    "exact": (EXACT, 4000),
    "best": (both(abcg.Best(300)), 2000),
    "regression": (both(abcg.Regression(15)), 2000),
    "tolerance": (both(abcg.Tolerance(0.1)), 1500),
    "metropolis": (both(abcg.Metropolis(0.2)), 30_000),
    "mixed": ({"alpha": EXACT["alpha"], "mu": abcg.Best(300)}, 2000),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_step_matches_the_exact_posterior(kind):
    assert worst_error(*RIGHT[kind]) < LIMIT


@dataclass(frozen=True)
class Forgetful(Step):
    """The same step, but its proposals ignore where alpha is."""

    step: Step

    @property
    def needs(self):
        return self.step.needs

    def __call__(self, rng, block, state):
        return self.step(rng, block, state | {"alpha": np.array([[1.0]])})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exact", "best", "tolerance", "metropolis"])
def test_a_step_with_the_wrong_conditional_prior_fails(kind):
    steps, draws = RIGHT[kind]
    assert worst_error(steps | {"mu": Forgetful(steps["mu"])}, draws) > LIMIT


def test_an_exact_step_given_a_variance_for_an_sd_fails():
    def slip(rng, alpha, x):
        return rng.normal((alpha + x.sum(axis=1)) / 5, 1 / 5)

    assert worst_error(EXACT | {"mu": abcg.Exact(slip)}) > LIMIT


@pytest.mark.slow
def test_a_regression_that_does_not_correct_fails(monkeypatch):
    monkeypatch.setattr(
        "abcg.abc.steps.support.contains", lambda _, b, *rest: np.zeros(b.groups, bool)
    )
    assert worst_error(*RIGHT["regression"]) > LIMIT


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (abcg.Tolerance(1e-9, max_tries=2000), r"'mu' \(group 0, 1, 2\) came within the tolerance"),
        (abcg.Metropolis(1e-9), "never moved in 50 draws"),
    ],
)
def test_a_tolerance_that_is_never_met_is_an_error(step, message):
    with pytest.raises(abcg.AbcgError, match=message):
        worst_error(EXACT | {"mu": step}, draws=50)


@pytest.mark.parametrize("step", [abcg.Best(4), abcg.Regression(20), abcg.Tolerance(0.5)])
def test_a_non_finite_simulation_is_counted_and_never_chosen(step):
    model = abcg.Model()
    model.parameter(lambda rng, size: rng.uniform(-1, 1, size), name="a")

    @model.observed([0.1, 0.2, 0.3], summary=np.median)  # the median hides one infinite value
    def x(rng, size, a):
        return rng.normal(a, 0.1, size) + np.where(a > 0, 0, [np.inf, 0, 0])

    tree = abcg.gibbs(model, steps={"a": step}, draws=300, chains=1, seed=1, check=False)
    share = tree.attrs["non_finite_simulations"] / tree.attrs["simulations"]
    assert share == pytest.approx(0.5, abs=0.06)
    assert (tree.posterior.a > 0).mean() >= (0.95 if isinstance(step, abcg.Regression) else 1)


def test_a_simulator_that_is_never_finite_is_an_error():
    with pytest.raises(abcg.AbcgError, match=r"no simulation for 'mu' \(group.* was finite"):
        abcg.gibbs(plain_normal(DATA, noise=np.inf), draws=5, seed=1)
