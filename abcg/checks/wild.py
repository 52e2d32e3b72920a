"""Do a few wild draws decide a parameter's sd?

Now and then a table has no good candidate, which is too rare for a probe to meet. Such a draw is
told from a true heavy tail by simulating at it: its children then look nothing like their target.
"""

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.growing import misses
from abcg.abc.steps.scales import parameter_columns
from abcg.graph.node import Values

FURTHEST = 0.02  # the share of the draws that may be wild
DECISIVE = 1.2  # how much they must raise the sd; those of a normal raise it by 1.07
FAR = 6  # the miss, in sds of the simulations at a draw, that makes it wild


def problems(rng: np.random.Generator, block: Block, draws: Values) -> list[str]:
    """``draws`` of every parameter have a row for each kept draw."""
    theta = parameter_columns(block, draws)
    squares = np.square(theta - np.median(theta, axis=0))
    rest = np.sort(squares, axis=0)[: len(theta) - int(FURTHEST * len(theta))].mean(axis=0)
    ratio = np.sqrt(squares.mean(axis=0) / np.where(rest > 0, rest, np.inf))
    group, column = np.unravel_index(ratio.argmax(), ratio.shape)
    if not ratio[group, column] > DECISIVE:
        return []
    order = np.argsort(squares[:, group, column])

    def miss(row: int) -> float:
        state = block.simulator.known | {name: value[[row]] for name, value in draws.items()}
        return float(misses(rng, block, np.array([group]), state)[0][0])

    usual = miss(order[0])
    furthest = miss(order[-1])
    if not furthest > max(FAR, 2 * usual):
        return []
    return [
        f"a few draws of {block.describe([int(group)])} are wild: simulations at them are nothing "
        f"like their target, and they make its sd {ratio.max():.2g} times as large. Raise the "
        f"table size, narrow the prior of '{block.name}', or use the surrogate step"
    ]
