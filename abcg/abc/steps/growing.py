"""Let a table grow when it holds no good candidate.

A size that suits the usual states of a chain can be too small for a rare one, as when the prior has
moved away from the data. The draw is then *wild*: simulations at it are nothing like the target. At
a true draw, the target is like any of those simulations. So each unusual draw is put to that test,
and one that fails is made again from a larger table. If that fails too, the present value
stays, unless it is wilder.

Without this, a few wild draws can more than double the sd of the MA(2) model's ς.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.columns import parameter_columns, side_by_side
from abcg.abc.steps.step import Needs, Stats, Step, TableStep, Update
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class Wildness:
    """Which draws are tested, what makes one wild, and how far its table then grows."""

    unusual: float = 3.0  # robust sds from the pilot's draws; it only decides how many are tested
    replicates: int = 60  # simulations at a draw
    wild_miss: float = 4.0  # a miss of the target, in their sds, that is seldom chance
    growth: int = 10  # the factor on the table's size
    # Nats by which logarithms must make a summary more normal (Box and Cox, 1964). They would make
    # a target near zero seem far from simulations that only happen to have one sign.
    gain_of_logs: float = 2.0


WILDNESS = Wildness()


@dataclass(frozen=True, eq=False)
class Growing(Step):
    """A table step whose wild draws are made again, from a table of at most ``largest`` rows."""

    step: TableStep
    largest: int
    centre: Array  # of the usual draws, (groups, parameters)
    spread: Array  # their robust sd, of the same shape

    @classmethod
    def around(cls, step: TableStep, largest: int, block: Block, states: Sequence[Values]) -> Self:
        """Wrap a step, taking the block's values in these ``states`` as the usual draws."""
        theta = np.concatenate([parameter_columns(block, state) for state in states])
        low, centre, high = np.quantile(theta.astype(float), [0.16, 0.5, 0.84], axis=0)
        return cls(step, largest, centre, (high - low) / 2)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        update = self.step(rng, block, state)
        offset = np.abs(parameter_columns(block, update.values)[0] - self.centre)
        unusual = np.flatnonzero((offset > WILDNESS.unusual * self.spread).any(axis=1))
        if not len(unusual):
            return update
        miss, test_cost = misses(rng, block, unusual, state | update.values)
        wild = unusual[miss > WILDNESS.wild_miss]
        if not len(wild):
            return update._replace(cost=update.cost + test_cost)
        redrawn = self._redraw(rng, *block.restrict(wild, state))
        for name, statistic in update.stats.items():
            statistic[wild] = redrawn.stats[name]
        values = block.put_back(wild, redrawn.values, update.values)
        return Update(values, update.stats, update.cost + test_cost + redrawn.cost)

    def _redraw(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        """Draw from a larger table. A group stays if the draw is wild, and wilder than it is."""
        larger = self.step.resized(min(WILDNESS.growth * self.step.table_size, self.largest))
        update = larger(rng, block, state)
        new_miss, new_cost = misses(rng, block, block.each_group, state | update.values)
        present_miss, present_cost = misses(rng, block, block.each_group, state)
        moves = new_miss <= np.maximum(WILDNESS.wild_miss, present_miss)
        cost = update.cost + new_cost + present_cost
        return Update(block.where(moves, update.values, state), update.stats, cost)

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        """What the wrapped step needs."""
        return self.step.needs

    @property
    @override
    def with_table(self) -> TableStep:
        return self.step

    @override
    def remark(self, stats: Stats) -> str:
        return self.step.remark(stats)

    @override
    def out_of_reach(self, stats: Stats) -> Array:
        return self.step.out_of_reach(stats)

    def __str__(self) -> str:
        return str(self.step)


def misses(
    rng: np.random.Generator, block: Block, groups: Array, state: Values
) -> tuple[Array, Cost]:
    """For these groups, how far the target lies from simulations at the state, in their sds.

    The summary that misses most counts. A learned summary can be fooled by a wild draw, so the
    declared ones are used in its place.
    """
    part, state = block.restrict(groups, state)
    if part.compress:
        part = Block(part.simulator, part.spec)
    table = part.replicates(rng, WILDNESS.replicates, state)
    simulated = side_by_side(table.summaries, part.groups)
    target = side_by_side(table.targets, part.groups)
    both = _in_logs_where_more_normal(np.concatenate([simulated, target]))
    sd = both[:-1].std(axis=0)
    scores = np.abs(both[-1] - both[:-1].mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    return np.nan_to_num(scores).max(axis=-1), table.cost


def _in_logs_where_more_normal(summaries: Array) -> Array:
    """Transform (rows, groups, summaries), of which the last row is the target."""
    have_logs = (summaries > 0).all(axis=0) | (summaries < 0).all(axis=0)
    logs = np.log(np.abs(summaries))
    gain = np.log(summaries[:-1].std(axis=0) / logs[:-1].std(axis=0)) - logs[:-1].mean(axis=0)
    is_better = WILDNESS.replicates * gain > WILDNESS.gain_of_logs
    return np.where(have_logs & is_better, logs, summaries)
