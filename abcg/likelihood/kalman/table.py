"""A Kalman likelihood at one table: how its calls are made, cut to size, and put together."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Index
from abcg.graph.hidden.series import Series
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import trials
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.exact.table import ExactTable, quickest_table
from abcg.likelihood.kalman.lines import Lines, NormalDraws, split_states
from abcg.likelihood.kalman.stages import Stages
from abcg.likelihood.protocol import BoundLikelihood, Completion
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.rows import count_rows, some_rows

STAGES_AT_ONCE = 30_000  # in one call, so that its arrays stay in the processor's cache
STAGES_IN_A_LOOP = 100_000  # in a call that may loop over them in Python; this bounds its memory

# Gives an array for each of the lines. It must pickle, since it may be run in another process.
OfLines = Callable[[Lines], Array]


class KalmanTable(BoundLikelihood):
    """A likelihood at a table, from functions of its lines. It is also `protocol.LeavingOut`.

    ``terms`` gives the log density of each value, (lines, rows, responses), and ``left_out`` that
    of each row given the others. ``cost`` is that of one stage.
    """

    def __init__(
        self,
        simulator: Simulator,
        node: Node,
        draws: NormalDraws,
        terms: OfLines,
        left_out: OfLines,
        cost: float,
    ) -> None:
        self._stages = sum(map(_stages_in, by_length(simulator, node)))
        self._cost = cost * self._stages
        with np.errstate(all="ignore"):
            values = trials.draws_to_bind(np.random.default_rng(0), simulator)
            self._table = quickest_table(simulator, node, partial(_terms, draws, terms), values)
        in_shares = partial(_terms, draws, partial(_shared_by_responses, left_out))
        self._left_out = ExactTable(list(by_length(simulator, node)), in_shares)

    @property
    @override
    def sizes(self) -> Array:
        return self._table.sizes

    @property
    @override
    def cost(self) -> float:
        return self._cost

    @override
    def __call__(self, values: Values) -> Array:
        return self._in_chunks(self._table, values)

    @override
    def by_row(self, values: Values) -> Array:
        return self._in_chunks(self._table.by_row, values)

    def left_out(self, values: Values) -> Array:
        """Return each row's log density, given all the others of its group."""
        return self._in_chunks(self._left_out.by_row, values)

    def _in_chunks(self, function: Callable[[Values], Array], values: Values) -> Array:
        return np.concatenate(
            [function(chunk) for chunk in _chunks(values, self._stages, STAGES_AT_ONCE)]
        )


def _stages_in(rectangle: Rectangle) -> int:
    """The stages that one draw takes in a rectangle's groups."""
    node = rectangle.node
    assert node.process is not None and node.process.clock is not None
    clock = node.process.clock
    cells = rectangle.groups[:, None], rectangle.rows
    names = [name for name in (clock.time, clock.t0) if isinstance(name, str)]
    columns = {name: node.columns[name][cells] for name in names}
    return Stages.of(Series((), (), clock, rectangle.rows.shape, columns)).moves.size


def _chunks(values: Values, stages: int, at_once: int) -> Iterator[Values]:
    """Divide draws, each of which takes so many ``stages``, among calls."""
    size = max(1, at_once // stages)
    for start in range(0, count_rows(values), size):
        yield some_rows(values, slice(start, start + size))


def for_each_case(
    rectangle: Rectangle,
    values: Values,
    draws: NormalDraws,
    function: OfLines,
    shape: tuple[int, ...],
) -> Array:
    """The function's result at these values, (draws, groups, *shape), with NaN where it fails.

    This is for a test or a prediction, so failures stay off the run's record.
    """
    call = rectangle.call(values)
    work = partial(_work, draws, function, _data_for(call, rectangle), shape)
    with np.errstate(all="ignore"):
        result = assembled(call.attempts(work, strict=True), call.cases + shape)
    return result.reshape(call.cases[0], len(rectangle.groups), *shape)


def for_all_groups(
    simulator: Simulator,
    node: Node,
    values: Values,
    draws: NormalDraws,
    function: OfLines,
    shape_of: Callable[[int], tuple[int, ...]],
) -> Iterator[tuple[Rectangle, Array]]:
    """The same for the groups of each length, whose rows give the shape of one line's result."""
    for rectangle in by_length(simulator, node):
        shape = shape_of(rectangle.rows.shape[1])
        some = _chunks(values, _stages_in(rectangle), STAGES_IN_A_LOOP)
        parts = [for_each_case(rectangle, chunk, draws, function, shape) for chunk in some]
        yield rectangle, np.concatenate(parts)


def on_random_cases(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    values: Values,
    cases: int,
    draws: NormalDraws,
    function: OfLines,
    shape: tuple[int, ...],
) -> Array:
    """The same for about so many ``cases``, of random groups and values: (cases, *shape)."""
    results = [
        for_each_case(rectangle, some, draws, function, shape).reshape(-1, *shape)
        for rectangle, some in trials.random_groups(rng, simulator, node, values, cases)
    ]
    return np.concatenate(results)


def completion(
    simulator: Simulator, node: Node, values: Values, draws: NormalDraws, drawn: OfLines
) -> Completion:
    """Lay out what is ``drawn`` for each line: its rows' components, and then their responses."""
    assert node.process is not None and node.value is not None
    shapes = {state.name: state.step.shape for state in node.process.states}
    responses = len(node.responses)
    size = sum(int(np.prod(shape)) for shape in shapes.values()) + responses
    both = np.full((count_rows(values), len(node.value), node.shape[-1], size), np.nan)
    for rectangle, result in for_all_groups(
        simulator, node, values, draws, drawn, lambda rows: (rows, size)
    ):
        both[:, rectangle.groups, : result.shape[2]] = result
    data = both[..., -responses:].swapaxes(-1, -2).reshape(len(both), *node.value.shape)
    data = np.where(np.isnan(node.value), data, node.value)
    return Completion(data, split_states(both[..., :-responses], shapes))


def _terms(draws: NormalDraws, function: OfLines, call: TracedCall, rectangle: Rectangle) -> Array:
    work = partial(_work, draws, function, _data_for(call, rectangle), call.shape)
    return call.evaluate(work, call.cases + call.shape, ignored=rectangle.absent)


def _data_for(call: TracedCall, rectangle: Rectangle) -> Array:
    data = np.where(rectangle.absent, np.nan, rectangle.data)
    return np.broadcast_to(data, call.cases + call.shape)


def _work(
    draws: NormalDraws,
    function: OfLines,
    data: Array,
    shape: tuple[int, ...],
    index: Index,
    call: TracedCall,
) -> Array:
    return function(Lines(call, draws, data[index])).reshape(call.cases + shape)


def _shared_by_responses(by_row: OfLines, lines: Lines) -> Array:
    """Divide each row's number evenly among its values, which a table then adds up again."""
    present = np.isfinite(lines.data)
    return by_row(lines)[..., None] * present / np.maximum(present.sum(axis=-1, keepdims=True), 1)
