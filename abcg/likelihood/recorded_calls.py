"""The calls by which a likelihood of format 1 knows its simulator, in place of a fingerprint.

Each holds one group and some parents. Its result is what the likelihood was fitted to: the data,
their summaries, or the numbers of their noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Array, Values
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint.results import EarlierCall
from abcg.simulation.groups import GroupSimulator, Task


class RecordedCall(NamedTuple):
    """One call of a simulator, with its result."""

    path: Sequence[int]  # the seed and the stream
    group: Mapping[str, Any]  # the fields of a node that has this one group
    parents: Values  # by name: (rows, 1, *shape)
    result: Array

    def fits(self, node: Node) -> bool:
        """Say whether it has what this node's function takes."""
        has_columns = set(node.reads) <= set(self.group["columns"])
        return has_columns and list(self.parents) == list(node.parents)


def earlier_calls(
    simulator: Simulator,
    node: Node,
    summaries: Sequence[Summary],
    recorded_calls: Sequence[RecordedCall],
) -> list[EarlierCall]:
    """Pair each recorded result with a way to make its call again, by this node's function."""
    again = partial(_again, simulator, node, summaries)
    return [EarlierCall(call.result, partial(again, call)) for call in recorded_calls]


def _again(
    simulator: Simulator, node: Node, summaries: Sequence[Summary], call: RecordedCall
) -> Array:
    """Repeat a call, in a model that has only its group, and its parents as parameters."""
    alone = simulator.restrict(node.plate, np.zeros(1, int)) if node.plate else simulator
    stand_ins = [
        Node(name, "parameter", name, alone.nodes[name].plate, shape=value.shape[2:])
        for name, value in call.parents.items()
    ]
    with_that_group = replace(node, shape=call.group["value"].shape[1:], **call.group)
    alone = alone.with_nodes([*stand_ins, with_that_group])
    alone.executor = executor_of(simulator)  # as a fit's, it gives each case its own stream
    source = GroupSimulator(alone, {node.name: summaries}, call.path)
    (result,) = source.carry_out([(tuple(call.path), Task(node.name, 0, call.parents))])
    return result
