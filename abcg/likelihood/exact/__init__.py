"""The exact likelihood: read from a simulator whose data are its own draws, or given by the user.

See ``tracing/replay.py`` for the method. Nothing is called exact unless simulations confirm it.
"""

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.declared import Declared
from abcg.likelihood.exact.traced import Exact

__all__ = ["QUICK", "Declared", "Exact", "find_exact"]

QUICK = 24  # groups simulated: what the slowest simulator can spare


def find_exact(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    prior_draws: Values,
    groups: int = QUICK,
) -> Exact | Declared:
    """The likelihood of an observed node, from about so many simulated ``groups``.

    Raises ``Untraceable`` with the line that prevents it, or ``AbcgError`` if the user's own
    ``log_density`` is not the simulator's.
    """
    with np.errstate(all="ignore"):
        traced = None
        try:
            traced = Exact.found(rng, simulator, node, prior_draws, groups)
        except Untraceable:
            if node.log_density is None:
                raise
        if traced and node.log_density is None:
            return traced
        declared = Declared.of(simulator, node, prior_draws, traced.plan if traced else None)
        normalised = declared.check(rng, simulator, prior_draws, groups)
        return traced if traced and not normalised else declared
