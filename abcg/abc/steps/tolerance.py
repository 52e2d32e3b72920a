"""Algorithm 1 as a step: propose until a simulation falls within the tolerance."""

from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.errors import AbcgError
from abcg.graph.node import Values
from abcg.graph.settings import positive_number, whole_number
from abcg.simulation.chain import Cost

FIRST_ROWS, MOST_CANDIDATES_AT_ONCE = 16, 1 << 16


@dataclass(frozen=True)
class Tolerance(Step):
    """The first candidate within ``tolerance`` (ε), out of at most ``max_tries``."""

    tolerance: float
    max_tries: int = 1_000_000
    needs = Needs(nearby_start=True)

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance, or_zero=True)
        whole_number("max_tries", self.max_tries)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        values = {node.name: state[node.name].copy() for node in block.nodes}
        distance = np.full(block.groups, np.inf)
        waiting, cost, tries, rows = np.arange(block.groups), Cost(), 0, FIRST_ROWS
        while len(waiting):
            if tries >= self.max_tries:
                raise AbcgError(
                    f"none of {tries:,} candidates for {block.describe(waiting)} came within the "
                    f"tolerance {self.tolerance:g}; the closest was at "
                    f"{distance[waiting].min():.3g}. Raise the tolerance, or use the best-of-N step"
                )
            part, seen = block.restrict(waiting, state)
            table = part.table(rng, rows, seen)
            within = table.distance <= self.tolerance
            first, found = within.argmax(axis=0), within.any(axis=0)
            picked = part.pick(table.candidates, first)
            for node in block.nodes:
                owner = block.simulator.enclosing(node.plate, block.plate)
                old, new = values[node.name], picked[node.name]
                values[node.name] = old.astype(np.result_type(old, new), copy=False)
                values[node.name][:, np.isin(owner, waiting)] = new
            nearest = np.minimum(distance[waiting], table.distance.min(axis=0))
            distance[waiting] = np.where(found, table.distance[first, part.each_group], nearest)
            waiting, cost, tries = waiting[~found], cost + table.cost, tries + rows
            rows = min(2 * rows, max(FIRST_ROWS, MOST_CANDIDATES_AT_ONCE // part.groups))
        return Update(values, {"distance": distance}, cost)

    def __str__(self) -> str:
        return f"first within {self.tolerance:g}"
