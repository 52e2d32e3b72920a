"""Each prior, however it is written, must get a form that gives its own distribution."""

import math

import numpy as np
import pytest
from scipy import special, stats

import abcg
from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.models.ma2 import ma2
from abcg.tracing.priors.choice import find_prior

TAU = 1.7
COVARIANCE = np.array([[1, 0.6], [0.6, 2]])


def shares(rng, size, tau):
    gammas = rng.gamma(tau[..., None] * [1, 2, 3], 1, (*size, 3))
    return gammas / gammas.sum(axis=-1, keepdims=True)


def shares_from_a_library(rng, size, tau):
    return shares(np.random.default_rng(rng.integers(2**31)), size, tau)


def dirichlet(x, tau, weights=(1, 2, 3)):
    alpha = tau[..., None] * weights
    terms = (alpha - 1) * np.log(x) - special.gammaln(alpha)
    return special.gammaln(alpha.sum(axis=-1)) + terms.sum(axis=-1)


def truncated(rng, size, tau):
    x = rng.normal(tau, 1, size)
    while (low := x < 1).any():
        x[low] = rng.normal(np.broadcast_to(tau, size)[low], 1)
    return x


def problem(function, parent=None, **options):
    model = abcg.Model()
    model.parameter(parent or stats.uniform(1, 2), name="tau")
    model.parameter(function, name="x", per="group", **options)
    model.observed([[0.0]] * 3, name="y", per="group")(lambda rng, size, x: rng.normal(size=size))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    return rng, simulator, simulator.nodes["x"], simulator.prior(rng, 300)


def prior_of(function, parent=None, **options):
    return find_prior(*problem(function, parent, **options))


def into_buffer(rng, size, tau):
    out = np.empty(size)
    rng.standard_normal(out=out)
    return out * tau


def by_components(rng, size, tau):
    z = rng.standard_normal((*size, 2))
    return np.stack([tau * z[..., 0], tau * (0.6 * z[..., 0] + 1.64**0.5 * z[..., 1])], axis=-1)


def by_own_factor(rng, size, tau):
    factor = np.linalg.cholesky(tau[..., None, None] ** 2 * COVARIANCE)
    return np.einsum("...ij,...j", factor, rng.standard_normal((*size, 2)))


def walk(rng, size, tau):
    return np.cumsum(rng.normal(0, tau[..., None], (*size, 2)), axis=-1)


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
    "by a factor": (
        lambda rng, size, tau: (
            rng.normal(0, tau[..., None], (*size, 2)) @ np.linalg.cholesky(COVARIANCE).T
        ),
        {"shape": 2},
        stats.multivariate_normal([0, 0], TAU**2 * COVARIANCE),
    ),
    "by components": (
        by_components,
        {"shape": 2},
        stats.multivariate_normal([0, 0], TAU**2 * COVARIANCE),
    ),
    "by its own factor": (
        by_own_factor,
        {"shape": 2},
        stats.multivariate_normal([0, 0], TAU**2 * COVARIANCE),
    ),
    "two normals": (
        lambda rng, size, tau: rng.normal(0, tau, size) + rng.normal(1, 1, size),
        {},
        stats.norm(1, np.hypot(1, TAU)),
    ),
    "walk": (
        walk,
        {"shape": 2},
        stats.multivariate_normal([0, 0], TAU**2 * np.array([[1, 1], [1, 2]])),
    ),
    "folded": (lambda rng, size, tau: np.abs(rng.normal(tau, 1, size)), {}, stats.foldnorm(TAU)),
    "count as float": (
        lambda rng, size, tau: rng.poisson(tau, size).astype(float),
        {},
        stats.poisson(TAU),
    ),
    "rounded": (
        lambda rng, size, tau: np.ceil(rng.exponential(tau, size)),
        {},
        stats.geom(-np.expm1(-1 / TAU)),
    ),
    "flag": (lambda rng, size, tau: rng.random(size) < tau / 4, {}, stats.bernoulli(TAU / 4)),
    "dtype": (
        lambda rng, size, tau: tau + rng.standard_normal(size, dtype=np.float64),
        {},
        stats.norm(TAU),
    ),
    "looped": (
        lambda rng, size, tau: math.exp(rng.normal(0, tau)),
        {"vectorized": False},
        stats.lognorm(TAU),
    ),
    "wrongly declared": (
        lambda rng, size, tau: rng.normal(0, tau, size),
        {"log_density": lambda x, tau: -0.5 * (x / tau) ** 2},
        stats.norm(0, TAU),
    ),
    "simplex": (shares, {"shape": 3}, stats.dirichlet(TAU * np.array([1, 2, 3]))),
    "declared on a simplex": (
        shares_from_a_library,
        {"shape": 3, "log_density": lambda x, tau: dirichlet(x, tau)},
        stats.dirichlet(TAU * np.array([1, 2, 3])),
    ),
    "declared": (
        truncated,
        {"log_density": lambda x, tau: stats.truncnorm.logpdf(x, 1 - tau, np.inf, tau)},
        stats.truncnorm(1 - TAU, np.inf, TAU),
    ),
}


