"""Fold states, and derived nodes with a value for each row, into the data that depend on them.

Such *hidden* nodes leave the graph. Their parents become parents of the data, whose function
becomes a ``HiddenProcess``. Observed nodes that share a state are not independent given the
parameters, so they become one node, with an axis for their responses.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.frame import Frame
from abcg.graph.functions import named_arguments
from abcg.graph.hidden.parts import Clock, Formula, Measurement, RandomPart, State
from abcg.graph.hidden.process import DensityAfterFormulas, HiddenProcess
from abcg.graph.node import Node


def hidden_nodes(frame: Frame, nodes: Mapping[str, Node]) -> dict[str, Node]:
    """Find the states, and then the derived nodes that have a value for each row, parents first.

    A derived node has one if a parent does, or if it names a column that varies within its groups.
    """
    hidden = {name: node for name, node in nodes.items() if node.kind == "state"}
    derived = {name: node for name, node in nodes.items() if node.kind == "derived"}
    for name in _parents_first(derived):
        node = nodes[name]
        follows_a_parent = any(parent in hidden for parent in node.parents)
        if follows_a_parent or name in frame.derived_by_row or _varies(frame, nodes, node):
            hidden[name] = node
    return hidden


class Folding:
    """A model's declared nodes, with the hidden ones folded away.

    Bind ``nodes`` to the table, and then pass them to ``with_processes``. A hidden node on which no
    data depend is left out, unless the folding is ``for_prediction``.
    """

    def __init__(self, frame: Frame, nodes: Mapping[str, Node], for_prediction: bool) -> None:
        self.frame = frame
        self.declared = nodes
        self.hidden = hidden_nodes(frame, nodes)
        self._require_sound_parents()
        self.nodes = {name: node for name, node in nodes.items() if name not in self.hidden}
        # For each node of folded data: the observed nodes that it joins, and their hidden nodes.
        self._members: dict[str, tuple[list[Node], list[Node]]] = {}

        families = self._families()
        if for_prediction:
            self._add_reports(families)
        for observed, hidden in families:
            if hidden:
                self._fold(observed, [node for node in self.hidden.values() if node.name in hidden])

    def with_processes(self, bound: Mapping[str, Node]) -> dict[str, Node]:
        """Give each node of folded data, once it is bound to the table, its process."""
        completed = dict(bound)
        for name, (observed, hidden) in self._members.items():
            node = bound[name]
            states = [each for each in hidden if each.kind == "state"]
            process = HiddenProcess(
                measurements=tuple(_measurement(each) for each in observed),
                states=tuple(self._state(each) for each in states),
                formulas=tuple(_formula(each) for each in hidden if each.kind == "derived"),
                clock=_clock(node, states),
                row_inputs=node.row_inputs,
                case_axes=1 if node.plate is None else 2,
            )
            has_density = not states and node.log_density is not None
            completed[name] = replace(
                node,
                function=process,
                log_density=DensityAfterFormulas(process, node.inputs) if has_density else None,
                vectorized=process.vectorized,
            )
        return completed

    def _require_sound_parents(self) -> None:
        """Refuse unknown names, and a hidden parent of anything that has no rows in the table."""
        known = [*self.declared, *self.frame.aliases, *self.frame.names]
        for name, node in self.declared.items():
            if name in self.hidden:
                kind = "a node or a column of the table"
                structure.require_known(f"'{name}'", node.parents, known, kind)
            elif not node.responses and (by_row := self.hidden.keys() & node.parents):
                raise AbcgError(
                    f"'{name}' depends on '{min(by_row)}', which has a value for each row of the "
                    "table. Only data on the table, states and derived nodes can take that"
                )

    def _above(self, names: Iterable[str]) -> set[str]:
        """The hidden nodes among these names, and all the hidden ones that they depend on."""
        found: set[str] = set()
        waiting = list(names)
        while waiting:
            name = waiting.pop()
            if name in self.hidden and name not in found:
                found.add(name)
                waiting += self.hidden[name].parents
        return found

    def _states_in(self, names: Iterable[str]) -> set[str]:
        return {name for name in names if self.hidden[name].kind == "state"}

    def _families(self) -> list[tuple[list[Node], set[str]]]:
        """Sort the table's observed nodes into sets that share states, with their hidden nodes."""
        families: list[tuple[list[Node], set[str]]] = []
        for node in self.declared.values():
            if not node.responses:
                continue
            observed = [node]
            hidden = self._above(node.parents)
            for family in [each for each in families if self._states_in(each[1] & hidden)]:
                families.remove(family)
                observed = family[0] + observed
                hidden |= family[1]
            families.append((observed, hidden))
        seen = {name for _, hidden in families for name in hidden}
        if unseen := self._states_in(self.hidden) - seen:
            raise AbcgError(
                f"no data depend on the state '{min(unseen)}'. Name it in the function of the "
                "data, or make it a component of a state that they see"
            )
        return families

    def _add_reports(self, families: Sequence[tuple[list[Node], set[str]]]) -> None:
        """Give each formula that no data need to the first family that has all its states."""
        for name in self.hidden:
            if any(name in hidden for _, hidden in families):
                continue
            needed = self._above([name])
            for _, hidden in families:
                if self._states_in(needed) <= hidden:
                    hidden |= needed
                    break

    def _fold(self, observed: Sequence[Node], hidden: Sequence[Node]) -> None:
        for state in (node for node in hidden if node.kind == "state"):
            self._require_same_groups(state, observed)
        node = observed[0] if len(observed) == 1 else _joined(observed)
        if len(observed) > 1:
            for each in observed:
                del self.nodes[each.name]
            if node.name in self.declared:
                raise AbcgError(f"the name '{node.name}' is needed for the joined data; rename it")
        named = [parent for each in (*observed, *hidden) for parent in each.parents]
        parents = tuple(name for name in dict.fromkeys(named) if name not in self.hidden)
        self.nodes[node.name] = replace(node, parents=parents)
        self._members[node.name] = list(observed), list(hidden)

    def _require_same_groups(self, state: Node, observed: Sequence[Node]) -> None:
        for node in observed:
            if node.plate != state.plate:
                raise AbcgError(
                    f"the state '{state.name}' has per={state.plate!r}, but its data "
                    f"'{node.name}' have per={node.plate!r}. Give both the column whose groups "
                    "each have a path of their own; several rows may share a time"
                )

    def _state(self, node: Node) -> State:
        """The parts of a state, each with the names that it takes."""
        assert node.function is not None and node.dynamics is not None
        initial = node.dynamics.initial
        initial_inputs = named_arguments(initial, 2, node.parents)
        if states := self._states_in(self._above(initial_inputs)):
            raise AbcgError(
                f"initial= of '{node.name}' depends on the state '{min(states)}', which has no "
                "value yet. Draw both as one vector, with shape="
            )
        step_inputs = named_arguments(node.function, 2, (*node.parents, *node.dynamics.supplied))
        step = RandomPart(node.name, node.function, step_inputs, node.shape, node.vectorized)
        return State(
            initial=replace(step, function=initial, inputs=initial_inputs, role="initial= of"),
            step=replace(step, role="state"),
            reset=node.dynamics.reset,
        )


