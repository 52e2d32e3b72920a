"""What comes before Metropolis chains: choose each likelihood, learn it if need be, and tune."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.errors import Unsuitable
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.likelihood import error
from abcg.likelihood.exact import Untraceable
from abcg.likelihood.learner import FINAL_EXAMPLES
from abcg.likelihood.protocol import Kind, Likelihood, Measurable, parent_names
from abcg.likelihood.trained import Trained
from abcg.samplers.choice import Choice, Chooser, Request
from abcg.samplers.posterior import PosteriorSearch
from abcg.samplers.reuse import Teacher
from abcg.samplers.rounds import Rounds
from abcg.samplers.tuned import TunedChains
from abcg.simulation import probes
from abcg.simulation.groups import GroupSimulator, stored_data

LEAST_BUDGET, FOR_EACH_GROUP = 100, 2  # below which nothing could be learned
# With no budget: the first, how it grows while the error is above SMALL, and how often.
FIRST_BUDGET, FIRST_FOR_EACH_GROUP, GROWTH, MOST_GROWTHS, SMALL = 10_000, 50, 3, 2, 0.3
SMALL_ROUNDS = 25  # an emulator's search has the budget of so many small rounds, at most
SETUP, SIMULATE, LEARN, CHOOSE = range(4)  # streams


@dataclass(frozen=True)
class Prepared:
    sampler: TunedChains
    kinds: Mapping[str, Kind]
    remarks: list[str]
    error: error.Error | None
    slow: bool  # whether a simulator is known to be
    learning: int  # simulations that the rounds made
    chooser: Chooser
    trained: Mapping[str, Trained]  # by node, for those that are not exact
    likelihoods: Mapping[str, Likelihood]
    posterior: PosteriorSearch

    @property
    def spent(self) -> int:
        """So far. An exact likelihood goes on calling the simulator."""
        return self.learning + self.chooser.spent + self.chooser.executor.traced


def least_budget(simulator: Simulator) -> int:
    return max(LEAST_BUDGET * len(simulator.of_kind("observed")), FOR_EACH_GROUP * simulator.groups)


def first_budget(simulator: Simulator) -> int:
    cells = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
    useful = FINAL_EXAMPLES * simulator.groups // cells
    return max(FIRST_BUDGET, min(FIRST_FOR_EACH_GROUP * simulator.groups, useful))


def prepare(
    simulator: Simulator,
    path: Sequence[int],
    free: Collection[str],
    request: Request,
    earlier: Mapping[str, Trained],
    *,
    chains: int,
    draws: int,
    measure: bool,
    progress: bool,
    whole: Simulator | None = None,
) -> Prepared:
    """Chains of the ``free`` parameters, within what is left of the executor's budget.

    The model may be a pilot sample of the groups of a ``whole`` one, which the likelihoods are for.
    """
    nodes = [node for node in simulator.of_kind("observed") if parent_names(simulator, node)]
    if not nodes:
        raise Unsuitable("no data depend on a parameter")
    rng, spent = generator(*path, SETUP), 0
    # One thread, because the last bits of a matrix product depend on their number.
    with threadpool_limits(1):
        posterior = PosteriorSearch(rng, simulator)
        posterior.target({}, free)  # it refuses now what it could not move later
        chooser = Chooser(
            simulator, request, chains * draws, stored_data(simulator), earlier, measure, whole
        )
        prior = posterior.confirmed_at
        # Each has a stream of its own, since how much of it is used may depend on a clock.
        streams = (generator(*path, SETUP, CHOOSE, index) for index in range(len(nodes)))
        with chooser.ledger.spending("search"):
            choices = [chooser.choose(s, n, prior) for s, n in zip(streams, nodes, strict=True)]
        for attempt in range(2 * len(nodes) + 1):
            run = _Attempt(posterior, chooser, choices, (*path, attempt), progress)
            with run.bar:
                confirmed = run.search()
                found = run.finish(measure) if confirmed == choices else None
            spent += run.source.spent
            if confirmed == choices:
                break
            choices = confirmed
        sampler = TunedChains.of(
            rng, posterior, free, chains, exact=all(own.kind == "exact" for own in choices)
        )
    # Data that depend on no parameter have a constant likelihood.
    kinds: dict[str, Kind] = {node.name: "exact" for node in simulator.of_kind("observed")}
    kinds |= {choice.node.name: choice.kind for choice in choices}
    remarks = [run.remark(choice) for choice in choices]
    trained = {own.node.name: run.trained(own, found) for own in choices if own.kind != "exact"}
    likelihoods: dict[str, Likelihood] = {c.node.name: c.traced for c in choices if c.traced}
    likelihoods |= {name: own.likelihood for name, own in trained.items()}
    costs = chooser.slow, spent, chooser
    return Prepared(sampler, kinds, remarks, found, *costs, trained, likelihoods, posterior)


class _Attempt:
    """With one set of choices. It is given up if a traced density fails at the posterior."""

    def __init__(
        self,
        posterior: PosteriorSearch,
        chooser: Chooser,
        choices: Sequence[Choice],
        path: Sequence[int],
        progress: bool,
    ) -> None:
        self.posterior, self.chooser, self.choices, self.path = posterior, chooser, choices, path
        simulator, self.rng = posterior.simulator, generator(*path, SETUP)
        self.learners = {own.node.name: own.learner for own in choices if own.learner}
        self.reused = [own.earlier for own in choices if own.earlier and own.bound]
        self.teachers = {
            c.node.name: Teacher(c.earlier.trained, simulator)
            for c in choices
            if c.earlier and c.learner
        }
        bound = {c.node.name: (c.bound, c.cost) for c in choices if c.bound}
        if self.teachers:  # the rounds go on from where its likelihood has put the chains
            posterior.likelihoods, posterior.before = bound, posterior.warmup.draws
        else:
            posterior.restart(self.rng, bound)
        self.source = GroupSimulator(
            simulator.with_nodes(learner.node for learner in self.learners.values()),
            {own.node.name: own.summaries for own in choices},
            (*path, SIMULATE),
        )
        with chooser.ledger.spending("search"):
            left = chooser.ledger.left
        self.goal = int(left) if chooser.budget else first_budget(chooser.whole)
        self.goal = max([self.goal, *(own.trained.simulations for own in self.teachers.values())])
        shape = "learning the likelihood: {n:,} of {total:,} simulations |{bar}| {elapsed}"
        shape = shape if self.learners else "finding the posterior: {elapsed}"
        self.bar = tqdm(total=self.goal, disable=not progress, leave=False, bar_format=shape)
        posterior.tick = self.bar.refresh

    def search(self) -> list[Choice]:
        """Find the posterior, and return the choices that hold there."""
        if self.learners:
            path, tick = (*self.path, LEARN), self.bar.update
            try:
                self.rounds = Rounds(
                    self.source, self.posterior, self.learners, path, tick, self.teachers
                )
                self.rounds.search(min(self.goal, SMALL_ROUNDS * self.rounds.largest))
            except Untraceable as reason:  # a simulation drew otherwise than those that were traced
                if not any(choice.kind == "emulated" for choice in self.choices):
                    raise
                return [
                    self.chooser.learned(own.node, str(reason)) if own.kind == "emulated" else own
                    for own in self.choices
                ]
        else:
            self.posterior.find(self.rng, {})
        draws = self.posterior.neighbourhood(self.rng)
        return [self._judged(choice, draws) for choice in self.choices]

    def _judged(self, choice: Choice, draws: Values) -> Choice:
        """An emulator that is still rough gives way, if enough is left to learn from."""
        if choice.earlier and choice.bound:
            covered = choice.earlier.trained.covers(
                self.posterior.simulator, self.posterior.draws(self.rng)
            )
            return choice if covered else self.chooser.learning_more(choice)
        if choice.learner and choice.learner.obstacle:
            return self.chooser.learned(choice.node, choice.learner.obstacle)
        if choice.learner and choice.learner.provisional and 2 * self.source.spent < self.goal:
            return self.chooser.learned(choice.node, "its emulator stayed too rough")
        if choice.traced and not self.posterior.is_possible:
            return self.chooser.learned(choice.node, "no parameters were found that give the data")
        return self.chooser.confirmed(self.rng, choice, draws)

    def finish(self, measure: bool) -> error.Error | None:
        """With no budget, rounds are added while chance leaves the error large."""
        posterior, budget = self.posterior, self.chooser.budget
        if not self.learners:
            posterior.warmup.tune(self.rng)
            if self.reused:
                return self._measured()
            zeros = {n: np.zeros(v.shape[1:]) for n, v in posterior.warmup.chains.values.items()}
            return error.Error(zeros, zeros, outside=False)
        for growths in range(MOST_GROWTHS + 1):
            self.bar.total = GROWTH**growths * self.goal
            self.rounds.spend(GROWTH**growths * self.goal)
            self.learned = self.rounds.final()
            for name, teacher in self.teachers.items():  # what it taught has its error too
                share = self.rounds.rehearsed[name] / self.rounds.spent
                self.learners[name].inflation = 1 + share * teacher.trained.inflation  # type: ignore[attr-defined]
            if budget and not measure:
                return None
            found = self._measured()._replace(unsettled=not self.rounds.settled)
            pilot = self.chooser.whole is not posterior.simulator  # its budget is the whole's
            if budget or pilot or not found.wants_more(SMALL):
                break
        return found

    def _measured(self) -> error.Error:
        posterior, sources = (
            self.posterior,
            list[Measurable]([*self.learners.values(), *self.reused]),
        )
        draws, names = posterior.draws(self.rng), list(posterior.priors)
        return error.measure(self.rng, posterior.simulator, sources, draws, names)

    def trained(self, choice: Choice, found: error.Error | None) -> Trained:
        if choice.learner is None:
            assert choice.earlier is not None
            return choice.earlier.trained
        return replace(
            choice.learner.trained(),
            misfit=max(float(own.max()) for own in found.misfit.values()) if found else 0.0,
            simulations=self.rounds.spent,
            probes=choice.earlier.trained.probes
            if choice.earlier
            else probes.chosen(self.source, choice.learner.node),
        )

    def remark(self, choice: Choice) -> str:
        name = choice.node.name
        subject = f"the likelihood of {'the summary of ' * bool(choice.summaries)}'{name}'"
        if choice.kind == "exact":
            return f"{subject}: {choice.traced}"
        if choice.earlier and choice.bound:
            return (
                f"{subject}: {choice.earlier.trained.likelihood}; {choice.kind} by an earlier run"
            )
        why = f"; not exact, since {choice.reason}" * bool(choice.reason)
        if name in self.chooser.earlier:
            why += "; the earlier run's did not cover this fit"
        return f"{subject}: {self.learned[name]}; {choice.kind} in {self.rounds.done} rounds{why}"
