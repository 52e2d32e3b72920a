"""A run's draws of its parameters, in the arrangements that the checks take."""

from collections.abc import Sequence

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.simulation.chain import Chain

SHUFFLED_ROWS = 500  # draws at which a check may simulate
STATES = 24  # of those, at which the blocks are examined


class KeptDraws:
    """The kept draws of every parameter.

    - ``by_chain`` are (chains, draws, groups, *shape).
    - ``pooled`` are (rows, groups, *shape), one chain after another.
    - ``shuffled`` are some rows, laid out alike. They take the draws in a random ``order``, and go
      through all the chains at each, so that what they predict can be stored by chain and draw.
      A short run's draws are repeated.
    - ``states`` are the first of those, each with the data beside it.
    """

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, chains: Sequence[Chain]
    ) -> None:
        self.simulator = simulator
        self.chains = len(chains)
        names = [node.name for node in simulator.of_kind("parameter")]
        length = len(chains[0].draws[names[0]])
        self.by_chain = {name: np.stack([chain.draws[name] for chain in chains]) for name in names}
        self.pooled = {
            name: value.reshape(self.chains * length, *value.shape[2:])
            for name, value in self.by_chain.items()
        }
        self.order = rng.permutation(length)
        rows = np.resize(self.order[:, None] + length * np.arange(self.chains), SHUFFLED_ROWS)
        self.shuffled = {name: value[rows] for name, value in self.pooled.items()}
        self.states = [
            simulator.known | {name: value[[row]] for name, value in self.shuffled.items()}
            for row in range(STATES)
        ]
