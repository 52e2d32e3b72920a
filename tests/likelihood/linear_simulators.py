"""Simulators on the table of ``simulators.py`` that are linear in normal draws, or nearly.

Each linear one comes with the mean and the covariance of one group's values, row after row.
"""

import math

import numpy as np
from scipy import linalg, special, stats

from tests.likelihood.simulators import ONE, OWN, TWO

LINEAR, NOT_LINEAR = {}, {}


def linear(moments, link=None, **options):
    """``moments(m, s, t)`` are those before the ``link``, which gives x and log dx/dy at y."""

    def add(function):
        LINEAR[function.__name__] = function, moments, link, options
        return function

    return add


def not_linear(**options):
    def add(function):
        NOT_LINEAR[function.__name__] = function, options

    return add


def walk(m, s, t):
    return m * t, s**2 * np.minimum.outer(t, t) + 0.09 * np.eye(len(t))


def steps(rng, size, m, s, t):
    dt = np.diff(t, axis=-1, prepend=0)
    return rng.normal(m * dt, s * np.sqrt(dt), size)


@linear(walk, gaps=[1, 10, 11, 12, 19])
def by_cumsum(rng, size, m, s, t):
    return steps(rng, size, m, s, t).cumsum(axis=-1) + rng.normal(0, 0.3, size)


@linear(walk)
def by_a_matrix_product(rng, size, m, s, t):
    sums = np.triu(np.ones((size[-1], size[-1])))
    return steps(rng, size, m, s, t) @ sums + 0.3 * stats.norm.rvs(size=size, random_state=rng)


@linear(walk)
def time_first(rng, size, m, s, t):
    dt = np.moveaxis(np.diff(t, axis=-1, prepend=0), -1, 0)
    shocks = rng.standard_normal((size[-1], *size[:-1]))
    path = np.cumsum(m[..., 0] * dt + s[..., 0] * np.sqrt(dt) * shocks, axis=0)
    return np.stack([rng.normal(level, 0.3) for level in path], axis=-1)


@linear(walk, gaps=[2], **ONE)
def by_a_loop(rng, size, m, s, t):
    level, seen = 0.0, []
    for dt in np.diff(t, prepend=0).tolist():
        level += m * dt + s * math.sqrt(dt) * rng.normal()
        seen.append(float(rng.normal(level, 0.3)))
    return seen


@linear(walk, lambda y: (np.log(y), -np.log(y)))
def on_the_log_scale(rng, size, m, s, t):
    return np.exp(steps(rng, size, m, s, t)).cumprod(axis=-1) * rng.lognormal(0, 0.3, size)


@linear(walk, lambda y: (special.logit(y), -np.log(y * (1 - y))))
def on_the_logit_scale(rng, size, m, s, t):
    return 1 / (1 + np.exp(-by_cumsum(rng, size, m, s, t)))


def moving_average(m, s, t):
    lags = np.zeros(len(t) + 3)
    lags[:3] = 1 + m**2 + 0.16, m + 0.4 * m, 0.4
    return 0 * t, s**2 * linalg.toeplitz(lags[: len(t)])


@linear(moving_average, gaps=[15])
def by_slices(rng, size, m, s, t):
    shocks = rng.normal(0, s, (*size[:-1], size[-1] + 2))
    return shocks[..., 2:] + m * shocks[..., 1:-1] + 0.4 * shocks[..., :-2]


@linear(lambda m, s, t: (m + 0 * t, s**2 + np.diag(np.exp(2 * m * t))))
def random_intercept(rng, size, m, s, t):
    return rng.normal(m, s, (*size[:-1], 1)) + rng.normal(0, np.exp(m * t), size)


def reverting(m, s, t):
    return m + 0 * t, np.exp(-s * np.abs(np.subtract.outer(t, t))) + 0.04 * np.eye(len(t))


@linear(reverting)
def reverts_to_its_mean(rng, size, m, s, t):
    kept = np.exp(-s * np.diff(t, axis=-1, prepend=-np.inf))
    level, levels = 0, []
    for i in range(size[-1]):
        level = rng.normal(kept[..., i] * level, np.sqrt(1 - kept[..., i] ** 2), size[:-1])
        levels.append(level)
    return m + np.stack(levels, axis=-1) + rng.normal(0, 0.2, size)


