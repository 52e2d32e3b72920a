"""Divide a model's parameters into blocks: many for ABC-Gibbs, and one for rejection and SMC."""

from collections.abc import Sequence

from abcg.abc.blocks.block import Block
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.model import BlockSpec, Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator


def gibbs_blocks(model: Model, simulator: Simulator) -> list[Block]:
    """The model's declared blocks, and one for each other parameter, from the data upwards."""
    parameters = {node.name: node for node in simulator.of_kind("parameter")}
    for spec in model._blocks:
        structure.require_known(f"block '{spec.name}'", spec.parameters, parameters, "a parameter")
    specs = list(model._blocks)
    for name, node in parameters.items():
        declared = [spec for spec in model._blocks if name in spec.parameters]
        if declared:
            _require_every_component(node, declared)
        else:
            specs.append(BlockSpec(name, (name,)))
    heights = _heights(simulator)
    places = {name: (heights[name], index) for index, name in enumerate(parameters)}
    specs.sort(key=lambda spec: min(places[name] for name in spec.parameters))
    return [Block(simulator, spec) for spec in specs]


def whole_block(simulator: Simulator) -> Block:
    """The block of all parameters."""
    names = tuple(node.name for node in simulator.of_kind("parameter"))
    block = Block(simulator, BlockSpec("all parameters", names), whole=True)
    for match in block.matches:
        if match.needs:
            raise AbcgError(
                f"the summary of '{match.node.name}' uses the parameter '{min(match.needs)}', "
                "which only ABC-Gibbs allows; give observed() an overall= summary of the data alone"
            )
    return block


def _require_every_component(node: Node, specs: Sequence[BlockSpec]) -> None:
    """Refuse blocks that name a component which a vector lacks, or that leave one undrawn."""
    components = set(range(node.shape[0])) if len(node.shape) == 1 else set()
    named = {spec.component for spec in specs if spec.component is not None}
    is_drawn_whole = any(spec.component is None for spec in specs)
    if named - components or (components - named and not is_drawn_whole):
        raise AbcgError(
            f"'{node.name}' has shape {node.shape} but blocks for components "
            f"{sorted(named)}; write one for each, from 0"
        )


def _heights(simulator: Simulator) -> dict[str, int]:
    """Each parameter's height in the graph: 1 if no parameter depends on it, and so on upwards."""
    heights: dict[str, int] = {}
    for node in reversed(simulator.of_kind("parameter")):
        below = [
            height
            for child, height in heights.items()
            if node.name in structure.sources(simulator.nodes, simulator.nodes[child].parents)
        ]
        heights[node.name] = 1 + max(below, default=0)
    return heights
