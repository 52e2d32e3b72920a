"""Ten more models with a hidden state. They judge the learned likelihood's estimate of its error.

The estimate was revised once after a look at their fits. Work on it with those of `hidden.py`.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.posteriors.hidden import (
    GRID,
    NODES,
    SHARE,
    WEIGHTS,
    Case,
    autoregressed,
    autoregression,
    chances,
    declared,
    over_an_effect,
    poisson,
    switch,
    switched,
    wide,
)
from benchmarks.posteriors.kinds import normal

UNSEEN: dict[str, Callable[[], Case]] = {}
SCALE, MEMORY = stats.halfnorm(0, 1), stats.uniform(0, 0.9)


def case(build: Callable[[np.random.Generator], Case]) -> None:
    UNSEEN[build.__name__] = lambda: build(np.random.default_rng(0))


def effect(rng, size):
    return rng.normal(size=(*size[:-1], 1))


@case
def adherence(rng):
    """Whether a dose was taken, with a hidden habit for each patient."""

    def y(rng, size, base, fading, habit, week):
        return rng.random(size) < special.expit(base + fading * week + habit * effect(rng, size))

    def exact(base, fading, habit):
        base, fading, habit = wide(base, fading, habit)
        line, sign = base + fading * week, 2 * data - 1
        return over_an_effect(lambda z: special.log_expit(sign * (line + habit * z)))

    week = np.linspace(-1, 1, 10)
    data, columns = 1.0 * y(rng, (40, 10), 0.5, -0.7, 1, week), {"week": week}
    return declared(
        y, exact, columns | {"y": data}, base=stats.norm(), fading=stats.norm(), habit=SCALE
    )


@case
def moods(rng):
    """Yes or no each day, from a hidden autoregression."""

    def y(rng, size, base, rho):
        return rng.random(size) < special.expit(base + 2 * autoregression(rng, size, rho))

    def exact(base, rho):
        line = base[:, None, None] + 2 * GRID
        return autoregressed(rho, (special.expit((2 * x[:, None] - 1) * line) for x in data.T))

    data = 1.0 * y(rng, (20, 25), 0.4, 0.7)
    return declared(y, exact, {"y": data}, base=stats.norm(), rho=MEMORY)


@case
def regimes(rng):
    """Returns in hidden calm and wild spells."""

    def y(rng, size, calm, ratio, stay):
        return rng.normal(0, calm * np.where(switch(rng, size, 0.5, 1 - stay, 1 - stay), ratio, 1))

    def exact(calm, ratio, stay):
        sds = np.stack([calm, calm * ratio], -1)[:, None]
        return switched(
            0.5, 1 - stay, 1 - stay, (np.exp(normal(x[:, None], 0, sds)) for x in data.T)
        )

    data, priors = y(rng, (10, 30), 0.8, 3, 0.9), {"stay": stats.beta(5, 1.5)}
    return declared(y, exact, {"y": data}, calm=SCALE, ratio=stats.uniform(1, 5), **priors)


@case
def tracking(rng):
    """A hidden autoregression, seen with heavy-tailed noise."""

    def y(rng, size, sd, rho, noise):
        return sd * autoregression(rng, size, rho) + noise * rng.standard_t(4, size)

    def exact(sd, rho, noise):
        sd, noise = wide(sd, noise)
        return autoregressed(rho, (stats.t.pdf(x[:, None], 4, sd * GRID, noise) for x in data.T))

    data, priors = y(rng, (12, 20), 1, 0.8, 0.6), {"noise": stats.lognorm(0.4, scale=0.7)}
    return declared(y, exact, {"y": data}, sd=SCALE, rho=MEMORY, **priors)


@case
def purchases(rng):
    """Some customers never buy, and the others each have a hidden rate."""

    def y(rng, size, never, level, spread):
        buys = rng.random((*size[:-1], 1)) > never
        return rng.poisson(buys * np.exp(level + spread * effect(rng, size)), size)

    def exact(never, level, spread):
        level, spread = wide(level, spread)
        each = [poisson(data, level + spread * z).sum(axis=-1) for z in NODES]
        buyer = special.logsumexp(each, axis=0, b=WEIGHTS[:, None, None]) + np.log1p(
            -never[:, None]
        )
        return np.logaddexp(buyer, np.log(never[:, None] * ~data.any(axis=1))).sum(axis=1)

    data = y(rng, (60, 5), 0.3, 0.2, 0.5)
    return declared(y, exact, {"y": data}, never=SHARE, level=stats.norm(), spread=SCALE)


@case
def seedlings(rng):
    """A growth curve whose height is hidden for each plant."""

    def y(rng, size, rate, spread, noise, day):
        curve = 10 * np.exp(spread * effect(rng, size)) / (1 + 9 * np.exp(-rate * day))
        return curve * rng.lognormal(0, noise, size)

    def exact(rate, spread, noise):
        rest = np.log(data * (1 + 9 * np.exp(-rate[:, None, None] * day)) / 10)
        within, between = noise[:, None] ** 2, noise[:, None] ** 2 + len(day) * spread[:, None] ** 2
        squares = rest.var(axis=2) / within + rest.mean(axis=2) ** 2 / between
        return -(len(day) * squares + (len(day) - 1) * np.log(within) + np.log(between)).sum(1) / 2

    day, small = np.arange(0, 16, 2.0), stats.halfnorm(0, 0.5)
    data = y(rng, (15, 8), 0.4, 0.3, 0.15, day)
    columns = {"y": data, "day": day}
    return declared(
        y, exact, columns, rate=stats.lognorm(0.7, scale=0.3), spread=small, noise=small
    )


@case
def ratings(rng):
    """Marks from one to five, by judges who each have a hidden leniency."""
    cuts = np.array([-np.inf, -1.5, -0.5, 0.5, 1.5, np.inf])

    def y(rng, size, level, leniency, noise):
        return np.digitize(rng.normal(level + leniency * effect(rng, size), noise, size), cuts)

    def exact(level, leniency, noise):
        level, leniency, noise = wide(level, leniency, noise)

        def each(z):
            low, high = (
                special.ndtr((cuts[k] - level - leniency * z) / noise) for k in (data - 1, data)
            )
            return np.log(high - low + 1e-300)

        return over_an_effect(each)

    data = y(rng, (30, 6), 0.4, 0.6, 0.9)
    return declared(
        y, exact, {"y": data}, level=stats.norm(), leniency=SCALE, noise=stats.lognorm(0.5)
    )


@case
def pollution(rng):
    """A hidden autoregression, measured with noise and not below a limit of detection."""

    def y(rng, size, level, sd, rho):
        return np.maximum(rng.normal(level + sd * autoregression(rng, size, rho), 0.5), 0)

    def exact(level, sd, rho):
        mean = level[:, None, None] + sd[:, None, None] * GRID
        each = (
            np.where(x > 0, np.exp(normal(x, mean, 0.5)), special.ndtr(-2 * mean))
            for x in data.T[..., None]
        )
        return autoregressed(rho, each)

    data = y(rng, (12, 20), 0.4, 0.9, 0.6)
    return declared(y, exact, {"y": data}, level=stats.norm(), sd=SCALE, rho=MEMORY)


@case
def carriage(rng):
    """People catch and clear a germ, and the swab errs both ways."""

    def y(rng, size, catch, clear, found):
        return rng.random(size) < np.where(switch(rng, size, 0.3, catch, clear), found, 0.05)

    def exact(catch, clear, found):
        return switched(0.3, catch, clear, chances(data, 0.05, found))

    data, low = 1.0 * y(rng, (50, 12), 0.1, 0.2, 0.8), stats.uniform(0, 0.5)
    return declared(y, exact, {"y": data}, catch=low, clear=low, found=stats.beta(6, 2))


@case
def headings(rng):
    """Directions of flight around each bird's hidden bearing."""

    def y(rng, size, bearing, spread, kappa):
        return rng.vonmises(bearing + spread * effect(rng, size), kappa, size)

    def exact(bearing, spread, kappa):
        bearing, spread, kappa = wide(bearing, spread, kappa)
        return over_an_effect(
            lambda z: kappa * np.cos(data - bearing - spread * z) - np.log(special.i0(kappa))
        )

    data, priors = y(rng, (20, 6), 2, 0.5, 2.5), {"kappa": stats.lognorm(0.6, scale=2)}
    return declared(y, exact, {"y": data}, bearing=stats.norm(1.5, 0.7), spread=SCALE, **priors)
