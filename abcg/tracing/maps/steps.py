"""A step function of a continuous draw, such as an ordered category.

``(x > a).astype(int) + (x > b)`` is constant between its thresholds, so the probability of a
category is that of the intervals in which it has that value. For thresholds in order, this is the
cumulative link model of McCullagh (1980). They need not be in order here, since they are sorted
for each element.
"""

from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.tracing.distributions.base import Support
from abcg.tracing.maps.base import Event
from abcg.tracing.maps.coarse import Below


class StepTable(NamedTuple):
    """A step function for each element of a draw. The later axes broadcast against the draw."""

    edges: Array  # (thresholds, ...), rising
    values: Array  # (thresholds + 1, ...): below the first edge, and then above each


class StepFunction(Below):
    """A step function. Its numbers are its rising edges, and then its value in each interval.

    Its ``option`` is the number of edges. The draw is continuous, so it never lies on one.
    """

    def __init__(self, table: StepTable) -> None:
        super().__init__(*table.edges, *table.values, option=len(table.edges))
        of_edges: list[Support] = ["real" for _ in table.edges]
        of_values: list[Support] = ["fixed" for _ in table.values]
        self.supports = (*of_edges, *of_values)

    @property
    @override
    def kind(self) -> object:
        return StepCount(self.option)

    @property
    def edges(self) -> tuple[Array, ...]:
        """The thresholds, in rising order."""
        return self.numbers[: self.option]

    @property
    def values(self) -> tuple[Array, ...]:
        """The value below the first edge, and then above each."""
        return self.numbers[self.option :]

    @override
    def __call__(self, x: Array) -> Array:
        y = self.values[0]
        for edge, value in zip(self.edges, self.values[1:], strict=True):
            y = np.where(x > edge, value, y)
        return y

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        # Each element's first interval goes in the first event, its second in the next, and so on.
        # So a function that only rises has one event, however many steps it has.
        ends: list[Any] = [-np.inf, *self.edges, np.inf]
        is_defined = ~np.isnan(self.edges[-1])  # a NaN is sorted last
        matches = [is_defined & event.contains(value) for value in self.values]
        ordinals = np.cumsum(np.broadcast_arrays(*matches), axis=0)
        events = []
        for ordinal in range(1, max(1, ordinals.max()) + 1):
            is_chosen = list(ordinals == ordinal)  # `select` takes the first that is
            low = np.select(is_chosen, ends[:-1], np.nan)
            high = np.select(is_chosen, ends[1:], np.nan)
            events.append(event.widened(low, high))
        return events


class StepCount(NamedTuple):
    """What stands for a step function in a path, where a sum must differ from its subtotals."""

    thresholds: int
