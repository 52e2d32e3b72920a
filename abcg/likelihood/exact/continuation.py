"""Draw some values of a traced simulator's data, given the others that come before them.

A replay shows each value's distribution given the data that were handed back. So the gaps are
filled from those, with the same noise each time, until nothing changes. Each pass settles one more.
"""

from copy import deepcopy
from functools import partial

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.exact.traced import TracedLikelihood
from abcg.tracing.arrays.draws import Piece
from abcg.tracing.density import Replays
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows


def continued(
    rng: np.random.Generator,
    exact: TracedLikelihood,
    simulator: Simulator,
    values: Values,
    given: Array,
) -> Array:
    """The data ``given``, (groups, *shape), with draws for each NaN: (draws, groups, *shape).

    The simulator's table has the same rows. Its own data have no gaps, and are only a start.
    """
    node = simulator.nodes[exact.name]
    result = np.full((count_rows(values), *given.shape), np.nan)
    for rectangle in by_length(simulator, node):
        length = rectangle.rows.shape[1]
        known = rectangle.as_returned(given[rectangle.groups, ..., :length])
        known = known.reshape(1, *rectangle.data.shape[1:])
        data = _with_gaps_drawn(rng, rectangle, exact.routing, values, known)
        if node.plate is None:
            data = data[:, None]
        if node.has_response_axis:
            data = data.swapaxes(-1, -2)
        result[..., :length][:, rectangle.groups] = data
    return result


def _with_gaps_drawn(
    rng: np.random.Generator, rectangle: Rectangle, routing: Routing, values: Values, known: Array
) -> Array:
    """One rectangle's ``known`` data with their gaps filled, shaped like its call's result."""
    call = rectangle.call(values)
    gaps = np.isnan(known)
    data = np.where(gaps, rectangle.filled_for(call), known)
    (noise,) = rng.spawn(1)
    most_gaps = gaps.reshape(len(rectangle.groups), -1).sum(axis=1).max()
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
