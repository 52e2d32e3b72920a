"""The paper's step: keep the closest candidate of a small reference table."""

from dataclasses import dataclass

import numpy as np

from abcg.block import Block, Table, Update
from abcg.node import Values
from abcg.settings import whole_number


@dataclass(frozen=True)
class Best:
    """The best of ``table_size`` candidates (N in the paper)."""

    table_size: int

    def __post_init__(self) -> None:
        whole_number("table_size", self.table_size)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        return closest(block, block.table(rng, self.table_size, state), state)

    def __str__(self) -> str:
        return f"best of {self.table_size:,}"


def closest(block: Block, table: Table, state: Values) -> Update:
    """Each group's closest candidate. A group with no finite simulation stays where it is."""
    rows = table.distance.argmin(axis=0)
    values, distance = block.pick(table.candidates, rows), table.distance[rows, block.each_group]
    if table.cost.non_finite:
        values = block.where(np.isfinite(distance), values, state)
    return Update(values, {"distance": distance}, table.cost)
