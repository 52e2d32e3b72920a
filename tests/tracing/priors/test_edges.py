"""Priors at the edges: draws that round to a bound, matrices, angles and singular covariances."""

import numpy as np
import pytest
from scipy import special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.tracing.priors.choice import ModelPriors, find_prior

SMALL = 0.002  # a shape at which a quarter of a gamma's draws are zero, and most of a beta's 0 or 1
WEIGHTS = np.array([1.0, 2.0, 3.0])
TIMES = np.linspace(0, 1, 8)
SCALE = np.array([[1, 0.5], [0.5, 2]])
ONE = {"vectorized": False}


def found(function, parent=None, **options):
    """The prior of `x` in two groups, and the simulator of its model."""
    model = abcg.Model()
    model.parameter(parent or stats.uniform(1, 2), name="tau")
    model.parameter(function, name="x", per="group", **options)
    model.observed([[0.0]] * 2, name="y", per="group")(lambda rng, size, x: rng.normal(size=size))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return find_prior(
            rng, simulator, simulator.nodes["x"], simulator.prior(rng, 100)
        ), simulator


def given(tau, rows=1):
    return {"tau": np.full((rows, 1), tau)}


def assert_draws_as_its_function(prior, simulator, rows=300):
    rng, parents = np.random.default_rng(1), given(2.0, rows)
    with np.errstate(all="ignore"):
        z = prior.draw(rng, rows, parents)
        assert np.isfinite(prior.log_density(z, parents)).all()
        both = prior.value(z, parents), simulator.draw(simulator.nodes["x"], rng, rows, parents)
    columns = (np.round(value.reshape(2 * rows, -1), 5) for value in both)
    assert stats.ks_2samp(*columns, method="asymp").pvalue.min() > 1e-4


def logit_beta(z, a, b):
    return a * special.log_expit(z) + b * special.log_expit(-z) - special.betaln(a, b)


def log_ratio_dirichlet(z, alpha):
    logs = special.log_softmax(np.concatenate([z, 0 * z[..., :1]], axis=-1), axis=-1)
    terms = alpha * logs - special.gammaln(alpha)
    return special.gammaln(alpha.sum()) + terms.sum(axis=-1, keepdims=True)


def beta(rng, size, tau):
    return rng.beta(SMALL * tau, SMALL, size)


def gamma(rng, size, tau):
    return rng.gamma(SMALL * tau, 3, size)


def logit_normal(rng, size, tau):
    return special.expit(rng.normal(9, 100 * tau, size))


# Each with its options, and the log density of its coordinates at tau = 2.
ROUNDED = {
    "beta": (beta, {}, lambda z: logit_beta(z, 2 * SMALL, SMALL)),
    "pair of betas": (
        lambda rng, size, tau: stats.beta.rvs(
            SMALL * tau[..., None], 0.1, size=(*size, 2), random_state=rng
        ),
        {"shape": 2},
        lambda z: logit_beta(z, 2 * SMALL, 0.1),
    ),
    "declared beta": (
        lambda rng, size, tau: beta(rng.spawn(1)[0], size, tau),
        {"log_density": lambda x, tau: stats.beta.logpdf(x, SMALL * tau, SMALL)},
        lambda z: logit_beta(z, 2 * SMALL, SMALL),
    ),
    "gamma": (gamma, {}, lambda z: stats.loggamma.logpdf(z, 2 * SMALL, np.log(3))),
    "root of a gamma": (
        lambda rng, size, tau: np.sqrt(gamma(rng, size, tau)),
        {},
        lambda z: stats.loggamma.logpdf(z, 2 * SMALL, np.log(3) / 2, 0.5),
    ),
    "logit-normal": (logit_normal, {}, stats.norm(9, 200).logpdf),
    "dirichlet": (
        lambda rng, size, tau: rng.dirichlet([SMALL * tau, 0.5, 1.0]),
        {"shape": 3, **ONE},
        lambda z: log_ratio_dirichlet(z, np.array([2 * SMALL, 0.5, 1])),
    ),
}


@pytest.mark.parametrize(("function", "options", "exact"), ROUNDED.values(), ids=ROUNDED)
def test_a_density_is_exact_where_its_values_round_to_a_bound(function, options, exact):
    prior, _ = found(function, **options)
    assert prior.centred
    z = np.random.default_rng(1).normal(0, 1500, (40, 2, prior.width))
    z[:10] /= 50
    if function in (gamma, ROUNDED["root of a gamma"][0]):
        z = -np.abs(z)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            prior.log_density(z, given(2.0, 40)), exact(z).sum(axis=-1), atol=3e-3
        )


@pytest.mark.parametrize(
    ("function", "exact"),
    [(gamma, stats.loggamma(2 * SMALL, np.log(3))), (logit_normal, stats.norm(9, 200))],
)
def test_coordinates_are_drawn_far_into_the_tails_that_round(function, exact):
    z = found(function)[0].draw(np.random.default_rng(1), 3000, given(2.0, 3000))
    assert stats.kstest(z.ravel(), exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("function", "bound"), [(beta, 1.0), (gamma, 0.0)])
