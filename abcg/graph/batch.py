"""The groups of a node that are simulated in one call.

Users' functions only ever see rectangular arrays. So data whose groups differ in length are
simulated in several batches, each of one length. Any other node has a single batch.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.node import Node
from abcg.graph.values import Array


class Batch(NamedTuple):
    """Some groups of one node, and the ``size`` with which its function is called for them."""

    groups: Array | None  # their indices, or None for all the groups in order
    # The function's `size` after its first axis, which has the rows. It is (groups, *data axes),
    # with no axis of groups for a node that has no plate.
    size: tuple[int, ...]
    data_axes: int  # how many of those axes belong to one group's data; 0 for any other node

    @property
    def group_shape(self) -> tuple[int, ...]:
        """The start of ``size``: the number of groups, or nothing if the node has no plate."""
        return self.size[: len(self.size) - self.data_axes]

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The rest of ``size``: the axes of one group's data."""
        return self.size[len(self.size) - self.data_axes :]

    def column(self, node: Node, name: str) -> Array:
        """One of the node's columns in these groups, shaped to broadcast against the call."""
        column = node.columns[name]
        if self.groups is not None:
            column = column[self.groups]
        if node.rows is None:  # it has one value for each group
            column = np.expand_dims(column, tuple(range(1, 1 + self.data_axes)))
        else:
            column = column[:, : self.size[-1]]
        return column if node.plate is None else column[None]

    def missing_data(self, node: Node) -> Array:
        """The mask of the node's missing data in these groups, without their padding."""
        assert node.missing is not None
        missing = node.missing if self.groups is None else node.missing[self.groups]
        return missing[..., : self.size[-1]]

    def missing_results(self, node: Node) -> Array:
        """The same mask, laid out as the node's function returns its results."""
        missing = self.missing_data(node)
        if node.recorded:
            return np.expand_dims(missing.all(axis=-2) if node.has_response_axis else missing, -1)
        return missing.swapaxes(-1, -2) if node.has_response_axis else missing


def batches_of(node: Node, count: int) -> list[Batch]:
    """Divide all the ``count`` groups of a node into as few batches as possible."""
    if node.kind != "observed":
        return [Batch(None, () if node.plate is None else (count,), 0)]
    if node.lengths is None:
        return [batch_of_data(node, count, None)]
    by_length = [np.flatnonzero(node.lengths == length) for length in np.unique(node.lengths)]
    return [batch_of_data(node, count, groups) for groups in by_length]


def batch_of_data(node: Node, count: int, groups: Array | None) -> Batch:
    """The batch for some of an observed node's ``count`` groups, which must be of one length."""
    shape = node.data_shape
    if node.plate is None:
        return Batch(None, shape, len(shape))
    if groups is None:
        return Batch(None, (count, *shape), len(shape))
    length = shape[-1] if node.lengths is None else int(node.lengths[groups[0]])
    return Batch(groups, (len(groups), *shape[:-1], length), len(shape))
