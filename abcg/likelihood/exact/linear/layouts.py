"""The rectangles in which a table is simulated: its groups as they are, or padded."""

from collections.abc import Sequence

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact.linear.noise_map import NormalParameter
from abcg.likelihood.exact.linear.table import LinearTable
from abcg.likelihood.exact.rectangle import Rectangle, by_length, lengths
from abcg.likelihood.exact.table import padded_bands

AGREEMENT = 1e-6  # between the log likelihoods of two layouts


def plain_table(
    simulator: Simulator,
    node: Node,
    links: Sequence[str],
    parameters: Sequence[NormalParameter],
    draws: Values,
) -> LinearTable:
    """The table in which each group is simulated just as it is."""
    if node.vectorized:
        return LinearTable(by_length(simulator, node), links, parameters, draws)
    # A function of one case may draw more often in one group than in another of the same length.
    rectangles = (
        Rectangle(simulator, node, np.array([group]), np.arange(length))
        for group, length in enumerate(lengths(simulator, node))
    )
    return LinearTable(rectangles, links, parameters, draws)


def padded_table(plain: LinearTable, links: Sequence[str], draws: Values) -> LinearTable | None:
    """The same likelihood in fewer calls, if padding saves any and the function can take it."""
    rectangles = list(padded_bands(plain.simulator, plain.node))
    if not plain.node.vectorized or len(rectangles) >= len(plain.system.sheets):
        return None
    try:
        padded = LinearTable(rectangles, links, plain.system.parameters, draws)
    except Untraceable:
        return None
    return padded if agree(plain, padded, draws) else None


def agree(first: LinearTable, second: LinearTable, draws: Values) -> bool:
    """Whether two layouts give the same likelihood at these draws, and a finite one at some."""
    with first.simulator.executor.recording():  # a failure is the layout's
        ours, theirs = (table(draws).sum(axis=1) for table in (first, second))
    same = np.isclose(ours, theirs, rtol=AGREEMENT, atol=AGREEMENT)
    return bool(same.all() and np.isfinite(ours).any())
