"""Simulators in the styles that users write, on one ragged table with a covariate ``t``.

Each has the parents ``m``, one for each group, and ``s``, which is shared and positive.
"""

import math

import numba
import numpy as np
import pandas as pd
from scipy import integrate, signal, special, stats

import abcg
from abcg.graph.simulator import Simulator

LENGTHS = (5, 5, 3, 7)
EXACT, NOT_EXACT = {}, {}
OWN = np.random.default_rng(5)
norm = stats.norm


def table_of(function, lengths=LENGTHS, gaps=(), columns="y", **options):
    """A model whose data are the function's own, with no value in the rows ``gaps``."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.repeat(range(len(lengths)), lengths)})
    table["t"] = np.concatenate([np.cumsum(rng.uniform(0.2, 0.5, n)) for n in lengths])
    names = [columns] if isinstance(columns, str) else columns

    def build(data):
        model = abcg.Model(table.assign(**dict(zip(names, data.T, strict=True))))
        model.parameter(stats.norm(0.5, 0.5), name="m", per="g")
        model.parameter(stats.uniform(0.5, 1), name="s")
        model.observed(name="y", per="g", column=columns, **options)(function)
        return model

    data = np.concatenate(build(np.ones((len(table), len(names)))).simulate(seed=2)["y"])
    data = data.reshape(len(table), -1).astype(float)
    data[list(gaps), 0] = np.nan
    return Simulator(build(data))


def exact(log_density, **options):
    """``log_density(y, m, s, t)`` is that of each row of one group."""

    def add(function):
        EXACT[function.__name__] = function, log_density, options

    return add


def not_exact(source, **options):
    """The reason must quote this ``source``."""

    def add(function):
        NOT_EXACT[function.__name__] = function, source, options

    return add


def before(y, first=0):
    return np.append(first, y[:-1])


def plain(y, m, s, t):
    return norm.logpdf(y, m * t, s)


def autoregressive(y, m, s, t):
    return norm.logpdf(y, m * before(y), s)


def limited(y, m, s, t):
    return np.where(y > t / 2, norm.logpdf(y, m, s), norm.logcdf(t / 2, m, s))


def decaying(y, m, s, t):
    return norm.logpdf(y, m * np.exp(-s * t), 0.3)


ONE = {"vectorized": False}
TWO = {"columns": ["u", "v"]}


@exact(plain, gaps=[1, 10, 11, 12])
def with_gaps(rng, size, m, s, t):
    return rng.normal(m * t, s, size)


@exact(plain)
def added_in_place(rng, size, m, s, t):
    y = np.broadcast_to(m * t, size).copy()
    y += s * rng.standard_normal(size)
    return y


@exact(plain)
def scaled_in_place(rng, size, m, s, t):
    y = rng.standard_normal(size)
    y *= s
    y += m * t
    return y


@exact(plain)
def flattened(rng, size, m, s, t):
    return m * t + s * rng.normal(size=math.prod(size)).reshape(size)


@exact(plain)
def edits_its_arguments(rng, size, m, s, t):
    mean = m * t
    y = rng.normal(mean, s, size)
    mean[...] = 0
    return y


@exact(plain)
def edits_a_constant(rng, size, m, s, t):
    y, mean = np.empty(size), np.zeros(size[:-1])
    for i in range(size[-1]):
        mean[...] = m[..., 0] * t[..., i]
        y[..., i] = mean + rng.normal(0, s[..., 0], size[:-1])
    return y


@exact(plain, **ONE)
def python_floats(rng, size, m, s, t):
    return [float(m) * time + rng.normal(0, s) for time in t.tolist()]


@exact(plain)
def with_scipy(rng, size, m, s, t):
    return stats.norm(m * t, s).rvs(size, random_state=rng)


@exact(lambda y, m, s, t: stats.skewnorm.logpdf(y, 3, m, s))
def skewed(rng, size, m, s):
    return stats.skewnorm.rvs(3, loc=m, scale=s, size=size, random_state=rng)


@exact(lambda y, m, s, t: stats.truncnorm.logpdf(y, -m / s, np.inf, m, s))
def truncated(rng, size, m, s):
    return stats.truncnorm.rvs(-m / s, np.inf, m, s, size=size, random_state=rng)


@exact(lambda y, m, s, t: stats.betabinom.logpmf(y, 9, np.exp(m), s))
def beta_binomial(rng, size, m, s):
    return stats.betabinom.rvs(9, np.exp(m), s, size=size, random_state=rng)


@exact(lambda y, m, s, t: stats.lognorm.logpdf(y, s, scale=np.exp(m) * t))
def multiplied(rng, size, m, s, t):
    return np.exp(m) * t * rng.lognormal(0, s, size)


@exact(lambda y, m, s, t: stats.lognorm.logpdf(y, s, scale=np.exp(m)), **ONE)
def with_math(rng, size, m, s):
    return [math.exp(rng.normal(m, s)) for _ in range(size[0])]


@exact(lambda y, m, s, t: norm.logpdf(special.logit(y), m, s) - np.log(y * (1 - y)))
def logistic_by_hand(rng, size, m, s):
    return 1 / (1 + np.exp(-rng.normal(m, s, size)))


@exact(lambda y, m, s, t: np.append(0, norm.logpdf(y, m * (t - t[0]), s * abs(m) * (t - t[0]))[1:]))
def proportional_from_zero(rng, size, m, s, t):
    return m * (t - t[..., :1]) * (1 + s * rng.standard_normal(size))


@exact(lambda y, m, s, t: stats.foldnorm.logpdf(y, abs(m) / s, scale=s))
def folded(rng, size, m, s):
    return abs(rng.normal(m, s, size))


@exact(limited)
def detection_limit(rng, size, m, s, t):
    return np.maximum(rng.normal(m, s, size), t / 2)


@exact(limited)
def half_the_limit(rng, size, m, s, t):
    y = rng.normal(m, s, size)
    return np.where(y < t / 2, t / 4, y)


@exact(limited)
def zero_below_the_limit(rng, size, m, s, t):
    y = rng.normal(m, s, size)
    y[y < t / 2] = 0
    return y


@exact(lambda y, m, s, t: limited(y, m, s, 0), **ONE)
def pythons_max(rng, size, m, s):
    return [max(0, rng.normal(m, s)) for _ in range(size[0])]


@exact(lambda y, m, s, t: np.where(y < 1, limited(y, m, s, 0), norm.logsf(1, m, s)))
def clipped_out_of_sight(rng, size, m, s):
    y = np.empty(size)
    y[...] = rng.normal(m, s, size)
    return y.clip(0, 1)


@exact(lambda y, m, s, t: np.log(norm.cdf(y + 0.05, m, s) - norm.cdf(y - 0.05, m, s)))
def rounded(rng, size, m, s):
    return np.round(rng.normal(m, s, size), 1)


@exact(lambda y, m, s, t: np.where(y < 2, stats.poisson.logpmf(y, s), stats.poisson.logsf(1, s)))
def top_coded(rng, size, s):
    return rng.poisson(s, size).clip(max=2)


@exact(lambda y, m, s, t: stats.binom.logpmf(np.rint(7 * y), 7, special.expit(m)))
def proportions(rng, size, m):
    return rng.binomial(7, special.expit(m), size) / 7


@exact(lambda y, m, s, t: stats.bernoulli.logpmf(y, special.expit(m - t)))
def binary(rng, size, m, t):
    return (rng.random(size) < special.expit(m - t)).astype(int)


@exact(lambda y, m, s, t: stats.bernoulli.logpmf(y, norm.cdf(m / s)))
def probit(rng, size, m, s):
    return np.where(m + rng.normal(0, s, size) > 0, 1, 0)


@exact(lambda y, m, s, t: stats.bernoulli.logpmf(y, special.expit(m + before(y) - s)), **ONE)
def markov_chain(rng, size, m, s):
    states = [0]
    for _ in range(size[0]):
        states.append(1 if rng.random() < special.expit(m + states[-1] - s) else 0)
    return states[1:]


@exact(lambda y, m, s, t: special.log_softmax([0, m, s])[y.astype(int) - 1], **ONE)
def chosen(rng, size, m, s):
    return rng.choice([1, 2, 3], size, p=special.softmax([0, m, s]))


@exact(
    lambda y, m, s, t: np.log(np.diff(special.expit(np.array([-99, 0, s, 99]) - m)))[y.astype(int)]
)
def ordinal(rng, size, m, s):
    return np.digitize((m + rng.logistic(size=size)) / s, [0, 1])


@exact(lambda y, m, s, t: stats.vonmises.logpdf(y, s, m))
def angles(rng, size, m, s):
    return rng.vonmises(m, s, size)


@exact(lambda y, m, s, t: np.where(t > 1, norm.logpdf(y, m, s), 0))
def only_some_rows(rng, size, m, s, t):
    return np.where(t > 1, rng.normal(m, s, size), 0)


@exact(lambda y, m, s, t: np.where(t > 1, norm.logpdf(y, m, s), stats.poisson.logpmf(y, s)))
def a_family_for_each_row(rng, size, m, s, t):
    return np.where(t > 1, rng.normal(m, s, size), rng.poisson(s, size))


@exact(plain)
def an_arm_that_no_row_is_in(rng, size, m, s, t):
    return np.where(t < 99, rng.normal(m * t, s, size), rng.normal(0, 1, size))


def zero_inflated(y, m, s, t):
    amount = stats.lognorm.logpdf(y, s, scale=np.exp(m))
    return np.where(y == 0, np.log(s / 3), np.log1p(-s / 3) + amount)


@exact(zero_inflated)
def times_a_flag(rng, size, m, s):
    return (rng.random(size) > s / 3) * rng.lognormal(m, s, size)


@exact(zero_inflated)
def zeros_assigned(rng, size, m, s):
    y = rng.lognormal(m, s, size)
    y[rng.random(size) < s / 3] = 0
    return y


@exact(lambda y, m, s, t: np.log(0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, s)))
def excess_zeros(rng, size, s):
    return rng.poisson(s, size) * (1 - rng.binomial(1, 0.3, size))


@exact(lambda y, m, s, t: np.log(0.2 * norm.pdf(y, m, 5) + 0.8 * norm.pdf(y, m, s)))
def contaminated(rng, size, m, s):
    wild = rng.random(size) < 0.2
    return m + np.where(wild, rng.normal(0, 5, size), rng.normal(0, s, size))


@exact(autoregressive, gaps=[4])
def filled_by_rows(rng, size, m, s):
    y, last = np.empty(size), 0
    for i in range(size[-1]):
        y[..., i] = last = m[..., 0] * last + s[..., 0] * rng.standard_normal(size[:-1])
    return y


@exact(autoregressive)
def shocks_drawn_first(rng, size, m, s):
    y = rng.normal(0, s, size)
    for i in range(1, size[-1]):
        y[..., i] += m[..., 0] * y[..., i - 1]
    return y


@exact(autoregressive)
def time_first(rng, size, m, s):
    rows = [0]
    for shock in rng.standard_normal((size[-1], *size[:-1])):
        rows.append(m[..., 0] * rows[-1] + s[..., 0] * shock)
    return np.stack(rows[1:], axis=-1)


@exact(plain)
def transposed(rng, size, m, s, t):
    mean = np.moveaxis(np.broadcast_to(m * t, size), -1, 0)
    return np.moveaxis(rng.normal(mean, s[..., 0]), 0, -1)


@exact(lambda y, m, s, t: np.append(0, autoregressive(y, m, s, t)[1:]), **ONE)
def from_a_known_start(rng, size, m, s):
    y, shocks = np.ones(size), rng.normal(0, s, size)
    for i in range(1, size[0]):
        y[i] = m * y[i - 1] + shocks[i]
    return y


@exact(lambda y, m, s, t: autoregressive(np.log(y), m / 2, s, t) - np.log(y))
def on_the_log_scale(rng, size, m, s):
    x = np.zeros((*size[:-1], size[-1] + 1))
    for i in range(size[-1]):
        x[..., i + 1] = rng.normal(m[..., 0] / 2 * x[..., i], s[..., 0])
    return np.exp(x[..., 1:])


@exact(lambda y, m, s, t: norm.logpdf(y, before(y) + m, s))
def random_walk(rng, size, m, s):
    return rng.normal(m, s, size).cumsum(axis=-1)


@exact(lambda y, m, s, t: stats.binom.logpmf(y, before(y, 40), np.exp(-s / 4)), **ONE)
def survivors(rng, size, s):
    alive, counts = 40, np.zeros(size, int)
    for i in range(size[0]):
        alive -= rng.binomial(alive, -np.expm1(-s / 4))
        counts[i] = alive
    return counts


@exact(lambda y, m, s, t: stats.poisson.logpmf(y, s * before(y, 1)), **ONE)
def dies_out(rng, size, s):
    count, counts = 1, np.zeros(size)
    for i in range(size[0]):
        counts[i] = count = rng.poisson(s * count)
        if count == 0:
            break
    return counts


@exact(decaying, **ONE)
def solved(rng, size, m, s, t):
    path = integrate.solve_ivp(lambda _, y: -s * y, (0, t[-1]), [m], t_eval=t, rtol=1e-8, atol=1e-9)
    return path.y[0] + rng.normal(0, 0.3, size)


@exact(decaying, **ONE)
def with_odeint(rng, size, m, s, t):
    return rng.normal(integrate.odeint(lambda y, _: -s * y, m, [0, *t])[1:], 0.3).ravel()


def combined(y, m, s, t):
    return norm.logpdf(y, m * t, np.hypot(s * m * t, 0.2))


@exact(combined)
def two_errors(rng, size, m, s, t):
    return m * t * (1 + s * rng.standard_normal(size)) + rng.normal(0, 0.2, size)


@exact(combined, **ONE)
def two_errors_drawn_together(rng, size, m, s, t):
    proportional, additive = rng.standard_normal((2, *size))
    return m * t + m * t * s * proportional + 0.2 * additive


@exact(
    lambda y, m, s, t: np.where(
        y > 0, norm.logpdf(y, m, np.hypot(s, 1)), norm.logcdf(0, m, np.hypot(s, 1))
    )
)
def two_errors_and_a_limit(rng, size, m, s):
    return np.maximum(rng.normal(m, s, size) + rng.standard_normal(size), 0)


def is_dose(t):
    return (t * 1000).astype(int) % 3 == 0


@exact(plain, **ONE)
def dose_rows_draw_nothing(rng, size, m, s, t):
    y = np.full(size, np.nan)
    for i, dose in enumerate(is_dose(t)):
        if not dose:
            y[i] = m * t[i] + s * rng.normal()
    return y


@exact(plain)
def drawn_through_a_mask(rng, size, m, s, t):
    y, (mean, sd, t) = np.full(size, np.nan), np.broadcast_arrays(m * t, s, t)
    y[~is_dose(t)] = rng.normal(mean[~is_dose(t)], sd[~is_dose(t)])
    return y


@exact(plain)
def dose_rows_blanked(rng, size, m, s, t):
    return np.where(is_dose(t), np.nan, m * t + rng.normal(0, s, size))


@exact(lambda y, m, s, t: norm.logpdf(signal.lfilter([1], [1, m / 2], y), 0, s))
def moving_average_from_rest(rng, size, m, s):
    last, rows = 0, []
    for _ in range(size[-1]):
        shock = rng.normal(0, s[..., 0], size[:-1])
        rows.append(shock + m[..., 0] / 2 * last)
        last = shock
    return np.stack(rows, axis=-1)


def pair(y, m, s, t):
    return np.nan_to_num(norm.logpdf(y[0], m, s)) + stats.poisson.logpmf(y[1], s * t)


@exact(pair, gaps=[2], **TWO)
def two_responses(rng, size, m, s, t):
    return np.stack([rng.normal(m, s, size), rng.poisson(s * t, size)], axis=-1)


@exact(pair, **TWO)
def in_another_order(rng, size, m, s, t):
    counts = rng.poisson(s * t, size)
    return np.stack([m + s * rng.standard_normal(size), counts], axis=-1)


@exact(pair, **TWO, **ONE)
def row_by_row(rng, size, m, s, t):
    return [(rng.normal(m, s), rng.poisson(s * time)) for time in t]


@exact(lambda y, m, s, t: -y[1] * np.log(s) - y[0] / s, **TWO)
def survival(rng, size, s, t):
    time = rng.exponential(s, size)
    event = time <= t
    return np.stack([np.minimum(time, t), event], axis=-1)


@exact(
    lambda y, m, s, t: stats.multivariate_normal([m, 0], [[2, s], [s, 2]]).logpdf(y.T), **TWO, **ONE
)
def correlated(rng, size, m, s):
    return rng.multivariate_normal([m, 0], [[2, s], [s, 2]], size)


@exact(lambda y, m, s, t: stats.binom.logpmf(y[0], 9, special.expit(m)), **TWO)
def multinomial(rng, size, m):
    return rng.multinomial(9, special.expit(np.stack([m, -m], axis=-1)), size)


@not_exact("rng.gamma(")
def overdispersed(rng, size, s):
    rate = rng.gamma(s, 2, size)
    return rng.poisson(rate)


@not_exact("rng.random(size)")
def rare_outliers(rng, size, m, s):
    wild = rng.random(size) < 1e-9
    return rng.normal(m, np.where(wild, 10 * s, s), size)


@not_exact("rng.random(")
def one_choice_for_a_group(rng, size, m, s):
    absent = rng.random((*size[:-1], 1)) < 0.3
    return np.where(absent, 0, rng.lognormal(m, s, size))


@not_exact("rng.normal(m, s, size)")
def chosen_by_its_own_size(rng, size, m, s):
    x = rng.normal(m, s, size)
    return np.where(x > 0, x, rng.normal(0, 1, size))


@not_exact("rng.random(size)", **TWO)
def one_choice_for_two_responses(rng, size, m, s):
    present = rng.random(size) < 0.7
    return np.stack([present * rng.lognormal(m, s, size), present * rng.poisson(s, size)], axis=-1)


@not_exact("np.where(first")
def second_generator_in_a_mixture(rng, size, m, s):
    first = rng.random(size) < 0.5 + 1e-4 * OWN.normal(size=size)
    return np.where(first, rng.normal(m, s, size), rng.normal(0, 1, size))


@not_exact("rng.normal(m, s, (")
def hidden_effect(rng, size, m, s):
    effect = rng.normal(m, s, (*size[:-1], 1))
    return effect + rng.standard_normal(size)


@not_exact("rng.normal(m, s, size)")
def folded_out_of_sight(rng, size, m, s):
    return np.abs(np.asarray(rng.normal(m, s, size)))


@not_exact("rng.normal(0, s")
def hidden_walk(rng, size, m, s):
    x, rows = m, []
    for _ in range(size[-1]):
        x = x + rng.normal(0, s, (*size[:-1], 1))
        rows.append(x + rng.standard_normal(x.shape))
    return np.concatenate(rows, axis=-1)


@not_exact("rng.normal(m, s, size)", **TWO)
def shared_by_two_responses(rng, size, m, s):
    x = rng.normal(m, s, size)
    return np.stack([x + rng.standard_normal(size), x + rng.standard_normal(size)], axis=-1)


@not_exact("rng.normal(0, s", **ONE)
def rounded_series(rng, size, s):
    x, rows = 0, []
    for _ in range(size[0]):
        x = 0.01 * x + rng.normal(0, s)
        rows.append(np.round(x))
    return rows


@not_exact("rng.exponential", **ONE)
def first_passage(rng, size, s):
    return [sum(rng.exponential(s) for _ in range(500)) for _ in range(size[0])]


@not_exact("rng.normal(m, s, size)")
def iterated(rng, size, m, s):
    x = rng.normal(m, s, size)
    for _ in range(300):
        x = abs(0.99 * x - 0.01)
    return x


@not_exact("np.sin")
def wrapped(rng, size, m, s):
    return np.sin(rng.normal(m, s, size))


@not_exact("np.sort")
def ordered(rng, size, m, s):
    return np.sort(rng.normal(m, s, size), axis=-1)


@not_exact("OWN.normal")
def second_generator(rng, size, m, s):
    return rng.normal(m + 1e-3 * OWN.normal(size=size), s)


@not_exact("OWN.normal")
def second_generator_in_a_threshold(rng, size, m, s):
    return rng.random(size) < special.expit(m + 0.01 * OWN.normal(size=size))


@not_exact("OWN.normal")
def second_generator_under_rounding(rng, size, m, s):
    return np.round(rng.normal(m, s, size) + 0.001 * OWN.normal(size=size))


@not_exact("rng.spawn")
def spawned(rng, size, m, s):
    return rng.spawn(1)[0].normal(m, s, size)


@not_exact("rng.integers")
def seeds_another(rng, size, m, s):
    return np.random.default_rng(rng.integers(2**31)).normal(m, s, size)


@numba.njit
def _compiled(rng, m):
    return m + rng.standard_normal()


@not_exact("_compiled(rng", **ONE)
def compiled(rng, size, m):
    return [_compiled(rng, m) for _ in range(size[0])]


@not_exact("rng.normal(m, s, size)")
def limit_that_moves(rng, size, m, s):
    return np.maximum(rng.normal(m, s, size), s)


@not_exact("rng.normal(last", gaps=[14])
def gap_in_a_series(rng, size, s):
    y, last = np.empty(size), np.zeros(size[:-1])
    for i in range(size[-1]):
        y[..., i] = last = rng.normal(last, s[..., 0])
    return y


@not_exact("rng.normal(last", **ONE)
def censored_series(rng, size, s):
    y, last = [], 0
    for _ in range(size[0]):
        last = rng.normal(last / 2, s)
        y.append(np.maximum(last, 0))
    return y


@not_exact("rng.multivariate_normal", gaps=[14], **TWO, **ONE)
def half_a_pair(rng, size, m, s):
    return rng.multivariate_normal([m, 0], [[2, s], [s, 2]], size)


@not_exact("does not draw", **ONE)
def starts_at_a_parameter(rng, size, m, s):
    return [m, *rng.normal(m, s, size[0] - 1)]


@not_exact("rng.normal(m, s)", **ONE)
def draws_again(rng, size, m, s):
    y = []
    while len(y) < size[0]:
        if (value := rng.normal(m, s)) > 0:
            y.append(value)
    return y


class Stretched(stats.rv_continuous):
    """A logistic family whose scale is held by the instance."""

    def __init__(self, width=1.0, **settings):
        super().__init__(**settings)
        self.width = width

    def _updated_ctor_param(self):
        return super()._updated_ctor_param() | {"width": self.width}

    def _pdf(self, x):
        return special.expit(x / self.width) * special.expit(-x / self.width) / self.width

    def _ppf(self, p):
        return self.width * special.logit(p)


class ByQuantiles(stats.rv_continuous):
    def _ppf(self, p, width):
        return width * special.ndtri(p)


class Skewed(stats.rv_continuous):
    def _ppf(self, p):
        return np.log(p) - 2 * np.log1p(-p)


THREE = {"columns": ["u", "v", "w"]}
HISTOGRAMS = [
    stats.rv_histogram((counts, [-30, -1, 0, 1, 30]), density=False)
    for counts in ([1, 5, 5, 1], [1, 20, 2, 1], [9, 1, 1, 9])
]
EDITED, BY_QUANTILES, SKEWED = Stretched(), ByQuantiles(shapes="width"), Skewed()


def three_widths(y, m, s, t):
    return stats.logistic.logpdf(y, m, [[1], [2], [3]]).sum(axis=0)


@exact(lambda y, m, s, t: sum(h.logpdf(v - m) for h, v in zip(HISTOGRAMS, y, strict=True)), **THREE)
def three_histograms(rng, size, m):
    return np.stack([m + error.rvs(size=size, random_state=rng) for error in HISTOGRAMS], axis=-1)


@exact(three_widths, **THREE)
def three_frozen_instances(rng, size, m):
    return np.stack([Stretched(width)(m).rvs(size, rng) for width in (1, 2, 3)], axis=-1)


@exact(three_widths, **THREE)
def one_instance_edited(rng, size, m):
    columns = []
    for width in (1, 2, 3):
        EDITED.width = width
        columns.append(EDITED.rvs(m, size=size, random_state=rng))
    return np.stack(columns, axis=-1)


@exact(lambda y, m, s, t: stats.logistic.logpdf(y, m, s))
def instance_that_holds_a_parameter(rng, size, m, s):
    return Stretched(s).rvs(m, size=size, random_state=rng)


@exact(lambda y, m, s, t: norm.logpdf(y, m, s))
def family_known_by_its_quantiles(rng, size, m, s):
    return BY_QUANTILES.rvs(s, loc=m, size=size, random_state=rng)


@not_exact("SKEWED.rvs")
def quantiles_that_cannot_be_undone(rng, size, m):
    return SKEWED.rvs(loc=m, size=size, random_state=rng)


@exact(lambda y, m, s, t: stats.vonmises.logpdf(y, s, 3 + m))
def scipys_von_mises(rng, size, m, s):
    return stats.vonmises.rvs(s, loc=3 + m, size=size, random_state=rng)


@exact(lambda y, m, s, t: stats.wrapcauchy.logpdf((y - m) % (2 * np.pi), s / 2))
def wrapped_cauchy(rng, size, m, s):
    return stats.wrapcauchy.rvs(s / 2, loc=m, size=size, random_state=rng)


def sector(y, m, s, t):
    low, high = (stats.vonmises.cdf(np.radians(45 * (y + end)) - m, s) for end in (0, 1))
    return np.log(high - low)


@exact(sector)
def compass_sector(rng, size, m, s):
    return np.degrees(m + rng.vonmises(0, s, size)) % 360 // 45


@not_exact("multivariate_normal", **TWO, **ONE)
def singular_covariance(rng, size, m, s):
    return rng.multivariate_normal([m, m], s * np.ones((2, 2)), size)
