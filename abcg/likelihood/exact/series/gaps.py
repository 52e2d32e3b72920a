"""Draw a traced simulator's missing values given all the others, earlier and later.

Where no later value depends on a gap, as in a forecast, the series simply goes on. A linear one has
a conditional normal distribution. Any other gets a particle filter over its runs of gaps: each
particle fills a run from the earlier values, and is weighed by the density of the values that
follow, up to the next run.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.continuation import with_gaps_drawn, without_gaps
from abcg.likelihood.exact.linear.noise_map import taken
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.exact.series import ties
from abcg.likelihood.exact.table import LOOP_COST
from abcg.tracing.density import Replays
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows, thinned


@dataclass(frozen=True)
class GapEffort:
    """What the filter over the gaps may take. Its error falls as one over the particles."""

    most_cost: float = 2e8  # in values of a normal density, unless that leaves too few particles
    fewest_particles: int = 16
    most_particles: int = 256
    cells_at_once: int = 1_000_000  # which bounds the memory
    confirming_draws: int = 100


EFFORT = GapEffort()


def with_gaps_filled(
    rng: np.random.Generator, simulator: Simulator, node: Node, routing: Routing, values: Values
) -> Array:
    """The node's data, with draws in their gaps: (draws, groups, *shape)."""
    given = simulator.known[node.name][0]
    filled = without_gaps(rng, simulator, node, values)
    with simulator.executor.recording():
        rectangles = list(by_length(filled, filled.nodes[node.name]))
        gaps = {each: np.isnan(each.cut(given)) & ~each.absent for each in rectangles}
        with_gaps = [each for each in rectangles if gaps[each].any()]
        has_vectors = any(ties.draws_vectors(each, routing, values) for each in with_gaps)
        is_seen_later = any(
            _is_seen_later(rng, each, routing, values, gaps[each]) for each in with_gaps
        )
        linear = None
        if has_vectors or is_seen_later:
            _, few = thinned(rng, values, EFFORT.confirming_draws)
            linear = ties.as_linear(rng, simulator, node, few, at_any_cost=has_vectors)
    if linear:
        return linear.complete(rng, simulator, values).data

    fill = _by_particles if is_seen_later else with_gaps_drawn
    result = np.full((count_rows(values), *given.shape), np.nan)
    for rectangle in rectangles:
        data = fill(routing, rng, rectangle, values, rectangle.cut(given))
        if node.plate is None:
            data = data[:, None]
        if node.has_response_axis:
            data = data.swapaxes(-1, -2)
        result[..., : rectangle.rows.shape[1]][:, rectangle.groups] = data
    return np.where(np.isnan(given), result, given)


def _is_seen_later(
    rng: np.random.Generator, rectangle: Rectangle, routing: Routing, values: Values, gaps: Array
) -> bool:
    """Whether the density of some given values may depend on the ``gaps``.

    Simulations may all agree in a gap, as when an outbreak has died out there. So a value after a
    gap also counts if the rows are tied anywhere.
    """
    if ties.depends_on(rng, rectangle, routing, values, gaps):
        return True
    follows_a_gap = (_runs_so_far(rectangle, routing, gaps) > 0) & ~gaps
    return bool(follows_a_gap.any()) and any(ties.find_reach(rng, rectangle, routing, values))


def _by_particles(
    routing: Routing, rng: np.random.Generator, rectangle: Rectangle, values: Values, known: Array
) -> Array:
    """One rectangle's ``known`` data with their gaps filled, shaped like its call's result."""
    gaps = np.isnan(known)
    runs = _runs_so_far(rectangle, routing, gaps)
    lines = len(rectangle.groups)
    passes = 3 * runs.max() + gaps.reshape(lines, -1).sum(axis=1).max()
    cost = gaps.size * (1 if rectangle.node.vectorized else LOOP_COST)
    count = count_rows(values)
    affordable = EFFORT.most_cost / (passes * cost * count)
    particles = int(np.clip(affordable, EFFORT.fewest_particles, EFFORT.most_particles))
    step = max(1, EFFORT.cells_at_once // (particles * gaps.size))
    parts = []
    for start in range(0, count, step):
        draws = np.arange(start, min(start + step, count)).repeat(particles)
        repeated = taken(rectangle.simulator, values, draws)
        data = np.where(gaps, rectangle.filled, known).repeat(len(draws), axis=0)
        is_lost = np.zeros((len(draws), lines, 1), bool)
        for run in range(1, runs.max() + 1):
            unfilled = np.where(gaps & (runs == run), np.nan, data)
            data = with_gaps_drawn(routing, rng, rectangle, repeated, unfilled)
            terms = Replays(rectangle.call(repeated), routing, data).log_density
            following = np.where(~gaps & (runs == run), terms, 0)
            log_weights = rectangle.by_line(following).sum(axis=-1)
            by_line = _resampled(rng, rectangle.by_line(data), log_weights, particles)
            # The next run would take a lost line for one long gap, and simulate it afresh.
            is_lost |= np.isnan(by_line).all(axis=-1, keepdims=True)
            data = np.where(is_lost, np.nan, by_line).reshape(data.shape)
        parts.append(data[::particles])
    return np.concatenate(parts)


def _runs_so_far(rectangle: Rectangle, routing: Routing, gaps: Array) -> Array:
    """For each value, how many runs of gaps have begun in its line by the time that it is drawn."""
    by_line = rectangle.by_line(gaps)[0]
    case_axes = 1 if rectangle.node.plate is None else 2
    order = routing.order.positions(gaps.shape[case_axes:])
    begins = np.diff(by_line[:, order].astype(int), prepend=0) == 1
    runs = np.zeros(by_line.shape, int)
    runs[:, order] = begins.cumsum(axis=1)
    return runs.reshape(gaps.shape)


def _resampled(rng: np.random.Generator, data: Array, log_weights: Array, particles: int) -> Array:
    """Draw each line's particles again by weight. Those of one draw lie together on the first axis.

    ``data`` are (draws × particles, lines, values). A line that none can give becomes NaN.
    """
    lines = data.shape[1]
    log_weights = log_weights.reshape(-1, particles, lines).swapaxes(1, 2)
    with np.errstate(invalid="ignore"):
        weights = special.softmax(log_weights, axis=-1)
    is_lost = np.isnan(weights).any(axis=-1)
    counts = rng.multinomial(particles, np.where(is_lost[..., None], 1 / particles, weights))
    picked = np.arange(counts.size).repeat(counts.ravel()).reshape(counts.shape) % particles
    picked = rng.permuted(picked, axis=-1).swapaxes(1, 2)
    by_draw = data.reshape(-1, particles, *data.shape[1:])
    drawn = np.take_along_axis(by_draw, picked[..., None], axis=1)
    return np.where(is_lost[:, None, :, None], np.nan, drawn).reshape(data.shape)
