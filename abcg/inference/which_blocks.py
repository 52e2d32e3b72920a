"""The rule that says which blocks of a ``gibbs`` fit move on a likelihood, and which by tables.

A step that is set by hand always stands. The other blocks move on a likelihood if one is asked for.
With no such request they do so if nothing was said of tables, and either there is a budget or some
data need no summary.
"""

from collections.abc import Sequence
from typing import Any

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Step
from abcg.errors import AbcgError
from abcg.graph import crossing
from abcg.graph.node import Node
from abcg.inference.settings import GibbsSettings


def blocks_on_likelihood(
    blocks: Sequence[Block], settings: GibbsSettings, has_budget: bool
) -> list[str]:
    """The names of the blocks that move on a likelihood."""
    by_hand = _steps_by_hand(blocks, settings)
    explicit = [name for name, step in by_hand.items() if _is_surrogate(step)]
    if settings.step == "surrogate":
        the_rest_too = True
    elif settings.likelihood or settings.earlier:
        the_rest_too = not explicit
    elif by_hand or _asks_for_tables(blocks, settings):
        the_rest_too = False
    else:
        data = blocks[0].simulator.of_kind("observed")
        the_rest_too = has_budget or any(map(_needs_no_summary, data))
    names = [block.name for block in blocks]
    return [name for name in names if name in explicit or (the_rest_too and name not in by_hand)]


def names_the_surrogate(blocks: Sequence[Block], settings: GibbsSettings) -> bool:
    """Whether the user asked for the surrogate step, for all blocks or for one."""
    steps = _steps_by_hand(blocks, settings).values()
    return settings.step == "surrogate" or any(map(_is_surrogate, steps))


def require_no_crossing(blocks: Sequence[Block]) -> None:
    """Refuse table steps for blocks whose data lie in crossed groups.

    A table step compares whole groups of data, of which a crossed parameter has only a part.
    """
    for block in blocks:
        for node in (match.node for match in block.matches if match.node.crossed):
            plates = crossing.described(node, block.simulator.nodes)
            raise AbcgError(
                f"table steps cannot serve '{node.name}', whose groups cross ({plates}). Leave out "
                "its summary and the settings of steps and tables, so that it gets a likelihood"
            )


def _asks_for_tables(blocks: Sequence[Block], settings: GibbsSettings) -> bool:
    specs = [block.spec for block in blocks]
    if settings.step or settings.sets_tables or any(spec.given for spec in specs):
        return True
    # A block's summary and prior, like the data's summary, give way to a density of all the data.
    has_density = all(node.log_density for node in blocks[0].simulator.of_kind("observed"))
    return not has_density and any(spec.summary or spec.prior for spec in specs)


def _needs_no_summary(node: Node) -> bool:
    has_summary = node.summary or node.summary_for or node.overall
    return node.log_density is not None or not has_summary


def _steps_by_hand(blocks: Sequence[Block], settings: GibbsSettings) -> dict[str, Any]:
    """By block, the step that the settings give it, or else the one that the model does."""
    steps = {block.name: settings.steps.get(block.name) or block.spec.step for block in blocks}
    return {name: step for name, step in steps.items() if step}


def _is_surrogate(step: Any) -> bool:
    return isinstance(step, Step) and step.needs.likelihood
