"""Learn likelihoods in rounds: simulate, fit, find the posterior, and simulate around that.

The first round draws from the prior. Rounds stay small while the posterior still moves or shrinks,
as it does for long under a vague prior. Once it has settled, two rounds spend the rest.
"""

import sys
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from abcg.fitting import design
from abcg.fitting.crossed import Splitter
from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.reuse import Teacher
from abcg.graph import crossing
from abcg.graph.node import Array
from abcg.graph.streams import generator
from abcg.likelihood.protocol import Learner, Likelihood, Simulations, parent_values
from abcg.simulation.groups import GroupSimulator, Task

FIRST, SMALL, LARGE = 0.08, 0.04, 0.3  # shares of the budget; the last, of what is left
FEWEST, LONGEST_SEARCH = 40, 0.6  # simulations in a round; the share that small rounds may take
EMULATED, EMULATED_FOR_EACH_GROUP = 200, 4  # in a small round of emulators, which learn from few
SHRUNK, MOVED = 2.5, 1.5  # against the last round's reach: a posterior that has not settled
SLACK = 3.0  # nats by which each value of the data may be misjudged, over √simulations
FIRST_POWER = 0.25  # the first fit is rough, so the next round also covers modes that it underrates
LEAST_PAID = 0.05  # of a round, so that a budget is not promised to more than it can pay
ROUND, FINAL = range(2)  # streams

Batch = list[tuple[Task, Array, Array]]  # with each task, its results and which of them are near


def parents_of(source: GroupSimulator, task: Task) -> Array:
    """(simulations, components), with an axis for the group's rows if they cross other groups."""
    node = (part := source.part(task.node, task.group)).nodes[task.node]
    parents = parent_values(part, node, part.known | task.values)
    parents = parents if node.crossed else parents[:, 0]
    return np.broadcast_to(parents, (task.rows, *parents.shape[1:]))


