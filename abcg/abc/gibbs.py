"""ABC-Gibbs: Algorithm 3 of Clarté, Robert, Ryder and Stoehr (2021).

    for each iteration i
        for each block j
            θⱼ ~ π_εⱼ( · | sⱼ(x*, the other blocks as they now stand))

How θⱼ is drawn is the business of the block's step. With exact steps throughout this is the
ordinary Gibbs sampler (Algorithm 2).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Step, Update
from abcg.graph.node import Values

Scan = Sequence[tuple[Block, Step]]


def iterate(
    rng: np.random.Generator, scan: Scan, state: Values
) -> Iterator[tuple[Values, dict[str, Update]]]:
    """The chain from ``state``, without end: each iteration's state, and what each step did."""
    while True:
        updates = {}
        for block, step in scan:
            updates[block.name] = update = step(rng, block, state)
            state = state | update.values
        yield state, updates


def rotated(scan: Scan, first: int) -> Scan:
    """The same cycle of blocks, entered at another."""
    first %= len(scan)
    return [*scan[first:], *scan[:first]]