def test_a_value_held_on_its_bound_has_the_chance_of_rounding_to_it(function, bound):
    prior, _ = found(function)
    drawn = function(np.random.default_rng(1), 200_000, 2.0)
    chance = np.exp(prior.density_as_rounded(np.full((1, 2, 1), bound), given(2.0)))
    np.testing.assert_allclose(chance, np.mean(drawn == bound), atol=0.004)


@pytest.mark.parametrize("name", ["pair of betas", "gamma", "dirichlet"])
def test_a_stretch_of_the_tails_can_be_undone_and_knows_its_jacobian(name):
    function, options, _ = ROUNDED[name]
    prior, _ = found(function, **options)
    before, after = given(1.2, 8), given(2.7, 8)
    z = prior.draw(np.random.default_rng(1), 8, before)
    assert prior.lies_in_long_tails(z, before)
    stretched, log_jacobian = prior.stretched(z, before, after)
    assert np.abs(stretched).sum() < 0.7 * np.abs(z).sum()
    np.testing.assert_allclose(prior.stretched(stretched, after, before)[0], z, rtol=1e-5)
    steps = 0.01 * np.eye(prior.width)
    slopes = [prior.stretched(z + step, before, after)[0] - stretched for step in steps]
    expected = np.linalg.slogdet(np.stack(slopes, axis=-1) / 0.01)[1]
    np.testing.assert_allclose(log_jacobian, expected, atol=0.02)


def kernel(length):
    return np.exp(-(np.subtract.outer(TIMES, TIMES) ** 2) / 2 / length**2)


def curve(jitter):
    covariance = jitter * np.eye(len(TIMES))
    return lambda rng, size, tau: rng.multivariate_normal(0 * TIMES, kernel(tau) + covariance)


WITHOUT_A_USABLE_DENSITY = {
    "scaled beta": (lambda rng, size, tau: 5 * rng.beta(0.03 * tau, 0.03, size), {}),
    "shifted gamma": (lambda rng, size, tau: 2 + rng.gamma(0.03 * tau, 1, size), {}),
    "logit of a t": (lambda rng, size, tau: special.expit(9 * tau * rng.standard_t(3, size)), {}),
    "singular curve": (curve(0), {"shape": len(TIMES), **ONE}),
    "nearly singular curve": (curve(1e-8), {"shape": len(TIMES), **ONE}),
    "sum of zero": (
        lambda rng, size, tau: (
            tau[..., None] * rng.multivariate_normal(np.zeros(3), np.eye(3) - 1 / 3, size)
        ),
        {"shape": 3},
    ),
    "singular factor": (
        lambda rng, size, tau: rng.normal(0, tau[..., None], (*size, 2)) @ np.ones((2, 2)),
        {"shape": 2},
    ),
    "component with no noise": (
        lambda rng, size, tau: rng.normal(1, tau[..., None] * [0, 1], (*size, 2)),
        {"shape": 2},
    ),
    "wishart with a parent": (
        lambda rng, size, tau: stats.wishart.rvs(4, tau * SCALE, random_state=rng),
        {"shape": (2, 2), **ONE},
    ),
}


@pytest.mark.parametrize(
    ("function", "options"), WITHOUT_A_USABLE_DENSITY.values(), ids=WITHOUT_A_USABLE_DENSITY
)
def test_a_prior_whose_density_misses_its_draws_is_moved_by_its_noise(function, options):
    prior, simulator = found(function, **options)
    assert not prior.centred and prior.smooth
    assert_draws_as_its_function(prior, simulator)


def test_a_function_that_fails_on_arrays_of_cases_is_called_for_each():
    model = abcg.Model()
    model.parameter(stats.uniform(1, 2), name="tau")
    model.parameter(curve(0), name="x", shape=len(TIMES), **ONE)
    model.observed([0.0], name="y")(lambda rng, size, x: rng.normal(size=size))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    # Halves of these draws are as many as the times, and would broadcast against the kernel.
    draws = simulator.prior(rng, 8 * len(TIMES))
    prior = find_prior(rng, simulator, simulator.nodes["x"], draws)
    assert prior.smooth and not prior.broadcast


# Each with its shape, and the dimension of the set on which it lies.
MULTIVARIATE = {
    "inverse wishart": (stats.invwishart(5, SCALE), (2, 2), 3),
    "wishart": (stats.wishart(4, SCALE), (2, 2), 3),
    "matrix normal": (stats.matrix_normal(np.ones((2, 3)), SCALE), (2, 3), 6),
    "multivariate t": (stats.multivariate_t([1, 2], SCALE, df=4), (2,), 2),
    "singular normal": (
        stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True),
        (2,),
        1,
    ),
    "normal of one": (stats.multivariate_normal(1, 2), (), 1),
    "sparse dirichlet": (stats.dirichlet(SMALL * WEIGHTS), (3,), 2),
    "normal and inverse gamma": (stats.normal_inverse_gamma(0, 1, 3, 2), (2,), 2),
    "direction": (stats.uniform_direction(3), (3,), 2),
    "von mises and fisher": (stats.vonmises_fisher([0, 0.6, 0.8], 2), (3,), 2),
    "rotation": (stats.special_ortho_group(2), (2, 2), 1),
    "correlation": (stats.random_correlation([0.5, 1.5]), (2, 2), 0),
}


