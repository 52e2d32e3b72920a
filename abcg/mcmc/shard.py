"""The chains of some of a model's groups, whose shared variables the coordinator moves."""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import State
from abcg.mcmc.target import Target
from abcg.mcmc.window import settle


class _Proposal(NamedTuple):
    """Shared coordinates that the coordinator may accept, and the shard's state at them."""

    z: Array
    state: State


class Shard:
    """Holds some of the groups of ``plate`` in every chain, and moves them by a kernel of its own.

    ``start`` has each chain's shared variables, and the groups are first settled given those.
    Shared coordinates z are (count, width). A move of them carries the groups along.
    """

    def __init__(self, rng: np.random.Generator, target: Target, start: State, plate: str) -> None:
        settled = settle(rng, target, target.redrawn(rng, start), plate)
        self.rng = rng
        self.target = target
        self.top = target.levels[0]
        self.kernel: Kernel = settled.kernel
        self.state = self.kernel.start(settled.chains)
        self._proposal: _Proposal | None = None

    def density(self, z: Array, chains: Array) -> Array:
        """Return the log density of these ``chains``, if each moved to its row of ``z``."""
        # No more rows at once than the state has, to bound the memory.
        batch = len(self.state)
        densities = []
        for start in range(0, len(z), batch):
            rows = slice(start, start + batch)
            densities.append(self.log_density(self._carried(self.state[chains[rows]], z[rows])))
        return np.concatenate(densities)

    def propose(self, z: Array) -> Array:
        """Return each chain's log density at ``z``, and keep the work in case it goes there."""
        self._proposal = _Proposal(z, self._carried(self.state, z))
        return self.log_density(self._proposal.state)

    def sweep(self, z: Array) -> Array:
        """Put the shared variables at ``z``, move each group, and return the log density."""
        moving = (z != self.state.z(self.top)[:, 0]).any(axis=1)
        if moving.any():
            if self._proposal and np.array_equal(self._proposal.z[moving], z[moving]):
                moved = self._proposal.state
            else:
                moved = self._carried(self.state, z)
            self.state = self.target.merged(self.state, moved, None, moving[:, None], None)
        self.state, _ = self.kernel(self.rng, self.state)
        self._proposal = None
        return self.log_density(self.state)

    def sweep_and_propose(self, z: Array, proposed: Array) -> Array:
        """Return what ``sweep`` does at ``z``, then ``propose`` at ``proposed``: (2, chains)."""
        return np.stack([self.sweep(z), self.propose(proposed)])

    def log_density(self, state: State) -> Array:
        """Return the groups' share of each chain's log density, in terms of their ε: (chains,)."""
        return self.kernel.approximation.log_density(state, self.top, self.top.names)[:, 0]

    def _carried(self, state: State, z: Array) -> State:
        return self.target.evaluated(self.kernel.approximation.carried(state, self.top, z[:, None]))
