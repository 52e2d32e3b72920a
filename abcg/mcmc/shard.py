"""The chains of some of a model's groups, while the shared variables are moved from outside."""

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import State
from abcg.mcmc.target import Target
from abcg.mcmc.window import settle


class Shard:
    """Shared coordinates z are (count, width). A density is that of the groups, in terms of ε."""

    def __init__(self, rng: np.random.Generator, target: Target, start: State, plate: str) -> None:
        """``start`` has the shared variables of each chain."""
        self.rng, self.target, self.top = rng, target, target.levels[0]
        mode = settle(rng, target, target.redrawn(rng, start), plate)
        self.kernel: Kernel = mode.kernel
        self.state = self.kernel.start(mode.chains)
        self._proposed: tuple[Array, State] | None = None

    def density(self, z: Array, chains: Array) -> Array:
        """Of these ``chains``, if their shared variables moved to ``z`` and carried the groups."""
        count = len(self.state)
        parts = [slice(start, start + count) for start in range(0, len(z), count)]
        return np.concatenate(
            [self.log_density(self._at(self.state[chains[p]], z[p])) for p in parts]
        )

    def propose(self, z: Array) -> Array:
        """The same for all chains. The work is remembered, in case they go there."""
        self._proposed = z, self._at(self.state, z)
        return self.log_density(self._proposed[1])

    def sweep(self, z: Array) -> Array:
        """Go to ``z``, move each group, and return the density."""
        moves = (z != self.state.z(self.top)[:, 0]).any(axis=1)
        if moves.any():
            known = self._proposed and np.array_equal(self._proposed[0][moves], z[moves])
            new = self._proposed[1] if known and self._proposed else self._at(self.state, z)
            self.state = self.target.merged(self.state, new, None, moves[:, None], None)
        self.state, self._proposed = self.kernel(self.rng, self.state)[0], None
        return self.log_density(self.state)

    def _at(self, state: State, z: Array) -> State:
        return self.target.evaluated(self.kernel.approximation.carried(state, self.top, z[:, None]))

    def log_density(self, state: State) -> Array:
        return self.kernel.approximation.log_density(state, self.top, self.top.names)[:, 0]
