"""Has the simulator any noise? With none there is no likelihood, and no posterior to find."""

import numpy as np

from abcg.checks.skipped import Skipped
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator

ROWS = 4


def what(node: Node) -> str:
    return f"whether '{node.name}' has noise"


def problems(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    draws: Values,
    predicted: Array,
    allowed: int,
    skipped: Skipped,
) -> list[str]:
    """``predicted`` was simulated at the first rows of ``draws``. ``allowed`` counts data sets."""
    if not (rows := len(predicted)):
        skipped.add(what(node), "the budget ran out")
        return []
    values = simulator.known | {name: value[:rows] for name, value in draws.items()}
    finite = predicted[np.isfinite(predicted)]
    if not np.array_equal(simulator.draw(node, rng, rows, values), predicted, equal_nan=True):
        return []
    # Counts can repeat by chance, where the data leave them no choice. Not so under the prior.
    if allowed >= 9 * rows:
        values = simulator.prior(rng, 4 * rows)
        first, second = (simulator.draw(node, rng, 4 * rows, values) for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True) or len(np.unique(first)) <= 2:
            return []
    elif (finite % 1 == 0).all():
        skipped.add(what(node), "counts can repeat by chance, and the budget left too few to tell")
        return []
    return [
        f"the simulator of '{node.name}' has no noise: the same parameters always give the same "
        "data, so the posterior's width means nothing. Add the error of measurement, as in "
        "rng.normal(curve, sigma, size), with a prior for sigma"
    ]
