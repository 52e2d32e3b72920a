"""Where in a model a call failed: in which groups, and at which values of the parameters.

A place holds the parameters that a node depends on, as one of its groups sees them. So it does not
depend on how the call was laid out, and can be held against the posterior afterwards.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abcg.graph.node import Array, Node, Values

if TYPE_CHECKING:
    from abcg.graph.simulator import Simulator

KEPT = 500  # of the latest places, which are the nearest to the posterior
MOST_NUMBERS = 200_000  # in all of those, since a row of crossed data may meet thousands of groups
TINY = 1e-30  # a parameter nearer to zero than this has all but underflowed


class Places(NamedTuple):
    """Those of some failures of one call. ``values`` are (places, groups met, *shape)."""

    node: str
    groups: list[str]  # by label, which is the same in any part of the model
    values: Values


class Origin(NamedTuple):
    """What the cases of one call stand for. Their first axis has the rows of ``values``."""

    simulator: "Simulator"
    node: Node
    values: Values
    groups: Array | None = None  # along their second axis, if not all in order
    value: Array | None = None  # of a parameter itself, if it is its density that is evaluated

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


def groups_met(simulator: "Simulator", node: Node, groups: Array, itself: bool = False) -> Values:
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


def groups_by_label(simulator: "Simulator", node: Node) -> dict[str, int]:
    """The index of each of the node's groups, by the label that a place gives it."""
    labels = _labels(simulator, node, np.arange(simulator.count(node.plate)))
    return {label: index for index, label in enumerate(labels)}


def _labels(simulator: "Simulator", node: Node, groups: Array) -> list[str]:
    if node.plate is None:
        return [""] * len(groups)
    labels = simulator.plates[node.plate].labels
    return [str(labels[group]) for group in groups.tolist()]


def latest(places: list[Places]) -> list[Places]:
    """As many from the end as are kept."""
    count = numbers = 0
    for start in reversed(range(len(places))):
        count += len(places[start].groups)
        numbers += sum(value.size for value in places[start].values.values())
        if count >= KEPT or numbers >= MOST_NUMBERS:
            return places[start:]
    return places
