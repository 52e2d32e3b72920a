"""Hierarchies with a funnel: the density has no bound as the population's sd nears zero."""

import numpy as np
import pytest
from scipy import special, stats

from abcg.graph.node import Plate
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.target import Factor, Target, Variable
from tests.mcmc.densities import Normal, is_near, log_normal, sample, warmed_up

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class LogHalfNormal(Normal):
    """An sd, whose coordinate is its logarithm."""

    def draw(self, rng, rows, values):
        return np.log(np.abs(rng.normal(0, 1, (rows, 1, 1))))

    def value(self, z, values):
        return np.exp(z[..., 0])

    def log_density(self, z, values):
        return z[..., 0] - np.exp(2 * z[..., 0]) / 2


class Effects:
    """Normal around zero, with a parent as their sd and the same correlation in every pair."""

    centred = True
    smooth = True

    def __init__(self, sd, groups, width=1, correlation=0.0):
        self.sd = sd
        self.groups = groups
        self.width = width
        self.root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(width))
        self.inverse = np.linalg.inv(self.root)

    def draw(self, rng, rows, values):
        noise = rng.standard_normal((rows, self.groups, self.width))
        return values[self.sd][..., None] * noise @ self.root.T

    def value(self, z, values):
        return z

    def log_density(self, z, values):
        return log_normal(z @ self.inverse.T, 0, values[self.sd][..., None]).sum(axis=-1)


class StudentEffects(Effects):
    def draw(self, rng, rows, values):
        return values[self.sd][..., None] * rng.standard_t(4, (rows, self.groups, self.width))

    def log_density(self, z, values):
        sd = values[self.sd][..., None]
        return (-2.5 * np.log1p(np.square(z / sd) / 4) + np.log(3 / 8 / sd)).sum(axis=-1)


class GammaRates(Effects):
    """Gamma with a mean of three, in logarithms."""

    def draw(self, rng, rows, values):
        shape = values[self.sd] ** -2.0
        return np.log(rng.gamma(shape, 3 / shape, (rows, self.groups)) + 1e-300)[..., None]

    def log_density(self, z, values):
        shape = values[self.sd] ** -2.0
        log_ratio = z[..., 0] - np.log(3 / shape)
        return shape * log_ratio - np.exp(log_ratio) - special.gammaln(shape)


def plate(groups, **outer):
    return Plate(tuple(range(groups)), outer)


def population(effects, log_likelihood, per="group"):
    variables = {"sd": Variable(LogHalfNormal()), "effect": Variable(effects, per, ["sd"])}
    factor = Factor(lambda values: log_likelihood(values["effect"]), per, ["effect"], 100)
    return Target(variables, {"y": factor}, {"group": plate(effects.groups)})


def measured_with_noise(effects, per="group"):
    """The effects' true sd is one, and so is that of the noise."""
    y = np.random.default_rng(0).normal(0, 2**0.5, (effects.groups, effects.width))
    return population(effects, lambda effect: log_normal(y, effect, 1).sum(axis=-1), per)


def counted(counts):
    rates = GammaRates("sd", len(counts))
    return population(rates, lambda z: counts * z[..., 0] - 4 * np.exp(z[..., 0]))


def crossed():
    rng = np.random.default_rng(0)
    subject, item = np.indices((20, 12)).reshape(2, -1)
    y = rng.normal(rng.normal(0, 1, 20)[subject] + rng.normal(0, 1, 12)[item], 2)
    variables = {
        "subject_sd": Variable(LogHalfNormal()),
        "sd": Variable(LogHalfNormal()),
        "a": Variable(Effects("subject_sd", 20), "subject", ["subject_sd"]),
        "b": Variable(Effects("sd", 12), "item", ["sd"]),
    }

    def log_likelihood(values):
        return log_normal(y, values["a"][:, subject, 0] + values["b"][:, item, 0], 2)

    plates = {
        "subject": plate(20),
        "item": plate(12),
        "row": plate(240, subject=subject, item=item),
    }
    return Target(variables, {"y": Factor(log_likelihood, "row", ["a", "b"], 240)}, plates)


