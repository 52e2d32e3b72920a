"""What the cases of a call stand for in their model, from which the place of a failure follows."""

from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Node, Plate
from abcg.graph.places import MOST_PLACES, Places
from abcg.graph.values import Array, Values

TINY = 1e-30  # a parameter nearer to zero than this has all but underflowed


class Graph(Protocol):
    """The part of a ``Simulator`` that is needed here. That class imports this module."""

    nodes: dict[str, Node]
    plates: dict[str, Plate]

    def count(self, plate: str | None) -> int:
        """The number of a plate's groups."""

    def enclosing(self, plate: str | None, outer: str | None) -> Array:
        """For each group of ``plate``, the index of the group of ``outer`` that it lies in."""

    def of_kind(self, *kinds: str) -> list[Node]:
        """The nodes of these kinds."""

    def prior_density(self, name: str, values: Values) -> Array | None:
        """A parameter's log density, (rows, groups), if it is known."""


class Origin(NamedTuple):
    """The node, the parameters and the groups of one call. It follows ``places.Locator``.

    The first axis of the call's cases has the rows of ``values``, and the second has the groups.
    """

    simulator: Graph
    node: Node
    values: Values
    groups: Array | None = None  # None for all of the plate's, in order
    value: Array | None = None  # of a parameter itself, if it is its density that is evaluated

    @property
    def may_draw(self) -> bool:
        """Whether the function takes a generator."""
        return self.node.kind != "derived"

    def possible(self, failed: Array) -> Array:
        """The mask of those failed cases that the prior allows. A sampler may try others too."""
        at, rows, groups = self._cases(failed)
        simulator = self.simulator
        parameters = {node.name for node in simulator.of_kind("parameter")}
        distinct_rows, row_of_case = np.unique(rows, return_inverse=True)
        values = {
            name: _rows(value, distinct_rows) if name in parameters else value
            for name, value in self.values.items()
        }
        allowed = failed.copy()
        for name, met in groups_met(simulator, self.node, groups).items():
            if (density := simulator.prior_density(name, values)) is not None:
                allowed[at] &= (density[row_of_case[:, None], met] > -np.inf).all(axis=1)
        return allowed

    def places(self, failed: Array) -> Places | None:
        """The places of the failed cases, but for those at which a parameter has underflowed.

        A failed draw of a parameter has none, since the value that would have been drawn is lost.
        """
        node = self.node
        values = self.values
        if node.kind == "parameter" and self.value is None:
            return None
        _, rows, groups = self._cases(failed)
        rows = rows[-MOST_PLACES:]
        groups = groups[-MOST_PLACES:]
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
        in_call = np.zeros_like(at[0]) if self.node.plate is None else at[1]
        return at, at[0], in_call if self.groups is None else self.groups[in_call]


def _rows(value: Array, rows: Array) -> Array:
    """Some rows of a value. If it has only one, that stands for each."""
    return value[rows % len(value)]


def groups_met(simulator: Graph, node: Node, groups: Array, itself: bool = False) -> Values:
    """Find which groups of each parameter some ``groups`` of a node depend on.

    Each index has shape (groups, met). Only crossed data meet more than one group of a parameter.
    With ``itself``, the node counts among its parameters.
    """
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