@pytest.mark.parametrize(("frozen", "shape", "dimension"), MULTIVARIATE.values(), ids=MULTIVARIATE)
def test_scipys_vectors_and_matrices_are_priors(frozen, shape, dimension):
    prior, simulator = found(frozen)
    assert simulator.nodes["x"].shape == shape
    assert not prior.centred or prior.width == dimension
    assert_draws_as_its_function(prior, simulator, rows=150)


def test_a_larger_shape_holds_independent_matrices():
    frozen, model = stats.invwishart(5, SCALE), abcg.Model()
    model.parameter(frozen, name="x", shape=(3, 2, 2))
    node = model.nodes["x"]
    drawn = node.function(np.random.default_rng(0), (4,))
    expected = [sum(map(frozen.logpdf, three)) for three in drawn]
    np.testing.assert_allclose(node.log_density(drawn), expected)
    drawn[..., 0, 1] += 0.1
    assert (node.log_density(drawn) == -np.inf).all()


@pytest.mark.parametrize(
    ("frozen", "shape", "message"),
    [
        (stats.wishart(4, SCALE), 2, r"'x' draws values of shape \(2, 2\)"),
        (stats.unitary_group(2), (), "'x' draws complex numbers"),
    ],
)
def test_a_scipy_prior_that_cannot_be_held_is_refused_by_name(frozen, shape, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.Model().parameter(frozen, name="x", shape=shape)


ANGLES = {
    "numpy": (lambda rng, size, tau: rng.vonmises(tau + 1, 2, size), -np.pi),
    "scipy": (
        lambda rng, size, tau: stats.vonmises.rvs(2, tau + 1, size=size, random_state=rng),
        -np.pi,
    ),
    "frozen": (stats.vonmises(2, loc=3), -np.pi),
    "from zero": (lambda rng, size, tau: rng.vonmises(tau + 1, 2, size) % (2 * np.pi), 0),
    "turned": (lambda rng, size, tau: (rng.vonmises(0, 2, size) + tau + 1) % (2 * np.pi), 0),
}


@pytest.mark.parametrize(("function", "start"), ANGLES.values(), ids=ANGLES)
def test_an_angle_has_its_density_on_the_turn_where_it_is_drawn(function, start):
    prior, _ = found(function)
    x = np.linspace(-7, 10, 40).reshape(20, 2, 1)
    on_the_turn = (start < x) & (x < start + 2 * np.pi)
    expected = np.where(on_the_turn, stats.vonmises(2, loc=3).logpdf(x), -np.inf)
    np.testing.assert_allclose(prior.density(x, given(2.0, 20)), expected[..., 0])


@pytest.mark.parametrize(
    "frozen", [stats.vonmises(2, 3), stats.vonmises_line(2, 9), stats.wrapcauchy(0.4, loc=2)]
)
def test_the_density_of_a_frozen_angle_describes_its_draws(frozen):
    model = abcg.Model()
    model.parameter(frozen, name="x")
    grid = np.linspace(-10, 15, 50_001)
    cumulative = np.cumsum(np.exp(model.nodes["x"].log_density(grid))) * (grid[1] - grid[0])
    assert cumulative[-1] == pytest.approx(1, abs=1e-3)
    drawn = frozen.rvs(5000, random_state=0)
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-3


def test_an_angle_is_cut_opposite_draws_that_lie_across_its_ends():
    _, simulator = found(stats.uniform(0, 360))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        priors = ModelPriors(rng, simulator, simulator.prior(rng, 100))
        assert priors.recut_angles(rng, simulator.prior(rng, 100)) == []
        across = simulator.prior(rng, 100, {"x": rng.normal(5, 10, (100, 2)) % 360})
        assert priors.recut_angles(rng, across) == ["x"]
    z, prior = np.array([[[-3.0], [200.0]]]), priors.forms["x"]
    assert prior.value(z, {})[0, 0] == 357
    np.testing.assert_allclose(prior.log_density(z, {}), [[-np.log(360), -np.inf]])


def test_a_number_that_only_looks_like_an_angle_keeps_its_coordinates():
    _, simulator = found(stats.norm(0, 3))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        priors = ModelPriors(rng, simulator, simulator.prior(rng, 100))
        two_modes = simulator.prior(rng, 100, {"x": rng.vonmises(np.pi, 50, (100, 2))})
        assert priors.recut_angles(rng, two_modes) == []


class ByQuantiles(stats.rv_continuous):
    def _ppf(self, p):
        return p**3 - (1 - p) ** 0.5


class ByDraws(stats.rv_continuous):
    def _rvs(self, size=None, random_state=None):
        return random_state.normal(size=size) * random_state.exponential(size=size)


@pytest.mark.parametrize("family", [ByQuantiles(), ByDraws()], ids=["quantiles", "draws"])
def test_a_family_with_no_density_is_a_prior(family):
    prior, simulator = found(family())
    assert simulator.nodes["x"].log_density is None
    assert_draws_as_its_function(prior, simulator)
