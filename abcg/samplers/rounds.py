"""Learn the surrogate in rounds: simulate, fit, find the posterior, and simulate around that.

The first round draws from the prior. Rounds stay small while the posterior still moves or shrinks,
as it does for long under a vague prior. Once it has settled, two rounds spend the rest.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.likelihood.learner import DensityLearner
from abcg.likelihood.protocol import Learner, Likelihood, Simulations, parent_names, parent_values
from abcg.mcmc.target import Target
from abcg.samplers import design
from abcg.samplers.walkers import WINDOW, Walkers
from abcg.simulation.groups import GroupSimulator
from abcg.tracing.priors import find_prior

FIRST, SMALL, LARGE = 0.08, 0.04, 0.3  # shares of the budget; the last, of what is left
FEWEST, LONGEST_SEARCH = 40, 0.6  # simulations in a round; the share that small rounds may take
PRIOR_DRAWS = 400
SHRUNK, MOVED = 2.5, 1.5  # against the last round's reach: a posterior that has not settled
WALKER_ROWS, WALKERS = 6000, (8, 128)  # rows of data in all walkers, and limits on their number
WINDOWS, DRAWS = 25, 200  # the most for the walkers to arrive, and the draws that they then make
SETUP, ROUND, FINAL, MEASURE = range(4)  # streams


class Rounds:
    """``path`` is the root seed and a stream under it. ``tick`` hears each round's size."""

    def __init__(
        self, source: GroupSimulator, path: Sequence[int], tick: Callable[[int], object]
    ) -> None:
        self.source, self.simulator, self.path, self.tick = source, source.simulator, path, tick
        simulator, rng = source.simulator, generator(*path, SETUP)
        prior = simulator.prior(rng, _prior_draws(simulator))
        self.laws = {
            n.name: find_prior(rng, simulator, n, prior) for n in simulator.of_kind("parameter")
        }
        self.learners: dict[str, Learner] = {
            node.name: DensityLearner(simulator, node, source.summaries.get(node.name, ()))
            for node in simulator.of_kind("observed")
            if parent_names(simulator, node)
        }
        if not self.learners:
            raise Unsuitable("no data depend on a parameter")
        self.target = Target(simulator, self.laws, {}, self.laws)
        self.prior = self.before = self.target.from_prior(rng, _prior_draws(simulator))
        self.walkers: Walkers | None = None
        self.done, self.settled = 0, False

    def spend(self, budget: int) -> None:
        """Add rounds until the source has spent ``budget``, and make the final fit."""
        large = self.done > 0
        while (left := budget - self.source.spent) > 0:
            size = max(FEWEST, int(budget * (SMALL if self.done else FIRST)))
            if self.settled or self.source.spent > LONGEST_SEARCH * budget:
                size, large = left if large and self.settled else max(size, int(LARGE * left)), True
            size = left if left < 1.5 * size else size
            self._round(generator(*self.path, ROUND, self.done), min(left, self.source.size(size)))

    def final(self) -> tuple[dict[str, Likelihood], Walkers]:
        """Likelihoods fitted at length, and walkers tuned to their posterior."""
        assert self.walkers is not None
        rng = generator(*self.path, FINAL, self.done)
        learned = {name: learner.final(rng) for name, learner in self.learners.items()}
        walkers = Walkers(self._target(learned), self.walkers.state, self.walkers.recent)
        walkers.strides = [stride.copy() for stride in self.walkers.strides]
        walkers.arrive(rng, WINDOWS)
        for share in (2, 4):
            walkers.run(rng, max(share * WINDOW, share * DRAWS // walkers.count))
        return learned, walkers

    def _round(self, rng: np.random.Generator, size: int) -> None:
        plan = self._design(rng, size)
        self.source.require_most_to_work()
        self.target = self._target({name: own.fit(rng) for name, own in self.learners.items()})
        last, self.walkers = self.walkers, self._walkers(rng)
        self.walkers.arrive(rng, WINDOWS)
        self.walkers.run(rng, max(WINDOW, DRAWS // self.walkers.count))
        self.before = last.recent if last else self.prior
        self.settled = self._has_settled(plan)
        self.done += 1
        self.tick(size)

    def _design(self, rng: np.random.Generator, size: int) -> design.Design:
        """Choose the round's parameters, and simulate at them."""
        counts = design.allotted(rng, {n: own.sizes for n, own in self.learners.items()}, size)
        rows = design.rows_for(self.target, self.prior, size, max(c.max() for c in counts.values()))
        if self.walkers is None:
            reach = [design.spread(level.z(self.prior)) for level in self.target.levels]
            plan = design.Design(self.target.from_prior(rng, rows), np.zeros(rows, bool), reach)
        else:
            plan = design.widened(
                rng, self.target, self.walkers.recent, self.before, self.prior, rows
            )
        values, orders, chosen, start = {name: plan.state[name] for name in self.laws}, [], [], 0
        for name, own in counts.items():
            node = self.simulator.nodes[name]
            parents = parent_values(self.simulator, node, plan.state)
            for group in np.flatnonzero(own):
                some, start = np.arange(start, start + own[group]) % rows, start + own[group]
                orders.append(self.source.task(node, int(group), values, some))
                chosen.append((parents[some % len(parents), group], plan.near[some]))
        made: dict[str, list[Simulations]] = {name: [] for name in self.learners}
        results = self.source.simulate(orders)
        for order, (parents, near), result in zip(orders, chosen, results, strict=True):
            if (usable := (np.abs(parents) < 1e100).all(axis=1)).any():
                made[order.node].append(
                    Simulations(order.group, parents, result, near).where(usable)
                )
        for name, learner in self.learners.items():
            learner.add(made[name])
        return plan

    def _target(self, likelihoods: Mapping[str, Likelihood]) -> Target:
        bound = {name: own.bind(self.simulator) for name, own in likelihoods.items()}
        return Target(self.simulator, self.laws, bound, self.laws)

    def _walkers(self, rng: np.random.Generator) -> Walkers:
        """Those of the last round, with the best of some fresh draws for a part of them."""
        target = self.target
        count = int(np.clip(WALKER_ROWS // target.cells, *WALKERS))
        if self.walkers is not None:
            return Walkers(target, self.walkers.state, self.walkers.recent)
        state = target.from_prior(rng, 16 * count)
        height = target.total(dict(state), target.terms, None)[:, 0]
        best = np.argsort(-height, kind="stable")[: max(1, np.isfinite(height).sum())]
        return Walkers(
            target,
            target.rows(state, np.resize(best, count)),
            target.rows(state, best[: 4 * count]),
        )

    def _has_settled(self, plan: design.Design) -> bool:
        """Whether the posterior is about where the round expected it, and about as wide."""
        assert self.walkers is not None
        for level, reach in zip(self.target.levels, plan.reach, strict=True):
            now, before = level.z(self.walkers.recent), level.z(self.before)
            moved = np.abs(np.median(now, axis=0) - np.median(before, axis=0)) / reach
            shrunk = np.abs(np.log(design.spread(before) / design.spread(now)))
            if moved.mean(axis=0).max() > MOVED or shrunk.mean(axis=0).max() > np.log(SHRUNK):
                return False
        return True


def _prior_draws(simulator: Simulator) -> int:
    groups = max(simulator.count(node.plate) for node in simulator.of_kind("parameter"))
    return int(np.clip(50 * PRIOR_DRAWS // groups, 40, PRIOR_DRAWS))
