"""Settle each block's summary, step and table size, before any kept draw.

Rough chains find the region of the posterior. Tables simulated there give the learned summaries,
the regression's scales, and the smallest table whose error is acceptable. Nothing adapts later.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.chain import SCOUT_ITERATIONS, SCOUTS, advance, forgiving, starting_points
from abcg.abc.gibbs import Scan
from abcg.abc.steps import probe, support
from abcg.abc.steps.best import Best
from abcg.abc.steps.closeup import CloseUp
from abcg.abc.steps.growing import Growing
from abcg.abc.steps.learning import learn
from abcg.abc.steps.regression import Regression
from abcg.abc.steps.regression_kernel import SPARE_ROWS
from abcg.abc.steps.scales import parameter_columns
from abcg.abc.steps.step import Step, TableStep
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.node import Array, Values
from abcg.graph.settings import require_memory, whole_number
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of

SIZES = (20, 30, 50, 75, 100, 150, 250, 400)  # a probe's table can be resampled into these
CHAINS = 4  # as many as a default run has, so that the pilot meets the same modes
ROUGH_TABLE = 30  # the paper's size: enough to find the posterior, if not to draw from it
SETTLE, APART = 10, 4  # iterations to forget a start, and between the states that are probed
RESETTLE = 5  # iterations to adjust to a summary that has just been learned
TUNING_STATES, PROBE_STATES = 3, 6  # so that no one state of the chains decides
PROBE_ROWS = 1600  # four times the largest of SIZES, so that resampled tables differ
LEARNING_ROWS, FEWEST_LEARNING_ROWS = 1500, 200  # in all groups together, and in each
# In units of the conditional's sd: for the average group, and for the worst group or chain.
MEAN_ERROR, WORST_ERROR = 0.04, 0.12
MOST_JOINT_PARAMETERS = 100  # beyond this, no affordable table fixes a regression
CELLS_OF_A_CALL = 1000  # a vectorised call costs about as much as simulating so many numbers
CHEAP_TABLE = 100  # below this size there is little to save
MOST_SUMMARIES_FELT = 8  # the error's rate is extrapolated as if there were no more


@dataclass
class StepChoice:
    """One block's settings while the pilot works on them."""

    declared: Block
    block: Block
    step: Step
    auto: bool
    learns: bool = False
    reason: str = ""

    def give_way(self, table_size: int, reason: str) -> None:
        self.step, self.reason = Best(table_size), reason

    def __str__(self) -> str:
        notes = ["learned summary" * self.learns, "size chosen by the pilot" * self.auto]
        notes = [str(self.step), *notes, self.reason]
        return f"{self.block.name}: {'; '.join(filter(None, notes))}"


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
    """The (block, step) pairs, a line on each, and the simulations that choosing them took.

    ``table_sizes`` replace those that the pilot would choose for these blocks.
    """
    choices = requested(blocks, step, table_size, steps)
    pilot = _Pilot(rng, choices, max_table_size)
    for choice in choices:
        pilot.vet(choice, learn_summaries)
    if any(c.auto or c.learns or c.step.needs.tuning_rows for c in choices):
        smallest = [t.table_size if (t := c.step.with_table) else 0 for c in choices]
        executor = executor_of(blocks[0].simulator)
        before = executor.ledger.total
        pilot.run(chains, origins)
        # Calls that fail are halved and made again, in the chains as in the pilot.
        dearer = max(1, (executor.ledger.total - before) / max(1, pilot.cost.simulations))
        iterations = chains * iterations + SCOUT_ITERATIONS * max(SCOUTS, chains)
        _economise(choices, smallest, executor.ledger.left / dearer / iterations)
        for choice in choices:
            size = (table_sizes or {}).get(choice.block.name)
            if size and choice.auto and (table := choice.step.with_table):
                choice.step = table.resized(size)
        # What tables may cost is then not known beforehand. The paper's step stays as it is.
        if executor.settings.budget is None and step != "best":
            for choice in choices:
                if choice.auto and (table := choice.step.with_table):
                    largest = max(max_table_size, table.table_size)
                    choice.step = Growing.around(table, largest, choice.block, pilot.visited)
    return [(c.block, c.step) for c in choices], [str(c) for c in choices], pilot.cost


def requested(
    blocks: Sequence[Block], step: str, table_size: Any, steps: Mapping[str, Step]
) -> list[StepChoice]:
    sizes = table_size if isinstance(table_size, Mapping) else {b.name: table_size for b in blocks}
    for owner, names in (("table_size", sizes), ("steps", steps)):
        structure.require_known(owner, names, [block.name for block in blocks], "a block")
    return [_requested(b, step, sizes.get(b.name, "auto"), steps.get(b.name)) for b in blocks]


