"""What the cases of a call stand for in their model, from which the place of a failure follows."""

from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Array, Node, Plate, Values
from abcg.graph.places import KEPT, Places

TINY = 1e-30  # a parameter nearer to zero than this has all but underflowed


class Graph(Protocol):
    """What is needed here of a ``Simulator``."""

    nodes: dict[str, Node]
    plates: dict[str, Plate]

    def count(self, plate: str | None) -> int: ...

    def enclosing(self, plate: str | None, outer: str | None) -> Array: ...

    def of_kind(self, *kinds: str) -> list[Node]: ...

    def prior_density(self, name: str, values: Values) -> Array | None: ...


class Origin(NamedTuple):
    """What the cases of one call stand for. Their first axis has the rows of ``values``."""

    simulator: Graph
    node: Node
    values: Values
    groups: Array | None = None  # along their second axis, if not all in order
    value: Array | None = None  # of a parameter itself, if it is its density that is evaluated

    @property
    def may_draw(self) -> bool:
        return self.node.kind != "derived"

    def possible(self, failed: Array) -> Array:
        """Those of the failed cases that the prior allows. A sampler may try the others too."""
        at, rows, groups = self._cases(failed)
        simulator, allowed = self.simulator, failed.copy()
        parameters = {node.name for node in simulator.of_kind("parameter")}
        tried, row_of_case = np.unique(rows, return_inverse=True)
        values = {n: _rows(v, tried) if n in parameters else v for n, v in self.values.items()}
        for name, met in groups_met(simulator, self.node, groups).items():
            if (density := simulator.prior_density(name, values)) is not None:
                allowed[at] &= (density[row_of_case[:, None], met] > -np.inf).all(axis=1)
        return allowed

    def places(self, failed: Array) -> Places | None:
        """None for the draws of a parameter, since the value that would have been drawn is lost."""
        node, values = self.node, self.values
        if node.kind == "parameter" and self.value is None:
            return None
        _, rows, groups = self._cases(failed)
        rows, groups = rows[-KEPT:], groups[-KEPT:]
        met = groups_met(self.simulator, node, groups, itself=self.value is not None)
        if self.value is not None:
            values = values | {node.name: self.value.reshape(*self.value.shape[:2], *node.shape)}
        found = {
            name: values[name][rows[:, None] % len(values[name]), index]
            for name, index in met.items()
        }
        sound = np.ones(len(rows), bool)
        for value in found.values():
            size = np.abs(value).reshape(len(rows), -1)
            sound &= ((size > TINY) | (size == 0)).all(axis=1)
        labels = _labels(self.simulator, node, groups[sound])
        return Places(node.name, labels, {name: value[sound] for name, value in found.items()})

    def _cases(self, failed: Array) -> tuple[tuple[Array, ...], Array, Array]:
        """The index of the failed cases, and the row and the group of each."""
        at = np.nonzero(failed)
        lines = np.zeros_like(at[0]) if self.node.plate is None else at[1]
        return at, at[0], lines if self.groups is None else self.groups[lines]


def _rows(value: Array, rows: Array) -> Array:
    return value[rows % len(value)]


def groups_met(simulator: Graph, node: Node, groups: Array, itself: bool = False) -> Values:
    """For each parameter that the node depends on, its groups that these meet: (groups, met)."""
    found = {node.name: groups[:, None]} if itself else {}
    for name in node.parents:
        parent = simulator.nodes[name]
        if parent.kind not in ("parameter", "derived"):
            continue
        if name in node.crossed:
            met = node.crossed[name][groups]
        else:
            met = simulator.enclosing(node.plate, parent.plate)[groups, None]
        if parent.kind == "parameter":
            found[name] = met
            continue
        for source, further in groups_met(simulator, parent, met.ravel()).items():
            found[source] = further.reshape(len(groups), met.shape[1] * further.shape[1])
    return found


def groups_by_label(simulator: Graph, node: Node) -> dict[str, int]:
    """The index of each of the node's groups, by the label that a place gives it."""
    labels = _labels(simulator, node, np.arange(simulator.count(node.plate)))
    return {label: index for index, label in enumerate(labels)}


def _labels(simulator: Graph, node: Node, groups: Array) -> list[str]:
    if node.plate is None:
        return [""] * len(groups)
    labels = simulator.plates[node.plate].labels
    return [str(labels[group]) for group in groups.tolist()]
