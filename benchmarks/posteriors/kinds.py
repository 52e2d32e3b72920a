"""Small models, one for each kind of data or parameter, with posteriors found on a grid.

Each function returns a model and the exact mean and sd of its shared parameters. A group's effect
is integrated out by Gauss-Hermite quadrature.
"""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

import abcg

Exact = dict[str, tuple[float, float]]
KINDS: dict[str, Callable[[], tuple[abcg.Model, Exact]]] = {}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def kind(build: Callable[[np.random.Generator], tuple]) -> None:
    KINDS[build.__name__] = lambda: build(np.random.default_rng(0))


def shared(model: abcg.Model, log_likelihood: Callable, **priors) -> tuple[abcg.Model, Exact]:
    """Declare the priors, and find the posterior on a grid that closes in on it."""
    ends = {name: prior.ppf([1e-5, 1 - 1e-5]) for name, prior in priors.items()}
    points = {1: 400, 2: 40, 3: 16}[len(priors)]
    for turn in itertools.count(1):
        axes = [np.linspace(*end, 2 * points + 1)[1::2] for end in ends.values()]
        grid = dict(zip(priors, (a.ravel() for a in np.meshgrid(*axes)), strict=True))
        height = sum(prior.logpdf(grid[name]) for name, prior in priors.items())
        height += [log_likelihood(*values) for values in zip(*grid.values(), strict=True)]
        for (name, values), axis in zip(grid.items(), axes, strict=True):
            kept, cell = values[height > height.max() - 10], axis[1] - axis[0]
            around = [kept.min() - 2 * cell, kept.max() + 2 * cell]
            ends[name] = np.clip(around, *priors[name].support())
        shrunk = [np.ptp(end) / np.ptp(axis) for end, axis in zip(ends.values(), axes, strict=True)]
        if turn >= 2 * len(priors) and min(shrunk) > 0.5:
            break
    for name, prior in priors.items():
        model.parameter(prior, name=name)
    return model, {name: moments(values, height) for name, values in grid.items()}


def moments(values: np.ndarray, height: np.ndarray) -> tuple[float, float]:
    weight = special.softmax(height)
    return weight @ values, np.sqrt(weight @ (values - weight @ values) ** 2)


def integrated(each_row: Callable, mean: float, sd: float) -> float:
    """The log likelihood of (groups, rows) of data, each group with a normal effect."""
    each = each_row(mean + sd * NODES[:, None, None]).sum(axis=-1)
    return special.logsumexp(each, axis=0, b=WEIGHTS[:, None]).sum()


def normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd)


def long(**columns: np.ndarray) -> pd.DataFrame:
    """Arrays (groups, rows) as a table."""
    arrays = np.broadcast_arrays(*columns.values())
    group = np.indices(arrays[0].shape)[0]
    return pd.DataFrame(dict(zip(["g", *columns], map(np.ravel, [group, *arrays]), strict=True)))


def with_effects(table: pd.DataFrame, sd: float) -> abcg.Model:
    model = abcg.Model(table)
    model.parameter(lambda rng, size, mean: rng.normal(mean, sd, size), name="effect", per="g")
    return model


@kind
def missing(rng):
    y = rng.normal(rng.normal(300, 8, (10, 1)), 12, (10, 6))
    y[rng.random(y.shape) < 0.3] = y[3] = np.nan
    model = with_effects(long(y=y), 8)
    model.observed(per="g", name="y")(lambda rng, size, effect, sd: rng.normal(effect, sd, size))
    return shared(
        model,
        lambda mean, sd: integrated(lambda e: np.nan_to_num(normal(y, e, sd)), mean, 8),
        mean=stats.norm(0, 1000),
        sd=stats.halfnorm(0, 50),
    )


@kind
def binary(rng):
    dose = rng.normal(size=(20, 10))
    y = rng.random(dose.shape) < special.expit(rng.normal(-0.5, 0.8, (20, 1)) + dose)
    model = with_effects(long(y=y, dose=dose), 0.8)

    @model.observed(per="g", name="y")
    def _(rng, size, effect, slope, dose):
        return rng.random(size) < special.expit(effect + slope * dose)

    def log_likelihood(mean, slope):
        return integrated(lambda e: special.log_expit((2 * y - 1) * (e + slope * dose)), mean, 0.8)

    return shared(model, log_likelihood, mean=stats.norm(0, 3), slope=stats.norm(0, 3))


@kind
def counts(rng):
    hours = rng.uniform(1, 50, 15)
    y = rng.poisson(hours * rng.gamma(2, 0.3, 15))
    model = abcg.Model(long(y=y[:, None], hours=hours[:, None]))
    model.parameter(lambda rng, size, a, b: rng.gamma(a, b, size), name="rate", per="g")
    model.observed(per="g", name="y")(
        lambda rng, size, rate, hours: rng.poisson(rate * hours, size)
    )
    return shared(
        model,
        lambda a, b: stats.nbinom.logpmf(y, a, 1 / (1 + b * hours)).sum(),
        a=stats.lognorm(0.5, scale=2),
        b=stats.lognorm(0.7, scale=0.5),
    )


