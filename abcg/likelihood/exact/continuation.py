"""Draw some values of a traced simulator's data, given the others that come before them.

A replay shows each value's distribution given the data that were handed back. So the gaps are
filled from those, with the same noise each time, until nothing changes. Each pass settles one more.
"""

from copy import deepcopy
from functools import partial

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.table import by_length
from abcg.likelihood.exact.traced import TracedLikelihood
from abcg.tracing.replay import Replays
from abcg.tracing.traced import Piece


def continued(
    rng: np.random.Generator,
    exact: TracedLikelihood,
    simulator: Simulator,
    values: Values,
    given: Array,
) -> Array:
    """(draws, groups, *shape). The simulator's own data have no gaps, and ``given`` has."""
    node, draws = simulator.nodes[exact.name], max(map(len, values.values()))
    result = np.full((draws, *given.shape), np.nan)
    for rectangle in by_length(simulator, node):
        call, length = rectangle.call(values), rectangle.rows.shape[1]
        held = rectangle.as_returned(given[rectangle.groups, ..., :length])
        held, gaps = (
            held.reshape(1, *rectangle.data.shape[1:]),
            np.isnan(held).reshape(1, *rectangle.data.shape[1:]),
        )
        data, noise = np.where(gaps, rectangle.filled_for(call), held), rng.spawn(1)[0]
        for _ in range(2 + gaps.reshape(len(rectangle.groups), -1).sum(axis=1).max()):
            found = Replays(call, exact.plan, data)
            fresh = found.of_pieces(partial(_fresh, deepcopy(noise)))
            before, data = (
                data,
                np.where(gaps, np.where(np.isnan(fresh), found.result, fresh), held),
            )
            if np.array_equal(before, data, equal_nan=True):
                break
        else:
            raise Untraceable("its draws do not settle")
        data = data[:, None] if node.plate is None else data
        result[..., :length][:, rectangle.groups] = (
            data.swapaxes(-1, -2) if node.has_response_axis else data
        )
    return result


def _fresh(rng: np.random.Generator, piece: Piece) -> Array:
    if not piece.distribution.elementwise:
        raise Untraceable("it draws several values together")
    return piece.distribution.sample(rng, piece.data.shape)
