"""Data whose groups cross, such as subjects who each answer the same items.

A simulator makes one subject's rows in a call, with an item's effect for each row. A likelihood
takes each row as a group of its own, which lies within both its subject and its item.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abcg.graph.node import Array, Node, Plate

PLACE = "place in the group"  # a covariate of each row, since a simulator may count its rows


def inside(node: Node) -> tuple[Array, ...]:
    """The group of each row of data on a table, and its place there."""
    assert node.rows is not None
    return np.nonzero(node.rows >= 0)


def rows_as_groups(node: Node, nodes: Mapping[str, Node]) -> tuple[Node, Plate]:
    """The node is not to be simulated."""
    assert node.value is not None and node.rows is not None
    at = group, place = inside(node)
    outer = {} if node.plate is None else {node.plate: group}
    outer |= {str(nodes[name].plate): index[at] for name, index in node.crossed.items()}
    columns = {name: column[at] for name, column in node.columns.items()} | {PLACE: place}
    value = node.value[group, ..., place][..., None]
    flat = replace(
        node,
        plate=f"row of {node.name}",
        shape=value.shape[1:],
        value=value,
        lengths=None,
        rows=node.rows[at][:, None],
        columns={name: column[:, None] for name, column in columns.items()},
        reads=(*node.reads, PLACE),
        crossed={},
    )
    return flat, Plate(range(len(group)), outer)


def as_groups(node: Node, rows: Array, padding: float = np.nan) -> Array:
    """From (draws, rows, ..., 1) back to (draws, groups, ..., a group's rows)."""
    if not node.crossed:
        return rows
    assert node.rows is not None
    (groups, length), (group, place) = node.rows.shape, inside(node)
    found = np.full((len(rows), groups, *rows.shape[2:-1], length), padding)
    found[:, group, ..., place] = rows[..., 0].swapaxes(0, 1)
    return found


def summed(node: Node, terms: Array) -> Array:
    """A likelihood's terms (draws, groups or rows), within each of the node's own groups."""
    if not node.crossed:
        return terms
    return np.add.reduceat(terms, np.flatnonzero(inside(node)[1] == 0), axis=1)


def described(node: Node, nodes: Mapping[str, Node]) -> str:
    plates = dict.fromkeys([node.plate, *(nodes[name].plate for name in node.crossed)])
    return " and ".join(filter(None, plates))
