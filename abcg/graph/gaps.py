"""Leave missing values out of the data and of their simulations alike, before a summary."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, Node
from abcg.graph.simulator import Batch


class Present(NamedTuple):
    """Groups of one batch that have equally many observations."""

    members: Array  # their places in the batch
    positions: Array  # (members, observations)
    # (members, *shape): where one response lacks a value at a position that others have.
    holes: Array | None

    def of(self, array: Array) -> Array:
        """An array (rows, the batch's groups, ..., length) at these groups and positions."""
        positions = np.expand_dims(self.positions, (0, *range(2, array.ndim - 1)))
        return np.take_along_axis(array[:, self.members], positions, axis=-1)

    def data(self, array: Array) -> Array:
        """The same, with each hole filled by the mean of the rest, which adds no information."""
        array = self.of(array)
        if self.holes is None:
            return array
        total = np.where(self.holes, 0, array).sum(axis=-1, keepdims=True)
        count = np.maximum((~self.holes).sum(axis=-1, keepdims=True), 1)
        return np.where(self.holes, total / count, array)


def present(node: Node, batch: Batch) -> Iterator[Present]:
    """A batch's groups by how many observations they have. Those with none are left out."""
    assert node.missing is not None
    missing = node.missing if batch.groups is None else node.missing[batch.groups]
    missing = missing[..., : batch.size[-1]]
    seen = (~missing).reshape(len(missing), -1, batch.size[-1]).sum(axis=1) > 0
    counts = seen.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        part = Present(members, np.nonzero(seen[members])[1].reshape(-1, count), None)
        holes = part.of(missing[None])[0]
        yield part._replace(holes=holes) if holes.any() else part
