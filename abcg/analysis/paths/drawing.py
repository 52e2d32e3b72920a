"""Draw a node's hidden states, and work out its data and its derived values from them.

Paths are arrays (draws, groups, rows, *components), by state, as a likelihood's ``Completion`` has
them. A case whose path is not finite has NaN in all that follows from it.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from abcg.graph import guard
from abcg.graph.batch import Batch
from abcg.graph.cases import Size
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.tracing.rows import some_rows

# Gives (*size, *components) from a call's size, and its inputs and states.
RowFunction = Callable[[Size, Values], Array]


class HiddenRows:
    """The rows of one observed node that has a process, at some draws of the parameters."""

    def __init__(self, simulator: Simulator, node: Node, values: Values, draws: int) -> None:
        assert node.process is not None and node.rows is not None
        self.simulator = simulator
        self.node = node
        self.process = node.process
        self.rows = node.rows
        self.values = values
        self.draws = draws

    def simulated_paths(self, rng: np.random.Generator) -> Values:
        """Draw the states from their start, with no regard to any data."""
        states = self.process.states
        if not states:
            return {}
        widths = [math.prod(state.step.shape) for state in states]

        def side_by_side(size: Size, inputs: Values) -> Array:
            paths = self.process.paths(rng, size, inputs)
            return np.concatenate([path.reshape(*size, -1) for path in paths.values()], axis=-1)

        together = self._of_all_groups(states[0].name, side_by_side, {}, (sum(widths),))
        parts = np.split(together, np.cumsum(widths)[:-1], axis=-1)
        return {
            state.name: part.reshape(*part.shape[:-1], *state.step.shape)
            for state, part in zip(states, parts, strict=True)
        }

    def data(self, rng: np.random.Generator, paths: Values) -> Array:
        """Simulate the data given the states: (draws, groups, *shape), with NaN in the padding."""
        node = self.node
        responses = node.shape[:1] if node.has_response_axis else ()
        data = self._of_all_groups(node.name, partial(self.process.measure, rng), paths, responses)
        data = data.swapaxes(-1, -2) if node.has_response_axis else data
        if node.lengths is None:
            return data
        inside = self.rows >= 0
        return np.where(inside[:, None] if node.has_response_axis else inside, data, np.nan)

    def by_table_row(self, paths: Values) -> Values:
        """Return the states and then the derived values, each (draws, rows, *components)."""
        found = dict(paths)
        for formula in self.process.formulas:
            function = partial(self._formula, formula.name)
            found[formula.name] = self._of_all_groups(formula.name, function, paths, None)
        inside = self.rows >= 0
        order = np.argsort(self.rows[inside])
        found = {name: value[:, inside][:, order] for name, value in found.items()}
        return found | {name: _as_type(found[name], self._types[name]) for name in paths}

    def _formula(self, name: str, size: Size, known: Values) -> Array:
        value = self.process.with_formulas(size, known, [name])[name]
        return np.broadcast_to(value, size + value.shape[len(size) :])

    def _of_all_groups(
        self, name: str, function: RowFunction, paths: Values, components: Size | None
    ) -> Array:
        """Call a function for each batch: (draws, groups, rows, *components), padded with zeros."""
        batches = self.simulator.batches[self.node.name]
        parts = [self._of_batch(name, function, paths, components, batch) for batch in batches]
        shape = (self.draws, *self.rows.shape, *parts[0].shape[3:])
        padded = np.zeros(shape, np.result_type(*parts))
        for batch, part in zip(batches, parts, strict=True):
            padded[:, _groups_of(batch), : batch.size[-1]] = part
        return padded

    def _of_batch(
        self, name: str, function: RowFunction, paths: Values, components: Size | None, batch: Batch
    ) -> Array:
        length = batch.size[-1]
        cases = (self.draws, *batch.group_shape)
        known = self.simulator.arguments(self.node, self.node.inputs, self.values, batch)
        failed = np.zeros(cases, bool)
        for state, path in paths.items():
            path = path[:, _groups_of(batch), :length].reshape(*cases, length, *path.shape[3:])
            is_lost = ~np.asarray(np.isfinite(path).reshape(*cases, -1).all(axis=-1))
            known[state] = self._without_lost_cases(state, path, is_lost)
            failed |= is_lost

        def attempt(some: Size, arguments: Values) -> Array:
            return np.asarray(function((*some, length), arguments))

        shape = None if components is None else (length, *components)
        # A derived value may be infinite by design, or be text, so it goes on no record.
        record = None if components is None else self.simulator.executor.record
        result = guard.together(record, f"'{name}'", attempt, cases, known, shape)
        if failed.any() and result.dtype.kind in "biuf":
            result = result.astype(float)
            result[failed] = np.nan
        return result[:, None] if self.node.plate is None else result

    def _without_lost_cases(self, state: str, path: Array, is_lost: Array) -> Array:
        """Put a sound path in the lost cases, and restore the type that their NaN took away."""
        if is_lost.any():
            path = path.copy()
            path[is_lost] = 0 if is_lost.all() else path[~is_lost][0]
        return _as_type(path, self._types[state])

    @cached_property
    def _types(self) -> dict[str, np.dtype]:
        """The type that each state starts with."""
        batch = self.simulator.batches[self.node.name][0]
        first = some_rows(self.values, slice(1))
        inputs = self.simulator.arguments(self.node, self.node.inputs, first, batch)
        start = self.process.series((1, *batch.size), inputs).start(np.random.default_rng(0))
        return {name: value.dtype for name, value in start.items()}


def _groups_of(batch: Batch) -> Array | slice:
    return slice(None) if batch.groups is None else batch.groups


def _as_type(array: Array, dtype: np.dtype) -> Array:
    """Convert an array to this type, unless that would change a value."""
    converted = array.astype(dtype)
    return converted if np.array_equal(converted, array) else array