def _economise(choices: Sequence[StepChoice], smallest: Sequence[int], each: float) -> None:
    """Shrink the tables that the pilot chose, in one proportion, to ``each`` for an iteration."""
    tables = [(c, t, n) for c, n in zip(choices, smallest, strict=True) if (t := c.step.with_table)]
    free = [(c, t, n) for c, t, n in tables if c.auto and c.block.data_groups and t.table_size > n]
    extra = sum((t.table_size - n) * c.block.data_groups for c, t, n in free)
    wanted = sum((t.table_size + c.auto) * c.block.data_groups for c, t, _ in tables)
    if free and (excess := wanted - each) > 0:
        for choice, table, least in free:
            size = least + int((table.table_size - least) * max(0, 1 - excess / extra))
            choice.step = table.resized(size)
            choice.reason = f"cut from {table.table_size:,} to meet the budget"


def _requested(block: Block, kind: str, size: Any, step: object) -> StepChoice:
    step = step or block.spec.step
    if step is not None:
        if not isinstance(step, Step):
            raise AbcgError(f"the step of '{block.name}' must be one such as abcg.Best(30)")
        return StepChoice(block, block, step, auto=False)
    if not block.matches:
        return StepChoice(block, block, Best(1), auto=False, reason="nothing depends on it")
    auto = isinstance(size, str) and size == "auto"
    rows = rough_table(block) if auto else whole_number("table_size, unless 'auto',", size)
    return StepChoice(
        block, block, Best(rows) if kind == "best" else Regression(rows, _holds=auto), auto
    )


