"""Measure candidates so that a checkpoint keeps their distances, and not all that was simulated."""

from dataclasses import astuple
from typing import Any

import numpy as np

from abcg.blocks.block import Block, Cost, Table
from abcg.graph.node import Values
from abcg.simulation import spending


def measured(block: Block, rng: np.random.Generator, rows: int, candidates: Values) -> Table:
    """For the block of all parameters. The table may come without its summaries."""
    known, account = block.simulator.known, spending.current()
    if not account.stores_pieces:
        return block.measure(rng, rows, candidates, known)

    def work() -> Any:
        table = block.measure(rng, rows, candidates, known)
        return table.distance, astuple(table.cost)

    distance, cost = account.piece(rng, [candidates, block.units], work)
    return Table(candidates, [], [], distance, Cost(*cost))


def affordable(block: Block, rows: int) -> int:
    """How many of so many rows of a table the budget still allows."""
    return int(min(rows, spending.current().left / max(1, block.data_groups)))
