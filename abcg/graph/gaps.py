"""Leave missing values out of the data and of their simulations alike, before a summary."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abcg.graph.batch import Batch
from abcg.graph.node import Node
from abcg.graph.values import Array


class Present(NamedTuple):
    """Those groups of a batch that have equally many observations left, and where these are."""

    members: Array  # the indices of the groups within the batch
    positions: Array  # (members, observations): the indices of the observations within each
    # (members, *shape): where one response lacks a value at a position that others have.
    holes: Array | None

    def of(self, array: Array) -> Array:
        """Take these groups and observations from an array (rows, groups, ..., length)."""
        positions = np.expand_dims(self.positions, (0, *range(2, array.ndim - 1)))
        return np.take_along_axis(array[:, self.members], positions, axis=-1)

    def data(self, array: Array) -> Array:
        """Take them from data. A hole gets the mean of the rest, which adds no information."""
        array = self.of(array)
        if self.holes is None:
            return array
        total = np.where(self.holes, 0, array).sum(axis=-1, keepdims=True)
        count = np.maximum((~self.holes).sum(axis=-1, keepdims=True), 1)
        return np.where(self.holes, total / count, array)


def present(node: Node, batch: Batch) -> Iterator[Present]:
    """Sort a batch's groups by how many observations they have. Those with none are left out."""
    missing = batch.missing_data(node)
    seen = (~missing).reshape(len(missing), -1, batch.size[-1]).sum(axis=1) > 0
    counts = seen.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        part = Present(members, np.nonzero(seen[members])[1].reshape(-1, count), None)
        holes = part.of(missing[None])[0]
        yield part._replace(holes=holes) if holes.any() else part
