"""The exact likelihood: read from a simulator whose data are its own draws, or given by the user.

See ``tracing/replay.py`` for the method. Nothing is called exact unless simulations confirm it.
"""

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.declared import DeclaredLikelihood
from abcg.likelihood.exact.traced import TracedLikelihood

__all__ = ["GROUPS_TO_FIND", "DeclaredLikelihood", "TracedLikelihood", "find_exact"]

GROUPS_TO_FIND = 24  # groups simulated: what the slowest simulator can spare


def find_exact(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    prior_draws: Values,
    groups: int = GROUPS_TO_FIND,
) -> TracedLikelihood | DeclaredLikelihood:
    """The likelihood of an observed node, from about so many simulated ``groups``.

    Raises ``Untraceable`` with the line that prevents it, or ``AbcgError`` if the user's own
    ``log_density`` is not the simulator's.
    """
    with np.errstate(all="ignore"):
        traced = None
        try:
            traced = TracedLikelihood.found(rng, simulator, node, prior_draws, groups)
        except Untraceable:
            if node.log_density is None:
                raise
        if traced and node.log_density is None:
            return traced
        declared = DeclaredLikelihood.of(
            simulator, node, prior_draws, traced.plan if traced else None
        )
        normalised = declared.check(rng, simulator, prior_draws, groups)
        return traced if traced and not normalised else declared
