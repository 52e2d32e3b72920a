"""Learn likelihoods by simulating in rounds, each nearer the posterior than the last.

A round has four steps:

1. choose parameters: from the prior at first, and then around the present posterior;
2. simulate data at them;
3. fit each likelihood to the simulations of all rounds so far;
4. move the chains to the posterior under those likelihoods.

A likelihood is a density of the data given the parameters, so it needs no correction for where they
were chosen (Papamakarios, Sterratt and Murray, 2019). Rounds stay small while the posterior still
moves or shrinks, as it does for long under a vague prior. That is the *search*. One large round
then takes a share of what is left, and if the posterior stays settled, the next takes all the rest.

A quick fit can be too high where it has few simulations, and draw the chains there. The next round
simulates there and mends it, but chains that went into a funnel may not come out again. So if a
posterior moves after it had settled, the next search starts where it had settled. A true move is
then made a second time, and a false one is not.

A ``budget`` here is the number of simulations to learn from, and a simulation is one group's data.
The fit's own budget, if it has one, is kept by the ledger, and may end the rounds sooner.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abcg.fitting import design
from abcg.fitting.crossed import for_the_learner
from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.stand_in import StandIns
from abcg.fitting.tasks import Outcome, PlacedTask
from abcg.graph import crossing
from abcg.graph.streams import generator
from abcg.graph.values import Array
from abcg.likelihood.learner import Learner
from abcg.likelihood.protocol import Likelihood
from abcg.mcmc.adaptation import Warmup
from abcg.simulation.groups import GroupSimulator

ROUND_STREAM = 0
FINAL_STREAM = 1


@dataclass(frozen=True)
class RoundSchedule:
    """How a budget of simulations is divided among the rounds."""

    # Under a vague prior, a first round no larger than the others left one fit in twelve 1 sd off,
    # and one large round in place of two left one 4.7 off. As it is, all twelve were within 0.2.
    prior_share: float = 0.08  # of the budget, for the first round, which is drawn from the prior
    search_share: float = 0.04  # for each round while the posterior still moves
    longest_search: float = 0.6  # the share that those may take together
    large_share: float = 0.3  # of what is left, for each large round but a settled last one
    fewest: int = 40  # simulations in a round
    stretch: float = 1.5  # a round grows by up to this factor, so as to leave no tiny last one
    # Emulators learn from few simulations, so their small rounds have no more than this.
    emulated: int = 200
    emulated_for_a_group: int = 4  # or this for each group, if that is more
    # The posterior has settled once one round changes its centre and its width by less than this.
    settled_shift: float = 1.5  # in sds of the parameters that the round simulated at
    settled_shrinkage: float = 2.5  # as a factor of its sd, in either direction
    # A rough likelihood can underrate a mode, and no later round would simulate there. So the first
    # learned one is raised to a power, and a mode is kept while its log mass lies within the
    # likelihood's likely error of the best mode's.
    first_power: float = 0.25
    error_of_a_value: float = 3.0  # that error is this × values of data / √simulations, in nats


SCHEDULE = RoundSchedule()


class Rounds:
    """The rounds of one fit. Call ``search``, then ``spend``, and then ``final``.

    The ``learners`` are by node, and learn from what ``source`` simulates, or from ``stand_ins``
    where those can. ``path`` is the root seed and a stream under it. ``progress`` is called with
    the size of each round.
    """

    def __init__(
        self,
        source: GroupSimulator,
        posterior: PosteriorSearch,
        learners: Mapping[str, Learner],
        stand_ins: StandIns,
        path: Sequence[int],
        progress: Callable[[int], object],
    ) -> None:
        self.source = source
        self.posterior = posterior
        self.learners = learners
        self.stand_ins = stand_ins
        self.path = path
        self.progress = progress
        self.ledger = source.executor.ledger

        self.done = 0  # the number of rounds so far
        self.settled = False  # whether the last of them left the posterior about where it was
        self._left_behind: Warmup | None = None  # settled chains, if the last round moved them
        self._large_rounds = 0
        self._sizes = {name: learner.sizes for name, learner in learners.items()}
        # Where groups cross, a learner's groups are single rows, but whole groups are simulated.
        self._simulated_sizes = {
            name: crossing.summed(learner.node, learner.sizes[None])[0]
            for name, learner in learners.items()
        }
        self.largest_small_round = sys.maxsize
        # An emulator's node returns a record of the simulator's draws, in place of the data.
        if all(learner.node.recorded for learner in learners.values()):
            for_all_groups = SCHEDULE.emulated_for_a_group * source.simulator.groups
            self.largest_small_round = max(SCHEDULE.emulated, for_all_groups)

    @property
    def spent(self) -> int:
        """The simulations that have been learned from, with the pseudo-simulations of stand-ins."""
        return self.source.spent + sum(self.stand_ins.drawn.values())

    def search(self, budget: int) -> None:
        """Make small rounds, until they have found the posterior or have had their share."""
        self._inherit(budget)
        learners = self.learners.values()
        while not self.settled or any(learner.provisional for learner in learners):
            has_had_its_share = self.spent > SCHEDULE.longest_search * budget
            if self.done and (has_had_its_share or not self._left(budget)):
                return
            self._round_of_about(self._small_size(budget), budget)
            if any(learner.obstacle for learner in learners):
                return

    def spend(self, budget: int) -> None:
        """Make large rounds, until the budget is spent or more simulations would add nothing."""
        while (left := self._left(budget)) > 0:
            if self.settled and all(learner.enough for learner in self.learners.values()):
                return
            if self.settled and self._large_rounds:
                size = left
            else:
                size = max(self._small_size(budget), int(SCHEDULE.large_share * left))
            # Only emulators have this cap. It doubles each round, since they may soon have enough.
            self._round_of_about(
                min(size, self.largest_small_round * 2**self._large_rounds), budget
            )
            self._large_rounds += 1

    def final(self) -> None:
        """Fit the likelihoods at length, and tune the chains to their posterior."""
        rng = generator(*self.path, FINAL_STREAM, self.done)
        likelihoods = {name: learner.final(rng) for name, learner in self.learners.items()}
        self._find_posterior(rng, likelihoods)
        self.posterior.warmup.tune(rng)

    # How large a round is

    def _small_size(self, budget: int) -> int:
        share = SCHEDULE.search_share if self.done else SCHEDULE.prior_share
        return min(max(SCHEDULE.fewest, int(share * budget)), self.largest_small_round)

    def _left(self, budget: int) -> int:
        """How many more simulations to make: what ``budget`` leaves, and the ledger can pay for."""
        with self.ledger.spending("search"):
            affordable = self.ledger.left / self.stand_ins.real_share
        return int(min(budget - self.spent - self.stand_ins.dropped, affordable))

    def _round_of_about(self, size: int, budget: int) -> None:
        left = self._left(budget)
        wanted = left if left < SCHEDULE.stretch * size else size
        self._round(min(left, self.source.size(wanted)), budget)

    def _inherit(self, budget: int) -> None:
        """Learn from batches that another release left in the checkpoint. The last lay nearest."""
        with self.ledger.spending("search"):
            inherited = self.source.inherited()
        for batch in inherited:
            is_near = batch is inherited[-1]
            outcomes = [Outcome(task, data, np.full(task.rows, is_near)) for task, data in batch]
            self._round(sum(task.rows for task, _ in batch), budget, outcomes)

    # One round

    def _round(self, size: int, budget: int, inherited: Sequence[Outcome] = ()) -> None:
        """Simulate ``size`` times, unless that is ``inherited``; learn; and move the chains."""
        rng = generator(*self.path, ROUND_STREAM, self.done)
        counts = design.allot(rng, self._simulated_sizes, size)
        chosen = design.choose_parameters(rng, self.posterior, self._sizes, counts, size)
        with self.ledger.spending("search"):
            outcomes = inherited or self._simulate(rng, chosen, counts)
            self._add_to_learners(rng, outcomes, size / max(budget, 1))
        self.source.require_most_to_work()

        likelihoods = {name: learner.fit(rng) for name, learner in self.learners.items()}
        is_first = not self.done and not self.stand_ins.by_node
        is_rough = is_first and any(each.kind == "learned" for each in likelihoods.values())
        settled_chains = self.posterior.warmup if self.settled else None
        self._find_posterior(rng, likelihoods, SCHEDULE.first_power if is_rough else 1.0)
        self.settled = self._has_settled(chosen)
        # A search that started again has other coordinates, in which those chains mean nothing.
        if not self.settled and not self.posterior.has_left_the_prior_just_now:
            self._left_behind = settled_chains
        self.done += 1
        self.progress(size)

    def _simulate(
        self, rng: np.random.Generator, chosen: design.Design, counts: Mapping[str, Array]
    ) -> list[Outcome]:
        """Simulate each group so many times, taking the chosen parameters in turn."""
        placed = []
        start = 0
        for name, by_group in counts.items():
            node = self.source.simulator.nodes[name]
            for group in np.flatnonzero(by_group):
                rows = np.arange(start, start + by_group[group]) % len(chosen.state)
                start += by_group[group]
                task = self.source.task(node, int(group), chosen.state.values, rows)
                placed.append(PlacedTask(task, chosen.near[rows]))
        real, pseudo = self.stand_ins.take_over(rng, placed)
        results = self.source.simulate([task for task, _ in real])
        simulated = zip(real, results, strict=True)
        return [*(Outcome(task, data, near) for (task, near), data in simulated), *pseudo]

    def _add_to_learners(
        self, rng: np.random.Generator, outcomes: Sequence[Outcome], share_of_budget: float
    ) -> None:
        for name, learner in self.learners.items():
            of_the_node = [outcome for outcome in outcomes if outcome.task.node == name]
            learner.add(
                for_the_learner(rng, self.source, learner.node, of_the_node, share_of_budget)
            )

    def _find_posterior(
        self, rng: np.random.Generator, likelihoods: Mapping[str, Likelihood], power: float = 1.0
    ) -> None:
        bound = {name: each.bind(self.posterior.simulator) for name, each in likelihoods.items()}
        with_costs = {name: (each, each.cost) for name, each in bound.items()}
        values = sum(sizes.sum() for sizes in self._sizes.values())
        slack = SCHEDULE.error_of_a_value * values / np.sqrt(self.spent)
        self.posterior.find(rng, with_costs, slack, power, start=self._left_behind)
        self._left_behind = None

    def _has_settled(self, chosen: design.Design) -> bool:
        """Whether the posterior is about where the round expected it, and about as wide."""
        if self.done and self.posterior.has_left_the_prior_just_now:  # the search started again
            return False
        for level, reach in chosen.reach.items():
            now = self.posterior.warmup.draws.z(level)
            before = self.posterior.before.z(level)
            shift = np.abs(np.median(now, axis=0) - np.median(before, axis=0)) / reach
            log_shrinkage = np.abs(np.log(design.spread(before) / design.spread(now)))
            # Each is (groups, coordinates). The mean over the groups lets a few of them stray.
            if shift.mean(axis=0).max() > SCHEDULE.settled_shift:
                return False
            if log_shrinkage.mean(axis=0).max() > np.log(SCHEDULE.settled_shrinkage):
                return False
        return True
