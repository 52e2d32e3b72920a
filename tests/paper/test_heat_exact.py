"""The heat equation's exact posterior, against a plain Metropolis sampler of the same density."""

import numpy as np
import pytest

from abcg.models.heat import NODES, NOISE, solve
from abcg.paper.problems import HEAT_THETA, heat_problem
from abcg.paper.sampling import sample


def metropolis(data, chains=400, steps=2500):
    """The last state of each of many chains, whose proposals follow the curvature at the truth."""
    rng, truth = np.random.default_rng(0), np.array(HEAT_THETA)
    slopes = (solve(truth + 1e-6 * np.eye(NODES)) - solve(truth)).reshape(NODES, -1) / 1e-6
    root = np.linalg.cholesky(np.linalg.inv(slopes @ slopes.T / NOISE**2 + 12 * np.eye(NODES)))

    def log_density(theta):
        inside = ((theta >= 0) & (theta <= 1)).all(axis=-1)
        return np.where(inside, -0.5 * ((solve(theta) - data) ** 2).sum((1, 2)) / NOISE**2, -np.inf)

    theta = np.tile(truth, (chains, 1))
    present = log_density(theta)
    for _ in range(steps):
        proposal = theta + 0.4 * rng.standard_normal(theta.shape) @ root.T
        proposed = log_density(proposal)
        accepted = np.log(rng.random(chains)) < proposed - present
        theta[accepted], present[accepted] = proposal[accepted], proposed[accepted]
    return theta


@pytest.mark.slow
def test_the_run_finds_the_posterior_and_scores_the_noise_alone():
    problem = {"name": "heat", "reading": "text", "seed": 3}
    made = sample(1, problem, "exact", {"draws": 9000, "chains": 4}, scored=2)
    draws = made["samples"]["posterior"]["theta"].values.reshape(-1, NODES)
    reference = metropolis(heat_problem("text", 3).model.nodes["y"].value[0])
    # With some 400 effective draws on each side, the error of a mean is 0.07 sds.
    assert abs((draws.mean(0) - reference.mean(0)) / reference.std(0)).max() < 0.3
    assert draws.std(0) / reference.std(0) == pytest.approx(1, abs=0.25)
    # Two independent noises differ by 2 sds / √π on average, in each of the 200 temperatures.
    expected = 200 * 2 * NOISE / np.sqrt(np.pi)
    assert float(made["distances"]["distance"].mean()) == pytest.approx(expected, rel=0.1)
