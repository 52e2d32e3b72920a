"""An observed node's data and covariates, laid out as groups of rows.

Data may be declared in many shapes. A fitted likelihood sees them all in one: each group has rows,
and each row has some *responses* and some covariates.
"""

from collections.abc import Sequence

import numpy as np

from abcg.graph.match import Match
from abcg.graph.node import Node, flat
from abcg.graph.reductions import bounded
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Array
from abcg.likelihood.parents import parent_names


class RowTable:
    """The data of one node in rows. With ``summaries``, a group is one row, which holds those.

    ``data`` is (groups, rows, responses), with NaN where a value is missing and beyond a group's
    length. ``inside`` (groups, rows) marks the rows within that length. Each of ``covariates`` is
    (groups, rows or 1, components), of numbers or of text.

    With ``order_by``, a group's rows are sorted by that covariate, and ``order`` gives the place
    that each had. The rows of a matrix are on its longer axis, unless ``rows_first`` says where.
    """

    def __init__(
        self,
        simulator: Simulator,
        node: Node,
        summaries: Sequence[Summary] = (),
        rows_first: bool | None = None,
        order_by: str | None = None,
    ) -> None:
        if node.crossed:
            simulator = simulator.by_row
            node = simulator.nodes[node.name]
        assert node.value is not None
        if rows_first is None:
            is_plain_array = not node.has_response_axis and node.lengths is None
            rows_first = is_plain_array and node.shape[0] > node.shape[-1]
        self.simulator = simulator
        self.node = node
        self.summarised = bool(summaries)
        self.groups = simulator.count(node.plate)
        self.rows_first = rows_first
        self.data = self.as_rows(
            _summaries(simulator, node, summaries) if summaries else node.value
        )
        rows = self.data.shape[1]
        is_even = summaries or node.lengths is None
        self.lengths: Array = np.full(self.groups, rows) if is_even else np.asarray(node.lengths)
        self.inside = np.arange(rows) < self.lengths[:, None]
        self.sizes = np.isfinite(self.data).sum(axis=(1, 2))
        parents = parent_names(simulator, node)
        self.covariates = {n: self._covariate(n) for n in node.inputs if n not in parents}
        self.order_by = order_by
        self.order = self.sorted_by(order_by)
        if order_by:
            self.data = self._in_order(self.data)
            self.covariates = {name: self._in_order(c) for name, c in self.covariates.items()}

    def sorted_by(self, name: str | None) -> Array:
        """Return the rows (groups, rows) in the order of a covariate, with the padding last."""
        keys = [np.broadcast_to(self.covariates[name][..., 0], self.inside.shape)] if name else []
        return np.lexsort([*keys, ~self.inside])

    def as_rows(self, data: Array) -> Array:
        """Reshape (n, *a group's shape) to (n, rows, responses)."""
        if self.summarised:
            return data[:, None].astype(float)
        if self.rows_first:
            return data.reshape(*data.shape[:2], -1).astype(float)
        return data.reshape(len(data), -1, data.shape[-1]).swapaxes(1, 2).astype(float)

    def from_rows(self, rows: Array) -> Array:
        """Reshape (n, rows, responses) back to (n, *a group's shape)."""
        if self.summarised:
            return rows[:, 0]
        return (rows if self.rows_first else rows.swapaxes(1, 2)).reshape(-1, *self.node.shape)

    def _in_order(self, array: Array) -> Array:
        """Sort the rows of an array, unless it has one value for the whole group."""
        if array.shape[1] == 1:
            return array
        return np.take_along_axis(array, self.order[..., None], axis=1)

    def _covariate(self, name: str) -> Array:
        node = self.node
        value = bounded(self.simulator.as_seen_by(node, name, self.simulator.known)[0])
        if name in node.components:
            return value[:, None] if node.rows is None else value
        is_column = node.rows is not None and name in node.columns
        # In a model on arrays, a covariate as long as the data belongs to their rows.
        is_as_long = len(node.shape) == 1 and value.shape[1:] == node.shape
        return value[..., None] if is_column or is_as_long else value.reshape(self.groups, 1, -1)


def _summaries(simulator: Simulator, node: Node, summaries: Sequence[Summary]) -> Array:
    """Return the summaries of the observed data (groups, numbers), with NaN for an empty group."""
    assert node.value is not None
    parts = Match(simulator, node, summaries, None).target(simulator.known)
    is_empty = np.isfinite(flat(node.value[None])[0]).sum(axis=-1) == 0
    return np.where(is_empty[:, None], np.nan, np.concatenate(parts, -1)[0])
