"""The regression step: correct the best candidate with what the rest of its table shows.

After Beaumont, Zhang and Balding (2002) and Rodrigues, Nott and Sisson (2020). A line θ ≈ m(s) is
fitted to the rows nearest the target s*, and the draw is

    θ = m(s*) + c · (θ_best − m(s_best)),        c² = (1 − h(s*)) / (1 − h(s_best)),

where h is the leverage. The fitted value has variance σ² h(s*), and the residual, independently,
σ² (1 − h(s_best)). So where θ given s is linear and Gaussian, the draw is exact for a table of any
size, as long as h(s*) ≤ 1.

A group takes the plain best candidate instead if its target is far outside the table, if too few
simulations are finite, or if the corrected value is not known to be in the prior's support.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from abcg.blocks.block import Block, Table
from abcg.graph.node import Array, Values
from abcg.steps.best import closest
from abcg.steps.regression_kernel import CORRECTED, FELL_BACK, OUT_OF_REACH, correct, neighbours
from abcg.steps.scales import Scales, parameter_columns, parameter_values
from abcg.steps.step import Needs, Stats, TableStep, Update

WITNESSES = (128, 2048, 16384)
RARE = 0.01  # a share of uncorrected draws that is not worth a remark
OFTEN = 0.25  # the share of draws whose target may lie outside the table's reach


@dataclass(frozen=True)
class Regression(TableStep):
    """The best of ``table_size`` candidates, corrected by a local regression."""

    _scales: Scales | None = field(default=None, repr=False, kw_only=True)
    needs = Needs(real_values=True, rows_per_summary=5, tuning_rows=300)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        assert self._scales is not None
        table = block.table(rng, self.table_size, state)
        theta, gap = self._scales.columns(block, table)
        columns, best, outcome, inside = correct(theta, gap, neighbours(len(gap), gap.shape[-1]))
        columns = self._scales.restore(columns, theta, best)
        values = parameter_values(block, columns, state)

        if all(node.log_density for node in block.nodes):
            outcome[(outcome == CORRECTED) & ~_has_density(block, state | values)] = FELL_BACK
        elif np.count_nonzero(inside) < len(inside):
            outcome[~_witnessed(rng, block, state, columns, inside)] = FELL_BACK
        if np.count_nonzero(outcome):  # CORRECTED is zero
            values = block.where(outcome == CORRECTED, values, closest(block, table, state).values)
        stats = {"distance": np.minimum.reduce(table.distance), "outcome": outcome}
        return Update(values, stats, table.cost)

    @property
    def scales(self) -> Scales | None:
        return self._scales

    def tuned(self, block: Block, table: Table) -> Self:
        return replace(self, _scales=Scales.fit(block, table))

    def remark(self, stats: Stats) -> str:
        share = np.mean(stats["outcome"] != CORRECTED)
        return f"fell back to the best candidate in {share:.0%} of draws" * bool(share >= RARE)

    def out_of_reach(self, stats: Stats) -> Array:
        return (stats["outcome"] == OUT_OF_REACH).mean(axis=0) > OFTEN

    def __str__(self) -> str:
        return f"regression on {self.table_size:,}"


def _has_density(block: Block, values: Values) -> Array:
    terms = [block.total(block.simulator.log_density(n, values), n.plate) for n in block.nodes]
    return np.isfinite(sum(terms[1:], terms[0])[0])


def _witnessed(
    rng: np.random.Generator, block: Block, state: Values, columns: Array, settled: Array
) -> Array:
    """With no density to ask, a value is allowed if prior draws fall on both sides of it.

    These draws are never simulated from, so they cost little.
    """
    settled = settled.copy()
    for rows in WITNESSES:
        waiting = np.flatnonzero(~settled)
        if not len(waiting):
            break
        # Cutting the block down costs as much as a few thousand draws.
        asked = waiting if rows * block.groups > 4096 else np.arange(block.groups)
        for some in np.array_split(asked, 1 + len(asked) * rows // 4_000_000):
            part, seen = block.restrict(some, state)
            drawn = parameter_columns(part, part.propose(rng, rows, seen))
            between = (drawn.min(axis=0) <= columns[some]) & (columns[some] <= drawn.max(axis=0))
            settled[some] |= between.all(axis=-1)
    return settled
