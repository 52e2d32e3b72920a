"""The Metropolis step of the paper's section 3.1.

With the conditional prior as the proposal, the acceptance ratio is just the indicator that the
simulation is within the tolerance. The chance of staying does not depend on the block's own
value, so the step leaves the same conditional invariant as the tolerance step.
"""

from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.graph.node import Values
from abcg.graph.settings import positive_number


@dataclass(frozen=True)
class Metropolis(Step):
    """One candidate, kept if it is within ``tolerance`` (ε). The distance of a stay is NaN."""

    tolerance: float
    needs = Needs(nearby_start=True)

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance, or_zero=True)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        table = block.table(rng, 1, state)
        moved = table.distance[0] <= self.tolerance
        distance = np.where(moved, table.distance[0], np.nan)
        return Update(
            block.where(moved, table.candidates, state), {"distance": distance}, table.cost
        )

    def __str__(self) -> str:
        return f"Metropolis within {self.tolerance:g}"
