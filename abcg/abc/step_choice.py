"""The step that each block is asked to take, and whether the block allows it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.blocks.columns import has_many_summaries, is_rectangular, parameter_columns
from abcg.abc.steps.best import Best
from abcg.abc.steps.regression import Regression
from abcg.abc.steps.regression_kernel import SPARE_ROWS
from abcg.abc.steps.step import Step, TableStep
from abcg.abc.table_size import rough_table
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.values import Values
from abcg.simulation.executor import executor_of

MOST_JOINT_PARAMETERS = 100  # beyond this, no affordable table fixes a regression


@dataclass
class StepChoice:
    """One block's summary and step, which the pilot revises. As text, it is a line of the plan."""

    declared: Block  # with the summaries that the model declares
    block: Block  # the same, or with a summary that was learned from those
    step: Step
    sized_by_pilot: bool = False
    learns_summary: bool = False
    reason: str = ""  # why the step is not the one that was asked for

    @property
    def needs_pilot(self) -> bool:
        """Whether anything about it is settled by simulations near the posterior."""
        return self.sized_by_pilot or self.learns_summary or self.step.needs.tuning_rows > 0

    def fall_back(self, table_size: int, reason: str) -> None:
        """Take the plain best-of-N step, which suits any block."""
        self.step = Best(table_size)
        self.reason = reason

    def __str__(self) -> str:
        notes = [str(self.step)]
        if self.learns_summary:
            notes.append("learned summary")
        if self.sized_by_pilot:
            notes.append("size chosen by the pilot")
        if self.reason:
            notes.append(self.reason)
        return f"{self.block.name}: {'; '.join(notes)}"


def requested(
    blocks: Sequence[Block], step: str, table_size: Any, steps: Mapping[str, Step]
) -> list[StepChoice]:
    """What the user's settings ask of each block.

    A block that has no step of its own, in ``steps`` or in the model, takes the kind ``step``. Its
    ``table_size`` is a number or "auto", for all blocks or in a mapping by name.
    """
    names = [block.name for block in blocks]
    sizes = table_size if isinstance(table_size, Mapping) else dict.fromkeys(names, table_size)
    structure.require_known("table_size", sizes, names, "a block")
    structure.require_known("steps", steps, names, "a block")
    return [
        _requested(block, step, sizes.get(block.name, "auto"), steps.get(block.name))
        for block in blocks
    ]


def _requested(block: Block, kind: str, size: Any, explicit: object) -> StepChoice:
    explicit = explicit or block.spec.step
    if explicit is not None:
        if not isinstance(explicit, Step):
            raise AbcgError(f"the step of '{block.name}' must be one such as abcg.Best(30)")
        return StepChoice(block, block, explicit)
    if not block.matches:
        return StepChoice(block, block, Best(1), reason="nothing depends on it")
    auto = isinstance(size, str) and size == "auto"
    rows = rough_table(block) if auto else whole_number("table_size, unless 'auto',", size)
    step = Best(rows) if kind == "best" else Regression(rows, _holds=auto)
    return StepChoice(block, block, step, sized_by_pilot=auto)


def suit_to_the_block(
    rng: np.random.Generator,
    choice: StepChoice,
    state: Values,
    max_table_size: int,
    learn_summaries: bool | None,
) -> None:
    """Decide whether the block learns a summary, and fall back if its step's needs cannot be met.

    One candidate is simulated at ``state``, to see the shapes and the types of a table.
    """
    block = choice.block
    if not block.matches and choice.step.needs.rows_per_summary:
        choice.fall_back(1, "")
    if not block.matches or not choice.step.needs.summaries:
        return
    with executor_of(block.simulator).ledger.spending("checks"):
        example = block.table(rng, 1, state)
    step = choice.step.with_table
    rows = step.table_size if step else 1
    width = sum(part.size for part in (*example.candidates.values(), *example.summaries))
    require_memory(f"a table of {rows:,} for '{block.name}'", rows * width, "make it smaller")

    if not _has_few_parameters(block, example):
        if step:
            reason = "too many parameters, or unequal numbers of them, for a regression"
            choice.fall_back(max_table_size if choice.sized_by_pilot else rows, reason)
            choice.sized_by_pilot = False
        return
    has_integers = any(value.dtype.kind != "f" for value in example.candidates.values())
    if has_integers and choice.step.needs.real_values:
        choice.fall_back(rows, "regression cannot correct an integer")
    if block.has_custom_distance:  # which a learned summary or a regression would pass over
        if choice.step.needs.rows_per_summary:
            choice.fall_back(rows, "regression cannot follow the summary's own distance")
        return
    _choose_summaries(choice, example, learn_summaries)


def _has_few_parameters(block: Block, example: CandidateTable) -> bool:
    """Whether the parameters can be regressed, as a correction and a learned summary both do."""
    if not is_rectangular(block):
        return False
    return 0 < parameter_columns(block, example.candidates).shape[-1] <= MOST_JOINT_PARAMETERS


def _choose_summaries(
    choice: StepChoice, example: CandidateTable, learn_summaries: bool | None
) -> None:
    block = choice.block
    step = choice.step.with_table
    regresses = choice.step.needs.rows_per_summary > 0
    too_many = regresses and has_many_summaries(block, example)
    if learn_summaries is None:
        learn_summaries = too_many or (step is not None and block.unsummarised)
    choice.learns_summary = learn_summaries
    if step is None or not regresses:
        return
    if learn_summaries:  # there will be one for each parameter
        _make_room(choice, step, parameter_columns(block, example.candidates).shape[-1])
    elif too_many:
        choice.fall_back(step.table_size, "too many summaries to regress on")
    else:
        _make_room(choice, step, sum(part[0].size for part in example.summaries) // block.groups)


def _make_room(choice: StepChoice, step: TableStep, summaries: int) -> None:
    """Enlarge a table to fit a line in so many summaries, or fall back if its size was given."""
    needed = summaries + SPARE_ROWS
    if choice.sized_by_pilot:
        choice.step = step.resized(max(step.table_size, step.needs.rows_per_summary * summaries))
    elif step.table_size < needed:
        choice.fall_back(step.table_size, f"regression needs a table of at least {needed}")
