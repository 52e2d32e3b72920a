"""Find how a traced simulator ties its rows, by changing some and seeing whose density moves."""

from typing import NamedTuple

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.likelihood import LinearLikelihood
from abcg.likelihood.exact.linear.noise_map import taken
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.tracing.closeness import close
from abcg.tracing.density import Replays
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows

TRIALS = 24  # simulations that are mixed with the data, to see whether anything depends on a gap
MOST_CHANGED_ROWS = 200  # that are changed one at a time, to see how far ties reach
CONFIRMING_GROUPS = 200


class Span(NamedTuple):
    """How many rows before and after a row have a density that depends on it."""

    before: int
    after: int


def depends_on(
    rng: np.random.Generator, rectangle: Rectangle, routing: Routing, values: Values, gaps: Array
) -> bool:
    """Whether the density of other values depends on the ``gaps``, a mask like the data."""
    changed = np.broadcast_to(gaps, (TRIALS, *rectangle.data.shape[1:]))
    return bool((_moved(rng, rectangle, routing, values, changed) & ~changed).any())


def find_reach(
    rng: np.random.Generator, rectangle: Rectangle, routing: Routing, values: Values
) -> Span:
    """The furthest that a change of one row is seen."""
    lines, rows = rectangle.rows.shape
    # Each is changed twice or more, since a count may be drawn as it was.
    tried = np.linspace(0, rows - 1, min(rows, MOST_CHANGED_ROWS)).round()
    tried = np.resize(tried, max(2 * len(tried), TRIALS)).astype(int)
    changed = np.repeat(tried[:, None, None] == np.arange(rows), lines, axis=1)
    moved = _moved(rng, rectangle, routing, values, of_rows(rectangle, changed))
    trial, _, row = np.nonzero(rectangle.summed_by_row(moved))
    distance = row - tried[trial]
    return Span(-int(distance.min(initial=0)), int(distance.max(initial=0)))


def draws_vectors(rectangle: Rectangle, routing: Routing, values: Values) -> bool:
    """Whether some values are drawn together, and so cannot be drawn again one at a time."""
    replays = rectangle.replays(taken(rectangle.simulator, values, np.arange(2)), routing)
    return bool(replays.of_pieces(lambda piece: not piece.distribution.elementwise, 0).any())


def as_linear(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values, at_any_cost: bool
) -> LinearLikelihood | None:
    """The node's normal likelihood, if it has one that holds at these draws."""
    try:
        linear = LinearLikelihood.found(rng, simulator, node, values, at_any_cost=at_any_cost)
        linear.confirmed(rng, simulator, values, CONFIRMING_GROUPS)
    except Untraceable:
        return None
    return linear


def of_rows(rectangle: Rectangle, by_row: Array) -> Array:
    """Spread an array (draws, lines, rows) over each row's values, shaped like a call's result."""
    stored_shape = (*rectangle.node.shape[:-1], by_row.shape[-1])
    spread = by_row.reshape(*by_row.shape[:2], *[1] * (len(stored_shape) - 1), -1)
    spread = np.broadcast_to(spread, (*by_row.shape[:2], *stored_shape))
    if rectangle.node.has_response_axis:
        spread = spread.swapaxes(-1, -2)
    return spread.reshape(len(by_row), *rectangle.data.shape[1:])


def _moved(
    rng: np.random.Generator, rectangle: Rectangle, routing: Routing, values: Values, changed: Array
) -> Array:
    """Whose density moves when simulated values take the places that are ``changed``."""
    simulator = rectangle.simulator
    values = taken(simulator, values, rng.integers(count_rows(values), size=len(changed)))
    batch = simulator.batch_of(rectangle.node, rectangle.groups)
    simulated = simulator.draw_batch(rectangle.node, batch, rng, len(changed), values)
    if rectangle.node.has_response_axis:
        simulated = simulated.swapaxes(-1, -2)
    call = rectangle.call(values)
    data = rectangle.filled_for(call)
    mixed = np.where(changed & ~rectangle.absent & np.isfinite(simulated), simulated, data)
    before, after = (Replays(call, routing, each, rectangle.absent).terms for each in (data, mixed))
    return ~close(after, before, scale=1) & np.isfinite(before) & ~rectangle.absent
