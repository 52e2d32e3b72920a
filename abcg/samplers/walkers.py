"""Bring many short chains to the surrogate's posterior, and tune its moves on the way."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from abcg.blocks.block import Block
from abcg.graph.model import BlockSpec
from abcg.graph.node import Array, Values
from abcg.mcmc.laplace import Laplace
from abcg.mcmc.mixture import Mixture
from abcg.mcmc.moves import Moves
from abcg.mcmc.target import Target
from abcg.samplers.gibbs import Plan, iterate
from abcg.steps.surrogate import Surrogate

WINDOW = 6  # sweeps between two tunings
ACCEPTANCE = 0.35  # that a glide aims at
MOST_KEPT, MOST_CELLS = 3000, 2_000_000  # draws that the moves are tuned on, and numbers in them
CLIMBING = 0.5  # a window's gain in log density, over its spread, that shows a chain still arriving
LAGS = 10  # of the autocorrelations that are summed
HOPELESS = 12.0  # nats below the best chain, beyond the spread that the dimension explains


class Walkers:
    """The rows of ``state`` are the chains, and those of ``recent`` their latest draws."""

    def __init__(self, target: Target, state: Values, recent: Values) -> None:
        self.target, self.state, self.recent = target, target.bare(state), recent
        simulator = target.simulator
        self.strides = [np.ones(simulator.count(level.plate)) for level in target.levels]
        self.blocks = [
            Block(simulator, BlockSpec(_name(own.names), own.names)) for own in target.levels
        ]

    def arrive(self, rng: np.random.Generator, most: int) -> None:
        """Run until the chains stop climbing, for ``most`` windows at most."""
        before, calm = -np.inf, 0
        for _ in range(most):
            self.run(rng, WINDOW)
            height = self._replace_the_hopeless(rng)
            now, spread = np.median(height), np.subtract(*np.quantile(height, [0.84, 0.16])) / 2
            calm = 0 if not now - before < CLIMBING * min(spread, np.sqrt(self.width)) else calm + 1
            before = now
            if calm == 2:
                return

    def run(self, rng: np.random.Generator, sweeps: int) -> None:
        """Tune the moves to the recent draws, and replace those by new ones."""
        plan, known = self.plan(rng), self.target.simulator.known
        states, accepted = [], [0.0] * len(plan)
        for self.state, updates in islice(iterate(rng, plan, self.state), sweeps):  # noqa: B020
            states.append(self.target.bare(self.state))
            shares = [
                np.atleast_2d(update.stats["accepted"]).mean(axis=0) for update in updates.values()
            ]
            accepted = [a + share / sweeps for a, share in zip(accepted, shares, strict=True)]
        for stride, share in zip(self.strides, reversed(accepted), strict=True):
            stride[:] = (stride * np.exp(3 * (share - ACCEPTANCE))).clip(0.02, 1)
        most = min(MOST_KEPT, max(100, MOST_CELLS // self.width))
        self.thinning = 1 + sweeps * self.count // most
        states = states[:: -self.thinning][::-1]
        self.recent = {
            key: value if key in known else np.concatenate([state[key] for state in states])
            for key, value in states[0].items()
        }

    def plan(self, rng: np.random.Generator) -> Plan:
        """The levels nearest the data first. It also prepares ``state`` for its moves."""
        target = self.target
        draws = [level.z(self.recent) for level in target.levels]
        bare = target.bare(self.state)
        self.laplace = Laplace(target, target.rows(bare, slice(1)), draws)
        self.state = self.laplace.framed(bare, target.levels)
        plan = []
        for level, block, own, stride in zip(
            target.levels, self.blocks, draws, self.strides, strict=True
        ):
            mixture = Mixture(rng, own[:, 0]) if own.shape[1] == 1 else None
            moves = Moves(self.laplace, level, own, stride.copy(), mixture)
            plan.append((block, Surrogate(_moves=moves)))
        return plan[::-1]

    def memory(self) -> float:
        """The longest autocorrelation time in the upper levels' recent draws, in sweeps."""
        levels = [level for level in self.target.levels if self.target.below(level)]
        parts = [level.z(self.recent) for level in levels or self.target.levels]
        z = np.hstack([part.reshape(len(part), -1) for part in parts])
        ranks = z.argsort(axis=0).argsort(axis=0).reshape(-1, self.count, z.shape[-1])
        ranks = (ranks - ranks.mean()) / ranks.std()
        lags = range(1, min(LAGS, len(ranks) // 2))
        total = sum((ranks[lag:] * ranks[:-lag]).mean(axis=(0, 1)) for lag in lags)
        return self.thinning * (1 + 2 * float(np.max(total)))

    @property
    def count(self) -> int:
        return len(self.state[self.target.free[0]])

    @property
    def width(self) -> int:
        return sum(self.state[f"{name} z"][0].size for name in self.target.free)

    def _replace_the_hopeless(self, rng: np.random.Generator) -> Array:
        """Chains far below the best become copies of others. Returns their log densities."""
        target = self.target
        tops = [level for level in target.levels if not target.above(level)]
        height = np.hstack([self.laplace.log_density(self.state, top) for top in tops]).sum(axis=1)
        hopeful = height >= np.max(height) - HOPELESS - 4 * np.sqrt(self.width)
        rows = np.where(
            hopeful, np.arange(self.count), rng.choice(np.flatnonzero(hopeful), self.count)
        )
        self.state = target.rows(self.state, rows)
        # Their draws would widen the moves, but a few chains alone would narrow them to nothing.
        kept = height >= min(np.min(height[hopeful]), np.median(height))
        draws = len(self.recent[target.free[0]])
        self.recent = target.rows(self.recent, np.resize(kept, draws))
        return height[rows]


def _name(names: Sequence[str]) -> str:
    return "_".join(names) if len(names) <= 3 else f"{names[0]}_and_{len(names) - 1}_more"
