"""Let a stored likelihood stand in for the simulator, wherever it was learned.

A fit that starts from an earlier run's likelihood may find its posterior partly outside what that
covers. It then learns a new one, from real simulations outside, and from *pseudo-simulations*
inside, which are drawn from the stored likelihood and cost nothing (Robins, 1995). Where one group
of thirteen has left the old region, that saves over three quarters of the simulations.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from abcg.fitting.tasks import Outcome, PlacedTask, parents_of
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.trained import Trained
from abcg.simulation.groups import GroupSimulator

LEAST_REAL_SHARE = 0.05  # expected of the next round, so that a budget is not promised too widely


class StandIn:
    """A learned likelihood, in the place of one node's simulator."""

    def __init__(self, trained: Trained, simulator: Simulator) -> None:
        assert isinstance(trained.likelihood, LearnedLikelihood) and trained.ellipsoid
        self.trained = trained
        self._likelihood = trained.likelihood
        self._learned_region = trained.ellipsoid
        self._table = trained.table(simulator)
        self._knows_group = trained.covariates.holds(self._table, self._likelihood.rows)

    def covers(self, group: int, parents: Array) -> Array:
        """For each row of ``parents``, whether it was learned there, at this group's covariates."""
        return self._knows_group[group] & self._learned_region.holds(parents)

    def draw(
        self, rng: np.random.Generator, groups: Sequence[int], parents: Sequence[Array]
    ) -> list[Array]:
        """For each of the groups, a pseudo-simulation at each row of its parents."""
        counts = [len(rows) for rows in parents]
        drawn = self._likelihood.draw_groups(
            rng, self._table, np.repeat(groups, counts), np.concatenate(parents)
        )
        by_group = np.split(drawn, np.cumsum(counts)[:-1])
        lengths = self._table.node.lengths
        if self._table.summarised or lengths is None:
            return by_group
        return [data[..., : lengths[group]] for group, data in zip(groups, by_group, strict=True)]


class StandIns:
    """The stand-ins of a fit, with the count of what they have drawn. Most fits have none."""

    def __init__(self, source: GroupSimulator, by_node: Mapping[str, StandIn]) -> None:
        self.source = source
        self.by_node = by_node
        self.drawn = dict.fromkeys(by_node, 0)  # pseudo-simulations
        self.real_share = 1.0  # of the last round, which had to be simulated
        self.dropped = 0  # simulations that no stand-in covered, and the budget could not pay for

    def take_over(
        self, rng: np.random.Generator, tasks: Sequence[PlacedTask]
    ) -> tuple[Sequence[PlacedTask], list[Outcome]]:
        """Draw what the stand-ins cover. Return what is left to simulate, and what was drawn."""
        if not self.by_node:
            return tasks, []
        covered = []
        uncovered = []
        for placed in tasks:
            inside = self._covered_rows(placed)
            uncovered.append(placed.some(~inside))
            if inside.any():
                covered.append(placed.some(inside))
        drawn = [outcome for name in self.by_node for outcome in self._draw(rng, name, covered)]
        self.real_share = max(_count(uncovered) / max(1, _count(tasks)), LEAST_REAL_SHARE)
        return self._affordable(uncovered), drawn

    def _covered_rows(self, placed: PlacedTask) -> Array:
        task = placed.task
        if task.node not in self.by_node:
            return np.zeros(task.rows, bool)
        return self.by_node[task.node].covers(task.group, parents_of(self.source, task))

    def _draw(
        self, rng: np.random.Generator, name: str, covered: Sequence[PlacedTask]
    ) -> list[Outcome]:
        """The pseudo-simulations of those tasks that belong to one node."""
        tasks = [placed for placed in covered if placed.task.node == name]
        if not tasks:
            return []
        groups = [task.group for task, _ in tasks]
        parents = [parents_of(self.source, task) for task, _ in tasks]
        results = self.by_node[name].draw(rng, groups, parents)
        self.drawn[name] += _count(tasks)
        return [
            Outcome(task, data, near) for (task, near), data in zip(tasks, results, strict=True)
        ]

    def _affordable(self, tasks: Sequence[PlacedTask]) -> list[PlacedTask]:
        """The tasks, each cut by the same share if the budget cannot pay for them all."""
        needed = _count(tasks)
        share = min(1, self.source.executor.ledger.left / max(needed, 1))
        kept = [placed.some(slice(int(share * placed.task.rows))) for placed in tasks]
        self.dropped += needed - _count(kept)
        return [placed for placed in kept if placed.task.rows]


def _count(tasks: Sequence[PlacedTask]) -> int:
    return sum(placed.task.rows for placed in tasks)
