"""Check one block's updates: did they reach the target, and was the table large enough?"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.columns import is_rectangular, parameter_columns
from abcg.abc.checks import precision, reach, vague, wild
from abcg.abc.steps import probe
from abcg.abc.steps.step import Stats, Step, TableStep
from abcg.graph.values import Array, Values

Skip = Callable[[str, str], None]  # is told what was not checked, and why
NOT_RECTANGULAR = "its block has parameters of several plates"


class BlockProblems(NamedTuple):
    """The warnings about one block."""

    warnings: list[str]
    blames_the_prior: bool = False  # whether one of them says that its prior is too vague


def problems(
    rng: np.random.Generator,
    block: Block,
    step: Step,
    states: Sequence[Values],
    draws: Values,
    stats: Stats,
    skip: Skip,
) -> BlockProblems:
    """Examine a block at some kept ``states``.

    The ``draws`` of every parameter, and the step's ``stats``, have a row for each kept draw.
    """
    if not block.matches or "distance" not in stats:
        return BlockProblems([])
    missed = reach.missed_groups(rng, block, states) | step.out_of_reach(stats)
    achieved = np.nanmedian(stats["distance"], axis=0)
    out_of_reach = reach.problems(block, missed, achieved)
    if step.with_table is None:
        return BlockProblems(out_of_reach)
    if not is_rectangular(block):
        skip(f"the size of the table of '{block.name}'", NOT_RECTANGULAR)
        return BlockProblems(out_of_reach)
    of_table = _table_problems(rng, block, step.with_table, states, draws, achieved, missed)
    # Wild draws follow from any of those faults, so they are looked for only if there is none.
    warnings = (out_of_reach + of_table.warnings) or wild.problems(rng, block, draws)
    return BlockProblems(warnings, of_table.blames_the_prior)


def _table_problems(
    rng: np.random.Generator,
    block: Block,
    step: TableStep,
    states: Sequence[Values],
    draws: Values,
    achieved: Array,
    missed: Array,
) -> BlockProblems:
    """Probe some groups that have not ``missed`` their target, since no table would help those."""
    groups = probe.some_groups(rng, block.groups, np.where(missed, 0, achieved))
    groups = groups[~missed[groups]]
    if not len(groups):
        return BlockProblems([])
    block_probe = precision.probe_of(rng, block, step, states, groups)
    errors = block_probe.errors(rng, step)
    kept = parameter_columns(block, draws)[:, groups]
    if too_vague := vague.problems(rng, step, block_probe, kept):
        return BlockProblems(too_vague, blames_the_prior=True)
    return BlockProblems(precision.problems(block, step, groups, errors, kept))
