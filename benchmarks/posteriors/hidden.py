"""Twelve models with a hidden state, each with a likelihood by a filter or by quadrature.

The learned likelihood was developed on these, so it is judged on those of `unseen.py`.
In a likelihood every parameter is a vector, with an entry for each draw.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import abcg
from benchmarks.posteriors import importance
from benchmarks.posteriors.kinds import long, normal

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
GRID = np.linspace(-4.2, 4.2, 29)  # of a standardised autoregression
SHARE = stats.beta(2, 2)


class Case(NamedTuple):
    model: abcg.Model
    priors: dict[str, Any]
    log_likelihood: Callable[..., np.ndarray]

    def posterior(self) -> dict[str, np.ndarray]:
        return importance.posterior(self.log_likelihood, self.priors, 2048)


HIDDEN: dict[str, Callable[[], Case]] = {}


def case(build: Callable[[np.random.Generator], Case]) -> None:
    HIDDEN[build.__name__] = lambda: build(np.random.default_rng(0))


def declared(simulator, log_likelihood, columns, **priors) -> Case:
    model = abcg.Model(long(**columns))
    for name, prior in priors.items():
        model.parameter(prior, name=name)
    model.observed(name="y", per="g")(simulator)
    return Case(model, priors, log_likelihood)


def forward(start: np.ndarray, moves: np.ndarray, emissions: Iterable[np.ndarray]) -> np.ndarray:
    """The shapes are (draws, states), (draws, from, to), and each (draws, groups, states)."""
    belief, total = start[:, None], 0.0
    for emission in emissions:
        belief = belief * emission
        mass = belief.sum(axis=-1, keepdims=True)
        belief, total = belief / mass @ moves, total + np.log(mass).sum(axis=(1, 2))
    return total


def switch(rng, size, first, on, off):
    """A chain of two states, with these chances of the first being 1, of turning on, and off."""
    u, states = rng.random(size), np.empty(size, bool)
    states[..., :1] = u[..., :1] < first
    for t in range(1, size[-1]):
        states[..., t : t + 1] = u[..., t : t + 1] < np.where(states[..., t - 1 : t], 1 - off, on)
    return states


def switched(first, on, off, emissions):
    first, on, off = np.broadcast_arrays(first, on, off)
    moves = np.moveaxis([[1 - on, on], [off, 1 - off]], -1, 0)
    return forward(np.stack([1 - first, first], -1), moves, emissions)


def chances(y, low, high):
    """Of yes or no, in each of two states."""
    p = np.stack(np.broadcast_arrays(low, high), -1)[:, None]
    return (np.where(row[:, None], p, 1 - p) for row in y.T)


def autoregression(rng, size, rho):
    x = rng.normal(size=size)
    for t in range(1, size[-1]):
        x[..., t : t + 1] = rho * x[..., t - 1 : t] + np.sqrt(1 - rho**2) * x[..., t : t + 1]
    return x


def autoregressed(rho, emissions):
    rho = rho[:, None, None]
    moves = special.softmax(-((GRID - rho * GRID[:, None]) ** 2) / (2 * (1 - rho**2)), axis=-1)
    return forward(special.softmax(-(GRID[None] ** 2) / 2), moves, emissions)


def over_an_effect(each: Callable[[float], np.ndarray]) -> np.ndarray:
    """``each`` gives (draws, groups, rows) of log densities at a standard normal effect."""
    at_nodes = [each(node).sum(axis=-1) for node in NODES]
    return special.logsumexp(at_nodes, axis=0, b=WEIGHTS[:, None, None]).sum(axis=-1)


def poisson(y, log_mean):
    return y * log_mean - np.exp(log_mean)


def wide(*vectors):
    return (own[:, None, None] for own in vectors)


@case
def learning(rng):
    """Pupils answer by guessing until they have learned a skill, and then seldom slip."""

    def y(rng, size, learn, guess, slip):
        return rng.random(size) < np.where(switch(rng, size, 0.1, learn, 0), 1 - slip, guess)

    def exact(learn, guess, slip):
        return switched(0.1, learn, 0, chances(data, guess, 1 - slip))

    data = y(rng, (40, 15), 0.15, 0.3, 0.1)
    low = stats.uniform(0, 0.5)
    return declared(y, exact, {"y": 1.0 * data}, learn=low, guess=low, slip=low)


@case
def occupancy(rng):
    """Sites are colonised and left, and a visit may miss the animals."""

    def y(rng, size, arrive, leave, detect):
        return switch(rng, size, 0.5, arrive, leave) & (rng.random(size) < detect)

    def exact(arrive, leave, detect):
        return switched(0.5, arrive, leave, chances(data, 0, detect))

    data = y(rng, (30, 25), 0.1, 0.15, 0.6)
    return declared(y, exact, {"y": 1.0 * data}, arrive=SHARE, leave=SHARE, detect=SHARE)


@case
def recapture(rng):
    """Marked birds survive each year, and may be seen while they live."""

    def y(rng, size, survive, seen):
        return switch(rng, size, survive, 0, 1 - survive) & (rng.random(size) < seen)

    def exact(survive, seen):
        return switched(survive, 0, 1 - survive, chances(data, 0, seen))

    data = y(rng, (120, 7), 0.8, 0.5)
    return declared(y, exact, {"y": 1.0 * data}, survive=SHARE, seen=SHARE)


@case
def outbreaks(rng):
    """Counts whose rate is raised during hidden spells."""

    def y(rng, size, calm, rise, on, off):
        return rng.poisson(calm + rise * switch(rng, size, 0.2, on, off))

    def exact(calm, rise, on, off):
        rates = np.log(np.stack([calm, calm + rise], -1))[:, None]
        return switched(0.2, on, off, (np.exp(poisson(row[:, None], rates)) for row in data.T))

    data, rate = y(rng, (12, 40), 2, 5, 0.08, 0.25), stats.lognorm(0.7, scale=3)
    return declared(y, exact, {"y": data}, calm=rate, rise=rate, on=SHARE, off=SHARE)


@case
def abundance(rng):
    """Counts around a hidden autoregression."""

    def y(rng, size, level, sd, rho):
        return rng.poisson(np.exp(level + sd * autoregression(rng, size, rho)))

    def exact(level, sd, rho):
        rates = level[:, None, None] + sd[:, None, None] * GRID
        return autoregressed(rho, (np.exp(poisson(row[:, None], rates)) for row in data.T))

    data, priors = y(rng, (15, 25), 1.2, 0.6, 0.7), {"rho": stats.uniform(0, 0.9)}
    return declared(
        y, exact, {"y": data}, level=stats.norm(1, 1), sd=stats.halfnorm(0, 1), **priors
    )


@case
def volatility(rng):
    """Returns whose log sd is a hidden autoregression."""

    def y(rng, size, level, sd, rho):
        return rng.normal(0, np.exp(level + sd * autoregression(rng, size, rho)))

    def exact(level, sd, rho):
        sds = np.exp(level[:, None, None] + sd[:, None, None] * GRID)
        return autoregressed(rho, (np.exp(normal(row[:, None], 0, sds)) for row in data.T))

    data, priors = y(rng, (8, 60), -1, 0.6, 0.75), {"rho": stats.uniform(0, 0.9)}
    return declared(
        y, exact, {"y": data}, level=stats.norm(0, 2), sd=stats.halfnorm(0, 1), **priors
    )


@case
def drift(rng):
    """A random walk with a trend, seen with noise at irregular times."""

    def y(rng, size, trend, step, noise, time):
        gaps = np.diff(time, prepend=0)
        return rng.normal(rng.normal(trend * gaps, step * np.sqrt(gaps), size).cumsum(-1), noise)

    def exact(trend, step, noise):
        mean, variance, total = 0.0, 0.0, 0.0
        for gap, seen in zip(np.diff(time, prepend=0).T[..., None], data.T[..., None], strict=True):
            mean, variance = mean + trend * gap, variance + step**2 * gap
            total += normal(seen, mean, np.sqrt(variance + noise**2)).sum(axis=0)
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
        return total

    time, scale = rng.gamma(3, 1 / 3, (20, 15)).cumsum(axis=1), stats.halfnorm(0, 2)
    data = y(rng, time.shape, 0.3, 0.5, 0.7, time)
    return declared(
        y, exact, {"y": data, "time": time}, trend=stats.norm(), step=scale, noise=scale
    )


@case
def repeated_counts(rng):
    """Each visit sees a share of a site's hidden number of animals."""

    def y(rng, size, density, detect):
        return rng.binomial(rng.poisson(density, (*size[:-1], 1)), detect, size)

    def exact(density, detect):
        n, seen = np.arange(90)[:, None, None], data.sum(axis=1)[:, None]
        ways = np.log(special.comb(n, data)).sum(axis=2, keepdims=True)
        each = ways + seen * np.log(detect) + (n * data.shape[1] - seen) * np.log1p(-detect)
        return special.logsumexp(each + stats.poisson.logpmf(n, density), axis=0).sum(axis=0)

    data = y(rng, (50, 4), 6, 0.55)
    return declared(y, exact, {"y": data}, density=stats.lognorm(0.6, scale=5), detect=SHARE)


