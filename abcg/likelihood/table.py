"""An observed node's data and covariates, laid out in rows."""

from collections.abc import Sequence

import numpy as np

from abcg.graph.match import Match
from abcg.graph.node import Array, Node, flat
from abcg.graph.reductions import bounded
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.likelihood.protocol import parent_names


class RowTable:
    """With ``summaries``, a group is one row, whose responses are those summaries.

    ``data`` is (groups, rows, responses), with NaN where a value is missing and beyond a group's
    length. With ``order_by``, a group's rows are sorted by that covariate, and ``order`` gives the
    place that each had. Each of ``covariates`` is (groups, rows or 1, components), of numbers
    or of text.
    """

    def __init__(
        self,
        simulator: Simulator,
        node: Node,
        summaries: Sequence[Summary] = (),
        rows_first: bool | None = None,
        order_by: str | None = None,
    ) -> None:
        """The rows of a matrix are on its longer axis, unless that is known from elsewhere."""
        if node.crossed:
            simulator, node = simulator.by_row, simulator.by_row.nodes[node.name]
        assert node.value is not None
        self.simulator, self.node, self.summarised = simulator, node, bool(summaries)
        self.groups = simulator.count(node.plate)
        if rows_first is None:
            rows_first = not node.has_response_axis and node.lengths is None
            rows_first &= node.shape[0] > node.shape[-1]
        self.rows_first = rows_first
        if summaries:
            parts = Match(simulator, node, summaries, None).target(simulator.known)
            empty = np.isfinite(flat(node.value[None])[0]).sum(axis=-1) == 0
            self.data = self.as_rows(np.where(empty[:, None], np.nan, np.concatenate(parts, -1)[0]))
        else:
            self.data = self.as_rows(node.value)
        whole = np.full(self.groups, self.data.shape[1])
        self.lengths = whole if summaries or node.lengths is None else node.lengths
        self.inside = np.arange(self.data.shape[1]) < self.lengths[:, None]
        self.sizes = np.isfinite(self.data).sum(axis=(1, 2))
        parents = parent_names(simulator, node)
        self.covariates = {n: self._covariate(n) for n in node.inputs if n not in parents}
        self.order_by, self.order = order_by, self.sorted_by(order_by)
        if order_by:
            self.data = np.take_along_axis(self.data, self.order[..., None], axis=1)
            for name, column in self.covariates.items():
                if column.shape[1] > 1:
                    self.covariates[name] = np.take_along_axis(
                        column, self.order[..., None], axis=1
                    )

    def sorted_by(self, name: str | None) -> Array:
        """(groups, rows): the present rows in that covariate's order, with the padding last."""
        keys = [np.broadcast_to(self.covariates[name][..., 0], self.inside.shape)] if name else []
        return np.lexsort([*keys, ~self.inside])

    def as_rows(self, data: Array) -> Array:
        """(n, *a group's shape) as (n, rows, responses)."""
        if self.summarised:
            return data[:, None].astype(float)
        if self.rows_first:
            return data.reshape(*data.shape[:2], -1).astype(float)
        return data.reshape(len(data), -1, data.shape[-1]).swapaxes(1, 2).astype(float)

    def from_rows(self, rows: Array) -> Array:
        """The inverse of :meth:`as_rows`."""
        if self.summarised:
            return rows[:, 0]
        return (rows if self.rows_first else rows.swapaxes(1, 2)).reshape(-1, *self.node.shape)

    def _covariate(self, name: str) -> Array:
        node = self.node
        value = bounded(self.simulator.as_seen_by(node, name, self.simulator.known)[0])
        by_row = node.rows is not None and name in node.columns
        # In a model on arrays, a covariate as long as the data belongs to their rows.
        by_row |= len(node.shape) == 1 and value.shape[1:] == node.shape
        return value[..., None] if by_row else value.reshape(self.groups, 1, -1)
