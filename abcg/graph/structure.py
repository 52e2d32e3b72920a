"""Check that a model's nodes form a graph that can be simulated, and put them in order."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Node, Plate
from abcg.graph.values import Array
from abcg.graph.wording import nearest


def lineage(plates: Mapping[str, Plate], plate: str | None) -> list[str | None]:
    """List a plate and all that enclose it, from the inside out, and last None for the model."""

    def upwards(name: str, path: tuple[str, ...]) -> list[str]:
        if name in path:
            raise AbcgError(f"plate '{name}' lies within itself; check its within=")
        found = [name]
        for outer in plates[name].outer:
            found += upwards(outer, (*path, name))
        return found

    found = [] if plate is None else upwards(plate, ())
    # A plate that is reached in two ways keeps its last place, after all that lie in it.
    return [*reversed(dict.fromkeys(reversed(found))), None]


def enclosing(plates: Mapping[str, Plate], plate: str | None, outer: str | None) -> Array:
    """For each group of ``plate``, the index of the group of ``outer`` that it lies in."""
    count = 1 if plate is None else len(plates[plate].labels)
    if plate == outer:
        return np.arange(count)
    if plate and outer:
        for up, index in plates[plate].outer.items():
            if outer in lineage(plates, up):
                return index if up == outer else enclosing(plates, up, outer)[index]
    return np.zeros(count, int)


def plates_above(name: str, nodes: Mapping[str, Node], seen: tuple[str, ...] = ()) -> set[str]:
    """The plates of a node and of all its ancestors. A cycle is passed over, and reported later."""
    node = nodes[name]
    found = {node.plate} if node.plate else set()
    for parent in node.parents:
        if parent in nodes and parent not in seen:
            found |= plates_above(parent, nodes, (*seen, name))
    return found


def require_known(owner: str, names: Iterable[str], known: Iterable[str], kind: str) -> None:
    """Refuse a name that is not known, as in "<owner> names 'x', which is not <kind>"."""
    known = list(known)
    for name in names:
        if name not in known:
            hint = nearest(str(name), known)
            raise AbcgError(f"{owner} names '{name}', which is not {kind}; {hint}")


def sources(nodes: Mapping[str, Node], names: Iterable[str]) -> set[str]:
    """Replace each derived node among ``names`` by the other nodes that it is computed from."""
    found: set[str] = set()
    for name in names:
        node = nodes[name]
        found |= sources(nodes, node.parents) if node.kind == "derived" else {name}
    return found


def ordered(nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> dict[str, Node]:
    """Check the nodes, and sort them so that parents come first. Ties stay as declared."""
    done: dict[str, Node] = {}

    def visit(name: str, path: tuple[str, ...]) -> None:
        if name in path:
            cycle = " → ".join(reversed((*path[path.index(name) :], name)))
            raise AbcgError(f"the model has a cycle, {cycle}; a node cannot depend on itself")
        if name not in done:
            require_known(f"'{name}'", nodes[name].parents, nodes, "a node of the model")
            for parent in nodes[name].parents:
                visit(parent, (*path, name))
            done[name] = _checked(nodes[name], done, plates)

    for name in nodes:
        visit(name, ())
    _require_complete(done, plates)
    return done


def _require_complete(nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> None:
    """Refuse a model that has nothing to fit, or whose run could not be laid out."""
    for kind in ("parameter", "observed"):
        if not any(node.kind == kind for node in nodes.values()):
            raise AbcgError(f"the model has no {kind} node; declare one with @model.{kind}")
    for node in nodes.values():
        if node.kind == "observed" and node.value is not None and np.isnan(node.value).all():
            raise AbcgError(f"every value of the data '{node.name}' is missing; check its source")
    for name in nodes:
        if name in plates:
            raise AbcgError(f"'{name}' names both a node and a dimension; rename the node")


def _checked(node: Node, done: Mapping[str, Node], plates: Mapping[str, Plate]) -> Node:
    """Check a node against its parents, which are ``done``. A derived one gets their plate."""
    parents = [done[name] for name in node.parents]
    if node.kind == "derived" and node.plate is None and parents:
        finest = max((p.plate for p in parents), key=lambda plate: len(lineage(plates, plate)))
        node = replace(node, plate=finest)
    if node.plate is not None:
        require_known(f"per= of '{node.name}'", [node.plate], plates, "a plate of the model")
    for parent in parents:
        if parent.kind == "observed":
            raise AbcgError(
                f"'{node.name}' depends on the data '{parent.name}'; declare them as a covariate "
                "too, or simulate both in one node"
            )
        if parent.plate not in lineage(plates, node.plate) and parent.name not in node.crossed:
            raise AbcgError(
                f"'{node.name}' depends on '{parent.name}', which has a value for each "
                f"{parent.plate}; give it per='{parent.plate}', or a plate within that one"
            )
    upstream = sorted(sources(done, node.parents))
    require_known(f"the summary of '{node.name}'", node.summary_for, upstream, "one of its parents")
    return node
