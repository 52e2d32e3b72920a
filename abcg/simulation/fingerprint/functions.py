"""A model's functions, each in the form of a simulator: ``function(rng, size, **inputs)``."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from abcg.graph.executor import DERIVED, FUSED, NODE, RECORDER, SUMMARY, Callee
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Function

PRIOR = "the prior of"  # the role of a parameter's function in a fingerprint


class ModelFunction(NamedTuple):
    """One function of a node, with the names of its inputs."""

    callee: Callee
    node: Node
    inputs: tuple[str, ...]
    vectorized: bool = True

    def __str__(self) -> str:
        return f"{self.callee.role} '{self.callee.name}'"


def of_node(node: Node) -> ModelFunction:
    """A node's simulator, its prior, or the function that derives it."""
    if node.kind == "observed":
        callee = Callee(RECORDER if node.recorded else NODE, node.name, node.function)
    elif node.kind == "parameter":
        callee = Callee(PRIOR, node.name, node.function, of_data=False)
    else:
        callee = Callee(DERIVED, node.name, partial(_derive, node.function), of_data=False)
    return ModelFunction(callee, node, node.inputs, node.vectorized or node.kind == "derived")


def fused(node: Node, others: Sequence[Summary] = ()) -> list[ModelFunction]:
    """A list of the node's fused simulator, if one of its summaries or the ``others`` has one."""
    summaries = [node.summary, *node.summary_for.values(), node.overall, *others]
    short_cuts = [summary.simulate for summary in summaries if summary and summary.simulate]
    if not short_cuts or node.missing is not None:
        return []
    return [ModelFunction(Callee(FUSED, node.name, short_cuts[0]), node, node.inputs)]


def summary(simulator: Simulator, node: Node) -> ModelFunction:
    """The summaries on which the likelihood of some data is learned, as one function."""
    known = {*simulator.nodes, *node.columns} - {node.name}
    statistics = [
        (each._reduce, list(each._inputs(known)))
        for each in summaries_of_the_data(simulator, node, overall=False)
    ]
    inputs = dict.fromkeys([node.name, *(name for _, names in statistics for name in names)])
    callee = Callee(SUMMARY, node.name, partial(_summarise, node.name, statistics), of_data=False)
    return ModelFunction(callee, node, tuple(inputs))


def behind(simulator: Simulator, nodes: Sequence[Node]) -> list[ModelFunction]:
    """The functions of these nodes, and of the derived nodes between them and their parameters."""
    needed = {node.name for node in nodes}
    for node in reversed(simulator.nodes.values()):
        if node.name in needed:
            needed |= {name for name in node.parents if simulator.nodes[name].kind == "derived"}
    return [of_node(node) for node in simulator.nodes.values() if node.name in needed]


def _derive(function: Function | None, rng: Any, size: Any, /, **inputs: Any) -> Any:
    """Call a derived node's function as if it were a simulator."""
    assert function is not None
    return function(**{name: value.copy() for name, value in inputs.items()})


def _summarise(
    data: str, statistics: list[tuple[Function, list[str]]], rng: Any, size: Any, /, **inputs: Any
) -> list[Any]:
    """Apply the statistics to the input named ``data``, as if they were one simulator."""
    return [
        statistic(inputs[data].copy(), **{name: inputs[name].copy() for name in names})
        for statistic, names in statistics
    ]
