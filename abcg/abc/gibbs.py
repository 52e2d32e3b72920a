"""ABC-Gibbs: Algorithm 3 of Clarté, Robert, Ryder and Stoehr (2021).

    for i = 1, …, N
        for j = 1, …, n
            θⱼ⁽ⁱ⁾ ~ π_εⱼ{ · | sⱼ(x*, θ₁⁽ⁱ⁾, …, θⱼ₋₁⁽ⁱ⁾, θⱼ₊₁⁽ⁱ⁻¹⁾, …, θₙ⁽ⁱ⁻¹⁾) }

A *block* (``blocks/block.py``) is one θⱼ, with its conditional prior, its statistic sⱼ and its
distance dⱼ. Its *step* (``steps/``) draws from the ABC conditional π_εⱼ, and so stands for the
threshold εⱼ. With exact steps throughout, this is the Gibbs sampler of Algorithm 2. On a
hierarchical model it is Algorithm 4, since a block draws all its groups at once.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Step, Update
from abcg.graph.values import Values

Scan = Sequence[tuple[Block, Step]]  # the blocks in the order of their updates, each with its step
Iteration = tuple[Values, dict[str, Update]]  # θ⁽ⁱ⁾, and what each block's step did to reach it


def abc_gibbs(
    rng: np.random.Generator, scan: Scan, start: Values, iterations: int
) -> Iterator[Iteration]:
    """Yield θ⁽¹⁾, …, θ⁽ᴺ⁾, where N is ``iterations``. ``start`` holds θ⁽⁰⁾ and the data x*."""
    state = start
    for _ in range(iterations):
        updates = {}
        for block, step in scan:
            update = step(rng, block, state)  # θⱼ, given the other blocks as they now stand
            state = state | update.values
            updates[block.name] = update
        yield state, updates