@case
def change(rng):
    """Each series jumps once, at a hidden time."""

    def y(rng, size, jump, noise, hazard):
        return rng.normal(jump * switch(rng, size, 0, hazard, 0), noise)

    def exact(jump, noise, hazard):
        means, sd = np.stack([0 * jump, jump], -1)[:, None], noise[:, None, None]
        return switched(0, hazard, 0, (np.exp(normal(row[:, None], means, sd)) for row in data.T))

    data, priors = y(rng, (25, 20), 1.5, 1, 0.1), {"hazard": stats.uniform(0, 0.5)}
    return declared(
        y, exact, {"y": data}, jump=stats.norm(1, 1), noise=stats.halfnorm(0, 2), **priors
    )


@case
def relapses(rng):
    """Times with a hidden frailty for each patient, cut off at the end of each follow-up."""

    def y(rng, size, base, effect, frailty, dose, end):
        log_rate = base + effect * dose + frailty * rng.normal(size=(*size[:-1], 1))
        return np.minimum(rng.exponential(np.exp(-log_rate), size), end / 12)

    def exact(base, effect, frailty):
        base, effect, frailty = wide(base, effect, frailty)
        line, ended = base + effect * dose, data < end / 12
        return over_an_effect(
            lambda z: ended * (line + frailty * z) - data * np.exp(line + frailty * z)
        )

    dose, end = rng.uniform(-1, 1, (40, 1)), rng.uniform(6, 36, (40, 5))
    data, priors = y(rng, end.shape, 0, -0.6, 0.6, dose, end), {"frailty": stats.halfnorm(0, 1)}
    columns = {"y": data, "dose": dose, "end": end}
    return declared(y, exact, columns, base=stats.norm(), effect=stats.norm(), **priors)


