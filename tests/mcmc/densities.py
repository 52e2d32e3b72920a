"""Hand-written densities, with no simulator. Each can be drawn from exactly."""

import numpy as np
from scipy import stats

from abcg.checks.convergence import effective_size
from abcg.graph.node import Plate
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.state import State
from abcg.mcmc.target import Factor, Target, Variable


class Normal:
    """Centred. The mean and the sd are numbers, or functions of the parents' values."""

    centred, smooth, width = True, True, 1

    def __init__(self, mean=0.0, sd=1.0, groups=1):
        self.groups = groups
        self.moments = lambda v: [f(v) if callable(f) else f for f in (mean, sd)]

    def draw(self, rng, rows, values):
        return rng.normal(*self.moments(values), (rows, self.groups))[..., None]

    def value(self, z, values):
        return z[..., 0]

    def log_density(self, z, values):
        return log_normal(z[..., 0], *self.moments(values))


class Scrambled(Normal):
    """The same distribution from a coordinate that is only a seed."""

    centred, smooth = False, False

    def draw(self, rng, rows, values):
        return rng.standard_normal((rows, self.groups, 1))

    def value(self, z, values):
        mean, sd = self.moments(values)
        return mean + sd * stats.norm.ppf(z[..., 0] * 1e6 % 1)

    def log_density(self, z, values):
        return log_normal(z[..., 0], 0, 1)


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd)


REGIONS, SITES, NOISE = 4, 40, 1.5
REGION = np.arange(SITES) % REGIONS
PLATES = {
    "region": Plate(tuple(range(REGIONS))),
    "site": Plate(tuple(range(SITES)), {"region": REGION}),
}


def nested(y):
    """Sites within regions, with a funnel and a ridge. `y()` gives the data (chains, sites)."""
    variables = {
        "mean": Variable(Normal()),
        "log_sd": Variable(Normal(-0.5, 0.7)),
        "shift": Variable(Normal()),
        "level": Variable(Normal(lambda v: v["mean"], 0.5, REGIONS), "region", ["mean"]),
        "effect": Variable(
            Normal(lambda v: v["level"][:, REGION], lambda v: np.exp(v["log_sd"]), SITES),
            "site",
            ["level", "log_sd"],
        ),
        "extra": Variable(Scrambled(0, 0.5, SITES), "site"),
    }

    def log_likelihood(values):
        return log_normal(y(values), expected(values), NOISE)

    factor = Factor(log_likelihood, "site", ["effect", "shift", "extra"], SITES)
    return Target(variables, {"y": factor}, PLATES)


def expected(values):
    return values["effect"] + values["shift"] + values["extra"]


def standardised(values):
    """Under the prior, all of these are independent and standard normal: (chains, any)."""
    return {
        "mean": values["mean"],
        "log_sd": (values["log_sd"] + 0.5) / 0.7,
        "shift": values["shift"],
        "level": (values["level"] - values["mean"]) / 0.5,
        "effect": (values["effect"] - values["level"][:, REGION]) / np.exp(values["log_sd"]),
        "extra": values["extra"] / 0.5,
    }


def with_values(state, **values):
    return State(state.coordinates, state.values | values)


def warmed_up(rng, target):
    warmup = Warmup.from_prior(rng, target)
    warmup.find_posterior(rng)
    warmup.tune(rng)
    return warmup


def sample(target, draws=500, seed=0):
    rng = np.random.default_rng(seed)
    warmup = warmed_up(rng, target)
    starts = warmup.chains[np.linspace(0, len(warmup.chains) - 1, 4, dtype=int)]
    return driver.sample(rng, warmup.kernels(rng), starts, draws=draws, warmup=50)


def is_near(draws, mean, least_effective=100):
    """Within four Monte Carlo errors, and with enough effective draws for that to mean much."""
    effective = effective_size(draws[None].astype(float), "mean").item()
    return (
        effective > least_effective and abs(draws.mean() - mean) < 4 * draws.std() / effective**0.5
    )
