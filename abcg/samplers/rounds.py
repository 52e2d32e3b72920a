"""Learn the surrogate in rounds: simulate, fit, find the posterior, and simulate around that.

The first round draws from the prior. Rounds stay small while the posterior still moves or shrinks,
as it does for long under a vague prior. Once it has settled, two rounds spend the rest.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.likelihood.cases import Layout, Simulated
from abcg.likelihood.contest import Form, contest
from abcg.likelihood.error import Learned
from abcg.likelihood.lesson import Lesson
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
        layouts = [
            Layout(simulator, n, source.summaries.get(n.name, ()))
            for n in simulator.of_kind("observed")
        ]
        self.layouts = {layout.node.name: layout for layout in layouts if layout.parents}
        if not self.layouts:
            raise Unsuitable("no data depend on a parameter")
        self.made: dict[str, list[Simulated]] = {name: [] for name in self.layouts}
        self.forms: dict[str, dict[int, Form]] = {name: {} for name in self.layouts}
        self.learned: dict[str, Learned] = {}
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

    def final(self) -> tuple[dict[str, Learned], Walkers]:
        """Densities fitted at length, and walkers tuned to their posterior."""
        assert self.walkers is not None
        rng, learned = generator(*self.path, FINAL, self.done), {}
        for name, own in self.learned.items():
            effort = (
                1 / sum(w.is_network for w in own.winners) ** 0.5
                if any(w.is_network for w in own.winners)
                else 1
            )
            fitted = [w.refit(rng, w.response.simulated, effort) for w in own.winners]
            learned[name] = own._replace(densities=fitted)
        walkers = Walkers(self._target(learned), self.walkers.state, self.walkers.recent)
        walkers.strides = [stride.copy() for stride in self.walkers.strides]
        walkers.arrive(rng, WINDOWS)
        for share in (2, 4):
            walkers.run(rng, max(share * WINDOW, share * DRAWS // walkers.count))
        return learned, walkers

    def _round(self, rng: np.random.Generator, size: int) -> None:
        plan = self._design(rng, size)
        self.source.require_most_to_work()
        self._learn(rng)
        self.target = self._target(self.learned)
        last, self.walkers = self.walkers, self._walkers(rng)
        self.walkers.arrive(rng, WINDOWS)
        self.walkers.run(rng, max(WINDOW, DRAWS // self.walkers.count))
        self.before = last.recent if last else self.prior
        self.settled = self._has_settled(plan)
        self.done += 1
        self.tick(size)

    def _design(self, rng: np.random.Generator, size: int) -> design.Design:
        """Choose the round's parameters, and simulate at them."""
        counts = design.allotted(rng, self.layouts, size)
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
            layout = self.layouts[name]
            inputs = layout.inputs(plan.state)
            for group in np.flatnonzero(own):
                some, start = np.arange(start, start + own[group]) % rows, start + own[group]
                orders.append(self.source.task(layout.node, int(group), values, some))
                chosen.append((inputs[some % len(inputs), group], plan.near[some]))
        for order, (inputs, near), data in zip(
            orders, chosen, self.source.simulate(orders), strict=True
        ):
            layout, same = self.layouts[order.node], np.ones(len(data), int)
            data = layout.as_rows(data)
            data[:, np.isnan(layout.data[order.group, : data.shape[1]])] = np.nan
            made = Simulated(order.group * same, inputs, data, self.done * same, near)
            if (usable := (np.abs(inputs) < 1e100).all(axis=1)).any():
                self.made[order.node].append(made.where(usable))
        return plan

    def _learn(self, rng: np.random.Generator) -> None:
        for name, layout in self.layouts.items():
            lesson, forms = Lesson(layout, self.made[name]), self.forms[name]
            warps = {key: form.warp for key, form in forms.items()}
            winners = [
                contest(
                    rng, response, layout.covariates, forms.get(response.key, Form()), self.done
                )
                for response in lesson.responses(rng, warps)
            ]
            forms |= {winner.response.key: winner.form for winner in winners}
            self.learned[name] = Learned(lesson, winners, [winner.density for winner in winners])

    def _target(self, learned: Mapping[str, Learned]) -> Target:
        likelihoods = {name: own.likelihood() for name, own in learned.items()}
        return Target(self.simulator, self.laws, likelihoods, self.laws)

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
