"""The paper's step: keep the closest candidate of a small reference table.

The tolerance εⱼ is thus the smallest of N distances, and an update always costs N simulations.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.steps.step import TableStep, Update
from abcg.graph.values import Values


@dataclass(frozen=True)
class Best(TableStep):
    """The step that keeps the best of ``table_size`` candidates."""

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        return closest(block, block.table(rng, self.table_size, state), state)

    @property
    @override
    def is_the_papers(self) -> bool:
        return type(self) is Best  # a subclass may draw in another way

    def __str__(self) -> str:
        return f"best of {self.table_size:,}"


def closest(block: Block, table: CandidateTable, state: Values) -> Update:
    """Take each group's closest candidate. A group with no finite simulation stays where it is."""
    rows = table.distance.argmin(axis=0)
    values = block.pick(table.candidates, rows)
    distance = table.distance[rows, block.each_group]
    if table.cost.non_finite:
        values = block.where(np.isfinite(distance), values, state)
    return Update(values, {"distance": distance}, table.cost)
