"""The supplement's counter-example, on which one chain of ABC-Gibbs misses half the posterior.

    x ~ ½ U(θ₁, θ₁ + 1) + ½ U(θ₂, θ₂ + 1),    θ uniform on [0, 10]² with |θ₁ − θ₂| > 2

One component must explain x and the other must keep away from it, so they cannot swap roles by
moving one at a time, as the paper's steps do. The default fit moves both, on the exact likelihood.
"""

from functools import partial
from typing import Any

import numpy as np

from abcg.graph.model import Model
from abcg.graph.summary import Summary
from abcg.graph.values import Array
from abcg.models.priors import Size

SIDE = 10.0  # of the prior's square
GAP = 2.0  # the least distance between the two components


def log_prior(theta: Array) -> Array:
    """Return the log density of the prior at ``theta``, (..., 2)."""
    inside = ((theta >= 0) & (theta <= SIDE)).all(axis=-1)
    apart = np.abs(theta[..., 0] - theta[..., 1]) > GAP
    return np.where(inside & apart, -2 * np.log(SIDE - GAP), -np.inf)


def mixture(data: Any = 5.0) -> Model:
    """Build the model for one observation, with a block for each component of θ."""
    model = Model()

    @model.parameter(shape=2, log_density=log_prior, label=r"$\theta$")
    def theta(rng: np.random.Generator, size: Size) -> Array:
        # A uniform square, cut along its diagonal and drawn apart.
        square = rng.uniform(0, SIDE - GAP, (*size, 2))
        return square + GAP * (square > square[..., ::-1])

    @model.observed(data, summary=Summary(np.sort, "l1"), log_density=_x_density)
    def x(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        return np.where(rng.random(size) < 0.5, theta[..., 0], theta[..., 1]) + rng.random(size)

    for component in (0, 1):
        model.block("theta", component=component, prior=partial(_away_from, other=1 - component))
    return model


def _x_density(value: Array, theta: Array) -> Array:
    """Return the log density of each value: a half for each component that can give it."""
    beyond = value[..., None] - theta
    with np.errstate(divide="ignore"):
        return np.log(((beyond >= 0) & (beyond <= 1)).mean(axis=-1))


def _away_from(rng: np.random.Generator, size: Size, theta: Array, *, other: int) -> Array:
    """Draw one component from its prior given the ``other``: uniform outside the gap around it."""
    below = np.maximum(theta[..., other] - GAP, 0)
    above = np.maximum(SIDE - theta[..., other] - GAP, 0)
    along = rng.random(size) * (below + above)
    return np.where(along < below, along, SIDE - (along - below))
