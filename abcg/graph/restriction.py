"""A model's nodes and plates, cut down to some of its groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from abcg.graph.node import Node, Plate
from abcg.graph.structure import lineage
from abcg.graph.values import Array

# For each plate that is cut down, the sorted indices of the groups that remain.
Kept = dict[str | None, Array]


def kept(
    nodes: Mapping[str, Node],
    plates: Mapping[str, Plate],
    plate: str,
    groups: Array,
    enclosing: Callable[[str, str], Array],
) -> Kept:
    """Find what remains of each plate, if only these ``groups`` of one are kept.

    A plate within that one keeps what lies in them. A plate that crosses it keeps the groups that
    their rows meet.
    """
    inside: Kept = {plate: groups}
    for name in plates:
        if plate in lineage(plates, name)[1:]:
            inside[name] = np.flatnonzero(np.isin(enclosing(name, plate), groups))
    met: Kept = {}
    for node in nodes.values():
        if node.plate not in inside:
            continue
        for parent, index in node.crossed.items():
            other = nodes[parent].plate
            met[other] = np.union1d(met.get(other, index[:0]), index[inside[node.plate]])
    return met | inside


def plate_in(name: str, plate: Plate, kept: Kept) -> Plate:
    """A plate with only its kept groups."""
    groups = kept.get(name)
    labels = plate.labels if groups is None else tuple(plate.labels[i] for i in groups.tolist())
    outer = {up: _renumbered(index, groups, kept.get(up)) for up, index in plate.outer.items()}
    return Plate(labels, outer)


def node_in(node: Node, nodes: Mapping[str, Node], kept: Kept) -> Node:
    """A node with only the data and the columns of its kept groups."""
    groups = kept.get(node.plate)
    if node.crossed:
        crossed = {
            parent: _renumbered(index, groups, kept.get(nodes[parent].plate))
            for parent, index in node.crossed.items()
        }
        node = replace(node, crossed=crossed)
    if groups is None:
        return node
    return replace(
        node,
        columns={name: column[groups] for name, column in node.columns.items()},
        value=None if node.value is None else node.value[groups],
        lengths=None if node.lengths is None else node.lengths[groups],
        rows=None if node.rows is None else node.rows[groups],
    )


def _renumbered(index: Array, sources: Array | None, targets: Array | None) -> Array:
    """Cut down an index from one plate's groups into another's. None keeps all of a plate.

    An entry that pointed at a group which is left out now points at a neighbour of that.
    """
    if sources is not None:
        index = index[sources]
    if targets is None:
        return index
    return np.searchsorted(targets, index).clip(max=len(targets) - 1)
