"""Three hierarchical models, each with independent draws from its exact posterior.

Given the hyperparameters, the groups of each are conjugate. So the hyperparameters' posterior is
known up to a constant, is integrated on a fine grid, and the groups follow in closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import softmax

import abcg
from abcg.models.normal import exact_posterior, normal
from benchmarks.datasets import normal_data
from examples.eight_schools import eight_schools as schools_model

EXACT_DRAWS = 200_000


@dataclass(frozen=True)
class Problem:
    model: abcg.Model
    exact: dict[str, np.ndarray]
    """Each parameter's draws, of shape (draws,) or (draws, groups)."""


def midpoints(low: float, high: float, cells: int) -> np.ndarray:
    return low + (high - low) * (np.arange(cells) + 0.5) / cells


def grid_draws(rng: np.random.Generator, log_density: np.ndarray) -> np.ndarray:
    return rng.choice(len(log_density), EXACT_DRAWS, p=softmax(log_density))


def normal_normal() -> Problem:
    rng, data = np.random.default_rng(0), normal_data(20)
    alpha = exact_posterior(data).alpha.rvs(EXACT_DRAWS, random_state=rng)
    precision = 1 + data.shape[1]
    mu = rng.normal((alpha[:, None] + data.sum(axis=1)) / precision, precision**-0.5)
    return Problem(normal(data), {"alpha": alpha, "mu": mu})


def eight_schools() -> Problem:
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    data = {
        school: np.array(pair) for school, *pair in zip("ABCDEFGH", effects, errors, strict=True)
    }
    return Problem(schools_model(data), schools_posterior(effects, errors))


def schools_posterior(effects: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    # A grid of equal prior masses covers the whole Cauchy tail; μ integrates out exactly.
    tau = stats.halfcauchy(0, 5).ppf(midpoints(0, 1, 20_000))
    weights = 1 / (errors**2 + tau[:, None] ** 2)
    precision = 1 / 25 + weights.sum(axis=1)
    centre = weights @ effects / precision
    log_determinant = np.log(precision) - np.log(weights).sum(axis=1)
    cell = grid_draws(rng, (precision * centre**2 - weights @ effects**2 - log_determinant) / 2)

    mu, tau = rng.normal(centre[cell], precision[cell] ** -0.5), tau[cell]
    shrunk = errors**2 * weights[cell]
    theta = rng.normal(effects + shrunk * (mu[:, None] - effects), errors * np.sqrt(1 - shrunk))
    return {"mu": mu, "tau": tau, "theta": theta}


def gamma_poisson() -> Problem:
    """20 groups of 5 counts. Their rates are gamma, with a U(0.5, 10) shape and mean."""
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.gamma(2, 3 / 2, (20, 1)), (20, 5))
    return Problem(counts_model(data), counts_posterior(data))


def counts_model(data: np.ndarray) -> abcg.Model:
    model = abcg.Model()

    @model.parameter
    def shape(rng, size):
        return rng.uniform(0.5, 10, size)

    @model.parameter
    def level(rng, size):
        return rng.uniform(0.5, 10, size)

    # Both summaries are sufficient, so all the error that is left is the step's own.
    def log_dispersion(rate, level):
        return np.log(np.mean(rate / level - 1 - np.log(rate / level), axis=-1))

    @model.parameter(per="group", summary={"level": np.mean, "shape": log_dispersion})
    def rate(rng, size, shape, level):
        return rng.gamma(shape, level / shape, size)

    @model.observed(data, per="group", summary=np.mean)
    def count(rng, size, rate):
        return rng.poisson(rate, size)

    return model


def counts_posterior(data: np.ndarray) -> dict[str, np.ndarray]:
    rng, totals, size = np.random.default_rng(0), data.sum(axis=1), data.shape[1]
    axis = midpoints(0.5, 10, 600)
    shape, level = (grid.reshape(-1, 1) for grid in np.meshgrid(axis, axis))
    marginal = stats.nbinom.logpmf(totals, shape, shape / (shape + size * level))
    cell = grid_draws(rng, marginal.sum(axis=1))

    shape, level = shape[cell], level[cell]
    rate = rng.gamma(shape + totals, 1 / (shape / level + size))
    return {"shape": shape[:, 0], "level": level[:, 0], "rate": rate}