@pytest.mark.parametrize(("function", "options", "exact"), PRIORS.values(), ids=PRIORS)
def test_a_density_is_found(function, options, exact):
    prior = prior_of(function, **options)
    points = exact.rvs(12, random_state=1).reshape(4, 3, -1)
    log_density = getattr(exact, "logpdf", None) or exact.logpmf
    expected = [log_density(point) for point in points.reshape(12, -1)]
    with np.errstate(all="ignore"):
        found = prior.density(points, {"tau": np.full((4, 1), TAU)})
    np.testing.assert_allclose(found.ravel(), np.ravel(expected), atol=1e-8)


def test_the_constant_of_a_density_does_not_depend_on_the_parents():
    prior = prior_of(lambda rng, size, tau: special.expit(rng.normal(0, tau, size)))
    tau = np.array([[1.1], [2.9]])
    found = prior.density(np.full((2, 3, 1), 0.8), {"tau": tau})
    assert np.ptp(found - stats.norm(0, tau).logpdf(special.logit(0.8))) < 1e-6


def test_correlated_effects_on_the_log_scale_have_their_density():
    prior = prior_of(lambda rng, size, tau: np.exp(by_own_factor(rng, size, tau)), shape=2)
    x = np.random.default_rng(1).normal(size=(1, 3, 2))
    expected = stats.multivariate_normal([0, 0], TAU**2 * COVARIANCE).logpdf(x[0]) - x[0].sum(-1)
    np.testing.assert_allclose(prior.density(np.exp(x), {"tau": np.full((1, 1), TAU)})[0], expected)


def test_a_fold_off_centre_gives_no_second_mode():
    prior = prior_of(lambda rng, size: abs(rng.normal(1, 1, size)))
    value = prior.value(np.linspace(-3, 3, 12).reshape(4, 3, 1), {}).ravel()
    assert (np.diff(value) > 0).all()


def test_a_prior_with_no_density_is_sampled_through_its_noise():
    prior = prior_of(
        lambda rng, size, tau: np.where(rng.random(size) < 0.3, 0, rng.normal(0, tau, size))
    )
    parents = {"tau": np.full((2000, 1), TAU)}
    values = prior.value(prior.draw(np.random.default_rng(1), 2000, parents), parents)
    assert abs((values == 0).mean() - 0.3) < 4 * np.sqrt(0.21 / values.size)


def drawn_again(rng, size, tau):
    values = rng.normal(tau, 0.75, size)
    for _ in range(2000):
        if not (outside := (values < 0) | (values > 2)).any():
            break
        values = np.where(outside, rng.normal(tau, 0.75, size), values)
    return np.clip(values, 0, 2)


