"""Let a table grow when it holds no good candidate.

A size that suits the usual states of a chain can be too small for a rare one, as when the prior has
moved away from the data. The draw is then *wild*: simulations at it are nothing like the target. At
a true draw, the target is like any of those simulations. So each unusual draw is put to that test,
and one that fails is made again from a larger table. If that fails too, the present value
stays, unless it is wilder.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.scales import parameter_columns, side_by_side
from abcg.abc.steps.step import Needs, Stats, Step, TableStep, Update
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Cost

UNUSUAL = 3.0  # robust sds from the pilot's draws; it only decides how many draws are tested
REPLICATES, WILD = 60, 4.0  # simulations at a draw; and a miss, in their sds, that is seldom chance
GROWTH = 10
# Nats by which logarithms must make a summary more normal (Box and Cox, 1964). They would make a
# target near zero seem far from simulations that only happen to have one sign.
SKEWED = 2.0


@dataclass(frozen=True, eq=False)
class Growing(Step):
    """``centre`` and ``spread`` are those of the usual draws, (groups, parameters)."""

    step: TableStep
    largest: int
    centre: Array
    spread: Array

    @classmethod
    def around(cls, step: TableStep, largest: int, block: Block, states: Sequence[Values]) -> Self:
        theta = np.concatenate([parameter_columns(block, state) for state in states])
        low, centre, high = np.quantile(theta.astype(float), [0.16, 0.5, 0.84], axis=0)
        return cls(step, largest, centre, (high - low) / 2)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        values, stats, cost = self.step(rng, block, state)
        far = np.abs(parameter_columns(block, values)[0] - self.centre) > UNUSUAL * self.spread
        if not len(groups := np.flatnonzero(far.any(axis=1))):
            return Update(values, stats, cost)
        missed, spent = misses(rng, block, groups, state | values)
        if not len(groups := groups[missed > WILD]):
            return Update(values, stats, cost + spent)
        larger = self.step.resized(min(GROWTH * self.step.table_size, self.largest))
        part, seen = block.restrict(groups, state)
        again = larger(rng, part, seen)
        (new, more), (present, last) = (
            misses(rng, part, part.each_group, own) for own in (seen | again.values, seen)
        )
        better = part.where(new <= np.maximum(WILD, present), again.values, seen)
        values, cost = (
            {n: v.copy() for n, v in values.items()},
            cost + spent + again.cost + more + last,
        )
        for node in block.nodes:
            owner = block.simulator.enclosing(node.plate, block.plate)
            values[node.name][:, np.isin(owner, groups)] = better[node.name]
        for name, own in stats.items():
            own[groups] = again.stats[name]
        return Update(values, stats, cost)

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return self.step.needs

    @property
    def with_table(self) -> TableStep:
        return self.step

    def remark(self, stats: Stats) -> str:
        return self.step.remark(stats)

    def out_of_reach(self, stats: Stats) -> Array | bool:
        return self.step.out_of_reach(stats)

    def __str__(self) -> str:
        return str(self.step)


def misses(
    rng: np.random.Generator, block: Block, groups: Array, state: Values
) -> tuple[Array, Cost]:
    """For these groups, how far the target lies from simulations at the state, in their sds.

    It is by the summary where that is furthest, and by none that was learned and may be fooled.
    """
    part, state = block.restrict(groups, state)
    part = Block(part.simulator, part.spec) if part.compress else part
    same = {node.name: state[node.name].repeat(REPLICATES, axis=0) for node in part.nodes}
    table = part.measure(rng, REPLICATES, same, state)
    both = np.concatenate([side_by_side(a, part.groups) for a in (table.summaries, table.targets)])
    one_sign = (both > 0).all(axis=0) | (both < 0).all(axis=0)
    logs = np.log(np.abs(both))
    gain = np.log(both[:-1].std(axis=0) / logs[:-1].std(axis=0)) - logs[:-1].mean(axis=0)
    both = np.where(one_sign & (REPLICATES * gain > SKEWED), logs, both)
    sd = both[:-1].std(axis=0)
    z = np.abs(both[-1] - both[:-1].mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    return np.nan_to_num(z).max(axis=-1), table.cost