@case
def latencies(rng):
    """No time is below a delay, and each subject has a hidden speed."""

    def y(rng, size, delay, wait, spread):
        return delay + rng.exponential(wait * rng.lognormal(0, spread, (*size[:-1], 1)), size)

    def exact(delay, wait, spread):
        delay, wait, spread = wide(delay, wait, spread)
        gap, rate = data - delay, -np.log(wait)
        each = over_an_effect(lambda z: rate + spread * z - np.abs(gap) * np.exp(rate + spread * z))
        return each + 1e6 * np.minimum(gap, 0).sum(axis=(1, 2))  # a wall that a search can climb

    data, priors = y(rng, (10, 5), 0.4, 0.5, 0.4), {"spread": stats.halfnorm(0, 0.5)}
    return declared(
        y, exact, {"y": data}, delay=stats.uniform(0, 1), wait=stats.lognorm(1), **priors
    )


@case
def rainfall(rng):
    """Amounts on wet days and zeros on dry ones, with a hidden wet season."""

    def y(rng, size, stay, showers, amount):
        season = switch(rng, size, 0.5, 1 - stay, 1 - stay)
        wet = rng.random(size) < np.where(season, 0.8, showers)
        return wet * rng.gamma(2, amount * (1 + season), size)

    def exact(stay, showers, amount):
        p = np.stack([showers, 0.8 + 0 * showers], -1)[:, None]
        scale = amount[:, None, None] * [1, 2]
        rows = data.T[..., None]
        each = (np.where(x > 0, p * x * np.exp(-x / scale) / scale**2, 1 - p) for x in rows)
        return switched(0.5, 1 - stay, 1 - stay, each)

    data, priors = y(rng, (10, 50), 0.9, 0.2, 3), {"amount": stats.lognorm(1, scale=2)}
    return declared(
        y, exact, {"y": data}, stay=stats.beta(5, 1.5), showers=stats.uniform(0, 0.6), **priors
    )
