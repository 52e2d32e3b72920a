"""What ABC-Gibbs with table steps will simulate, reckoned before it starts.

All figures count groups of data, and lean high. A tolerance step has no bound, and is taken to
succeed with its first table. The sums follow the stages of ``pilot.py`` and ``starts.py``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.columns import FEW_SUMMARIES, most_summaries
from abcg.abc.pilot import PILOT
from abcg.abc.starts import START_SEARCH
from abcg.abc.step_choice import MOST_JOINT_PARAMETERS, StepChoice, requested
from abcg.abc.steps import probe
from abcg.abc.steps.closeup import CLOSE_UP
from abcg.abc.steps.step import Step
from abcg.abc.steps.tolerance import FIRST_ROWS
from abcg.abc.table_size import SIZING, rough_table
from abcg.errors import AbcgError
from abcg.graph.match import Match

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
    """The cost of the pilot, the starts, and so many ``iterations`` of each chain.

    A table that the pilot will size is counted at its smallest.
    """
    choices = requested(blocks, step, table_size, steps)
    for choice in choices:
        choice.learns_summary = _may_learn(choice, learn_summaries)
    has_pilot = any(choice.needs_pilot for choice in choices)
    choices = [choice for choice in choices if choice.step.needs.summaries]

    iteration = sum(_rows(choice) * choice.block.data_groups for choice in choices)
    must_approach = any(choice.step.needs.nearby_start for choice in choices)
    starts = _scouting(chains, must_approach) * _iteration_without_tolerances(choices)
    if has_pilot:
        preparation = math.ceil(MARGIN * _pilot_cost(choices, min(chains, PILOT.chains)))
    else:  # only the one candidate that shows the shapes
        preparation = sum(choice.block.data_groups for choice in choices)
    return preparation + starts + chains * iterations * iteration


def _pilot_cost(choices: Sequence[StepChoice], chains: int) -> int:
    # Every chain gives as many states as the others.
    tuning_states = chains * math.ceil(PILOT.tuning_states / chains)
    sizing_states = chains * math.ceil(PILOT.sizing_states / chains)
    settling = chains * PILOT.settling
    rough = sum(rough_table(choice.block) * choice.block.data_groups for choice in choices)
    tuned = _iteration_without_tolerances(choices)

    cost = rough * (_scouting(chains, must_approach=False) + settling + tuning_states)
    tunings = 1
    if any(choice.learns_summary for choice in choices):
        cost += tuned * PILOT.resettling * tuning_states
        tunings = 2
    if any(choice.sized_by_pilot for choice in choices):
        cost += tuned * (settling + PILOT.spacing * sizing_states)
    for choice in choices:
        tuning_rows = choice.step.needs.tuning_rows
        if choice.learns_summary:
            tuning_rows += tuning_states * PILOT.learning_rows_for(choice.block)
        states = sizing_states if choice.sized_by_pilot else 0
        cost += _tables_cost(choice.block, tunings * tuning_rows, states)
    return cost


def _tables_cost(block: Block, tuning_rows: int, sizing_states: int) -> int:
    """The cost of the tables that the pilot simulates for one block, beside those of its chains."""
    is_divisible = all(match.plate == block.plate for match in block.matches)
    probed_share = min(1, probe.PROBING.most_groups / block.groups) if is_divisible else 1
    probed_rows = tuning_rows + sizing_states * SIZING.probe_rows
    rows = probed_share * probed_rows + sizing_states * SIZING.sizes[0]
    close_up_rows = min(CLOSE_UP.most_groups, block.groups) * CLOSE_UP.rows / block.groups
    close_ups = math.ceil(sizing_states * close_up_rows * block.data_groups)
    return math.ceil(block.data_groups * rows) + close_ups


def _scouting(chains: int, must_approach: bool) -> int:
    """The iterations that all the scouts make together."""
    return START_SEARCH.scouts_for(chains) * START_SEARCH.iterations_for(chains, must_approach)


def _iteration_without_tolerances(choices: Sequence[StepChoice]) -> int:
    cost = 0
    for choice in choices:
        rows = START_SEARCH.approach_table if choice.step.needs.nearby_start else _rows(choice)
        cost += rows * choice.block.data_groups
    return cost


def _rows(choice: StepChoice) -> int:
    """The candidates that one update of the block simulates for each group."""
    step = choice.step.with_table
    if step is None:
        return FIRST_ROWS
    if not choice.sized_by_pilot:
        return step.table_size
    block = choice.block
    scalars = sum(block.simulator.count(node.plate) * math.prod(node.shape) for node in block.nodes)
    summaries = most_summaries(min(scalars // block.groups, MOST_JOINT_PARAMETERS))
    # The step may also simulate once at the present value.
    return 1 + max(step.table_size, step.needs.rows_per_summary * summaries)


def _may_learn(choice: StepChoice, learn_summaries: bool | None) -> bool:
    """Whether the block may learn its summary, as far as can be told with no simulation."""
    block = choice.block
    if not block.matches or not choice.step.needs.summaries:
        return False
    if learn_summaries is not None:
        return bool(learn_summaries)
    if block.unsummarised or not choice.step.needs.rows_per_summary:
        return block.unsummarised
    if not all(_has_a_known_target(block, match) for match in block.matches):
        return True
    known = block.simulator.known
    try:
        targets = [target for match in block.matches for target in match.target(known)]
    except AbcgError:  # the trial comes next, and can tell the cause better
        return False
    return sum(target.size for target in targets) > FEW_SUMMARIES * block.groups


def _has_a_known_target(block: Block, match: Match) -> bool:
    """Whether the data alone give the target, with the same size in each of the block's groups."""
    return match.observed and not match.needs and block.plate in (None, match.plate)