def _parents_first(nodes: Mapping[str, Node]) -> list[str]:
    """Sort some nodes. Those in a cycle are left out, and ``structure.ordered`` reports them."""
    done: list[str] = []
    while ready := [
        name
        for name, node in nodes.items()
        if name not in done
        and all(parent in done or parent not in nodes for parent in node.parents)
    ]:
        done += ready
    return done


def _varies(frame: Frame, nodes: Mapping[str, Node], node: Node) -> bool:
    """Whether a derived node names a column that has several values in one of its groups."""
    owner = f"'{node.name}'"
    columns = [name for name in node.parents if name not in nodes and frame.has(name)]
    above = {node.plate} if node.plate else structure.plates_above(node.name, nodes)
    plates = [None, *filter(frame.has, above)]
    return any(all(frame.varies(owner, name, plate) for plate in plates) for name in columns)


def _joined(observed: Sequence[Node]) -> Node:
    """One node for the responses of several, which share a state."""
    for node in observed:
        if node.summary or node.summary_for or node.overall:
            raise AbcgError(
                f"'{node.name}' shares a state with other data, so it cannot have a summary to "
                "itself. Simulate them all in one node, with column=[...], and summarise that"
            )
    # A calibration has put simulated data in the table's place.
    given = [node.value for node in observed if node.value is not None]
    by_response = [value.reshape(len(value), -1, value.shape[-1]) for value in given]
    return replace(
        observed[0],
        name="_".join(node.name for node in observed),
        label=", ".join(node.label for node in observed),
        responses=tuple(column for node in observed for column in node.responses),
        has_response_axis=True,
        value=np.concatenate(by_response, axis=1) if given else None,
    )


def _measurement(node: Node) -> Measurement:
    assert node.function is not None
    shape = (len(node.responses),) if node.has_response_axis else ()
    simulate = RandomPart(node.name, node.function, node.parents, shape, node.vectorized)
    return Measurement(simulate, node.log_density)


def _formula(node: Node) -> Formula:
    assert node.function is not None
    return Formula(node.name, node.function, node.parents)


def _clock(data: Node, states: Collection[Node]) -> Clock | None:
    """The one clock of the states behind some data, which is checked against their times."""
    clocks = {state.dynamics.clock: state.name for state in states if state.dynamics}
    if not clocks:
        return None
    (clock, name), *others = clocks.items()
    if others:
        raise AbcgError(
            f"the states '{name}' and '{others[0][1]}' move together, so they need the same "
            "time=, t0= and step="
        )
    for column in (clock.time, clock.t0):
        if isinstance(column, str):
            _require_times(name, column, data)
    times = data.columns[clock.time]
    start = data.columns[clock.t0] if isinstance(clock.t0, str) else clock.t0
    assert data.rows is not None
    if start is not None and (too_early := (times < start) & (data.rows >= 0)).any():
        raise AbcgError(
            f"row {data.rows[too_early][0] + 1} of the table has the time {times[too_early][0]:g}, "
            f"before the state '{name}' starts at t0={clock.t0!r}; give an earlier t0="
        )
    return clock


def _require_times(state: str, column: str, data: Node) -> None:
    values = data.columns.get(column)
    if values is None or values.dtype.kind not in "if" or not np.isfinite(values).all():
        raise AbcgError(
            f"the state '{state}' takes its times from '{column}', which must be a column of "
            "finite numbers, such as the days since the start"
        )
