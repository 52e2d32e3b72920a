"""The surrogate step: Metropolis moves on a likelihood that was learned before the chains start."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from abcg.blocks.block import Block, Cost
from abcg.graph.node import Values
from abcg.steps.step import Needs, Step, Update

if TYPE_CHECKING:
    from abcg.mcmc.moves import Moves


@dataclass(frozen=True)
class Surrogate(Step):
    """Draw by Metropolis on a learned likelihood. It simulates nothing while the chains run."""

    _moves: "Moves | None" = field(default=None, repr=False, kw_only=True)
    needs = Needs(summaries=False, likelihood=True)

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        assert self._moves is not None
        state, accepted = self._moves(rng, state)
        accepted = accepted[0] if len(accepted) == 1 else accepted
        return Update(state, {"accepted": accepted.astype(np.int8)}, Cost())

    def __str__(self) -> str:
        return "Metropolis on the surrogate"
