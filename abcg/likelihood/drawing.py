"""Draw data from a fitted likelihood, at no cost in simulations."""

from typing import cast

import numpy as np

from abcg.graph import crossing
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.protocol import Fitted, Likelihood


def data_sets(
    rng: np.random.Generator,
    likelihood: Likelihood,
    simulator: Simulator,
    values: Values,
    given: Array | None = None,
) -> Array:
    """Draw data (draws, groups, *shape) from a likelihood, which must be `Fitted`.

    Where ``given`` (groups, *shape) is not NaN, its values are kept.
    """
    fitted = cast(Fitted, likelihood)
    node = simulator.nodes[fitted.node]
    if not node.crossed:
        return fitted.draw(rng, simulator, values, given)
    # Crossed rows are independent, so the given ones say nothing about the rest.
    drawn = crossing.as_groups(node, fitted.draw(rng, simulator.by_row, values, None))
    return drawn if given is None else np.where(np.isnan(given), drawn, given)
