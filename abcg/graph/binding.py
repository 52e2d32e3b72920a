"""Complete a model's nodes from its table: their data, their columns, and how their groups nest.

This waits until the model is used, because nodes may be declared in any order. Only then is it
known whether an argument names a node or a column.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.frame import Frame
from abcg.graph.node import Node, Plate
from abcg.graph.structure import lineage, plates_above, require_known


def with_optional_parents(nodes: Mapping[str, Node], frame: Frame | None) -> dict[str, Node]:
    """Make each argument with a default a parent, if it names a node or a column but not data."""
    responses = {column for node in nodes.values() for column in node.responses}

    def can_be_parent(name: str, child: Node) -> bool:
        if name in nodes:
            return name != child.name and nodes[name].kind != "observed"
        return frame is not None and frame.has(name) and name not in responses

    completed = {}
    for node in nodes.values():
        more = tuple(name for name in node.optional if can_be_parent(name, node))
        if node.kind == "derived" and not node.parents and not more:
            raise declare.names_no_node(node.name)
        completed[node.name] = replace(node, parents=node.parents + more) if more else node
    return completed


def bind(
    frame: Frame,
    nodes: Mapping[str, Node],
    plates: Mapping[str, Plate],
    other_arguments: Mapping[str, Iterable[str]],
) -> tuple[dict[str, Node], dict[str, Plate]]:
    """Return the nodes with their data and columns, and the plates with their nesting.

    ``other_arguments`` has, for each node, the names that its summaries and its blocks take.
    """
    plates = dict(plates)
    bound = {}
    known = [*nodes, *frame.aliases, *frame.names]
    for name, node in nodes.items():
        require_known(f"'{name}'", node.parents, known, "a node or a column of the table")
        arguments = (*node.parents, *other_arguments[name])
        columns = [each for each in arguments if each not in nodes and frame.has(each)]
        bound[name] = replace(
            node,
            parents=tuple(parent for parent in node.parents if parent in nodes),
            reads=tuple(parent for parent in node.parents if parent in columns),
            columns=dict.fromkeys(columns, np.empty(0)),  # filled once the nesting is known
            components={each: frame.components(each) for each in columns if frame.components(each)},
        )
        if node.plate is not None and node.plate not in plates:
            plates[node.plate] = Plate(frame.groups(f"'{name}'", node.plate)[0])

    _nest(frame, bound, plates)
    _require_nested(frame, bound, plates)

    for name, node in bound.items():
        if node.responses:
            bound[name] = _with_crossed(frame, _with_data(frame, node), bound, plates)
        elif node.columns:
            plate = _plate_of(name, bound, plates)
            by_group = {each: frame.by_group(f"'{name}'", each, plate) for each in node.columns}
            bound[name] = replace(node, plate=plate, columns=by_group)
    return bound, plates


def _with_data(frame: Frame, node: Node) -> Node:
    """Give an observed node its data and columns, with each group's rows side by side."""
    owner = f"'{node.name}'"
    group_of_row = frame.groups(owner, node.plate)[1]
    lengths = np.bincount(group_of_row)
    declare.require_room(node.name, len(lengths), lengths.max(), len(node.responses))
    inside = np.arange(lengths.max()) < lengths[:, None]
    rows = np.full(inside.shape, -1)
    rows[inside] = np.argsort(group_of_row, kind="stable")
    value = node.value  # calibration puts simulated data in the table's place
    if value is None:
        value = np.stack([frame.response(owner, name)[rows] for name in node.responses], axis=1)
        value = value if inside.all() else np.where(inside[:, None], value, np.nan)
        value = value if node.has_response_axis else value[:, 0]
    return replace(
        node,
        shape=value.shape[1:],
        value=value,
        lengths=None if inside.all() else lengths,
        rows=rows,
        columns={name: frame.covariate(owner, name)[rows] for name in node.columns},
    )


def _plate_of(name: str, nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> str | None:
    """A node's plate. A derived node that was given none takes the finest of its ancestors'."""
    node = nodes[name]
    if node.plate is not None or node.kind != "derived":
        return node.plate

    def fineness(plate: str) -> tuple[int, int]:
        return len(plates[plate].labels), len(lineage(plates, plate))

    return max(sorted(plates_above(name, nodes)), key=fineness, default=None)


def _nest(frame: Frame, nodes: Mapping[str, Node], plates: dict[str, Plate]) -> None:
    """Put each of the ``plates`` within those others that none of its groups straddles."""
    for inner, outer in _pairs_that_meet(frame, nodes, plates):
        related = outer in lineage(plates, inner) or inner in lineage(plates, outer)
        if related or not frame.crossing.isdisjoint([(inner, outer), (outer, inner)]):
            continue
        index, astray = frame.enclosing(inner, outer)
        if astray is None:
            plates[inner] = Plate(plates[inner].labels, {**plates[inner].outer, outer: index})


def _pairs_that_meet(
    frame: Frame, nodes: Mapping[str, Node], plates: Mapping[str, Plate]
) -> list[tuple[str, str]]:
    """The pairs of the table's plates that lie above one node, each with the finer one first.

    Coarse pairs come first, so that a plate is put only in the nearest of those that enclose it.
    """
    size = {name: len(plate.labels) for name, plate in plates.items()}
    # Two plates with the same groups may be paired either way. The lower rank is tried first, so
    # the inner one is that of a parameter (0), or else that of data (1), or else by name (2).
    ranks: dict[tuple[str, str], int] = {}
    for name, node in nodes.items():
        above = filter(frame.has, plates_above(name, nodes))
        finest_first = sorted(above, key=lambda plate: (-size[plate], plate != node.plate, plate))
        rank_as_inner = 1 if node.responses else 0
        for pair in combinations(finest_first, 2):
            rank = rank_as_inner if pair[0] == node.plate else 2
            ranks[pair] = min(ranks.get(pair, rank), rank)
    return sorted(ranks, key=lambda pair: (size[pair[0]], -size[pair[1]], ranks[pair]))


def _require_nested(frame: Frame, nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> None:
    """Refuse a node whose groups cross those of an ancestor. Only data may do that."""
    for name, node in nodes.items():
        plate = None if node.responses else _plate_of(name, nodes, plates)
        if not plate or not frame.has(plate):
            continue
        unrelated = plates_above(name, nodes) - {*lineage(plates, plate)}
        for other in sorted(filter(frame.has, unrelated)):
            _, astray = frame.enclosing(plate, other)
            if astray is not None and plate not in lineage(plates, other):
                raise AbcgError(
                    f"{plate} {plates[plate].labels[astray]} occurs in more than one {other}, so "
                    f"'{name}' has no one value for it. If the labels only repeat, make a column "
                    "that joins the two. If the groups cross, let the function of the data take "
                    "both effects"
                )


def _with_crossed(
    frame: Frame, node: Node, nodes: Mapping[str, Node], plates: Mapping[str, Plate]
) -> Node:
    """Give data the group of each row in every parent whose plate does not enclose theirs."""
    enclosing = lineage(plates, node.plate)
    index_by_plate = {}
    crossed = {}
    for parent in node.parents:
        plate = _plate_of(parent, nodes, plates)
        if plate is None or plate in enclosing or not frame.has(plate):
            continue
        if plate not in index_by_plate:
            index_by_plate[plate] = frame.groups(f"'{plate}'", plate)[1][node.rows]
        crossed[parent] = index_by_plate[plate]
    return replace(node, crossed=crossed)
