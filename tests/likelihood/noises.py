"""Simulators that between them end in every noise that an emulated likelihood can be stored with.

`noises_1.json` has what `reading` gave for each when format 1 was written. It is never made again.
"""

import numpy as np
from scipy import special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact import TracedLikelihood


def normal(rng, size, a):
    return rng.normal(a, 2 * a, size)


def either(rng, size, a, first, second):
    return np.where(rng.random(size) < a, first, second)


SIMULATORS = {
    "normal": normal,
    "uniform": lambda rng, size, a: rng.uniform(-1, 3, size) + 0 * a,
    "exponential": lambda rng, size, a: rng.exponential(a, size),
    "gamma": lambda rng, size, a: rng.gamma(2 + a, a, size),
    "beta": lambda rng, size, a: rng.beta(1 + a, 3 * a, size),
    "t": lambda rng, size, a: a + 2 * rng.standard_t(10 * a, size),
    "laplace": lambda rng, size, a: rng.laplace(a, 2 * a, size),
    "logistic": lambda rng, size, a: rng.logistic(a, 2 * a, size),
    "von Mises": lambda rng, size, a: rng.vonmises(a, 3 * a, size),
    "half-normal": lambda rng, size, a: stats.halfnorm.rvs(0, a, size=size, random_state=rng),
    "half-Cauchy": lambda rng, size, a: stats.halfcauchy.rvs(0, a, size=size, random_state=rng),
    "from SciPy": lambda rng, size, a: stats.skewnorm.rvs(3 * a, a, 2, size=size, random_state=rng),
    "Weibull": lambda rng, size, a: a * rng.weibull(1 + a, size),
    "Poisson": lambda rng, size, a: rng.poisson(9 * a, size),
    "binomial": lambda rng, size, a: rng.binomial(7, a, size),
    "negative binomial": lambda rng, size, a: rng.negative_binomial(5 * a, a, size),
    "choice": lambda rng, size, a: rng.choice([0, 1, 2], size, p=[0.2, 0.3, 0.5]),
    "lognormal": lambda rng, size, a: rng.lognormal(a, 2 * a, size),
    "shifted": lambda rng, size, a: np.exp(normal(rng, size, a)) - 1,
    "scaled": lambda rng, size, a: 3 * rng.poisson(9 * a, size),
    "cubed": lambda rng, size, a: rng.gamma(2 + a, 1, size) ** 3,
    "logarithm": lambda rng, size, a: np.log(rng.gamma(2 + a, 1, size)),
    "expit": lambda rng, size, a: special.expit(normal(rng, size, a)),
    "probit": lambda rng, size, a: special.ndtr(normal(rng, size, a)),
    "normal score": lambda rng, size, a: special.ndtri(rng.beta(1 + a, 2, size)),
    "sinh": lambda rng, size, a: np.sinh(normal(rng, size, a)),
    "cast": lambda rng, size, a: rng.poisson(9 * a, size).astype(float),
    "folded": lambda rng, size, a: np.abs(normal(rng, size, a)),
    "rounded": lambda rng, size, a: np.round(normal(rng, size, a), 1),
    "truncated": lambda rng, size, a: (5 * normal(rng, size, a)).astype(int),
    "threshold": lambda rng, size, a: rng.random(size) < a,
    "binned": lambda rng, size, a: np.digitize(normal(rng, size, a), [-0.5, 0.2, 1.0]),
    "censored": lambda rng, size, a: np.maximum(normal(rng, size, a), 0.3),
    "replaced": lambda rng, size, a: np.where((y := normal(rng, size, a)) < 0.3, 0.15, y),
    "outliers": lambda rng, size, a: either(
        rng, size, a, normal(rng, size, a), rng.laplace(0, 5, size)
    ),
    "excess zeros": lambda rng, size, a: either(rng, size, a, 0, rng.poisson(9 * a, size)),
}


def record_of(name, data):
    """What an emulator of this simulator is fitted to."""
    model = abcg.Model()
    model.parameter(stats.uniform(0.3, 0.4), name="a")
    model.observed(data, name="y")(SIMULATORS[name])
    simulator = Simulator(model)
    rng = np.random.default_rng(0)
    draws = simulator.prior(rng, 50)
    exact = TracedLikelihood.found(rng, simulator, simulator.nodes["y"], draws, 24)
    return exact.record(rng, simulator, draws)


def reading(name, data):
    """The noise's stored name, its numbers at a = 0.45, and the data's log densities there."""
    record = record_of(name, data)
    numbers = record.recorder(np.random.default_rng(0), (1, len(data)), a=np.full((1, 1), 0.45))
    densities = record.log_density(numbers, np.array(data, float))
    return {
        "form": record.form,
        "numbers": numbers[0, 0].tolist(),
        "densities": densities[0].tolist(),
    }
