"""An exact likelihood at one table, in the fewest calls that give the same density.

A function sees rectangles, so groups of unequal length would need a call for each length. If rows
do not depend on one another, each can stand as a group of its own, and one call serves all. If they
depend only on earlier rows, groups can be padded to a few lengths. Neither is assumed: each layout
is tried against the plain one.
"""

from collections.abc import Iterator

import numpy as np
from typing_extensions import override

from abcg.graph import crossing
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle, Terms, by_length, lengths
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import close
from abcg.tracing.rows import count_rows, some_rows

LOOP_COST = 2000  # values of a density that take as long as a call for one group alone
FREE_PADDING = 300  # cells that take about as long as a further call, at some tens of draws
CHECK_SPACING = 4  # a shortcut is checked at each evaluation whose number is a power of this
CHECKED_DRAWS = 4  # of that evaluation


class ExactTable(BoundLikelihood):
    """A likelihood at a table, whose ``rectangles`` hold each row of the data once."""

    def __init__(self, rectangles: list[Rectangle], terms: Terms) -> None:
        self.rectangles = rectangles
        self.terms = terms
        self.node = rectangles[0].node
        assert self.node.value is not None
        self._sizes = (~np.isnan(self.node.value)).reshape(len(self.node.value), -1).sum(axis=1)
        loop_cost = 0 if self.node.vectorized else LOOP_COST * len(self._sizes)
        self._cost = self._sizes.sum() + loop_cost
        groups = np.concatenate([rectangle.groups for rectangle in rectangles])
        self._lines_by_group = np.argsort(groups, kind="stable")
        self._first_lines = np.unique(np.sort(groups), return_index=True)[1]

    @property
    @override
    def sizes(self) -> Array:
        return self._sizes

    @property
    @override
    def cost(self) -> float:
        return self._cost

    @override
    def __call__(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            # Over a short last axis, `einsum` is several times as quick as `sum`.
            sums = [
                np.einsum("...r->...", rectangle.by_row(self.terms, values))
                for rectangle in self.rectangles
            ]
        lines = np.concatenate(sums, axis=1)[:, self._lines_by_group] if len(sums) > 1 else sums[0]
        if lines.shape[1] == len(self._first_lines):
            return lines
        return np.add.reduceat(lines, self._first_lines, axis=1)

    @override
    def by_row(self, values: Values) -> Array:
        result = np.zeros((count_rows(values), len(self.sizes), self.node.shape[-1]))
        for rectangle in self.rectangles:
            line, row = np.nonzero(rectangle.inside)
            with np.errstate(all="ignore"):
                terms = rectangle.by_row(self.terms, values)[:, line, row]
            result[:, rectangle.groups[line], rectangle.rows[line, row]] = terms
        return result


class CrossedTable(ExactTable):
    """A table whose groups cross. Each row counts as a group, as in ``Simulator.by_row``."""

    def __init__(self, rectangles: list[Rectangle], terms: Terms) -> None:
        super().__init__(rectangles, terms)
        assert self.node.value is not None
        group, place = crossing.inside(self.node)
        count = len(group)
        self._sizes = (~np.isnan(self.node.value[group, ..., place])).reshape(count, -1).sum(axis=1)
        # The number of the row in each cell of the rectangles. Padding sorts after them all.
        first_row = np.flatnonzero(place == 0)
        rows = np.concatenate(
            [
                np.where(each.inside, first_row[each.groups, None] + each.rows, count).ravel()
                for each in rectangles
            ]
        )
        in_order = np.array_equal(rows, np.arange(count))
        self._cells_by_row = slice(None) if in_order else np.argsort(rows, kind="stable")[:count]

    @override
    def __call__(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            parts = [rectangle.by_row(self.terms, values) for rectangle in self.rectangles]
        cells = [part.reshape(len(part), -1) for part in parts]
        return (np.hstack(cells) if len(cells) > 1 else cells[0])[:, self._cells_by_row]

    @override
    def by_row(self, values: Values) -> Array:
        return self(values)[..., None]


class Shortcut(BoundLikelihood):
    """A table in a ``quick`` layout, which gives way to the ``plain`` one if they ever differ.

    What ties one row to another, such as the last dose's remainder, may vanish under the prior. So
    the two are compared again at the 4th evaluation, the 16th, the 64th and so on.
    """

    def __init__(self, quick: ExactTable, plain: ExactTable) -> None:
        self.table = quick
        self.plain = plain
        self.evaluations = 0
        self.next_check = CHECK_SPACING

    @property
    @override
    def sizes(self) -> Array:
        return self.plain.sizes

    @property
    @override
    def cost(self) -> float:
        return self.plain.cost

    @override
    def __call__(self, values: Values) -> Array:
        self.evaluations += 1
        if self.evaluations == self.next_check and self.table is not self.plain:
            self.next_check *= CHECK_SPACING
            few = some_rows(values, slice(CHECKED_DRAWS))
            if not close(self.table.by_row(few), self.plain.by_row(few), scale=1).all():
                self.table = self.plain
        return self.table(values)

    @override
    def by_row(self, values: Values) -> Array:
        return self.plain.by_row(values)


def quickest_table(
    simulator: Simulator, node: Node, terms: Terms, draws: Values
) -> BoundLikelihood:
    """The first layout that agrees with a call for each length, at these few ``draws``."""
    table_of = CrossedTable if node.crossed else ExactTable
    plain = table_of(list(by_length(simulator, node)), terms)
    if len(plain.rectangles) == 1 or not node.vectorized:
        return plain
    expected = plain.by_row(draws)
    if not np.isfinite(expected).any(axis=0).all():
        return plain  # equal infinities confirm nothing
    # A state may forget its last row at all of these draws, and still tie the rows at others.
    for layout in (padded_bands,) if node.has_states else (_line_for_each_row, padded_bands):
        table = table_of(list(layout(simulator, node)), terms)
        if _agrees(table, draws, expected):
            return Shortcut(table, plain)
    return plain


def _line_for_each_row(simulator: Simulator, node: Node) -> Iterator[Rectangle]:
    """One rectangle in which every row stands alone."""
    length = lengths(simulator, node)
    groups, rows = np.nonzero(np.arange(length.max()) < length[:, None])
    yield Rectangle(simulator, node, groups, rows[:, None])


def padded_bands(simulator: Simulator, node: Node) -> Iterator[Rectangle]:
    """Groups that are padded to the longest among them, while that at most doubles the cells."""
    length = lengths(simulator, node)
    rest = np.argsort(-length, kind="stable")
    while len(rest):
        longest = length[rest[0]]
        padding = np.cumsum(longest - length[rest])
        cells = np.cumsum(length[rest])
        taken = np.flatnonzero(padding <= cells + FREE_PADDING)[-1] + 1
        yield Rectangle(simulator, node, np.sort(rest[:taken]), np.arange(longest))
        rest = rest[taken:]


def _agrees(table: ExactTable, draws: Values, expected: Array) -> bool:
    """Whether a layout gives these terms, with no search for the cases at fault if it fails."""

    def undivided(call: TracedCall, rectangle: Rectangle) -> Array:
        return table.terms(call._replace(divisible=False), rectangle)

    with table.rectangles[0].simulator.executor.recording():  # a failure is the layout's
        terms = type(table)(table.rectangles, undivided).by_row(draws)
    return bool(close(terms, expected, scale=1).all())
