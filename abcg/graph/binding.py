"""Give a model's nodes their data and columns from its table, and find how its groups lie."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.frame import Frame
from abcg.graph.node import Node, Plate
from abcg.graph.structure import lineage, require_known


def bind(
    frame: Frame,
    nodes: Mapping[str, Node],
    plates: Mapping[str, Plate],
    asked: Mapping[str, Iterable[str]],
) -> tuple[dict[str, Node], dict[str, Plate]]:
    """The nodes with their data and columns, and the plates with their nesting.

    ``asked`` has, for each node, the names that its summaries and its blocks take as arguments.
    """
    plates, bound = dict(plates), {}
    for name, node in nodes.items():
        known = [*nodes, *frame.aliases, *frame.names]
        require_known(f"'{name}'", node.parents, known, "a node or a column of the table")
        wanted = [n for n in (*node.parents, *asked[name]) if n not in nodes and frame.has(n)]
        node = replace(node, parents=tuple(n for n in node.parents if n in nodes))
        if node.plate is not None and node.plate not in plates:
            plates[node.plate] = Plate(frame.groups(f"'{name}'", node.plate)[0])
        bound[name] = replace(node, columns=dict.fromkeys(wanted, np.empty(0)))
    plates = _nested(frame, bound, plates)
    for name, node in bound.items():
        if node.responses:
            bound[name] = _with_crossed(frame, _with_rows(frame, node), bound, plates)
        elif node.columns:
            per = _finest(name, bound, plates)
            columns = {c: frame.by_group(f"'{name}'", c, per) for c in node.columns}
            bound[name] = replace(node, plate=per, columns=columns)
        bound[name] = replace(
            bound[name], reads=tuple(c for c in nodes[name].parents if c in node.columns)
        )
    return bound, plates


def _with_rows(frame: Frame, node: Node) -> Node:
    """An observed node, with each group's rows side by side."""
    owner = f"'{node.name}'"
    codes = frame.groups(owner, node.plate)[1]
    lengths = np.bincount(codes)
    declare.require_room(node.name, len(lengths), lengths.max(), len(node.responses))
    inside = np.arange(lengths.max()) < lengths[:, None]
    rows = np.full(inside.shape, -1)
    rows[inside] = np.argsort(codes, kind="stable")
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


def _levels(name: str, nodes: Mapping[str, Node], seen: tuple[str, ...] = ()) -> set[str]:
    """The plates of a node and of all above it. A cycle is reported later."""
    above = [_levels(p, nodes, (*seen, name)) for p in nodes[name].parents if p not in seen]
    return set().union(*above, filter(None, [nodes[name].plate]))


def _finest(name: str, nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> str | None:
    """A node's plate; a derived one with none takes that of its parents."""
    node = nodes[name]
    if node.plate is not None or node.kind != "derived":
        return node.plate
    return max(sorted(_levels(name, nodes)), key=partial(_fineness, plates), default=None)


def _fineness(plates: Mapping[str, Plate], plate: str) -> tuple[int, int]:
    return len(plates[plate].labels), len(lineage(plates, plate))


def _nested(frame: Frame, nodes: Mapping[str, Node], plates: dict[str, Plate]) -> dict[str, Plate]:
    """Of the plates that meet in some node, put each within those that its groups do not leave."""

    def size(plate: str) -> int:
        return len(plates[plate].labels)

    # Of two plates with the same groups, the inner is a parameter's own, or else the data's.
    pairs: dict[tuple[str, str], int] = {}
    for name, node in nodes.items():
        levels = filter(frame.has, _levels(name, nodes))
        chain = sorted(levels, key=lambda p: (-size(p), p != node.plate, p))
        for pair in combinations(chain, 2):
            rank = bool(node.responses) if pair[0] == node.plate else 2
            pairs[pair] = min(pairs.get(pair, rank), rank)
    # From the coarsest plates down, so that a plate is not also put in what encloses its own.
    for inner, around in sorted(pairs, key=lambda p: (size(p[0]), -size(p[1]), pairs[p])):
        known = around in lineage(plates, inner) or inner in lineage(plates, around)
        if known or not frame.crossing.isdisjoint([(inner, around), (around, inner)]):
            continue
        index, astray = frame.enclosing(inner, around)
        if astray is None:
            plates[inner] = Plate(plates[inner].labels, {**plates[inner].outer, around: index})
    for name, node in nodes.items():
        if not node.responses and (own := _finest(name, nodes, plates)) and frame.has(own):
            for other in sorted(filter(frame.has, _levels(name, nodes) - {*lineage(plates, own)})):
                _require_nested(frame, name, own, other, plates)
    return plates


def _require_nested(
    frame: Frame, name: str, own: str, other: str, plates: Mapping[str, Plate]
) -> None:
    if (astray := frame.enclosing(own, other)[1]) is not None and own not in lineage(plates, other):
        raise AbcgError(
            f"{own} {plates[own].labels[astray]} occurs in more than one {other}, so '{name}' "
            f"has no one value for it. If the labels only repeat, make a column that joins the "
            "two. If the groups cross, let the function of the data take both effects"
        )


def _with_crossed(
    frame: Frame, node: Node, nodes: Mapping[str, Node], plates: Mapping[str, Plate]
) -> Node:
    """Data whose rows differ in the group of some parent."""
    own = lineage(plates, node.plate)
    others = {name: _finest(name, nodes, plates) for name in node.parents}
    others = {
        n: plate for n, plate in others.items() if plate not in own and frame.has(plate or "")
    }
    index = {p: frame.groups(f"'{p}'", p)[1][node.rows] for p in set(others.values())}
    return replace(node, crossed={name: index[plate] for name, plate in others.items()})
