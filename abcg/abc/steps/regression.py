"""The regression step: correct the best candidate with what the rest of its table shows.

After Beaumont, Zhang and Balding (2002) and Rodrigues, Nott and Sisson (2020). A line θ ≈ m(s) is
fitted to the rows nearest the target s*, and the draw is

    θ = m(s*) + c · (θ_best − m(s_best)),        c² = (1 − h(s*)) / (1 − h(s_best)),

where h is the leverage. The fitted value has variance σ² h(s*), and the residual, independently,
σ² (1 − h(s_best)). So where θ given s is linear and Gaussian, the draw is exact for a table of any
size, as long as h(s*) ≤ 1.

A group takes the plain best candidate instead if its target is far outside the table, if too few
simulations are finite, or if the corrected value is not known to be in the prior's support. Under
a wide prior a table can miss the target by chance, and its best candidate is then wild. So a step
that the pilot sized keeps the present value, if a simulation at it comes closer. Without that,
a scale with a vague prior can get an sd that is three quarters too large.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.blocks.columns import parameter_values
from abcg.abc.steps import support
from abcg.abc.steps.best import closest
from abcg.abc.steps.regression_kernel import CORRECTED, FELL_BACK, OUT_OF_REACH, correct, neighbours
from abcg.abc.steps.scales import Scales
from abcg.abc.steps.step import Needs, Stats, TableStep, Update
from abcg.graph.values import Array, Values

RARELY = 0.01  # a share of uncorrected draws that is not worth a remark
OFTEN = 0.25  # a group whose target is out of reach in more of its draws has missed it


@dataclass(frozen=True)
class Regression(TableStep):
    """The step that takes the best of ``table_size`` candidates, and corrects it by regression."""

    _scales: Scales | None = field(default=None, repr=False, kw_only=True)  # set by the pilot
    _holds: bool = field(default=False, repr=False, kw_only=True)  # if the pilot sizes it
    needs = Needs(real_values=True, rows_per_summary=5, tuning_rows=300)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        assert self._scales is not None
        table = block.table(rng, self.table_size, state)
        scales = self._scales.suited_to(block, table)
        theta, gap = scales.columns(block, table)
        near = neighbours(len(gap), gap.shape[-1])
        corrections, best_rows, outcome, within_table = correct(theta, gap, near)
        values = parameter_values(block, scales.restore(corrections, theta, best_rows), state)

        corrected = outcome == CORRECTED
        if np.count_nonzero(outcome):  # CORRECTED is zero, and this is faster than any()
            values = block.where(corrected, values, closest(block, table, state).values)
        allowed = support.contains(rng, block, state | values, corrected, within_table)
        strayed = corrected ^ allowed
        if np.count_nonzero(strayed):
            outcome[strayed] = FELL_BACK
            values = block.where(allowed, values, closest(block, table, state).values)

        distance = np.minimum.reduce(table.distance)
        stats = {"distance": distance, "outcome": outcome}
        if self._holds and np.count_nonzero(outcome == OUT_OF_REACH):
            present = block.measure(rng, 1, {}, state)
            stays = (outcome == OUT_OF_REACH) & (present.distance[0] < distance)
            return Update(block.where(~stays, values, state), stats, table.cost + present.cost)
        return Update(values, stats, table.cost)

    @property
    @override
    def holds(self) -> bool:
        return self._holds

    @property
    @override
    def scales(self) -> Scales | None:
        return self._scales

    @override
    def tuned(self, block: Block, table: CandidateTable) -> Self:
        return replace(self, _scales=Scales.fit(block, table))

    @override
    def remark(self, stats: Stats) -> str:
        share = np.mean(stats["outcome"] != CORRECTED)
        if share < RARELY:
            return ""
        return f"fell back to the best candidate in {share:.0%} of draws"

    @override
    def out_of_reach(self, stats: Stats) -> Array:
        return (stats["outcome"] == OUT_OF_REACH).mean(axis=0) > OFTEN

    def __str__(self) -> str:
        return f"regression on {self.table_size:,}"
