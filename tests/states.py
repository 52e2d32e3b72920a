"""Models with hidden states whose likelihoods are known, for the tests of the particle filter."""

import numpy as np
import pandas as pd
from scipy import special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.filtered.likelihood import FilteredLikelihood


def filter_of(model, seed=0):
    """The model's filtered likelihood, confirmed under the prior, and its simulator."""
    rng, simulator = np.random.default_rng(seed), Simulator(model)
    (node,) = simulator.of_kind("observed")
    draws = simulator.prior(rng, 100)
    likelihood = FilteredLikelihood.found(rng, simulator, node, draws)
    likelihood.confirmed(rng, simulator, draws, 2000)
    return likelihood, simulator


def at(simulator, draws, **parameters):
    """So many equal draws of shared parameters."""
    return simulator.known | {name: np.full((draws, 1), x) for name, x in parameters.items()}


def walk_table(lengths, seed=0):
    """Walks with a drift of 0.3, at uneven times, in shuffled rows."""
    rng, parts = np.random.default_rng(seed), []
    for group, length in enumerate(lengths):
        gaps = rng.uniform(0.3, 2, length)
        y = rng.normal(rng.normal(0.3 * gaps, np.sqrt(gaps)).cumsum(), 0.7)
        parts.append(pd.DataFrame({"g": group, "day": gaps.cumsum(), "y": y}))
    return pd.concat(parts).sample(frac=1, random_state=1).sort_values("g", kind="stable")


def walk(table, measure=None, per="g", vectorized=True, step=None, **options):
    model = abcg.Model(table.reset_index(drop=True))
    model.parameter(stats.norm(0, 1), name="drift")
    start = {"t0": 0, "initial": lambda rng, size: np.zeros(size), "step": step}

    @model.state(per=per, time="day", vectorized=vectorized, **start)
    def level(rng, size, level, drift, dt):
        return rng.normal(level + drift * dt, np.sqrt(dt), size)

    measure = measure or (lambda rng, size, level: rng.normal(level, 0.7, size))
    model.observed(name="y", per=per, vectorized=vectorized, **options)(measure)
    return model


