"""What ABC-Gibbs with table steps will simulate, reckoned before it starts.

All figures count groups of data, and lean high. A tolerance step has no bound, and is taken to
succeed with its first table.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from abcg.abc import pilot
from abcg.abc.blocks.block import Block
from abcg.abc.chain import APPROACH_ITERATIONS, APPROACH_TABLE, SCOUT_ITERATIONS, SCOUTS
from abcg.abc.steps import closeup, probe
from abcg.abc.steps.step import Step
from abcg.abc.steps.tolerance import FIRST_ROWS
from abcg.errors import AbcgError

MARGIN = 1.1  # on the pilot, for starts that have to be made again


def table_cost(
    blocks: Sequence[Block],
    *,
    chains: int,
    iterations: int,
    step: str,
    table_size: Any,
    steps: Mapping[str, Step],
    learn_summaries: bool | None,
) -> int:
    """The pilot, the starts, and so many ``iterations`` of each chain with the smallest tables."""
    choices = pilot.requested(blocks, step, table_size, steps)
    learning = [c for c in choices if _may_learn(c, learn_summaries)]
    auto = any(c.auto for c in choices)
    piloted = auto or learning or any(c.step.needs.tuning_rows for c in choices)
    choices = [c for c in choices if c.step.needs.summaries]
    strict = any(c.step.needs.nearby_start for c in choices)
    each = sum(_rows(c) * c.block.data_groups for c in choices)
    easy = sum(
        (APPROACH_TABLE if c.step.needs.nearby_start else _rows(c)) * c.block.data_groups
        for c in choices
    )
    total = chains * iterations * each + _scouting(chains, strict) * easy
    if not piloted:
        return total + sum(c.block.data_groups for c in choices)

    pilots = min(chains, pilot.CHAINS)
    tuning, probing = (
        pilots * math.ceil(n / pilots) for n in (pilot.TUNING_STATES, pilot.PROBE_STATES)
    )
    rough = sum(pilot.rough_table(c.block) * c.block.data_groups for c in choices)
    spent = rough * (_scouting(pilots, False) + pilots * pilot.SETTLE + tuning)
    spent += easy * bool(learning) * pilot.RESETTLE * tuning
    spent += easy * auto * (pilots * pilot.SETTLE + pilot.APART * probing)
    for choice in choices:
        block, rows = choice.block, choice.step.needs.tuning_rows
        if choice in learning:
            rows += tuning * pilot.learning_rows(block)
        rows = rows * (1 + bool(learning)) + choice.auto * probing * pilot.PROBE_ROWS
        own_plate = all(match.plate == block.plate for match in block.matches)
        share = min(1, probe.MOST_GROUPS / block.groups) if own_plate else 1
        spent += math.ceil(
            block.data_groups * (share * rows + choice.auto * probing * pilot.SIZES[0])
        )
        close = min(closeup.MOST_GROUPS, block.groups) * closeup.CLOSE_ROWS / block.groups
        spent += math.ceil(choice.auto * probing * close * block.data_groups)
    return total + math.ceil(MARGIN * spent)


def _scouting(chains: int, strict: bool) -> int:
    iterations = APPROACH_ITERATIONS if strict else 0 if chains == 1 else SCOUT_ITERATIONS
    return iterations * (1 if chains == 1 else max(SCOUTS, chains))


def _rows(choice: pilot.StepChoice) -> int:
    if (table := choice.step.with_table) is None:
        return FIRST_ROWS
    if not choice.auto:
        return table.table_size
    block = choice.block
    scalars = sum(block.simulator.count(n.plate) * math.prod(n.shape) for n in block.nodes)
    summaries = max(4, 2 * min(scalars // block.groups, pilot.MOST_JOINT_PARAMETERS))
    # The step may also simulate once at the present value.
    return 1 + max(table.table_size, table.needs.rows_per_summary * summaries)


def _may_learn(choice: pilot.StepChoice, learn_summaries: bool | None) -> bool:
    block, needs = choice.block, choice.step.needs
    if not block.matches or not needs.summaries or learn_summaries is not None:
        return bool(learn_summaries and block.matches and needs.summaries)
    if block.unsummarised or not needs.rows_per_summary:
        return block.unsummarised
    if any(m.needs or not m.observed or m.plate != (block.plate or m.plate) for m in block.matches):
        return True
    try:
        targets = [target for m in block.matches for target in m.target(block.simulator.known)]
    except AbcgError:  # the trial comes next, and can tell the cause better
        return False
    return sum(target.size for target in targets) > 4 * block.groups
