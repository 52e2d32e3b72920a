"""Decide whether a run of ABC-Gibbs takes the surrogate, and within what budget."""

from collections.abc import Mapping, Sequence

from abcg.blocks.block import Block
from abcg.errors import AbcgError
from abcg.graph.simulator import Simulator
from abcg.steps.step import Step

STEPS = ("best", "regression", "surrogate")
CHECKED, MOST_CHECKED = 0.1, 64  # the checks' share of a budget, and the data sets that they need


def blocks_that_learn(
    blocks: Sequence[Block], step: str | None, steps: Mapping[str, Step], tables: bool, budget: bool
) -> tuple[list[Block], bool]:
    """The blocks that take the surrogate, and whether it was asked for by name.

    ``tables`` says that a setting of the table steps was given, and ``budget`` that one was.
    """
    if step not in (None, *STEPS):
        raise AbcgError(
            f"step must be 'best', 'regression' or 'surrogate', not {step!r}; others go in steps="
        )
    own = {block.name: steps.get(block.name) or block.spec.step for block in blocks}
    named = {name for name, s in own.items() if isinstance(s, Step) and s.needs.likelihood}
    by_hand = any(b.spec.summary or b.spec.given or b.spec.prior or own[b.name] for b in blocks)
    data = blocks[0].simulator.of_kind("observed")
    bare = any(not (node.summary or node.summary_for or node.overall) for node in data)
    rest = step == "surrogate" or (not step and not tables and not by_hand and (bare or budget))
    chosen = [b for b in blocks if b.name in named or (rest and not own[b.name])]
    return chosen, bool(named) or step == "surrogate"


def for_the_checks(simulator: Simulator, budget: int) -> int:
    """How many of a budget's simulations are kept back: a whole number of data sets."""
    return min(int(CHECKED * budget) // simulator.groups, MOST_CHECKED) * simulator.groups