def _smallest_table(block: Block) -> int:
    """The size below which a table saves no time."""
    if not all(match.node.vectorized for match in block.matches):
        return SIZES[0]
    return int(np.clip(CELLS_OF_A_CALL // max(1, block.cells), SIZES[0], CHEAP_TABLE))


def rough_table(block: Block) -> int:
    return max(ROUGH_TABLE, _smallest_table(block))


def learning_rows(block: Block) -> int:
    return max(FEWEST_LEARNING_ROWS, LEARNING_ROWS // min(block.groups, probe.MOST_GROUPS))


class _Pilot:
    def __init__(self, rng: np.random.Generator, choices: list[StepChoice], largest: int) -> None:
        self.rng, self.choices, self.largest, self.cost = rng, choices, largest, Cost()
        self.visited: list[Values] = []
        self.states = [choices[0].block.simulator.prior(rng, 1)]

    def vet(self, choice: StepChoice, learn_summaries: bool | None) -> None:
        """Decide whether the block learns a summary, and whether its step's needs can be met."""
        block, step = choice.block, choice.step.with_table
        if not block.matches and choice.step.needs.rows_per_summary:
            choice.give_way(1, "")
        if not block.matches or not choice.step.needs.summaries:
            return
        with executor_of(block.simulator).ledger.spending("checks"):  # it only shows the shapes
            table = block.table(self.rng, 1, self.states[0])
        width = sum(part.size for part in (*table.candidates.values(), *table.summaries))
        rows = step.table_size if step else 1
        require_memory(f"a table of {rows:,} for '{block.name}'", rows * width, "make it smaller")
        count = probe.can_regress(block) and parameter_columns(block, table.candidates).shape[-1]
        if not 0 < count <= MOST_JOINT_PARAMETERS:
            if step:
                reason = "too many parameters, or unequal numbers of them, for a regression"
                choice.give_way(self.largest if choice.auto else rows, reason)
                choice.auto = False
            return
        integer = any(value.dtype.kind != "f" for value in table.candidates.values())
        if integer and choice.step.needs.real_values:
            choice.give_way(rows, "regression cannot correct an integer")
        if block.has_own_distance:  # which a learned summary or a regression would pass over
            if choice.step.needs.rows_per_summary:
                choice.give_way(rows, "regression cannot follow the summary's own distance")
            return
        many, each = probe.has_many_summaries(block, table), choice.step.needs.rows_per_summary
        by_default = bool((step and block.unsummarised) or (each and many))
        choice.learns = by_default if learn_summaries is None else learn_summaries
        if step and each:
            given = sum(part[0].size for part in table.summaries) // block.groups
            columns = count if choice.learns else given
            if many and not choice.learns:
                choice.give_way(rows, "too many summaries to regress on")
            elif choice.auto:
                choice.step = step.resized(max(rows, each * columns))
            elif rows < columns + SPARE_ROWS:
                choice.give_way(
                    rows, f"regression needs a table of at least {columns + SPARE_ROWS}"
                )

    def run(self, chains: int, origins: Sequence[Values]) -> None:
        # Tables sized in one mode would be too coarse in another, and chains would leak from it.
        self.states, cost = starting_points(
            self.rng, self._plan(rough=True), min(chains, CHAINS), origins
        )
        self.cost += cost
        self._walk(SETTLE, rough=True)
        self._fit(self._walk(1, states=TUNING_STATES, rough=True))
        if any(choice.learns for choice in self.choices):  # the first states used raw distances
            self._fit(self._walk(RESETTLE, states=TUNING_STATES))
        if any(choice.auto for choice in self.choices):
            self.visited.clear()
            self._walk(SETTLE)
            states = self._walk(APART, states=PROBE_STATES)
            for choice in self.choices:
                if choice.auto and (step := choice.step.with_table):
                    self._size(choice, step, states)

    def _plan(self, rough: bool) -> Scan:
        plan = forgiving([(choice.block, choice.step) for choice in self.choices])
        return [(b, Best(rough_table(b)) if rough and s.needs.summaries else s) for b, s in plan]

    def _walk(self, iterations: int, *, states: int = 1, rough: bool = False) -> list[Values]:
        """At least ``states`` states, ``iterations`` apart, from each of the chains in turn."""
        found: list[Values] = []
        while len(found) < states:
            plan, visit = self._plan(rough), self.visited.append
            moved = [advance(self.rng, plan, s, iterations, visit) for s in self.states]
            self.states = [state for state, _ in moved]
            self.cost = sum((cost for _, cost in moved), self.cost)
            found += self.states
        return found

    def _sample(
        self, block: Block, states: Sequence[Values], rows: int, achieved: Array | None = None
    ) -> list[probe.Sample]:
        groups = probe.some_groups(self.rng, block.groups, achieved)
        samples, cost = probe.sample(self.rng, block, states, groups, rows)
        self.cost += cost
        return samples

    def _fit(self, states: Sequence[Values]) -> None:
        for choice in self.choices:
            step = choice.step.with_table
            if step and step.needs.real_values:
                reason = support.obstacle(self.rng.spawn(1)[0], choice.declared, states)
                if reason:
                    choice.give_way(step.table_size, reason)
            if choice.learns:
                raw = choice.declared
                rows = learning_rows(raw)
                learned = learn(self._sample(raw, states, rows))
                choice.block = Block(raw.simulator, raw.spec, compress=learned)
            if rows := choice.step.needs.tuning_rows:
                ((part, _, table),) = self._sample(choice.block, states[-1:], rows)
                choice.step = choice.step.tuned(part, table)

    def _size(self, choice: StepChoice, step: TableStep, states: Sequence[Values]) -> None:
        block = choice.block
        rough = [block.table(self.rng, SIZES[0], state) for state in states]
        self.cost = sum((table.cost for table in rough), self.cost)
        achieved = np.median([table.distance.min(axis=0) for table in rough], axis=0)
        samples = self._sample(block, states, PROBE_ROWS, achieved)
        tables = probe.Probe(samples, step.scales)
        choice.step = step.resized(size := self._needed(block, step, tables))
        if step.scales and size > CHEAP_TABLE:
            plain = self._needed(block, Best(size), tables)
            if plain < size / 2:
                choice.give_way(plain, "regression does not help here")
        self._allow_for_a_vague_prior(choice, samples, tables)

    def _allow_for_a_vague_prior(
        self, choice: StepChoice, samples: Sequence[probe.Sample], tables: probe.Probe
    ) -> None:
        rng, step = self.rng.spawn(1)[0], choice.step.with_table
        if step is None or step.table_size >= self.largest:
            return
        close = CloseUp(rng, samples, drawn := tables.draws(rng, step))
        self.cost += close.cost
        if close.faults(drawn):
            larger = step.resized(min(SIZES[-1], self.largest))
            enough = step.table_size < larger.table_size / 2
            enough = enough and not close.faults(tables.draws(rng, larger))
            # Twice what passes, since so few draws show only a gross fault.
            choice.step = step.resized(min(2 * SIZES[-1], self.largest) if enough else self.largest)

    def _needed(self, block: Block, step: TableStep, tables: probe.Probe) -> int:
        least = max(_smallest_table(block), step.needs.rows_per_summary * (tables.summaries + 1))
        for size in [s for s in SIZES if s >= least] or [least]:
            if size >= self.largest:
                return self.largest
            signed = tables.errors(self.rng, step.resized(size))
            signed *= tables.covered()[:, None]
            by_chain = signed.reshape(2, -1, len(self.states), *signed.shape[2:]).mean(axis=1)
            average = np.hypot(*signed.mean(axis=1)).mean()
            in_one_group = np.hypot(*probe.beyond_chance(signed)).max()
            in_one_chain = np.hypot(*by_chain).mean(axis=(1, 2)).max()
            excess = max(average / MEAN_ERROR, max(in_one_group, in_one_chain) / WORST_ERROR)
            if excess <= 1:
                return size
        # Too large to resample from the probe. In d summaries the error falls like N^(−2/d).
        power = min(tables.summaries, MOST_SUMMARIES_FELT) / 2
        return int(min(self.largest, round(size * excess**power, -1)))
