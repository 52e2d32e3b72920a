"""Data whose groups cross, such as subjects who each answer the same items.

A simulator makes one subject's rows in a call, with an item's effect for each row. A likelihood
takes each row as a group of its own, which lies within both its subject and its item.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abcg.graph.node import Node, Plate
from abcg.graph.values import Array

PLACE = "place in the group"  # a covariate of each row, since a simulator may count its rows


def inside(node: Node) -> tuple[Array, ...]:
    """Two arrays with an entry for each observation: its group, and its place in that group."""
    assert node.rows is not None
    return np.nonzero(node.rows >= 0)


def rows_as_groups(node: Node, nodes: Mapping[str, Node]) -> tuple[Node, Plate]:
    """Recast crossed data so that each observation is a group, on a new plate.

    The new node serves likelihoods only. Its simulator still expects the old groups.
    """
    assert node.value is not None and node.rows is not None
    group, place = inside(node)
    outer = {} if node.plate is None else {node.plate: group}
    outer |= {str(nodes[name].plate): index[group, place] for name, index in node.crossed.items()}
    columns = {name: column[group, place] for name, column in node.columns.items()} | {PLACE: place}
    value = node.value[group, ..., place][..., None]
    recast = replace(
        node,
        plate=f"row of {node.name}",
        shape=value.shape[1:],
        value=value,
        lengths=None,
        rows=node.rows[group, place][:, None],
        columns={name: column[:, None] for name, column in columns.items()},
        reads=(*node.reads, PLACE),
        crossed={},
    )
    return recast, Plate(range(len(group)), outer)


def as_groups(node: Node, rows: Array, padding: float = np.nan) -> Array:
    """Undo ``rows_as_groups`` for an array.

    It goes from (draws, observations, ..., 1) to (draws, groups, ..., a group's observations).
    """
    if not node.crossed:
        return rows
    assert node.rows is not None
    groups, length = node.rows.shape
    group, place = inside(node)
    found = np.full((len(rows), groups, *rows.shape[2:-1], length), padding)
    found[:, group, ..., place] = rows[..., 0].swapaxes(0, 1)
    return found


def summed(node: Node, terms: Array) -> Array:
    """Add up a likelihood's terms within each of the node's groups, to give (draws, groups).

    Crossed data have a term for each observation. Other data have one for each group already.
    """
    if not node.crossed:
        return terms
    return np.add.reduceat(terms, np.flatnonzero(inside(node)[1] == 0), axis=1)


def described(node: Node, nodes: Mapping[str, Node]) -> str:
    """Name the plates that cross in some data, as in "subject and item"."""
    plates = dict.fromkeys([node.plate, *(nodes[name].plate for name in node.crossed)])
    return " and ".join(filter(None, plates))
