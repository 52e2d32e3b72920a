"""The pilot: settle each block's summary, step and table size, before any draw is kept.

1. Short chains with small tables and the plain step find the region of the posterior.
2. Tables simulated there give the learned summaries and the regression's scales.
3. The chains go on with those, and each table is sized at the states that they reach.
4. Under a budget, the tables are cut down to what it allows. With no budget, a wild draw is
   made again from a larger table (``steps/growing.py``).

Nothing adapts once the real chains have begun.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block, StateTable
from abcg.abc.gibbs import Scan
from abcg.abc.starts import START_SEARCH, starting_points, walk, without_tolerances
from abcg.abc.step_choice import StepChoice, requested, suit_to_the_block
from abcg.abc.steps import probe, support
from abcg.abc.steps.best import Best
from abcg.abc.steps.growing import Growing
from abcg.abc.steps.learning import learn_summary
from abcg.abc.steps.step import Step
from abcg.abc.table_size import rough_table, size_table
from abcg.graph.values import Values
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of


@dataclass(frozen=True)
class PilotSchedule:
    """How long the pilot's chains run, and how much it simulates at their states."""

    chains: int = 4  # as many as a default run has, so that the pilot meets the same modes
    settling: int = 10  # iterations to forget a start
    resettling: int = 5  # iterations to adjust to a summary that has just been learned
    spacing: int = 4  # iterations between the states at which tables are sized
    tuning_states: int = 3  # at least so many, so that no one state decides a summary
    sizing_states: int = 6  # the same, for a table's size
    learning_rows: int = 1500  # to learn a summary from, at each state, in all groups together
    fewest_learning_rows: int = 200  # and in each group

    def learning_rows_for(self, block: Block) -> int:
        """The size of a table from which this block's summary is learned."""
        groups = min(block.groups, probe.PROBING.most_groups)
        return max(self.fewest_learning_rows, self.learning_rows // groups)


PILOT = PilotSchedule()


def choose_steps(
    rng: np.random.Generator,
    blocks: Sequence[Block],
    *,
    chains: int,
    step: str,
    table_size: Any,
    max_table_size: int,
    steps: Mapping[str, Step],
    learn_summaries: bool | None,
    table_sizes: Mapping[str, int] | None = None,
    origins: Sequence[Values] = (),
    iterations: int = 1,
) -> tuple[Scan, list[str], Cost]:
    """Pair each block with its step. Returns the scan, a line on each pair, and the pilot's cost.

    The settings are those of :func:`abcg.gibbs`. A budget must last for so many ``iterations`` of
    each chain. ``table_sizes`` replace those that the pilot would choose for these blocks, and its
    chains leave from the ``origins``, if there are any.
    """
    choices = requested(blocks, step, table_size, steps)
    simulator = blocks[0].simulator
    any_state = simulator.prior(rng, 1)
    for choice in choices:
        suit_to_the_block(rng, choice, any_state, max_table_size, learn_summaries)

    pilot = _Pilot(rng, choices, max_table_size)
    if any(choice.needs_pilot for choice in choices):
        executor = executor_of(simulator)
        smallest = _table_sizes(choices)
        charged_before = executor.ledger.total
        pilot.run(min(chains, PILOT.chains), origins)
        # Calls that fail are halved and made again, so the chains will also be charged extra.
        charged = executor.ledger.total - charged_before
        surcharge = max(1, charged / max(1, pilot.cost.simulations))
        scouting = START_SEARCH.scout_iterations * max(START_SEARCH.scouts, chains)
        allowance = executor.ledger.left / surcharge / (chains * iterations + scouting)
        _cut_to_the_budget(choices, smallest, allowance)
        _impose_sizes(choices, table_sizes or {})
        # What a growing table costs is not known beforehand. The paper's step stays as it is.
        if executor.settings.budget is None and step != "best":
            _let_tables_grow(choices, max_table_size, pilot.visited)
    scan = [(choice.block, choice.step) for choice in choices]
    return scan, [str(choice) for choice in choices], pilot.cost


class _Pilot:
    """Short chains, which revise the ``choices`` in place as they go."""

    def __init__(self, rng: np.random.Generator, choices: list[StepChoice], largest: int) -> None:
        self.rng = rng
        self.choices = choices
        self.largest = largest  # the most rows that a table may be given
        self.cost = Cost()
        self.states: list[Values] = []  # where each chain is
        self.visited: list[Values] = []  # their states once tuned, if any table is to be sized

    def run(self, chains: int, origins: Sequence[Values]) -> None:
        """Find the posterior, tune the steps there, and size their tables."""
        rough = self._rough_scan()
        # Tables sized in one mode would be too coarse in another, and chains would leak from it.
        self.states, self.cost = starting_points(self.rng, rough, chains, origins)
        self._advance(rough, PILOT.settling)
        self._tune(self._collect(rough, PILOT.tuning_states, spacing=1))
        if any(choice.learns_summary for choice in self.choices):
            # The first states came from distances between raw features, and may be far off.
            self._tune(self._collect(self._scan(), PILOT.tuning_states, PILOT.resettling))
        if any(choice.sized_by_pilot for choice in self.choices):
            self.visited.clear()
            self._advance(self._scan(), PILOT.settling)
            self._size(self._collect(self._scan(), PILOT.sizing_states, PILOT.spacing))

    def _scan(self) -> Scan:
        return without_tolerances([(choice.block, choice.step) for choice in self.choices])

    def _rough_scan(self) -> Scan:
        """The scan with small best-of-N steps, which need no tuning."""
        return [
            (block, Best(rough_table(block)) if step.needs.summaries else step)
            for block, step in self._scan()
        ]

    def _advance(self, scan: Scan, iterations: int) -> None:
        for index, state in enumerate(self.states):
            path, cost = walk(self.rng, scan, state, iterations)
            self.states[index] = path[-1]
            self.visited += path
            self.cost += cost

    def _collect(self, scan: Scan, count: int, spacing: int) -> list[Values]:
        """At least ``count`` states, from each chain in turn and ``spacing`` iterations apart."""
        found: list[Values] = []
        while len(found) < count:
            self._advance(scan, spacing)
            found += self.states
        return found

    def _tables(self, block: Block, states: Sequence[Values], rows: int) -> list[StateTable]:
        groups = probe.some_groups(self.rng, block.groups)
        tables = probe.tables_at(self.rng, block, states, groups, rows)
        self.cost += probe.cost_of(tables)
        return tables

    def _tune(self, states: Sequence[Values]) -> None:
        """See that each prior allows its step, learn the summaries, and tune the steps to them."""
        for choice in self.choices:
            declared = choice.declared
            step = choice.step.with_table
            if step and step.needs.real_values:
                obstacle = support.obstacle(self.rng.spawn(1)[0], declared, states)
                if obstacle:
                    choice.fall_back(step.table_size, obstacle)
            if choice.learns_summary:
                tables = self._tables(declared, states, PILOT.learning_rows_for(declared))
                summary = learn_summary(tables)
                choice.block = Block(declared.simulator, declared.spec, compress=summary)
            if choice.step.needs.tuning_rows:
                (tuning,) = self._tables(choice.block, states[-1:], choice.step.needs.tuning_rows)
                choice.step = choice.step.tuned(tuning.block, tuning.table)

    def _size(self, states: Sequence[Values]) -> None:
        for choice in self.choices:
            step = choice.step.with_table
            if not (step and choice.sized_by_pilot):
                continue
            sized = size_table(self.rng, choice.block, step, states, len(self.states), self.largest)
            self.cost += sized.cost
            choice.step = sized.step
            if sized.regression_dropped:
                choice.reason = "regression does not help here"


def _table_sizes(choices: Sequence[StepChoice]) -> dict[str, int]:
    """The present size of each table, by block."""
    steps = {choice.block.name: choice.step.with_table for choice in choices}
    return {name: step.table_size for name, step in steps.items() if step}


def _cut_to_the_budget(
    choices: Sequence[StepChoice], smallest: Mapping[str, int], allowance: float
) -> None:
    """Shrink the pilot's tables until one iteration simulates no more than the ``allowance``.

    Each gives up the same share of what it has beyond its ``smallest`` size.
    """
    wanted = 0
    spare = 0
    shrinkable = []
    for choice in choices:
        step = choice.step.with_table
        if step is None:
            continue
        # A step that the pilot sized may also simulate once at the present value.
        rows = step.table_size + 1 if choice.sized_by_pilot else step.table_size
        wanted += rows * choice.block.data_groups
        beyond = (step.table_size - smallest[choice.block.name]) * choice.block.data_groups
        if choice.sized_by_pilot and beyond > 0:
            spare += beyond
            shrinkable.append((choice, step))
    if wanted <= allowance:
        return
    for choice, step in shrinkable:
        least = smallest[choice.block.name]
        kept_share = max(0, 1 - (wanted - allowance) / spare)
        choice.step = step.resized(least + int((step.table_size - least) * kept_share))
        choice.reason = f"cut from {step.table_size:,} to meet the budget"


def _impose_sizes(choices: Sequence[StepChoice], sizes: Mapping[str, int]) -> None:
    """Replace the pilot's sizes by those of an earlier run that is being repeated."""
    for choice in choices:
        step = choice.step.with_table
        if step and choice.sized_by_pilot and sizes.get(choice.block.name):
            choice.step = step.resized(sizes[choice.block.name])


def _let_tables_grow(choices: Sequence[StepChoice], largest: int, usual: Sequence[Values]) -> None:
    """Guard the pilot's sizes against states that are rarer than the ``usual`` ones that it met."""
    for choice in choices:
        step = choice.step.with_table
        if step and choice.sized_by_pilot:
            choice.step = Growing.around(step, max(largest, step.table_size), choice.block, usual)