@kind
def overdispersed(rng):
    y = rng.negative_binomial(3, 3 / (3 + np.exp(rng.normal(2, 0.4, (15, 1)))), (15, 8))
    model = with_effects(long(y=y), 0.4)

    @model.observed(per="g", name="y")
    def _(rng, size, effect, k):
        return rng.poisson(rng.gamma(k, np.exp(effect) / k, size))

    def log_likelihood(mean, k):
        return integrated(lambda e: stats.nbinom.logpmf(y, k, k / (k + np.exp(e))), mean, 0.4)

    return shared(model, log_likelihood, mean=stats.norm(0, 3), k=stats.lognorm(1, scale=2))


@kind
def positive(rng):
    y = np.exp(rng.normal(1, 0.3, (12, 1))) * rng.weibull(1.5, (12, 10))
    model = with_effects(long(y=y), 0.3)

    @model.observed(per="g", name="y")
    def _(rng, size, effect, k):
        return np.exp(effect) * rng.weibull(k, size)

    def log_likelihood(mean, k):
        z = np.log(y)
        return integrated(lambda e: np.log(k) + k * (z - e) - np.exp(k * (z - e)), mean, 0.3)

    return shared(model, log_likelihood, mean=stats.norm(0, 3), k=stats.uniform(0.3, 5))


@kind
def bounded(rng):
    y, model = rng.beta(0.8, 3, 80), abcg.Model()
    model.observed(y, name="y")(lambda rng, size, a, b: rng.beta(a, b, size))
    prior = stats.lognorm(1)
    return shared(model, lambda a, b: stats.beta.logpdf(y, a, b).sum(), a=prior, b=prior)


@kind
def censored(rng):
    y, model = np.maximum(rng.normal(1.2, 1, 60), 1), abcg.Model()
    model.observed(y, name="y")(lambda rng, size, m, s: np.maximum(rng.normal(m, s, size), 1))
    return shared(
        model,
        lambda m, s: np.where(y > 1, normal(y, m, s), special.log_ndtr((1 - m) / s)).sum(),
        m=stats.norm(0, 5),
        s=stats.halfnorm(0, 3),
    )


@kind
def heavy_tails(rng):
    y, model = 5 + 2 * rng.standard_cauchy(100), abcg.Model()
    model.observed(y, name="y")(lambda rng, size, m, s: m + s * rng.standard_cauchy(size))
    return shared(
        model,
        lambda m, s: stats.cauchy.logpdf(y, m, s).sum(),
        m=stats.norm(0, 100),
        s=stats.halfcauchy(0, 5),
    )


@kind
def sharp_edge(rng):
    y, model = rng.uniform(0, 7, 20), abcg.Model()
    model.observed(y, name="y")(lambda rng, size, top: rng.uniform(0, top, size))
    return shared(
        model, lambda top: stats.uniform.logpdf(y, 0, top).sum(), top=stats.uniform(0, 20)
    )


@kind
def two_responses(rng):
    u = rng.normal(rng.normal(2, 0.5, (8, 1)), 1, (8, 6))
    v = rng.normal(-0.7 * u, 0.5)
    model = with_effects(long(u=u, v=v), 0.5)

    @model.observed(per="g", column=["u", "v"])
    def both(rng, size, effect, link):
        first = rng.normal(effect, 1, size)
        return np.stack([first, rng.normal(link * first, 0.5)], axis=-1)

    def log_likelihood(mean, link):
        return integrated(lambda e: normal(u, e, 1) + normal(v, link * u, 0.5), mean, 0.5)

    return shared(model, log_likelihood, mean=stats.norm(0, 5), link=stats.norm(0, 2))


@kind
def thousands_of_rows(rng):
    x, arm = rng.normal(size=2000), rng.choice(["drug", "placebo"], 2000)
    y = rng.normal(x + 0.5 * (arm == "drug"), 2)
    model = abcg.Model(pd.DataFrame({"x": x, "arm": arm, "y": y}))

    @model.observed(name="y")
    def _(rng, size, slope, gain, sd, x, arm):
        return rng.normal(slope * x + gain * (arm == "drug"), sd, size)

    drug, wide = arm == "drug", stats.norm(0, 10)
    return shared(
        model,
        lambda slope, gain, sd: normal(y, slope * x + gain * drug, sd).sum(),
        slope=wide,
        gain=wide,
        sd=stats.halfnorm(0, 5),
    )


@kind
def series(rng):
    def simulate(rng, size, rho, sd):
        y = rng.normal(0, sd, size)
        for t in range(1, size[-1]):
            y[..., t] += rho[..., 0] * y[..., t - 1]
        return y

    y, model = simulate(rng, (150,), np.array([0.7]), 2), abcg.Model()
    model.observed(y, name="y")(simulate)
    return shared(
        model,
        lambda rho, sd: normal(y, rho * np.append(0, y[:-1]), sd).sum(),
        rho=stats.uniform(-1, 2),
        sd=stats.halfnorm(0, 5),
    )


