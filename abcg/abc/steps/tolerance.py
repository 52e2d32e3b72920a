"""Algorithm 1 as a step: propose until a simulation falls within the tolerance.

Candidates are simulated in tables that double in size, for the groups that are still waiting. Each
group takes its first candidate within the tolerance, as if they had come one by one.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.errors import AbcgError
from abcg.graph.settings import positive_number, whole_number
from abcg.graph.values import Values
from abcg.simulation.chain import Cost

FIRST_ROWS = 16  # of the first table
MOST_CANDIDATES_AT_ONCE = 65_536  # in all the groups of one table


@dataclass(frozen=True)
class Tolerance(Step):
    """The step that keeps the first candidate within ``tolerance`` (ε), in ``max_tries``."""

    tolerance: float
    max_tries: int = 1_000_000
    needs = Needs(nearby_start=True)

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance, or_zero=True)
        whole_number("max_tries", self.max_tries)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        values = state
        distance = np.full(block.groups, np.inf)  # of a waiting group, the smallest so far
        waiting = np.arange(block.groups)
        cost = Cost()
        tries = 0
        rows = FIRST_ROWS
        while len(waiting):
            if tries >= self.max_tries:
                raise AbcgError(
                    f"none of {tries:,} candidates for {block.describe(waiting)} came within the "
                    f"tolerance {self.tolerance:g}; the closest was at "
                    f"{distance[waiting].min():.3g}. Raise the tolerance, or use the best-of-N step"
                )
            part, part_state = block.restrict(waiting, state)
            table = part.table(rng, rows, part_state)
            within = table.distance <= self.tolerance
            first = within.argmax(axis=0)
            found = within.any(axis=0)
            # A group that found none gets a value too, which a later table replaces.
            values = block.put_back(waiting, part.pick(table.candidates, first), values)
            nearest = np.minimum(distance[waiting], table.distance.min(axis=0))
            distance[waiting] = np.where(found, table.distance[first, part.each_group], nearest)
            waiting = waiting[~found]
            cost += table.cost
            tries += rows
            rows = min(2 * rows, max(FIRST_ROWS, MOST_CANDIDATES_AT_ONCE // part.groups))
        return Update(values, {"distance": distance}, cost)

    def __str__(self) -> str:
        return f"first within {self.tolerance:g}"