class Rounds:
    """``path`` is the root seed and a stream under it. ``tick`` hears each round's size."""

    def __init__(
        self,
        source: GroupSimulator,
        posterior: PosteriorSearch,
        learners: Mapping[str, Learner],
        path: Sequence[int],
        tick: Callable[[int], object],
        teachers: Mapping[str, Teacher],
    ) -> None:
        self.teachers, self.rehearsed = teachers, dict.fromkeys(learners, 0)
        # Beside teachers: the last round's share of real simulations, and those that were too many.
        self.paid, self.unpaid = 1.0, 0
        self.source, self.posterior, self.learners = source, posterior, learners
        self.ledger = source.executor.ledger
        self.path, self.tick, self.done, self.settled = path, tick, 0, False
        self.sizes = {name: learner.sizes for name, learner in learners.items()}
        nodes = [learner.node for learner in learners.values()]
        self.splitters = {n.name: Splitter(posterior.simulator, n) for n in nodes if n.crossed}
        self.by_group = {n.name: crossing.summed(n, self.sizes[n.name][None])[0] for n in nodes}
        self.large, self.largest = 0, sys.maxsize
        if all(learner.node.recorded for learner in learners.values()):
            self.largest = max(EMULATED, EMULATED_FOR_EACH_GROUP * source.simulator.groups)

    @property
    def spent(self) -> int:
        """With the simulations that a teacher made, which cost nothing."""
        return self.source.spent + sum(self.rehearsed.values())

    def search(self, budget: int) -> None:
        """Small rounds, until they have found the posterior or have had their share."""
        self._inherit()
        learners = self.learners.values()
        while not (self.settled and not any(own.provisional for own in learners)):
            if self.done and (self.spent > LONGEST_SEARCH * budget or not self._left(budget)):
                return
            self._next(self._small(budget), budget)
            if any(own.obstacle for own in learners):
                return

    def _inherit(self) -> None:
        """Learn from another sampler's batches, of which the last lay nearest the posterior."""
        with self.ledger.spending("search"):
            inherited = self.source.inherited()
        for batch in inherited:
            near = batch is inherited[-1]
            given = [(task, results, np.full(task.rows, near)) for task, results in batch]
            self._round(sum(task.rows for task, _ in batch), given)

    def spend(self, budget: int) -> None:
        """Larger ones, until the source has spent ``budget`` or more would add nothing."""
        learners = self.learners.values()
        while (left := self._left(budget)) > 0:
            if self.settled and all(own.enough for own in learners):
                return
            size = max(self._small(budget), int(LARGE * left))
            size = left if self.large and self.settled else size
            self._next(min(size, self.largest << self.large), budget)
            self.large += 1

    def _small(self, budget: int) -> int:
        return min(max(FEWEST, int(budget * (SMALL if self.done else FIRST))), self.largest)

    def _left(self, budget: int) -> int:
        with self.ledger.spending("search"):
            return int(min(budget - self.spent - self.unpaid, self.ledger.left / self.paid))

    def _next(self, size: int, budget: int) -> None:
        left = self._left(budget)
        self._round(min(left, self.source.size(left if left < 1.5 * size else size)))

    def final(self) -> dict[str, Likelihood]:
        """Likelihoods fitted at length, with the chains tuned to their posterior."""
        rng = generator(*self.path, FINAL, self.done)
        learned = {name: learner.final(rng) for name, learner in self.learners.items()}
        self._find_posterior(rng, learned)
        self.posterior.warmup.tune(rng)
        return learned

    def _round(self, size: int, given: Batch | None = None) -> None:
        rng, posterior = generator(*self.path, ROUND, self.done), self.posterior
        counts, target = design.allotted(rng, self.by_group, size), posterior.target({})
        rows = design.rows_for(target, size, max(own.max() for own in counts.values()))
        if posterior.found:
            plan = design.around(
                rng, posterior.warmup, posterior.before, posterior.prior, self.sizes, rows
            )
        else:
            plan = design.from_prior(rng, target, posterior.prior, rows)
        with self.ledger.spending("search"):
            self._teach(given or self._simulate(rng, plan, counts))
        self.source.require_most_to_work()
        learned = {name: own.fit(rng) for name, own in self.learners.items()}
        rough = not (self.done or self.teachers) and any(
            own.kind == "learned" for own in learned.values()
        )
        self._find_posterior(rng, learned, FIRST_POWER if rough else 1.0)
        self.settled = self._has_settled(plan)
        self.done += 1
        self.tick(size)

    def _simulate(
        self, rng: np.random.Generator, plan: design.Design, counts: Mapping[str, Array]
    ) -> Batch:
        tasks, near, start = [], [], 0
        for name, own in counts.items():
            node = self.source.simulator.nodes[name]
            for group in np.flatnonzero(own):
                some = np.arange(start, start := start + own[group]) % len(plan.state)
                tasks.append(self.source.task(node, int(group), plan.state.values, some))
                near.append(plan.near[some])
        pairs, free = list(zip(tasks, near, strict=True)), Batch()
        if self.teachers:
            pairs, free = self._rehearse(rng, pairs)
        results = self.source.simulate([task for task, _ in pairs])
        return [(task, own, near) for (task, near), own in zip(pairs, results, strict=True)] + free

    def _rehearse(
        self, rng: np.random.Generator, pairs: list[tuple[Task, Array]]
    ) -> tuple[list[tuple[Task, Array]], Batch]:
        """The tasks that are left for the simulator, within the budget; and the teachers' batch."""
        left, taught, free = [], list[tuple[Task, Array]](), Batch()
        for task, near in pairs:
            teacher, known = self.teachers.get(task.node), np.zeros(task.rows, bool)
            if teacher:
                known = teacher.knows(task.group, parents_of(self.source, task))
            left.append((task.some(~known), near[~known]))
            taught += [(task.some(known), near[known])] * bool(known.any())
        for name, teacher in self.teachers.items():
            if own := [pair for pair in taught if pair[0].node == name]:
                parents = [parents_of(self.source, task) for task, _ in own]
                drawn = teacher.draw(rng, [task.group for task, _ in own], parents)
                free += [(task, data, near) for (task, near), data in zip(own, drawn, strict=True)]
                self.rehearsed[name] += sum(map(len, drawn))
        needed = sum(task.rows for task, _ in left)
        self.paid = max(needed / max(1, sum(task.rows for task, _ in pairs)), LEAST_PAID)
        share = min(1, self.ledger.left / max(needed, 1))
        kept = [(task, near, slice(int(share * task.rows))) for task, near in left]
        self.unpaid += needed - sum(rows.stop for _, _, rows in kept)
        return [(task.some(rows), near[rows]) for task, near, rows in kept if rows.stop], free

    def _teach(self, batch: Batch) -> None:
        made: dict[str, list[Simulations]] = {name: [] for name in self.learners}
        for task, results, near in batch:
            if task.node in made:
                parents = parents_of(self.source, task)
                finite = (np.abs(parents) < 1e100).reshape(len(parents), -1).all(axis=1)
                if len(usable := np.flatnonzero(finite)):
                    own = Simulations(task.group, parents, results, near)
                    made[task.node].append(own.where(usable))
        for name, learner in self.learners.items():
            learner.add(list(self.splitters.get(name, list)(made[name])))

    def _find_posterior(
        self, rng: np.random.Generator, learned: Mapping[str, Likelihood], power: float = 1.0
    ) -> None:
        bound = {name: own.bind(self.posterior.simulator) for name, own in learned.items()}
        values = sum(sizes.sum() for sizes in self.sizes.values())
        slack = SLACK * values / np.sqrt(self.spent)
        self.posterior.find(
            rng, {name: (own, own.cost) for name, own in bound.items()}, slack, power
        )

    def _has_settled(self, plan: design.Design) -> bool:
        """Whether the posterior is about where the round expected it, and about as wide."""
        if self.posterior.before is self.posterior.prior and self.done:  # it has started again
            return False
        for level, reach in plan.reach.items():
            now, before = self.posterior.warmup.draws.z(level), self.posterior.before.z(level)
            moved = np.abs(np.median(now, axis=0) - np.median(before, axis=0)) / reach
            shrunk = np.abs(np.log(design.spread(before) / design.spread(now)))
            if moved.mean(axis=0).max() > MOVED or shrunk.mean(axis=0).max() > np.log(SHRUNK):
                return False
        return True
