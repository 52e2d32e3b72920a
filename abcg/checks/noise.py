"""Has the simulator any noise? With none there is no likelihood, and no posterior to find."""

import numpy as np

from abcg.blocks.block import Cost
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator

ROWS = 4


def problems(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values, predicted: Array
) -> tuple[list[str], Cost]:
    """``predicted`` was simulated at the first rows of ``draws``."""
    values = simulator.known | {name: value[:ROWS] for name, value in draws.items()}
    cost = Cost(simulations=ROWS * simulator.count(node.plate))
    if not np.array_equal(
        simulator.draw(node, rng, ROWS, values), predicted[:ROWS], equal_nan=True
    ):
        return [], cost
    # Counts can repeat by chance, where the data leave them no choice. Not so under the prior.
    values = simulator.prior(rng, 4 * ROWS)
    first, second = (simulator.draw(node, rng, 4 * ROWS, values) for _ in range(2))
    cost += Cost(simulations=8 * cost.simulations)
    if not np.array_equal(first, second, equal_nan=True) or len(np.unique(first)) <= 2:
        return [], cost
    return [
        f"the simulator of '{node.name}' has no noise: the same parameters always give the same "
        "data, so the posterior's width means nothing. Add the error of measurement, as in "
        "rng.normal(curve, sigma, size), with a prior for sigma"
    ], cost
