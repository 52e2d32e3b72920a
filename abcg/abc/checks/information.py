"""Do a block's summaries lose information about it? ``sufficiency.py`` has the measure."""

from collections.abc import Sequence

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.columns import is_rectangular, parameter_columns
from abcg.abc.checks import sufficiency
from abcg.abc.checks.block import NOT_RECTANGULAR, Skip
from abcg.abc.checks.sufficiency import SUFFICIENCY, Loss, Losses
from abcg.graph.values import Array, Values


def problems(
    rng: np.random.Generator, blocks: Sequence[Block], state: Values, draws: Values, skip: Skip
) -> list[str]:
    """Examine blocks that compare summaries, each at its ``draws`` with the rest in ``state``."""
    found = []
    for block in blocks:
        if not sufficiency.can_lose(block.matches):
            continue
        if not is_rectangular(block):
            skip(sufficiency.question(block.name), NOT_RECTANGULAR)
        elif by_group := _losses(rng, block, state, draws):
            found.append(Losses(block.name, block.matches, by_group, block.compress is not None))
        else:
            skip(sufficiency.question(block.name), sufficiency.TOO_LARGE)
    return sufficiency.warnings_of(found)


def _losses(rng: np.random.Generator, block: Block, state: Values, draws: Values) -> list[Loss]:
    """The loss in each of some groups. There are none if their children are too large."""
    groups = np.sort(rng.permutation(block.groups)[: SUFFICIENCY.most_groups])
    part, state = block.restrict(groups, state)
    rows = min(SUFFICIENCY.most_rows, SUFFICIENCY.most_cells // part.cells)
    if rows < SUFFICIENCY.fewest_rows:
        return []
    shuffled = np.resize(rng.permutation(len(draws[block.nodes[0].name])), rows)
    values = {node.name: draws[node.name][shuffled] for node in block.nodes}
    if part is not block:
        values = part.simulator.select(values)
    if block.spec.component is not None:  # the vector's other components are given
        name = block.nodes[0].name
        is_moving = np.arange(values[name].shape[-1]) == block.spec.component
        values = {name: np.where(is_moving, values[name], state[name])}

    children = []
    for match in part.matches:
        simulated = part.simulator.draw(match.node, rng, rows, state | values)
        children.append(np.concatenate([simulated, state[match.node.name]]))
    summaries = _summaries(part, children, state)
    plated = [(child, m.node.plate) for child, m in zip(children, part.matches, strict=True)]
    theta = parameter_columns(part, values)[..., : SUFFICIENCY.most_parameters]
    return [
        sufficiency.measure_loss(
            theta[:, group], _within(part, group, summaries), _within(part, group, plated)
        )
        for group in range(part.groups)
    ]


def _summaries(
    block: Block, children: list[Array], state: Values
) -> list[tuple[Array, str | None]]:
    """The summaries of these children that the block compares, each with its plate."""
    summaries = []
    for match, child in zip(block.matches, children, strict=True):
        summaries += match.summarise(child, state)
    if block.compress is not None:
        return [(block.compress(block, summaries, state), block.plate)]
    return [(part, match.plate) for part, (match, _) in zip(summaries, block.parts, strict=True)]


def _within(block: Block, group: int, arrays: list[tuple[Array, str | None]]) -> list[Array]:
    """The part of each array (rows, groups of its plate, ...) that lies in a group of the block."""
    return [
        array[:, block.simulator.enclosing(plate, block.plate) == group].astype(float)
        for array, plate in arrays
    ]
