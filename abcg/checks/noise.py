"""Has the simulator any noise? With none there is no likelihood, and no posterior to find.

Some predictions are simulated again at the same draws. If they repeat, the simulator is tried
twice at draws of the prior too, since counts can repeat by chance where the data leave no choice.
"""

import numpy as np

from abcg.checks.skipped import Skipped
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.graph.values import Array, Values

ROWS = 4  # of the predictions, that are simulated again
PRIOR_ROWS_PER_ROW = 4  # draws of the prior for each of those


def question(node: Node) -> str:
    """The words for this check, in a note that it was skipped."""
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
    """The warning, if the data ``predicted`` at the first rows of ``draws`` have no noise.

    It is ``allowed`` to simulate so many data sets.
    """
    rows = len(predicted)
    if not rows:
        skipped.add(question(node), "the budget ran out")
        return []
    values = simulator.known | {name: value[:rows] for name, value in draws.items()}
    if not np.array_equal(simulator.draw(node, rng, rows, values), predicted, equal_nan=True):
        return []
    prior_rows = PRIOR_ROWS_PER_ROW * rows
    if allowed >= rows + 2 * prior_rows:
        if not _repeats_under_the_prior(rng, simulator, node, prior_rows):
            return []
    elif Support(predicted.ravel()).whole:
        why = "counts can repeat by chance, and the budget left too few to tell"
        skipped.add(question(node), why)
        return []
    return [
        f"the simulator of '{node.name}' has no noise: the same parameters always give the same "
        "data, so the posterior's width means nothing. Add the error of measurement, as in "
        "rng.normal(curve, sigma, size), with a prior for sigma"
    ]


def _repeats_under_the_prior(
    rng: np.random.Generator, simulator: Simulator, node: Node, rows: int
) -> bool:
    """Whether two simulations agree, with too many different values for that to be chance."""
    values = simulator.prior(rng, rows)
    first = simulator.draw(node, rng, rows, values)
    second = simulator.draw(node, rng, rows, values)
    return np.array_equal(first, second, equal_nan=True) and len(np.unique(first)) > 2
