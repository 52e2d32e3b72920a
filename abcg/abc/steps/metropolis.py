"""The Metropolis step of the paper's section 3.1.

With the conditional prior as the proposal, the acceptance ratio is just the indicator that the
simulation is within the tolerance. The chance of staying does not depend on the block's own
value, so the step leaves the same conditional invariant as the tolerance step.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.graph.settings import positive_number
from abcg.graph.values import Values


@dataclass(frozen=True)
class Metropolis(Step):
    """The step that proposes one candidate, and moves to it if it is within ``tolerance`` (ε).

    A group that stays has the distance NaN.
    """

    tolerance: float
    needs = Needs(nearby_start=True)

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance, or_zero=True)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        table = block.table(rng, 1, state)
        moved = table.distance[0] <= self.tolerance
        distance = np.where(moved, table.distance[0], np.nan)
        values = block.where(moved, table.candidates, state)
        return Update(values, {"distance": distance}, table.cost)

    def __str__(self) -> str:
        return f"Metropolis within {self.tolerance:g}"
