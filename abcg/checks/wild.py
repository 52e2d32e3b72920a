"""Do a few wild draws decide a parameter's sd?

Now and then a table has no good candidate, which is too rare for a probe to meet. Such a draw is
told from a true heavy tail by simulating at it: its children then look nothing like their target.
"""

import numpy as np

from abcg.blocks.block import Block, Cost
from abcg.graph.node import Values
from abcg.steps.scales import parameter_columns, side_by_side

FURTHEST = 0.02  # the share of the draws that may be wild
DECISIVE = 1.2  # how much they must raise the sd; those of a normal raise it by 1.07
REPLICATES, FAR = 60, 6  # simulations at a draw, and the miss, in their sds, that makes it wild


def problems(rng: np.random.Generator, block: Block, draws: Values) -> tuple[list[str], Cost]:
    """``draws`` of every parameter have a row for each kept draw."""
    theta = parameter_columns(block, draws)
    squares = np.square(theta - np.median(theta, axis=0))
    rest = np.sort(squares, axis=0)[: len(theta) - int(FURTHEST * len(theta))].mean(axis=0)
    ratio = np.sqrt(squares.mean(axis=0) / np.where(rest > 0, rest, np.inf))
    group, column = np.unravel_index(ratio.argmax(), ratio.shape)
    if not ratio[group, column] > DECISIVE:
        return [], Cost()
    order = np.argsort(squares[:, group, column])
    raw = Block(block.simulator, block.spec)  # a learned summary may be what was fooled
    (usual, cost), (furthest, spent) = (
        _miss(rng, raw, int(group), {name: value[[row]] for name, value in draws.items()})
        for row in order[[0, -1]]
    )
    if not furthest > max(FAR, 2 * usual):
        return [], cost + spent
    return [
        f"a few draws of {block.describe([int(group)])} are wild: simulations at them are nothing "
        f"like their target, and they make its sd {ratio.max():.2g} times as large. Raise the "
        f"table size, narrow the prior of '{block.name}', or use the surrogate step"
    ], cost + spent


def _miss(rng: np.random.Generator, block: Block, group: int, draw: Values) -> tuple[float, Cost]:
    """How far the target lies from simulations at a draw, in the summary where that is furthest."""
    part, state = block.restrict(np.array([group]), block.simulator.known | draw)
    same = {node.name: state[node.name].repeat(REPLICATES, axis=0) for node in part.nodes}
    table = part.measure(rng, REPLICATES, same, state)
    both = np.concatenate([side_by_side(a, 1)[:, 0] for a in (table.summaries, table.targets)])
    one_sign = (both > 0).all(axis=0) | (both < 0).all(axis=0)
    both = np.where(one_sign, np.log(np.abs(both)), both)
    sd = both[:-1].std(axis=0)
    z = np.abs(both[-1] - both[:-1].mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    return float(np.nan_to_num(z).max()), table.cost
