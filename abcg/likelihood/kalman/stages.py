"""The steps of a series laid side by side, so that one call of a function can take them all.

A *stage* is one step of the states. The first is their start, and each row ends another. A row at
the time of the one before it has a stage that does not move, and so has the padding of a group
with fewer steps than the rest.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.hidden.series import Series
from abcg.graph.values import Array


class Stages(NamedTuple):
    """The stages of each group. Arrays are (groups, stages after the start), unless noted."""

    position: Array  # of the row that it leads to, in order of time
    substep: Array  # the number of steps since the last row
    moves: Array  # whether any time passes
    time: Array  # at its beginning
    length: Array  # a stage that does not move has one too, since a function may not allow zero
    row_at: Array  # (groups, stages): the row that it ends in, or -1
    stage_of: Array  # (groups, rows): the inverse of that

    @classmethod
    def of(cls, series: Series) -> "Stages":
        """Lay out the steps that a series takes."""
        order = series.order.reshape(-1, series.rows)
        steps = series.steps.reshape(order.shape)
        groups = np.arange(len(order))[:, None]
        counts = np.maximum(steps, 1)
        ends = counts.cumsum(axis=1)
        row_at = np.full((len(order), 1 + ends.max()), -1)
        row_at[groups, ends] = order
        stage_of = np.empty_like(order)
        stage_of[groups, order] = ends

        position = np.minimum((row_at[:, :-1] >= 0).cumsum(axis=1), series.rows - 1)
        substep = np.arange(ends.max()) - (ends - counts)[groups, position]
        moves = substep < steps[groups, position]
        lengths = series.lengths.reshape(order.shape)[groups, position]
        time = series.begins.reshape(order.shape)[groups, position] + substep * lengths * moves
        length = np.where(moves, lengths, lengths.max() or 1.0)
        return cls(position, substep, moves, time, length, row_at, stage_of)

    @property
    def follows_a_row(self) -> Array:
        """Whether each is the first step after a row, at which a state's counts are reset."""
        return self.moves & (self.substep == 0) & (self.position > 0)

    def of_groups(self, groups: Array) -> "Stages":
        """The stages of these groups, which may repeat."""
        return Stages(*(array[groups] for array in self))