def clipped_unseen(rng, size, tau):
    return np.asarray(rng.normal(tau, 0.1, size)).clip(0, None)


OWN = np.random.default_rng(7)
NO_DENSITY = {
    "clipped": (lambda rng, size, tau: np.maximum(rng.normal(tau, 2, size), 0), {}),
    "mixed": (lambda rng, size, tau: rng.normal(tau * rng.choice([-1, 1], size), 1), {}),
    "rounded to tenths": (lambda rng, size, tau: rng.normal(tau, 1, size).round(1), {}),
    "a lattice that moves": (lambda rng, size, tau: tau * rng.poisson(3, size), {}),
    "into a buffer": (into_buffer, {}),
    "a table of halves": (
        lambda rng, size, tau: (
            tau + stats.rv_discrete(values=([0.5, 2], [0.3, 0.7])).rvs(size=size, random_state=rng)
        ),
        {},
    ),
    "drawn again": (drawn_again, {}),
    "drawn again where low": (truncated, {}),
    "spawned": (lambda rng, size, tau: rng.spawn(1)[0].normal(tau, 1, size), {}),
    "seeded": (
        lambda rng, size, tau: np.random.default_rng(rng.integers(2**31)).normal(tau, 1, size),
        {},
    ),
    "a second generator": (
        lambda rng, size, tau: rng.normal(tau, 1, size) + OWN.normal(size=size),
        {},
    ),
    "one draw for all": (
        lambda rng, size, tau: sum(rng.normal(tau, 1) for _ in range(rng.poisson(2))) + 0.5,
        {"vectorized": False},
    ),
    "declared with no constant": (
        truncated,
        {"log_density": lambda x, tau: np.where(x < 1, -np.inf, -0.5 * (x - tau) ** 2)},
    ),
    "declared with another shape": (
        truncated,
        {"log_density": lambda x, tau: stats.truncnorm.logpdf(x, (1 - tau) / 2, np.inf, tau, 2)},
    ),
}


@pytest.mark.parametrize(("function", "options"), NO_DENSITY.values(), ids=NO_DENSITY)
def test_any_other_prior_is_non_centred_and_draws_as_its_function_does(function, options):
    rng, simulator, node, draws = problem(function, **options)
    prior = find_prior(rng, simulator, node, draws)
    assert not prior.centred
    parents = {"tau": np.full((700, 1), TAU)}
    z = prior.draw(rng, 700, parents)
    ours, own = prior.value(z, parents), simulator.draw(node, rng, 700, parents)
    assert stats.ks_2samp(ours.ravel().round(9), own.ravel().round(9), method="asymp").pvalue > 1e-3
    np.testing.assert_array_equal(prior.value(z[5:9], {"tau": parents["tau"][5:9]}), ours[5:9])


@pytest.mark.parametrize("weights", [(3, 2, 1), (0.25, 0.5, 0.75), (4, 8, 12)])
def test_a_wrong_density_on_a_simplex_is_not_used(weights):
    wrong = {"shape": 3, "log_density": lambda x, tau: dirichlet(x, tau, weights)}
    assert not prior_of(shares_from_a_library, **wrong).centred


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_the_shares_of_the_built_in_ma2_have_their_density():
    simulator, rng = Simulator(ma2(np.ones((5, 9)).cumsum(axis=1))), np.random.default_rng(0)
    assert find_prior(rng, simulator, simulator.nodes["beta"], simulator.prior(rng, 500)).centred


def test_the_last_resort_holds_its_seed_while_the_parents_move():
    prior = prior_of(lambda rng, size, tau: rng.spawn(1)[0].normal(tau, 1, size))
    assert (prior.smooth, prior.width) == (False, 1)
    z = np.random.default_rng(1).normal(size=(500, 3, 1))
    low, high = (prior.value(z, {"tau": np.full((500, 1), tau)}) for tau in (1.0, 2.0))
    np.testing.assert_allclose(high - low, 1)
    nudged = prior.value(np.nextafter(z, 9), {"tau": np.ones((500, 1))})
    assert abs(np.corrcoef(low.ravel(), nudged.ravel())[0, 1]) < 4 / np.sqrt(low.size)