@kind
def hidden_effect(rng):
    """The simulator draws each group's effect itself, so its rows depend on one another."""

    def simulate(rng, size, mean, spread):
        return rng.normal(rng.normal(mean, spread, (*size[:-1], 1)), 1, size)

    y, model = simulate(rng, (15, 20), 3, 0.6), abcg.Model()
    model.observed(y, per="g", name="y")(simulate)
    return shared(
        model,
        lambda mean, spread: normal(y.mean(axis=1), mean, np.sqrt(spread**2 + 1 / 20)).sum(),
        mean=stats.norm(0, 10),
        spread=stats.halfnorm(0, 2),
    )


@kind
def growth(rng):
    def curve(effect, rate, day):
        return effect - np.log1p(30 * np.exp(-rate * day))

    day = np.sort(rng.uniform(0, 20, (10, 8)))
    y = rng.lognormal(curve(rng.normal(5, 0.08, (10, 1)), 0.4, day), 0.15)
    model = with_effects(long(y=y, day=day), 0.08)

    @model.observed(per="g", name="y")
    def _(rng, size, effect, rate, day):
        return rng.lognormal(curve(effect, rate, day), 0.15, size)

    def log_likelihood(mean, rate):
        return integrated(lambda e: normal(np.log(y), curve(e, rate, day), 0.15), mean, 0.08)

    return shared(model, log_likelihood, mean=stats.norm(3, 3), rate=stats.lognorm(1))


@kind
def whole_number(rng):
    y, model = rng.binomial(23, 0.6, 6), abcg.Model()
    model.parameter(stats.poisson(30), name="n")
    model.observed(y, name="y")(lambda rng, size, n: rng.binomial(n, 0.6, size))
    n = np.arange(100)
    height = stats.poisson.logpmf(n, 30) + stats.binom.logpmf(y[:, None], n, 0.6).sum(axis=0)
    return model, {"n": moments(n, height)}


@kind
def two_classes(rng):
    y, model = rng.normal(1.5 * (rng.random((25, 1)) < 0.3), 1, (25, 3)), abcg.Model()
    model.parameter(lambda rng, size, share: rng.binomial(1, share, size), name="ill", per="g")
    model.observed(y, per="g", name="y")(lambda rng, size, ill: rng.normal(1.5 * ill, 1, size))
    ratio = np.exp(normal(y, 1.5, 1) - normal(y, 0, 1)).prod(axis=1)
    return shared(model, lambda share: np.log1p(share * (ratio - 1)).sum(), share=stats.beta(1, 1))


@kind
def nested(rng):
    y = rng.normal(rng.normal(rng.normal(1, 1, (5, 1, 1)), 0.5, (5, 4, 1)), 1, (5, 4, 3))
    model = abcg.Model(long(y=y.reshape(20, 3), region=np.arange(20)[:, None] // 4))
    model.parameter(lambda rng, size, mean, sd: rng.normal(mean, sd, size), name="a", per="region")
    model.parameter(lambda rng, size, a: rng.normal(a, 0.5, size), name="b", per="g")
    model.observed(per="g", name="y")(lambda rng, size, b: rng.normal(b, 1, size))
    return shared(
        model,
        lambda mean, sd: normal(y.mean(axis=(1, 2)), mean, np.sqrt(sd**2 + 1 / 16 + 1 / 12)).sum(),
        mean=stats.norm(0, 3),
        sd=stats.halfnorm(0, 1),
    )


@kind
def one_at_a_time(rng):
    y = rng.normal(rng.normal(1, 0.5, (6, 1)), 1, (6, 4))
    model = with_effects(long(y=y), 0.5)

    @model.observed(per="g", name="y", vectorized=False)
    def _(rng, size, effect):
        return [float(effect) + rng.normal() for _ in range(size[0])]

    return shared(
        model, lambda mean: integrated(lambda e: normal(y, e, 1), mean, 0.5), mean=stats.norm(0, 5)
    )


@kind
def summarised(rng):
    y = rng.normal(rng.normal(1, 0.5, (12, 1)), 2, (12, 30))
    model = with_effects(long(y=y), 0.5)

    @model.observed(per="g", name="y", summary=lambda y: (y.mean(axis=-1), y.std(axis=-1)))
    def _(rng, size, effect, sd):
        return rng.normal(effect, sd, size)

    return shared(
        model,
        lambda mean, sd: integrated(lambda e: normal(y, e, sd), mean, 0.5),
        mean=stats.norm(0, 5),
        sd=stats.halfnorm(0, 5),
    )


@kind
def failing(rng):
    """The larger the mean, the likelier a failure. The data did not fail, which is evidence."""
    y, model = rng.normal(0, 1, 3), abcg.Model()

    @model.observed(y, name="y")
    def _(rng, size, mean):
        works = rng.random(mean.shape) < special.expit(1 - 2 * mean)
        return np.where(works, rng.normal(mean, 1, size), np.nan)

    return shared(
        model,
        lambda mean: normal(y, mean, 1).sum() + special.log_expit(1 - 2 * mean),
        mean=stats.norm(0, 2),
    )
