"""Settle each block's summary, step and table size, before any kept draw.

Rough chains find the region of the posterior. Tables simulated there give the learned summaries,
the regression's scales, and the smallest table whose error is acceptable. Nothing adapts later.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg import structure
from abcg.block import Block, Cost, Step
from abcg.errors import AbcgError
from abcg.node import Array, Values
from abcg.samplers import probe
from abcg.samplers.best import Best
from abcg.samplers.chain import advance, forgiving, starting_points
from abcg.samplers.exact import Exact
from abcg.samplers.gibbs import Plan
from abcg.samplers.learning import learn
from abcg.samplers.regression import Regression
from abcg.samplers.scales import Scales, parameter_columns
from abcg.settings import require_memory, whole_number

SIZES = (20, 30, 50, 75, 100, 150, 250, 400)
CHAINS, PROBE_STATES, PROBE_ROWS, ROUGH_TABLE = 4, 6, 1600, 30
# In units of the conditional's sd: for the average group, and for the worst group or chain.
MEAN_ERROR, WORST_ERROR = 0.04, 0.12
MOST_JOINT_PARAMETERS = 100


@dataclass
class Choice:
    """One block's settings while the pilot works on them."""

    declared: Block
    block: Block
    step: Step
    auto: bool
    learns: bool = False
    reason: str = ""

    def __str__(self) -> str:
        notes = [
            "learned summary" * self.learns,
            "size chosen by the pilot" * self.auto,
            self.reason,
        ]
        return f"{self.block.name}: {'; '.join([str(self.step), *filter(None, notes)])}"


def make_plan(
    rng: np.random.Generator,
    blocks: Sequence[Block],
    *,
    chains: int,
    step: str,
    table_size: Any,
    max_table_size: int,
    steps: Mapping[str, Step],
    learn_summaries: bool | None,
) -> tuple[Plan, list[str], Cost]:
    """The (block, step) pairs, a line on each, and the simulations that choosing them took."""
    if step not in ("best", "regression"):
        raise AbcgError(f"step must be 'best' or 'regression', not {step!r}; others go in steps=")
    sizes = table_size if isinstance(table_size, Mapping) else {b.name: table_size for b in blocks}
    for owner, names in (("table_size", sizes), ("steps", steps)):
        structure.require_known(owner, names, [block.name for block in blocks], "a block")
    choices = [_requested(b, step, sizes.get(b.name, "auto"), steps.get(b.name)) for b in blocks]
    pilot = _Pilot(rng, choices, max_table_size)
    for choice in choices:
        pilot.vet(choice, learn_summaries)
    if any(c.auto or c.learns or isinstance(c.step, Regression) for c in choices):
        pilot.run(chains)
    return [(c.block, c.step) for c in choices], [str(c) for c in choices], pilot.cost


def _requested(block: Block, kind: str, size: Any, step: Step | None) -> Choice:
    step = step or block.spec.step
    if step is not None:
        if not callable(step) or isinstance(step, type):
            raise AbcgError(f"the step of '{block.name}' must be one such as abcg.Best(30)")
        return Choice(block, block, step, auto=False)
    if not block.matches:
        return Choice(block, block, Best(1), auto=False, reason="nothing depends on it")
    rough = max(ROUGH_TABLE, _smallest_table(block))
    rows = rough if size == "auto" else whole_number("table_size, unless 'auto',", size)
    return Choice(block, block, (Best if kind == "best" else Regression)(rows), auto=size == "auto")