def kalman(rows, drift, noise=0.7):
    """Each row's log density given the earlier ones, in the order of the table."""
    mean, variance, last, terms = 0.0, 0.0, 0.0, np.zeros(len(rows))
    for row in np.argsort(rows.day.to_numpy()):
        day, y = rows.day.iloc[row], rows.y.iloc[row]
        mean, variance, last = mean + drift * (day - last), variance + day - last, day
        if not np.isnan(y):
            terms[row] = stats.norm.logpdf(y, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return terms


RATES = np.array([1.0, 5.0])


def chain_table(groups, rows, seed=0):
    """Counts whose rate is raised during hidden spells."""
    rng = np.random.default_rng(seed)
    spells = (rng.random((groups, rows)) < np.r_[0.5, np.full(rows - 1, 0.2)]).cumsum(axis=1) % 2
    columns = {"g": np.arange(groups).repeat(rows), "day": np.tile(np.arange(rows), groups)}
    return pd.DataFrame(columns | {"y": rng.poisson(RATES[spells]).ravel().astype(float)})


def chain(table):
    model = abcg.Model(table)
    model.parameter(stats.beta(2, 5), name="switch")
    model.parameter(stats.lognorm(0.5, scale=4), name="rise")

    @model.state(per="g", time="day", initial=lambda rng, size: rng.integers(2, size=size))
    def spell(rng, size, spell, switch):
        return spell ^ (rng.random(size) < switch)

    @model.observed(per="g")
    def y(rng, size, spell, rise):
        return rng.poisson(1 + rise * spell, size)

    return model


def forward(table, switch, rise):
    """The log likelihood of each group, (..., groups), by the forward algorithm."""
    counts = table.y.to_numpy().reshape(table.g.nunique(), -1)
    switch, rise = (np.asarray(x)[..., None] for x in (switch, rise))
    raised, total = 0.5, 0.0
    for y in counts.T:
        low, high = (
            np.where(np.isnan(y), 1, np.exp(y * np.log(rate) - rate - special.gammaln(y + 1)))
            for rate in (1.0, 1 + rise)
        )
        mass = raised * high + (1 - raised) * low
        raised, total = raised * high / mass, total + np.log(mass)
        raised = raised * (1 - switch) + (1 - raised) * switch
    return total


def is_unbiased(estimates, exact):
    """Whether the mean of estimates (draws, groups) is within four errors, and those are small."""
    ratios = np.exp(estimates - exact)
    error = ratios.std(axis=0) / np.sqrt(len(ratios))
    return bool((np.abs(ratios.mean(axis=0) - 1) < 4 * error).all() and error.max() < 0.06)


def panel_table(groups, rows, seed=0):
    """Autoregressions around a level for each group, seen with noise."""
    rng = np.random.default_rng(seed)
    y = rng.multivariate_normal(np.zeros(rows), _panel_covariance(rows, 0.8, 0.7), groups)
    y += rng.normal(1, 0.8, (groups, 1))
    columns = {"g": np.arange(groups).repeat(rows), "day": np.tile(np.arange(rows), groups)}
    return pd.DataFrame(columns | {"y": y.ravel()})


PANEL_PRIORS = {"mu": stats.norm(0, 2), "tau": stats.halfnorm(0, 1), "sd": stats.halfnorm(0, 1)}


def panel(table):
    model = abcg.Model(table)
    for name, prior in PANEL_PRIORS.items():
        model.parameter(prior, name=name)
    model.parameter(lambda rng, size, mu, tau: rng.normal(mu, tau, size), name="level", per="g")

    @model.state(per="g", time="day", initial=lambda rng, size: rng.normal(0, 1, size))
    def x(rng, size, x):
        return rng.normal(0.6 * x, 0.8, size)

    @model.observed(per="g")
    def y(rng, size, x, level, sd):
        return rng.normal(level + sd * x, 0.7, size)

    return model


def _panel_covariance(rows, sd, noise):
    lags = np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    return sd**2 * 0.6**lags + noise**2 * np.eye(rows)


def panel_posterior(table, count=4000):
    """Exact draws: ``tau`` and ``sd`` on a grid, and then the normal ``mu`` and ``level``."""
    y = table.y.to_numpy().reshape(table.g.nunique(), -1)
    rng, grid = np.random.default_rng(0), np.arange(0.005, 3.5, 0.01)
    by_sd = []
    for sd in grid:  # the precision and the estimate of each level, and what is left of the data
        inverse = np.linalg.inv(_panel_covariance(y.shape[1], sd, 0.7))
        estimates = y @ inverse.sum(axis=0) / inverse.sum()
        rest = y - estimates[:, None]
        volume = len(y) * (np.linalg.slogdet(inverse)[1] - np.log(inverse.sum()))
        by_sd.append((inverse.sum(), estimates, (volume - np.sum(rest @ inverse * rest)) / 2))
    precision, estimates, rest = map(np.array, zip(*by_sd, strict=True))
    variance = 1 / precision[:, None] + grid**2  # (sd, tau)
    of_mu = 1 / 4 + len(y) / variance
    mean_of_mu = estimates.sum(axis=1)[:, None] / variance / of_mu
    squares = np.square(estimates).sum(axis=1)[:, None] / variance - mean_of_mu**2 * of_mu
    log_density = rest[:, None] - (squares + len(y) * np.log(variance) + np.log(of_mu)) / 2
    log_density -= np.add.outer(grid**2, grid**2) / 2
    cells = rng.choice(log_density.size, count, p=special.softmax(log_density).ravel())
    i, j = np.unravel_index(cells, log_density.shape)
    mu = rng.normal(mean_of_mu[i, j], of_mu[i, j] ** -0.5)
    total = precision[i] + grid[j] ** -2
    mean = (precision[i, None] * estimates[i] + (mu / grid[j] ** 2)[:, None]) / total[:, None]
    return {
        "mu": mu,
        "tau": grid[j],
        "sd": grid[i],
        "level": rng.normal(mean, total[:, None] ** -0.5),
    }
