"""The warm-up and the driver on hand-written densities: ridges, and several modes."""

import numpy as np
import pytest
from scipy import special

from abcg.checks import modes
from abcg.graph.node import Plate
from abcg.mcmc.moves import mode_jump
from abcg.mcmc.target import Factor, Target, Variable
from tests.mcmc.densities import Normal, is_near, log_normal, sample

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
GROUPS = 30
PLATES = {"group": Plate(tuple(range(GROUPS)))}


def has_moments(draws, grid, log_density):
    weights = special.softmax(log_density)
    mean = weights.ravel() @ grid.ravel()
    variance = weights.ravel() @ (grid.ravel() - mean) ** 2
    return is_near(draws, mean) and is_near((draws - mean) ** 2, variance)


def hierarchy(y, noise, seen, **shared):
    """Groups around `mu`, whose data have the mean `seen(values)`."""
    variables = {name: Variable(prior) for name, prior in shared.items()}
    variables["theta"] = Variable(Normal(lambda v: v["mu"], 0.3, GROUPS), "group", ["mu"])
    parents = [name for name in variables if name != "mu"]
    factor = Factor(lambda v: log_normal(y, seen(v), noise), "group", parents, GROUPS)
    return Target(variables, {"y": factor}, PLATES)


class Uniform(Normal):
    centred = False

    def value(self, z, values):
        return special.ndtr(z[..., 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "term"),
    [(Normal(), lambda a: a), (Uniform(), np.log), (Normal(), lambda a: a + 0.1 * a**2)],
    ids=["sum", "product", "curve"],
)
def test_the_groups_are_carried_along_a_ridge(prior, term):
    """The data fix theta + term(a), some hundreds of times better than the priors fix either."""
    y, noise = np.random.default_rng(1).normal(0, 0.3, GROUPS), 0.01
    target = hierarchy(y, noise, lambda v: v["theta"] + term(v["a"]), mu=Normal(), a=prior)
    z = np.linspace(-5, 5, 2001)
    a, sd = prior.value(z[:, None], {}), np.sqrt(1 + (0.3**2 + noise**2) / GROUPS)
    exact = log_normal(z, 0, 1) + log_normal(y.mean(), term(a), sd)
    assert has_moments(sample(target).values["a"][..., 0], a, exact)


@pytest.mark.slow
def test_a_curved_ridge_among_shared_variables():
    factor = Factor(lambda v: log_normal(1, v["a"] * v["b"], 0.02), None, ["a", "b"])
    target = Target({name: Variable(Normal(1.5, 0.5)) for name in "ab"}, {"y": factor})
    a = np.linspace(0.05, 5, 2000)
    exact = log_normal(a, 1.5, 0.5) + log_normal(1, 1.5 * a, np.hypot(0.02, 0.5 * a))
    assert has_moments(sample(target).values["a"][..., 0], a, exact)


def two_signs():
    """Every group changes its sign with the mode. The prior gives the positive one 92%."""
    y = np.random.default_rng(2).normal(4, 0.3, GROUPS)
    target = hierarchy(y, 0.05, lambda v: np.abs(v["theta"]), mu=Normal(1.25, 2))
    variance = 4 + (0.3**2 + 0.05**2) / GROUPS
    return target, special.expit(2 * 1.25 * y.mean() / variance)


@pytest.mark.slow
def test_modes_get_their_weights_with_the_groups_carried_along():
    target, weight = two_signs()
    draws = sample(target)
    assert is_near(draws.values["mu"][..., 0] > 0, weight)
    assert not modes.problems(draws.mode, np.array([0.5, 0.5]))


def unequal_modes():
    centres, sds, weights = np.array([-2, 0, 2]), np.array([0.02, 0.1, 0.05]), [0.2, 0.3, 0.5]

    def log_density(values):
        each = np.log(weights) + log_normal(values["x"][..., None], centres, sds)
        return special.logsumexp(each, axis=-1) - log_normal(values["x"], 0, 2)

    return Target({"x": Variable(Normal(0, 2))}, {"y": Factor(log_density, None, ["x"])})


def test_modes_of_unequal_widths_get_their_weights():
    x = sample(unequal_modes()).values["x"]
    assert is_near(x[..., 0] < -1, 0.2) and is_near(x[..., 0] > 1, 0.5)


def test_a_jump_with_no_jacobian_does_not(monkeypatch):
    def without(approximation, state):
        return approximation.target.log_density(state, approximation.target.terms, None)[:, 0]

    monkeypatch.setattr(mode_jump, "log_density_of_noise", without)
    assert not is_near(sample(unequal_modes()).values["x"][..., 0] < -1, 0.2)


def test_modes_that_the_chains_do_not_cross_are_warned_of():
    stuck = np.repeat([[0], [0], [1], [1]], 500, axis=1)
    assert "weights cannot be trusted" in modes.problems(stuck, np.array([0.5, 0.5]))[0]
    assert modes.problems(0 * stuck, np.array([0.7, 0.3]))
    assert not modes.problems(0 * stuck, np.array([0.999, 0.001]))