def _smallest_table(block: Block) -> int:
    """A vectorised call costs about a thousand numbers' worth, so fewer would save no time."""
    if not all(match.node.vectorized for match in block.matches):
        return SIZES[0]
    return int(np.clip(1000 // max(1, sum(match.cells for match in block.matches)), SIZES[0], 100))


class _Pilot:
    def __init__(self, rng: np.random.Generator, choices: list[Choice], budget: int) -> None:
        self.rng, self.choices, self.budget, self.cost = rng, choices, budget, Cost()
        self.states = [choices[0].block.simulator.prior(rng, 1)]

    def vet(self, choice: Choice, learn_summaries: bool | None) -> None:
        """Decide whether the block learns a summary, and whether regression can apply."""
        block, step = choice.block, choice.step
        if not block.matches and isinstance(step, Regression):
            choice.step = Best(1)
        if not block.matches or isinstance(step, Exact):
            return
        table = block.table(self.rng, 1, self.states[0])  # for its shapes
        width = sum(part.size for part in (*table.candidates.values(), *table.summaries))
        rows = getattr(step, "table_size", 1)
        require_memory(f"a table of {rows:,} for '{block.name}'", rows * width, "make it smaller")
        count = (
            parameter_columns(block, table.candidates).shape[-1] if probe.can_regress(block) else 0
        )
        if not 0 < count <= MOST_JOINT_PARAMETERS:
            if isinstance(step, Best | Regression):
                size = self.budget if choice.auto else step.table_size
                choice.step, choice.auto = Best(size), False
                choice.reason = "too many parameters, or unequal numbers of them, for a regression"
            return
        if isinstance(step, Regression) and any(
            value.dtype.kind != "f" for value in table.candidates.values()
        ):
            step = choice.step = Best(step.table_size)
            choice.reason = "regression cannot correct an integer"
        many = probe.has_many_summaries(block, table)
        by_default = block.unsummarised and isinstance(step, Best | Regression)
        choice.learns = by_default if learn_summaries is None else learn_summaries
        if isinstance(step, Regression):
            choice.learns |= many and learn_summaries is None
            columns = (
                count if choice.learns else sum(s[0].size for s in table.summaries) // block.groups
            )
            if many and not choice.learns:
                choice.step, choice.reason = (
                    Best(step.table_size),
                    "too many summaries to regress on",
                )
            elif choice.auto:
                choice.step = Regression(max(step.table_size, 5 * columns))
            elif step.table_size < columns + 3:
                choice.step = Best(step.table_size)
                choice.reason = f"regression needs a table of at least {columns + 3}"

    def run(self, chains: int) -> None:
        # Tables sized in one mode would be too coarse in another, and chains would leak from it.
        self.states, cost = starting_points(self.rng, self._plan(rough=True), min(chains, CHAINS))
        self.cost += cost
        self._walk(10, rough=True)
        self._fit(self._walk(1, states=3, rough=True))
        if any(choice.learns for choice in self.choices):  # the first states used raw distances
            self._fit(self._walk(5, states=3))
        if any(choice.auto for choice in self.choices):
            self._walk(10)
            states = self._walk(4, states=PROBE_STATES)
            for choice in self.choices:
                if choice.auto:
                    self._size(choice, states)

    def _plan(self, rough: bool) -> Plan:
        plan = forgiving([(choice.block, choice.step) for choice in self.choices])
        return [
            (
                b,
                Best(max(ROUGH_TABLE, _smallest_table(b)))
                if rough and not isinstance(s, Exact)
                else s,
            )
            for b, s in plan
        ]

    def _walk(self, iterations: int, *, states: int = 1, rough: bool = False) -> list[Values]:
        """At least ``states`` states, ``iterations`` apart, from each of the chains in turn."""
        found: list[Values] = []
        while len(found) < states:
            moved = [advance(self.rng, self._plan(rough), s, iterations) for s in self.states]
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
            if choice.learns:
                raw = choice.declared
                rows = max(200, 1500 // min(raw.groups, probe.MOST_GROUPS))
                learned = learn(self._sample(raw, states, rows))
                choice.block = Block(raw.simulator, raw.spec, compress=learned)
            if isinstance(choice.step, Regression):
                ((part, _, table),) = self._sample(choice.block, states[-1:], 300)
                choice.step = replace(choice.step, _scales=Scales.fit(part, table))

    def _size(self, choice: Choice, states: Sequence[Values]) -> None:
        step = choice.step
        scales = step._scales if isinstance(step, Regression) else None
        rough = [choice.block.table(self.rng, SIZES[0], state) for state in states]
        self.cost = sum((table.cost for table in rough), self.cost)
        achieved = np.median([table.distance.min(axis=0) for table in rough], axis=0)
        tables = probe.Probe(self._sample(choice.block, states, PROBE_ROWS, achieved), scales)
        size = self._needed(choice.block, tables, regression=scales is not None)
        choice.step = Best(size) if scales is None else Regression(size, _scales=scales)
        if scales is not None and size > 100:
            plain = self._needed(choice.block, tables, regression=False)
            if plain < size / 2:
                choice.step, choice.reason = Best(plain), "regression does not help here"

    def _needed(self, block: Block, tables: probe.Probe, *, regression: bool) -> int:
        least = max(_smallest_table(block), (5 * tables.summaries + 5) * regression)
        for size in [s for s in SIZES if s >= least] or [least]:
            if size >= self.budget:
                return self.budget
            signed = tables.errors(self.rng, size, regression=regression)
            signed *= tables.covered()[:, None]
            by_chain = signed.reshape(2, -1, len(self.states), *signed.shape[2:]).mean(axis=1)
            average = np.hypot(*signed.mean(axis=1)).mean()
            in_one_group = np.hypot(*probe.beyond_chance(signed)).max()
            in_one_chain = np.hypot(*by_chain).mean(axis=(1, 2)).max()
            excess = max(average / MEAN_ERROR, max(in_one_group, in_one_chain) / WORST_ERROR)
            if excess <= 1:
                return size
        # Too large to resample from the probe. In d summaries the error falls like N^(−2/d).
        return int(min(self.budget, round(size * excess ** (min(tables.summaries, 8) / 2), -1)))
