"""Do a few wild draws decide a parameter's sd?

Now and then a table has no good candidate, which is too rare for a probe to meet. Such a draw is
told from a true heavy tail by simulating at it: its children then look nothing like their target.
"""

from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.columns import parameter_columns
from abcg.abc.steps.growing import misses
from abcg.graph.values import Values


@dataclass(frozen=True)
class WildLimits:
    """When the furthest draws matter, and when they are wild."""

    furthest_share: float = 0.02  # of the draws, which may be wild
    inflation: float = 1.2  # by which they must raise the sd; those of a normal raise it by 1.07
    miss: float = 6  # of the target at the furthest draw, in sds of the simulations there
    miss_ratio: float = 2  # and as a multiple of the miss at the most central draw


LIMITS = WildLimits()


def problems(rng: np.random.Generator, block: Block, draws: Values) -> list[str]:
    """Test the furthest draw of the block's heaviest tail. ``draws`` hold every parameter."""
    theta = parameter_columns(block, draws)
    squares = np.square(theta - np.median(theta, axis=0))
    central = len(theta) - int(LIMITS.furthest_share * len(theta))
    of_central = np.sort(squares, axis=0)[:central].mean(axis=0)
    inflation = np.sqrt(squares.mean(axis=0) / np.where(of_central > 0, of_central, np.inf))
    group, column = np.unravel_index(inflation.argmax(), inflation.shape)
    if not inflation[group, column] > LIMITS.inflation:
        return []

    def miss_at(row: int) -> float:
        state = block.simulator.known | {name: value[[row]] for name, value in draws.items()}
        miss, _ = misses(rng, block, np.array([group]), state)
        return float(miss[0])

    outwards = np.argsort(squares[:, group, column])
    usual = miss_at(outwards[0])
    furthest = miss_at(outwards[-1])
    if not furthest > max(LIMITS.miss, LIMITS.miss_ratio * usual):
        return []
    return [
        f"a few draws of {block.describe([int(group)])} are wild: simulations at them are nothing "
        f"like their target, and they make its sd {inflation.max():.2g} times as large. Raise the "
        f"table size, narrow the prior of '{block.name}', or use the surrogate step"
    ]
