"""The blocks that follow from a model's graph."""

from abcg.abc.blocks.block import Block
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.model import BlockSpec, Model
from abcg.graph.simulator import Simulator


def gibbs_blocks(model: Model, simulator: Simulator) -> list[Block]:
    """One block for each parameter, unless written by hand; those nearest the data come first."""
    parameters = {node.name: node for node in simulator.of_kind("parameter")}
    for spec in model._blocks:
        structure.require_known(f"block '{spec.name}'", spec.parameters, parameters, "a parameter")
    specs = list(model._blocks)
    for name, node in parameters.items():
        written = {spec.component for spec in model._blocks if name in spec.parameters}
        components = set(range(node.shape[0])) if len(node.shape) == 1 else set()
        if not written:
            specs.append(BlockSpec(name, (name,)))
        elif written - {None} - components or (None not in written and components - written):
            raise AbcgError(
                f"'{name}' has shape {node.shape} but blocks for components "
                f"{sorted(c for c in written if c is not None)}; write one for each, from 0"
            )
    height: dict[str, int] = {}
    for name in reversed(parameters):
        below = (h for c, h in height.items() if name in _upstream(simulator, c))
        height[name] = 1 + max(below, default=0)
    place = {name: (height[name], index) for index, name in enumerate(parameters)}
    specs.sort(key=lambda spec: min(place[name] for name in spec.parameters))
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


def _upstream(simulator: Simulator, name: str) -> set[str]:
    return structure.sources(simulator.nodes, simulator.nodes[name].parents)
