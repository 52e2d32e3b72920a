"""Each prior, however it is written, must get a law that gives its own distribution."""

import numpy as np
import pytest
from scipy import special, stats

import abcg
from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.tracing.priors import find_prior

TAU = 1.7
COVARIANCE = np.array([[1, 0.6], [0.6, 2]])


def shares(rng, size, tau):
    gammas = rng.gamma(tau[..., None] * [1, 2, 3], 1, (*size, 3))
    return gammas / gammas.sum(axis=-1, keepdims=True)


def truncated(rng, size, tau):
    x = rng.normal(tau, 1, size)
    while (low := x < 1).any():
        x[low] = rng.normal(np.broadcast_to(tau, size)[low], 1)
    return x


def law_of(function, **options):
    model = abcg.Model()
    model.parameter(stats.uniform(1, 2), name="tau")
    model.parameter(function, name="x", per="group", **options)
    model.observed([[0.0]] * 3, name="y", per="group")(lambda rng, size, x: rng.normal(size=size))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return find_prior(rng, simulator, simulator.nodes["x"], simulator.prior(rng, 300))


PRIORS = {
    "one call": (lambda rng, size, tau: rng.gamma(tau, 2, size), {}, stats.gamma(TAU, scale=2)),
    "shifted": (lambda rng, size, tau: 3 + tau * rng.standard_normal(size), {}, stats.norm(3, TAU)),
    "exp": (lambda rng, size, tau: np.exp(rng.normal(0, tau, size)), {}, stats.lognorm(TAU)),
    "abs": (lambda rng, size, tau: abs(rng.normal(0, tau, size)), {}, stats.halfnorm(0, TAU)),
    "inverse": (lambda rng, size, tau: 1 / rng.gamma(tau, 1, size), {}, stats.invgamma(TAU)),
    "t": (lambda rng, size, tau: tau * rng.standard_t(4, size), {}, stats.t(4, 0, TAU)),
    "count": (lambda rng, size, tau: rng.poisson(tau, size), {}, stats.poisson(TAU)),
    "scipy": (
        lambda rng, size, tau: stats.truncnorm.rvs(0, tau, size=size, random_state=rng),
        {},
        stats.truncnorm(0, TAU),
    ),
    "one at a time": (
        lambda rng, size, tau: float(rng.normal(1, tau)),
        {"vectorized": False},
        stats.norm(1, TAU),
    ),
    "correlated": (
        lambda rng, size, tau: tau[..., None] * rng.multivariate_normal([0, 0], COVARIANCE, size),
        {"shape": 2},
        stats.multivariate_normal([0, 0], TAU**2 * COVARIANCE),
    ),
    "simplex": (shares, {"shape": 3}, stats.dirichlet(TAU * np.array([1, 2, 3]))),
    "declared": (
        truncated,
        {"log_density": lambda x, tau: stats.truncnorm.logpdf(x, 1 - tau, np.inf, tau)},
        stats.truncnorm(1 - TAU, np.inf, TAU),
    ),
}


@pytest.mark.parametrize(("function", "options", "exact"), PRIORS.values(), ids=PRIORS)
def test_a_density_is_found(function, options, exact):
    law = law_of(function, **options)
    points = exact.rvs(12, random_state=1).reshape(4, 3, -1)
    log_density = getattr(exact, "logpdf", None) or exact.logpmf
    expected = [log_density(point) for point in points.reshape(12, -1)]
    with np.errstate(all="ignore"):
        found = law.density(points, {"tau": np.full((4, 1), TAU)})
    assert np.ptp(found.ravel() - np.ravel(expected)) < 1e-3  # equal but for a constant


def test_the_constant_of_a_density_does_not_depend_on_the_parents():
    law = law_of(lambda rng, size, tau: special.expit(rng.normal(0, tau, size)))
    tau = np.array([[1.1], [2.9]])
    found = law.density(np.full((2, 3, 1), 0.8), {"tau": tau})
    assert np.ptp(found - stats.norm(0, tau).logpdf(special.logit(0.8))) < 1e-6


def test_a_prior_with_no_density_is_sampled_through_its_noise():
    law = law_of(
        lambda rng, size, tau: np.where(rng.random(size) < 0.3, 0, rng.normal(0, tau, size))
    )
    parents = {"tau": np.full((2000, 1), TAU)}
    values = law.value(law.draw(np.random.default_rng(1), 2000, parents), parents)
    assert abs((values == 0).mean() - 0.3) < 4 * np.sqrt(0.21 / values.size)


def test_a_prior_that_cannot_be_traced_is_refused_by_name():
    with pytest.raises(Unsuitable, match=r"density of 'x'.*log_density="):
        law_of(truncated)
