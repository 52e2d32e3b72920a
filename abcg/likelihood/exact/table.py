"""An exact likelihood at one table, in the fewest calls that give the same density.

A function sees rectangles, so groups of unequal length would need a call for each length. If rows
do not depend on one another, each can stand as a group of its own, and one call serves all. If they
depend only on earlier rows, groups can be padded to a few lengths.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from abcg.graph import crossing
from abcg.graph.batch import Batch
from abcg.graph.node import Array, Node, Values
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.tracing.calls import Call
from abcg.tracing.closeness import close
from abcg.tracing.replay import FILLER, Plan, Replays
from abcg.tracing.rows import some_rows

# The log density of each value of a rectangle's data, in this call.
Terms = Callable[[Call, "Rectangle"], Array]

LOOP_COST = 2000  # values of a density that take as long as a call for one group alone
FREE_PADDING = 300  # cells that take about as long as a further call, at some tens of draws


class Rectangle:
    """The data of one call: for each of these ``groups``, a line of these ``rows``.

    A row beyond its group's length repeats the last one's covariates, and counts as missing.
    """

    def __init__(self, simulator: Simulator, node: Node, groups: Array, rows: Array) -> None:
        assert node.value is not None
        self.simulator, self.node, self.groups = simulator, node, groups
        # A group counts once, in however many lines its rows lie.
        self.weight = len(np.unique(groups)) / len(groups)
        last = lengths(simulator, node)[groups, None] - 1
        self.rows, self.inside = np.minimum(rows, last), rows <= last
        data = np.moveaxis(node.value[groups[:, None], ..., self.rows], 1, -1)
        absent = np.isnan(data) | ~self.inside.reshape(len(groups), *[1] * (data.ndim - 2), -1)
        self.data, self.absent = (self.as_returned(a) for a in (data, absent))
        self.gaps, self.filled = bool(absent.any()), np.where(self.absent, FILLER, self.data)
        own = data.shape[1 + node.has_response_axis :]
        size = own if node.plate is None else (len(groups), *own)
        every = np.array_equal(groups, np.arange(simulator.count(node.plate)))
        self.batch = Batch(None if every else groups, size, len(own))
        by_row = node.rows is not None
        columns = {
            name: column[groups[:, None], self.rows] if by_row else column[groups]
            for name, column in node.columns.items()
        }
        whole = self.batch._replace(groups=None)
        self.columns = simulator.arguments(replace(node, columns=columns), node.reads, {}, whole)
        crossed = {name: index[groups[:, None], self.rows] for name, index in node.crossed.items()}
        self._nested = [name for name in node.parents if name not in node.crossed]
        self._lines = replace(node, crossed=crossed)

    def as_returned(self, stored: Array) -> Array:
        """(groups, *shape) as the function returns one draw of it."""
        stored = stored.swapaxes(-1, -2) if self.node.has_response_axis else stored
        return stored if self.node.plate is None else stored[None]

    def place(self, line: Any, row: Any) -> str:
        plate, group = self.node.plate, self.groups[line]
        within = (
            "" if plate is None else f" of {plate} {self.simulator.plates[plate].labels[group]}"
        )
        return f"row {self.rows[line, row] + 1}{within}"

    def call(self, values: Values) -> Call:
        node, (_, size, own_axes) = self.node, self.batch
        parents = self.simulator.arguments(node, self._nested, values, self.batch)
        if node.crossed:
            whole = self.batch._replace(groups=None)
            parents |= self.simulator.arguments(self._lines, node.crossed, values, whole)
        cases = (max(map(len, values.values())), *size[:-own_axes])
        shape = self.data.shape[len(cases) :]
        parents, executor = parents | self.columns, self.simulator.executor
        origin = Origin(self.simulator, node, values, self.groups)
        size, weight = size[-own_axes:], self.weight
        return Call(node, cases, size, shape, parents, executor, weight=weight, origin=origin)

    def filled_for(self, call: Call) -> Array:
        """The data for each of its draws, with no gaps."""
        return self.filled.repeat(call.cases[0], axis=0)

    def replays(self, values: Values, plan: Plan, strict: bool = False) -> Replays:
        call = self.call(values)
        return Replays(call, plan, self.filled_for(call), self.absent, strict)

    def by_row(self, terms: Terms, values: Values) -> Array:
        """(draws, lines, rows)."""
        return self.summed_by_row(terms(self.call(values), self))

    def summed_by_row(self, found: Array) -> Array:
        found = np.where(self.absent, 0, found) if self.gaps else found
        found = found.swapaxes(-1, -2) if self.node.has_response_axis else found
        found = found.reshape(len(found), len(self.groups), -1, self.rows.shape[1])
        return found[:, :, 0] if found.shape[2] == 1 else found.sum(axis=2)


class Table:
    """A bound likelihood. Its ``rectangles`` hold each row of the data once."""

    def __init__(self, rectangles: list[Rectangle], terms: Terms) -> None:
        self.rectangles, self.terms = rectangles, terms
        self.node = rectangles[0].node
        assert self.node.value is not None
        self.sizes = (~np.isnan(self.node.value)).reshape(len(self.node.value), -1).sum(axis=1)
        self.cost = self.sizes.sum() + (not self.node.vectorized) * LOOP_COST * len(self.sizes)
        groups = np.concatenate([rectangle.groups for rectangle in rectangles])
        self.order = np.argsort(groups, kind="stable") if len(rectangles) > 1 else slice(None)
        self.starts = np.unique(np.sort(groups), return_index=True)[1]

    def __call__(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            sums = [np.einsum("...r->...", r.by_row(self.terms, values)) for r in self.rectangles]
        lines = np.concatenate(sums, axis=1)[:, self.order] if len(sums) > 1 else sums[0]
        if lines.shape[1] == len(self.starts):
            return lines
        return np.add.reduceat(lines, self.starts, axis=1)

    def by_row(self, values: Values) -> Array:
        found = np.zeros((max(map(len, values.values())), len(self.sizes), self.node.shape[-1]))
        for rectangle in self.rectangles:
            line, row = np.nonzero(rectangle.inside)
            with np.errstate(all="ignore"):
                terms = rectangle.by_row(self.terms, values)[:, line, row]
            found[:, rectangle.groups[line], rectangle.rows[line, row]] = terms
        return found


class CrossedTable(Table):
    """Its groups are the rows, as in ``Simulator.by_row``."""

    def __init__(self, rectangles: list[Rectangle], terms: Terms) -> None:
        super().__init__(rectangles, terms)
        group, place = crossing.inside(self.node)
        assert self.node.value is not None
        present = ~np.isnan(self.node.value[group, ..., place])
        self.sizes = present.reshape(len(group), -1).sum(axis=1)
        first = np.flatnonzero(place == 0)
        cells = [np.where(r.inside, first[r.groups, None] + r.rows, len(group)) for r in rectangles]
        every = np.concatenate([own.ravel() for own in cells])
        in_order = np.array_equal(every, np.arange(len(group)))
        self.order = slice(None) if in_order else np.argsort(every, kind="stable")[: len(group)]

    def __call__(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            parts = [r.by_row(self.terms, values) for r in self.rectangles]
        parts = [own.reshape(len(own), -1) for own in parts]
        return (np.hstack(parts) if len(parts) > 1 else parts[0])[:, self.order]

    def by_row(self, values: Values) -> Array:
        return self(values)[..., None]


class Shortcut:
    """A table in a quick layout, which gives way to the ``plain`` one if they ever differ.

    What ties one row to another, such as the last dose's remainder, may vanish under the prior. So
    the two are compared again at the 4th evaluation, the 16th, the 64th and so on.
    """

    def __init__(self, quick: Table, plain: Table) -> None:
        self.table, self.plain, self.sizes, self.cost = quick, plain, plain.sizes, plain.cost
        self.evaluations, self.next_check = 0, 4

    def __call__(self, values: Values) -> Array:
        self.evaluations += 1
        if self.evaluations == self.next_check and self.table is not self.plain:
            self.next_check *= 4
            few = some_rows(values, slice(4))
            if not close(self.table.by_row(few), self.plain.by_row(few), 1).all():
                self.table = self.plain
        return self.table(values)

    def by_row(self, values: Values) -> Array:
        return self.plain.by_row(values)


def quickest_table(
    simulator: Simulator, node: Node, terms: Terms, draws: Values
) -> Table | Shortcut:
    """The first layout that agrees with a call for each length, at these few ``draws``."""
    kind = CrossedTable if node.crossed else Table
    plain = kind(list(by_length(simulator, node)), terms)
    if len(plain.rectangles) == 1 or not node.vectorized:
        return plain
    expected, length = plain.by_row(draws), lengths(simulator, node)
    if not np.isfinite(expected).any(axis=0).all():
        return plain  # equal infinities confirm nothing
    groups, rows = np.nonzero(np.arange(length.max()) < length[:, None])
    layouts = [(groups, rows[:, None])], [(g, np.arange(length[g].max())) for g in _bands(length)]
    for layout in layouts:
        table = kind([Rectangle(simulator, node, *lines) for lines in layout], terms)
        if _agrees(table, draws, expected):
            return Shortcut(table, plain)
    return plain


def _agrees(table: Table, draws: Values, expected: Array) -> bool:
    """Whether a layout gives these terms, with no search for the cases at fault if it fails."""

    def undivided(call: Call, rectangle: Rectangle) -> Array:
        return table.terms(call._replace(divisible=False), rectangle)

    with table.rectangles[0].simulator.executor.recording():  # a failure is the layout's
        found = type(table)(table.rectangles, undivided).by_row(draws)
    return bool(close(found, expected, 1).all())


def by_length(simulator: Simulator, node: Node) -> Iterator[Rectangle]:
    length = lengths(simulator, node)
    for n in np.unique(length):
        yield Rectangle(simulator, node, np.flatnonzero(length == n), np.arange(n))


def lengths(simulator: Simulator, node: Node) -> Array:
    if node.lengths is None:
        return np.full(simulator.count(node.plate), node.shape[-1])
    return node.lengths


def _bands(length: Array) -> Iterator[Array]:
    """Groups to pad to one length, the longest first, while padding at most doubles the cells."""
    rest = np.argsort(-length, kind="stable")
    while len(rest):
        padding, cells = np.cumsum(length[rest[0]] - length[rest]), np.cumsum(length[rest])
        taken = np.flatnonzero(padding <= cells + FREE_PADDING)[-1] + 1
        yield np.sort(rest[:taken])
        rest = rest[taken:]
