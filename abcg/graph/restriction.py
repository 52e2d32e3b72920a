"""A model's nodes and plates, cut down to some of its groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abcg.graph.node import Array, Node, Plate
from abcg.graph.structure import lineage

Kept = dict[str | None, Array]  # sorted indices, for the plates that are cut down


def kept(
    nodes: Mapping[str, Node],
    plates: Mapping[str, Plate],
    plate: str,
    groups: Array,
    enclosing: Callable[[str, str], Array],
) -> Kept:
    """These groups, all that lie in them, and those of any crossed plate that their rows meet."""
    found: Kept = {plate: groups}
    for name in plates:
        if plate in lineage(plates, name)[1:]:
            found[name] = np.flatnonzero(np.isin(enclosing(name, plate), groups))
    met: Kept = {}
    for node in nodes.values():
        for parent, index in node.crossed.items() if node.plate in found else ():
            other = nodes[parent].plate
            met[other] = np.union1d(met.get(other, index[:0]), index[found[node.plate]])
    return met | found


def plate_in(name: str, plate: Plate, kept: Kept) -> Plate:
    own = kept.get(name)
    labels = plate.labels if own is None else tuple(plate.labels[i] for i in own.tolist())
    return Plate(labels, {up: _renumbered(i, own, kept.get(up)) for up, i in plate.outer.items()})


def node_in(node: Node, nodes: Mapping[str, Node], kept: Kept) -> Node:
    own = kept.get(node.plate)
    if node.crossed:
        crossed = {
            n: _renumbered(i, own, kept.get(nodes[n].plate)) for n, i in node.crossed.items()
        }
        node = replace(node, crossed=crossed)
    if own is None:
        return node
    whole = {"value": node.value, "lengths": node.lengths, "rows": node.rows}
    parts: dict[str, Any] = {key: v[own] for key, v in whole.items() if v is not None}
    return replace(node, columns={name: c[own] for name, c in node.columns.items()}, **parts)


def _renumbered(index: Array, own: Array | None, other: Array | None) -> Array:
    """What points at a group that is left out, points at a neighbour of that."""
    index = index if own is None else index[own]
    return index if other is None else np.searchsorted(other, index).clip(max=len(other) - 1)