FUNNELS = {
    "crossed": crossed,
    "wide": lambda: measured_with_noise(Effects("sd", 10, width=8)),
    "heavy tails": lambda: measured_with_noise(StudentEffects("sd", 60)),
    "one level": lambda: measured_with_noise(Effects("sd", 1, width=20), per=None),
}


@pytest.mark.parametrize("funnel", FUNNELS)
def test_the_warm_up_does_not_drive_its_chains_into_a_funnel(funnel):
    rng = np.random.default_rng(1)
    warmup = Warmup.from_prior(rng, FUNNELS[funnel]())
    warmup.find_posterior(rng)
    assert np.median(warmup.chains.values["sd"]) > 0.1


def test_a_chain_that_is_left_in_a_funnel_is_replaced():
    target = measured_with_noise(StudentEffects("sd", 60))
    assert warmed_up(np.random.default_rng(2), target).chains.values["sd"].min() > 0.1


def conditional_in_the_funnel(target, sds):
    """The groups' approximation at these sds, when it was fitted where they are about 0.5."""
    rng = np.random.default_rng(0)
    draws = target.from_prior(rng, 1000)
    draws = draws[np.abs(draws.values["sd"][:, 0] - 0.5) < 0.1]
    # As in a posterior, each group has a centre of its own.
    offsets = rng.normal(0, 0.4, draws.coordinates["effect"].shape[1:])
    draws = target.moved(draws, ["effect"], draws.coordinates["effect"] + offsets)
    state = target.moved(draws[: len(sds)], ["sd"], np.log(sds)[:, None, None])
    return Approximation(rng, target, draws).conditioned(state).conditionals[target.levels[1]]


def test_the_approximation_finds_the_peak_of_a_narrow_gamma():
    target = counted(np.full(30, 12))
    conditional = conditional_in_the_funnel(target, np.array([0.003]))
    assert conditional.mean == pytest.approx(np.log(3), abs=0.003)  # one of its sds
    assert conditional.factor == pytest.approx(0.003, rel=0.05)


def test_a_chains_approximation_does_not_depend_on_the_other_chains():
    target = counted(np.full(30, 12))
    alone = conditional_in_the_funnel(target, np.array([0.5]))
    beside_a_narrow_one = conditional_in_the_funnel(target, np.array([0.5, 0.003]))
    assert beside_a_narrow_one.mean[:1] == pytest.approx(alone.mean, rel=1e-9)
    assert beside_a_narrow_one.factor[:1] == pytest.approx(alone.factor, rel=1e-9)


def test_the_approximation_of_a_wide_level_keeps_its_priors_correlation():
    effects = Effects("sd", 3, width=8, correlation=0.7)
    factor = conditional_in_the_funnel(measured_with_noise(effects), np.array([0.003])).factor[0, 0]
    assert factor @ factor.T == pytest.approx(0.003**2 * effects.root @ effects.root.T, rel=0.01)


@pytest.mark.slow
def test_a_gamma_hierarchy_whose_posterior_reaches_into_the_funnel():
    counts = np.random.default_rng(0).poisson(4 * np.random.default_rng(1).gamma(25, 3 / 25, 30))
    log_sd = np.linspace(-10, 1, 1000)
    shape = np.exp(-2 * log_sd)[:, None]
    log_density = stats.nbinom.logpmf(counts, shape, shape / (shape + 12)).sum(axis=1)
    weights = special.softmax(log_density + log_sd - np.exp(2 * log_sd) / 2)
    draws = np.log(sample(counted(counts)).values["sd"][..., 0])
    assert is_near(draws, weights @ log_sd) and is_near(draws < -3, weights @ (log_sd < -3))
