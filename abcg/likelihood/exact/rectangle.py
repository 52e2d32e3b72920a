"""The data and the arguments of one call of a simulator, which takes no ragged arrays.

A rectangle has some *lines* of equal length. A line is mostly a whole group, but may be a part of
one, or be padded. Here a *row* is an observation, and a setting of the parameters is a *draw*.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from abcg.graph.batch import Batch
from abcg.graph.node import Node
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.tracing.calls import TracedCall
from abcg.tracing.density import Replays
from abcg.tracing.replay import FILLER
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows, some_rows

# Gives the log density of each value of a rectangle's data, shaped like the result of this call.
Terms = Callable[[TracedCall, "Rectangle"], Array]


class Rectangle:
    """A line for each of the ``groups``, of the ``rows`` that all share or that each line lists.

    A row beyond its group's length repeats the last one's covariates, and counts as absent.
    ``data``, ``absent`` and ``filled`` are shaped as the function's result for one draw.
    """

    counts_may_shift = False  # whether the draws may add whole numbers to a count, as states do

    def __init__(self, simulator: Simulator, node: Node, groups: Array, rows: Array) -> None:
        assert node.value is not None
        self.simulator = simulator
        self.node = node
        self.groups = groups
        last_row = lengths(simulator, node)[groups, None] - 1
        self.rows = np.minimum(rows, last_row)  # (lines, rows)
        self.inside = rows <= last_row  # (lines, rows): false for padding

        stored = np.moveaxis(node.value[groups[:, None], ..., self.rows], 1, -1)
        padding = ~np.expand_dims(self.inside, tuple(range(1, stored.ndim - 1)))
        self.data = self.as_returned(stored)
        self.absent = self.as_returned(np.isnan(stored) | padding)
        self.has_gaps = bool(self.absent.any())
        self.filled = np.where(self.absent, FILLER, self.data)

        line_size = stored.shape[2:] if node.has_response_axis else stored.shape[1:]
        size = line_size if node.plate is None else (len(groups), *line_size)
        is_whole_plate = np.array_equal(groups, np.arange(simulator.count(node.plate)))
        self._batch = Batch(None if is_whole_plate else groups, size, len(line_size))
        # The budget counts a group once, in however many lines its rows lie.
        self._groups_per_line = len(np.unique(groups)) / len(groups)

        # Columns and crossed parents are cut to the lines here, so no batch must select them again.
        self._all_lines = self._batch._replace(groups=None)
        self._columns = self._column_arguments()
        crossed = {name: index[groups[:, None], self.rows] for name, index in node.crossed.items()}
        self._node_of_lines = replace(node, crossed=crossed)
        self._nested_parents = [name for name in node.parents if name not in node.crossed]

    def as_returned(self, stored: Array) -> Array:
        """Lay out an array of a node's data, (lines, *shape), as its function returns one draw."""
        if self.node.has_response_axis:
            stored = stored.swapaxes(-1, -2)
        return stored if self.node.plate is None else stored[None]

    def cut(self, stored: Array) -> Array:
        """Its whole groups of an array that is shaped like the node's, laid out as ``data``."""
        return self.as_returned(stored[self.groups, ..., : self.rows.shape[1]])

    def place(self, line: Any, row: Any) -> str:
        """A row of a line as the user knows it, for a message."""
        place = f"row {self.rows[line, row] + 1}"
        plate = self.node.plate
        if plate is None:
            return place
        return f"{place} of {plate} {self.simulator.plates[plate].labels[self.groups[line]]}"

    def call(self, values: Values) -> TracedCall:
        """The call that simulates its lines at each of these draws of the parameters."""
        simulator = self.simulator
        node = self.node
        parents = simulator.arguments(node, self._nested_parents, values, self._batch)
        if node.crossed:
            parents |= simulator.arguments(
                self._node_of_lines, node.crossed, values, self._all_lines
            )
        _, size, data_axes = self._batch
        cases = (count_rows(values), *size[:-data_axes])
        return TracedCall(
            node,
            cases,
            size[-data_axes:],
            self.data.shape[len(cases) :],
            parents | self._columns,
            simulator.executor,
            groups_per_case=self._groups_per_line,
            origin=Origin(simulator, node, values, self.groups),
        )

    def data_for(self, call: TracedCall) -> Array:
        """The data for each draw of a call, with NaN where they are missing."""
        return self.data.repeat(call.cases[0], axis=0)

    def filled_for(self, call: TracedCall) -> Array:
        """The data for each draw of a call, with ``FILLER`` where they are absent."""
        return self.filled.repeat(call.cases[0], axis=0)

    def replays(self, values: Values, routing: Routing, strict: bool = False) -> Replays:
        """The replays of its data at these draws of the parameters."""
        call = self.call(values)
        return Replays(call, routing, self.filled_for(call), self.absent, strict)

    def by_row(self, terms: Terms, values: Values) -> Array:
        """The log density of each row at these draws: (draws, lines, rows). Zero if absent."""
        spans = self.simulator.spans_of_rows(self.node, (count_rows(values), *self._batch.size))
        if len(spans) == 1:
            return self.summed_by_row(terms(self.call(values), self))
        return np.concatenate([self.by_row(terms, some_rows(values, span)) for span in spans])

    def summed_by_row(self, terms: Array) -> Array:
        """Sum an array that is shaped like a call's result over the values present in each row."""
        if self.has_gaps:
            terms = np.where(self.absent, 0, terms)
        if self.node.has_response_axis:
            terms = terms.swapaxes(-1, -2)
        terms = terms.reshape(len(terms), len(self.groups), -1, self.rows.shape[1])
        return terms[:, :, 0] if terms.shape[2] == 1 else terms.sum(axis=2)

    def by_line(self, array: Array) -> Array:
        """An array that is shaped like a call's result, as (draws, lines, values)."""
        return array.reshape(len(array), len(self.groups), -1)

    def _column_arguments(self) -> Values:
        """The columns of the table that the function reads, at its lines and rows."""
        node = self.node
        index = self.groups if node.rows is None else (self.groups[:, None], self.rows)
        columns = {name: column[index] for name, column in node.columns.items()}
        of_lines = replace(node, columns=columns)
        return self.simulator.arguments(of_lines, node.reads, {}, self._all_lines)


def by_length(simulator: Simulator, node: Node) -> Iterator[Rectangle]:
    """A rectangle for each length of group. Together they hold the data just as they are."""
    length = lengths(simulator, node)
    for count in np.unique(length):
        yield Rectangle(simulator, node, np.flatnonzero(length == count), np.arange(count))


def lengths(simulator: Simulator, node: Node) -> Array:
    """The number of rows in each group of an observed node."""
    if node.lengths is None:
        return np.full(simulator.count(node.plate), node.shape[-1])
    return node.lengths
