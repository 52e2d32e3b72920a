"""Priors that several built-in models share."""

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.settings import finite_number, positive_number
from abcg.graph.values import Array

Size = tuple[int, ...]


def normal_log_density(value: Array, mean: Array | float, sd: Array | float) -> Array:
    """Return the logarithm of the normal density."""
    return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def add_uniform(model: Model, name: str, low: float, high: float, label: str) -> None:
    """Add a parameter with a uniform prior, whose bounds users know as NAME_min and NAME_max."""
    low = finite_number(f"{name}_min", low)
    high = finite_number(f"{name}_max", high)
    if low >= high:
        raise AbcgError(f"the prior of {name} is empty: {name}_max must be above {low:g}")

    def log_density(value: Array) -> Array:
        return np.where((low <= value) & (value <= high), -np.log(high - low), -np.inf)

    @model.parameter(name=name, log_density=log_density, label=label)
    def uniform(rng: np.random.Generator, size: Size) -> Array:
        return rng.uniform(low, high, size)


def add_normal_locations(model: Model, tau: float, alpha_min: float, alpha_max: float) -> None:
    """Add α ~ U(alpha_min, alpha_max) and μⱼ ~ N(α, τ²). The mean of μ is sufficient for α."""
    tau = positive_number("tau", tau)
    add_uniform(model, "alpha", alpha_min, alpha_max, r"$\alpha$")

    def log_density(value: Array, alpha: Array) -> Array:
        return normal_log_density(value, alpha, tau)

    @model.parameter(per="group", summary=np.mean, log_density=log_density, label=r"$\mu$")
    def mu(rng: np.random.Generator, size: Size, alpha: Array) -> Array:
        return alpha + tau * rng.standard_normal(size)