@linear(reverting, gaps=[6], **ONE)
def field_with_a_nugget(rng, size, m, s, t):
    covariance = np.exp(-s * np.abs(np.subtract.outer(t, t)))
    return rng.normal(rng.multivariate_normal(m + 0 * t, covariance), 0.2)


def changing(m, s, t):
    return 0 * t, np.minimum.outer(*2 * [np.cumsum(np.where(t > 2 * s - 1, 4, 1))]) + np.eye(len(t))


@linear(changing)
def steps_that_grow_at_an_unknown_time(rng, size, m, s, t):
    return rng.normal(0, np.where(t > 2 * s - 1, 2, 1), size).cumsum(-1) + rng.normal(0, 1, size)


def pairs(m, s, t):
    covariance = np.kron(np.minimum.outer(t, t), [[1, 2], [2, 4]]) * s**2 + np.eye(2 * len(t))
    return np.kron(m * t, [1, 2]), covariance


def second_on_the_log_scale(y):
    is_second = np.arange(len(y)) % 2 == 1
    return np.where(is_second, np.log(y), y), np.where(is_second, -np.log(y), 0)


@linear(pairs, second_on_the_log_scale, gaps=[1, 14], **TWO)
def two_responses(rng, size, m, s, t):
    level = steps(rng, size, m, s, t).cumsum(axis=-1)
    return np.stack([rng.normal(level, 1), rng.lognormal(2 * level, 1)], axis=-1)


@linear(lambda m, s, t: (m * t, s**2 * np.minimum.outer(t, t)), gaps=[1, 14, 15])
def gaps_in_a_walk_with_no_noise(rng, size, m, s, t):
    return steps(rng, size, m, s, t).cumsum(axis=-1)


def with_a_hidden_walk(change):
    def simulate(rng, size, m, s, t):
        return change(rng, steps(rng, size, m, s, t).cumsum(axis=-1)) + rng.normal(0, 0.3, size)

    return simulate


CHANGES = {
    "floor": lambda rng, x: np.maximum(x, 0),
    "floor_that_no_simulation_reaches": lambda rng, x: np.maximum(x, -25),
    "cap_that_no_simulation_reaches": lambda rng, x: np.minimum(x, 25),
    "failure_that_no_simulation_reaches": lambda rng, x: np.where(x > 25, np.nan, x),
    "product": lambda rng, x: x * (1 + 0.001 * rng.standard_normal(x.shape)),
    "scale_from_a_draw": lambda rng, x: rng.normal(x, np.exp(x / 1000)),
    "slight_curve": lambda rng, x: x + 1e-4 * x**3,
    "map_before_the_noise": lambda rng, x: np.exp(x),
    "rounding": lambda rng, x: x.round(3),
    "second_generator": lambda rng, x: x + 0.001 * OWN.normal(size=x.shape),
    "rare_hidden_outlier": lambda rng, x: x + 5 * (OWN.random(x.shape) < 0.005),
    "seeded_generator": lambda rng, x: x + rng.spawn(1)[0].normal(size=x.shape),
    "student": lambda rng, x: x + rng.standard_t(1000, x.shape),
    "half_normal": lambda rng, x: x + stats.halfnorm.rvs(size=x.shape, random_state=rng),
    "sorted": lambda rng, x: np.sort(x, axis=-1),
    "mixed_with_other_groups": lambda rng, x: x + np.roll(x - x.mean(-1, keepdims=True), 1, 0) / 9,
}
NOT_LINEAR |= {name: (with_a_hidden_walk(change), {}) for name, change in CHANGES.items()}


@not_linear()
def cap_at_some_parameters(rng, size, m, s, t):
    return np.minimum(by_cumsum(rng, size, m, s, t), np.where(s > 1.3, 3, np.inf))


@not_linear()
def fewer_draws_than_rows(rng, size, m, s, t):
    return rng.normal(m, s, (*size[:-1], 1)) + t * rng.normal(0, 1, (*size[:-1], 1))


@not_linear()
def starts_at_a_parameter(rng, size, m, s, t):
    return np.where(t == t[..., :1], m, by_cumsum(rng, size, m, s, t))


@not_linear(**ONE)
def covariance_from_a_draw(rng, size, m, s, t):
    return rng.multivariate_normal(m * t, np.exp(rng.normal(0, 0.1)) * np.minimum.outer(t, t))


@not_linear(**ONE)
def draws_again(rng, size, m, s, t):
    while (effect := rng.normal(0, s)) < -9:
        pass
    return rng.normal(m + effect, 1, size)
