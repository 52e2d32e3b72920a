"""Algorithm 2 as a step: draw from a conditional that is known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.errors import AbcgError
from abcg.graph.values import Function, Values
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class Exact(Step):
    """The step that draws from a conditional distribution which the user has written.

    ``draw(rng, *nodes)`` returns the block's new value, given the nodes that it names. Values are
    plain: a number, or an array with one entry for each group. A joint block returns a dict by
    parameter, and a component's block returns the whole vector.
    """

    draw: Function
    needs = Needs(summaries=False)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        simulator = block.simulator
        names = block.spec.parameters
        drawn = simulator.plain_call("the exact step of", block.name, self.draw, state, rng)
        if not isinstance(drawn, Mapping):
            drawn = {names[0]: drawn}
        if set(drawn) != set(names):
            raise AbcgError(f"the exact step of '{block.name}' must return a dict of {list(names)}")
        return Update({name: simulator.as_row(name, drawn[name]) for name in names}, {}, Cost())

    @property
    @override
    def function(self) -> Function:
        return self.draw

    def __str__(self) -> str:
        return "exact conditional"
