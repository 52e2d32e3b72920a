"""The calls by which a likelihood of format 1 knows its simulator, in place of a fingerprint.

Each holds one group and some parents. Its result is what the likelihood was fitted to: the data,
their summaries, or the numbers of their noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint.results import EarlierCall
from abcg.simulation.groups import GroupSimulator, Task


class RecordedCall(NamedTuple):
    """One call, as ``schema.py`` describes it."""

    path: Sequence[int]
    group: Mapping[str, Any]
    parents: Values
    result: Array

    def fits(self, node: Node) -> bool:
        """Whether it has what this node's function takes."""
        has_columns = set(node.reads) <= set(self.group["columns"])
        return has_columns and list(self.parents) == list(node.parents)


def earlier_calls(
    simulator: Simulator,
    node: Node,
    summaries: Sequence[Summary],
    recorded_calls: Sequence[RecordedCall],
) -> list[EarlierCall]:
    """The recorded_calls, as calls that this node's function can make again."""
    again = partial(_again, simulator, node, summaries)
    return [EarlierCall(call.result, partial(again, call)) for call in recorded_calls]


def _again(
    simulator: Simulator, node: Node, summaries: Sequence[Summary], call: RecordedCall
) -> Array:
    """The result in a model that has only the call's group, and its parents as parameters."""
    alone = simulator.restrict(node.plate, np.zeros(1, int)) if node.plate else simulator
    stand_ins = [
        Node(name, "parameter", name, alone.nodes[name].plate, shape=value.shape[2:])
        for name, value in call.parents.items()
    ]
    probed = replace(node, shape=call.group["value"].shape[1:], **call.group)
    alone = alone.with_nodes([*stand_ins, probed])
    alone.executor = executor_of(simulator)  # as a fit's, it gives each case its own stream
    source = GroupSimulator(alone, {node.name: summaries}, call.path)
    (result,) = source.carry_out([(tuple(call.path), Task(node.name, 0, call.parents))])
    return result
