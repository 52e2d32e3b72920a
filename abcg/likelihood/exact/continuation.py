"""Draw some values of a traced simulator's data, given the others that come before them.

A replay shows each value's distribution given the data that were handed back. So the gaps are
filled from those, with the same noise each time, until nothing changes. Each pass settles one more.
"""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.tracing.arrays.draws import Piece
from abcg.tracing.density import Replays
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows, some_rows

FILLINGS = 4  # data sets that are simulated for a start, in case some fail


def without_gaps(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values
) -> Simulator:
    """The model with simulated data in place of the node's, which only show what those are like."""
    few = some_rows(values, np.arange(FILLINGS) % count_rows(values))
    examples = simulator.draw(node, rng, FILLINGS, few)
    fullest = max(examples, key=lambda data: np.isfinite(data).sum())
    return simulator.with_nodes([replace(node, value=fullest.astype(float))])


def with_gaps_drawn(
    routing: Routing, rng: np.random.Generator, rectangle: Rectangle, values: Values, known: Array
) -> Array:
    """One rectangle's ``known`` data with their gaps filled, shaped like its call's result."""
    call = rectangle.call(values)
    gaps = np.isnan(known)
    data = np.where(gaps, rectangle.filled_for(call), known)
    (noise,) = rng.spawn(1)
    most_gaps = rectangle.by_line(gaps).sum(axis=-1).max()
    for _ in range(most_gaps + 2):  # a pass for each gap, one that shows no change, and a spare
        replays = Replays(call, routing, data)
        drawn = replays.of_pieces(partial(_draw_afresh, deepcopy(noise)))
        drawn_or_computed = np.where(np.isnan(drawn), replays.result, drawn)
        updated = np.where(gaps, drawn_or_computed, known)
        if np.array_equal(data, updated, equal_nan=True):
            return updated
        data = updated
    raise Untraceable("its draws do not settle")


def _draw_afresh(rng: np.random.Generator, piece: Piece) -> Array:
    if not piece.distribution.elementwise:
        raise Untraceable("it draws several values together")
    return piece.distribution.sample(rng, piece.data.shape)
