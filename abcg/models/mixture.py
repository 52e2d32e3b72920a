"""The supplement's counter-example, on which one chain of ABC-Gibbs misses half the posterior.

    x ~ ½ U(θ₁, θ₁ + 1) + ½ U(θ₂, θ₂ + 1),    θ uniform on [0, 10]² with |θ₁ − θ₂| > 2

One component must explain x and the other must keep away from it, so they cannot swap roles by
moving one at a time.
"""

from functools import partial
from typing import Any

import numpy as np

from abcg.graph.model import Model
from abcg.graph.node import Array
from abcg.graph.summary import Summary
from abcg.models.priors import Size

SIDE, GAP = 10.0, 2.0


def log_prior(theta: Array) -> Array:
    inside = ((theta >= 0) & (theta <= SIDE)).all(axis=-1)
    apart = np.abs(theta[..., 0] - theta[..., 1]) > GAP
    return np.where(inside & apart, -2 * np.log(SIDE - GAP), -np.inf)


def mixture(data: Any = 5.0) -> Model:
    model = Model()

    @model.parameter(shape=2, log_density=log_prior, label=r"$\theta$")
    def theta(rng: np.random.Generator, size: Size) -> Array:
        # A uniform square, cut along its diagonal and drawn apart.
        square = rng.uniform(0, SIDE - GAP, (*size, 2))
        return square + GAP * (square > square[..., ::-1])

    @model.observed(data, summary=Summary(np.sort, "l1"))
    def x(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        return np.where(rng.random(size) < 0.5, theta[..., 0], theta[..., 1]) + rng.random(size)

    for component in (0, 1):
        model.block("theta", component=component, prior=partial(_away_from, other=1 - component))
    return model


def _away_from(rng: np.random.Generator, size: Size, theta: Array, *, other: int) -> Array:
    below = np.maximum(theta[..., other] - GAP, 0)
    above = np.maximum(SIDE - theta[..., other] - GAP, 0)
    along = rng.random(size) * (below + above)
    return np.where(along < below, along, SIDE - (along - below))