def test_a_scalar_that_cannot_be_traced_is_tabulated():
    prior = prior_of(lambda rng, size: rng.spawn(1)[0].gamma(2, 1, size))
    z = np.linspace(-2, 2, 12).reshape(4, 3, 1)
    assert prior.smooth
    expected = stats.gamma(2).ppf(special.ndtr(z[..., 0]))
    np.testing.assert_allclose(prior.value(z, {}), expected, rtol=0.05)


def test_a_clip_that_no_draw_reaches_is_seen_in_the_code():
    assert not prior_of(lambda rng, size, tau: rng.normal(tau, 0.1, size).clip(0, None)).centred


@pytest.mark.parametrize(
    "function",
    [clipped_unseen, lambda rng, size, tau: rng.uniform(tau - 0.5, tau + 0.5, size)],
    ids=["clip", "support"],
)
def test_a_form_that_changes_at_the_posterior_is_found_again(function):
    rng, simulator, node, draws = problem(function)
    prior = find_prior(rng, simulator, node, draws)
    assert prior.centred
    assert prior.confirmed(rng, simulator.prior(rng, 100))
    posterior = simulator.prior(rng, 100, {"tau": rng.normal(0, 0.1, (100, 1))})
    assert not prior.confirmed(rng, posterior)
    both = draws | {name: np.concatenate([draws[name], posterior[name]]) for name in ("tau", "x")}
    prior = find_prior(rng, simulator, node, both)
    assert prior.confirmed(rng, posterior)
    ours = prior.value(prior.draw(rng, 100, posterior), posterior)
    assert stats.ks_2samp(ours[:, 0], posterior["x"][:, 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    "exact",
    [
        stats.norm(1, 2),
        stats.halfnorm(0, 3),
        stats.uniform(-1, 4),
        stats.lognorm(0.5, scale=2),
        stats.expon(0, 2),
        stats.halfcauchy(0, 5),
        stats.gamma(2, scale=3),
        stats.beta(2, 5),
        stats.t(3),
        stats.invgamma(3),
        stats.truncnorm(0, 2),
        stats.poisson(30),
    ],
    ids=lambda exact: exact.dist.name,
)
def test_a_parameter_with_no_parents_is_the_quantile_of_one_coordinate(exact):
    prior, z = prior_of(exact), np.linspace(-4.5, 4.5, 12).reshape(4, 3, 1)
    assert (prior.centred, prior.width) == (False, 1)
    expected = exact.ppf(special.ndtr(z[..., 0]))
    if exact.dist.name == "invgamma":  # its map is decreasing
        z = -z
    np.testing.assert_allclose(prior.value(z, {}), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda rng, size, tau: rng.normal(0, tau, size), {}),
        (lambda rng, size, tau: rng.normal(0, math.sqrt(tau)), {"vectorized": False}),
        (lambda rng, size, tau: stats.gamma.rvs(tau, size=size, random_state=rng), {}),
        (lambda rng, size, tau: rng.normal(0, tau, size).clip(0), {}),
    ],
)
def test_invalid_parents_cost_their_own_row(function, options):
    prior = prior_of(function, **options)
    z, parents = np.full((2, 3, 1), 0.5), {"tau": np.array([[-1.0], [1.0]])}
    sound = np.isfinite(prior.log_density(z, parents) + prior.value(z, parents))
    assert sound.tolist() == [[False] * 3, [True] * 3]


def test_a_prior_that_ties_its_groups_is_refused_by_name():
    def summing_to_zero(rng, size, tau):
        x = rng.normal(0, tau, size)
        return x - x.mean(axis=-1, keepdims=True)

    with pytest.raises(Unsuitable, match="function of 'x' draws a group differently"):
        prior_of(summing_to_zero)
