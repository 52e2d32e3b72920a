"""The hierarchical g-and-k models of the paper's section 4.

    α ~ U(alpha_min, alpha_max),    μᵢ ~ N(α, τ²),    xᵢₖ ~ gk(μᵢ, B, g, k)

The distribution is defined by its quantile function. The default fit inverts that for the exact
likelihood. The paper's steps match each group's octiles, which lose information.
"""

from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.settings import finite_number, positive_number
from abcg.graph.summary import Summary
from abcg.graph.values import Array
from abcg.models import gk_likelihood
from abcg.models.gk_kernel import OCTILES, simulate_octiles
from abcg.models.priors import Size, add_normal_locations, add_uniform

LARGEST_C = 0.83  # beyond it the quantile function is not increasing


def quantile(z: Any, mu: Any, B: Any, g: Any, k: Any, c: float = 0.8) -> Array:
    """Return the g-and-k quantile at the level where the standard normal's is ``z``."""
    return mu + B * (1 + c * np.tanh(g * z / 2)) * (1 + z**2) ** k * z


def octiles(x: Array) -> Array:
    """Return the nine octiles along the last axis, from the least value to the greatest."""
    return np.moveaxis(np.quantile(x, np.arange(OCTILES) / (OCTILES - 1), axis=-1), 0, -1)


def gk(
    data: Any,
    *,
    B: float | None = None,
    g: float | None = None,
    k: float | None = None,
    c: float = 0.8,
    tau: float = 1,
    alpha_min: float = -10,
    alpha_max: float = 10,
    B_max: float = 1,
    g_max: float = 1,
    k_max: float = 1,
) -> Model:
    """Build the model of g-and-k groups that share B, g and k.

    Each of those three is known if it is given, and is otherwise uniform from 0 to its maximum.
    """
    c = positive_number("c", c, or_zero=True)
    if c > LARGEST_C:
        raise AbcgError(f"c must be at most {LARGEST_C}, or the distribution is not defined")
    model = Model()
    add_normal_locations(model, tau, alpha_min, alpha_max)
    for name, known, maximum in (("B", B, B_max), ("g", g, g_max), ("k", k, k_max)):
        if known is None:
            add_uniform(model, name, 0, maximum, f"${name}$")
        elif name == "g":
            model.covariate(name, finite_number(name, known))
        else:
            model.covariate(name, positive_number(name, known, or_zero=name == "k"))

    def simulate_summary(
        rng: np.random.Generator, size: Size, mu: Array, B: Array, g: Array, k: Array
    ) -> Array:
        flat = np.empty((4, *size[:2]))
        for index, parent in enumerate((mu, B, g, k)):
            flat[index] = parent[..., 0]
        mu, B, g, k = flat.reshape(4, -1)
        return simulate_octiles(rng, size[2], mu, B, g, k, c).reshape(*size[:2], OCTILES)

    def x_density(value: Array, mu: Array, B: Array, g: Array, k: Array) -> Array:
        return gk_likelihood.log_density(value, mu, B, g, k, c)

    summary = Summary(octiles, "l1", simulate_summary)

    @model.observed(data, per="group", summary=summary, log_density=x_density)
    def x(rng: np.random.Generator, size: Size, mu: Array, B: Array, g: Array, k: Array) -> Array:
        return quantile(rng.standard_normal(size), mu, B, g, k, c)

    return model
