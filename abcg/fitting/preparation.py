"""What comes before Metropolis chains: learn the likelihoods that need it, and tune the moves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.errors import Untraceable
from abcg.fitting import choice as rule
from abcg.fitting.choice import Choice, Request
from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.reuse import Teacher
from abcg.fitting.rounds import Rounds
from abcg.fitting.tuned import TunedChains
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.likelihood import error
from abcg.likelihood.learned.learner import FINAL_EXAMPLES
from abcg.likelihood.protocol import Learner, Likelihood, Measurable
from abcg.likelihood.trained import Trained
from abcg.simulation.executor import executor_of
from abcg.simulation.groups import GroupSimulator
from abcg.tracing.diversion import SCIPY_DIVERTED

SETUP, SIMULATE, LEARN, CHOOSE = range(4)  # streams


@dataclass(frozen=True)
class Effort:
    """How many simulations a likelihood is learned from."""

    least: int = 100  # for each node, below which nothing could be learned
    least_for_a_group: int = 2
    first: int = 10_000  # with no budget
    first_for_a_group: int = 50
    growth: int = 3  # with no budget, they grow by this factor while the error is large
    most_growths: int = 2
    small_error: float = 0.3  # in posterior sds
    search_rounds: int = 25  # an emulator's search has the budget of so many small rounds, at most


EFFORT = Effort()


@dataclass(frozen=True)
class Problem:
    """The posterior that is wanted, and the likelihoods that have been chosen for it."""

    simulator: Simulator  # the model, or a pilot sample of its groups
    whole: Simulator  # the model
    free: Collection[str]  # the parameters that the chains move
    request: Request
    choices: tuple[Choice, ...]
    measured: bool  # whether a surrogate's error is wanted


@dataclass(frozen=True)
class Prepared:
    """Tuned chains, and the likelihoods that they run on."""

    sampler: TunedChains
    posterior: PosteriorSearch
    choices: tuple[Choice, ...]  # those that held at the posterior
    likelihoods: Mapping[str, Likelihood]
    trained: Mapping[str, Trained]  # by node, for those that are not exact
    error: error.Error | None
    remarks: Sequence[str]  # a line on each likelihood


def least_budget(simulator: Simulator) -> int:
    """The simulations below which nothing could be learned."""
    nodes = len(simulator.of_kind("observed"))
    return max(EFFORT.least * nodes, EFFORT.least_for_a_group * simulator.groups)


def first_budget(simulator: Simulator) -> int:
    """The simulations with which a fit starts to learn, if it has no budget."""
    cells = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
    useful = FINAL_EXAMPLES * simulator.groups // cells
    return max(EFFORT.first, min(EFFORT.first_for_a_group * simulator.groups, useful))


def prepare(problem: Problem, path: Sequence[int], *, chains: int, progress: bool) -> Prepared:
    """Chains that are ready to run. ``path`` is the root seed, and a stream under it.

    A choice that fails at the posterior gives way to the next best, and the search starts again.
    That ends, since a learned likelihood is never given up.
    """
    rng = generator(*path, SETUP)
    # One thread, because the last bits of a matrix product depend on their number.
    with threadpool_limits(1), SCIPY_DIVERTED:
        posterior = PosteriorSearch(rng, problem.simulator)
        posterior.target({}, problem.free)  # it refuses now what it could not move later
        learners: dict[Choice, Learner] = {}  # one whose choice stands keeps its simulations
        attempts = 0
        while True:
            for choice in problem.choices:
                if choice.bound is None and choice not in learners:
                    learners[choice] = choice.learner(problem.simulator, problem.measured)
            with _progress_bar(problem, progress) as bar:
                attempt = _Attempt(problem, posterior, learners, (*path, attempts), bar)
                choices = attempt.search()
                if choices == problem.choices:
                    learned, measured_error = attempt.finish()
                    break
            problem = replace(problem, choices=choices)
            attempts += 1
        all_exact = all(choice.kind == "exact" for choice in choices)
        sampler = TunedChains.of(rng, posterior, problem.free, chains, exact=all_exact)

    trained = attempt.trained(measured_error)
    likelihoods: dict[str, Likelihood] = {c.node.name: c.density for c in choices if c.density}
    likelihoods |= {name: fitted.likelihood for name, fitted in trained.items()}
    remarks = [attempt.remark(choice, learned) for choice in choices]
    return Prepared(sampler, posterior, choices, likelihoods, trained, measured_error, remarks)


def _progress_bar(problem: Problem, shown: bool) -> tqdm:
    if all(choice.bound for choice in problem.choices):
        form = "finding the posterior: {elapsed}"
    else:
        form = "learning the likelihood: {n:,} of {total:,} simulations |{bar}| {elapsed}"
    return tqdm(total=1, disable=not shown, leave=False, bar_format=form)


class _Attempt:
    """The search for the posterior under one set of choices."""

    def __init__(
        self,
        problem: Problem,
        posterior: PosteriorSearch,
        learners: Mapping[Choice, Learner],
        path: Sequence[int],
        bar: tqdm,
    ) -> None:
        simulator, choices = problem.simulator, problem.choices
        self.problem = problem
        self.posterior = posterior
        self.bar = bar
        self.rng = generator(*path, SETUP)
        self.ledger = executor_of(simulator).ledger
        self.learners = {c.node.name: learners[c] for c in choices if c.bound is None}
        self.reused = [c.earlier for c in choices if c.earlier and c.bound]
        self.teachers = {
            c.node.name: Teacher(c.earlier.trained, simulator)
            for c in choices
            if c.earlier and c.bound is None
        }
        self.source = GroupSimulator(
            simulator.with_nodes(learner.node for learner in self.learners.values()),
            {choice.node.name: choice.summaries for choice in choices},
            (*path, SIMULATE),
        )
        self.goal = self._goal()
        self.rounds = Rounds(
            self.source, posterior, self.learners, (*path, LEARN), bar.update, self.teachers
        )

    def _goal(self) -> int:
        """How many simulations to learn from."""
        if self.ledger.budget is None:
            goal = first_budget(self.problem.whole)
        else:
            with self.ledger.spending("search"):
                goal = int(self.ledger.left)
        return max([goal, *(teacher.trained.simulations for teacher in self.teachers.values())])

    def search(self) -> tuple[Choice, ...]:
        """Find the posterior, and return the choices that hold there."""
        posterior, choices = self.posterior, self.problem.choices
        bound = {c.node.name: (c.bound, c.cost) for c in choices if c.bound}
        if self.teachers:  # the rounds go on from where the earlier likelihood has put the chains
            posterior.likelihoods = bound
            posterior.before = posterior.warmup.draws
        else:
            posterior.restart(self.rng, bound)
        posterior.tick = self.bar.refresh
        self.bar.total = self.goal
        if not self.learners:
            posterior.find(self.rng, {})
        else:
            try:
                self.rounds.search(min(self.goal, EFFORT.search_rounds * self.rounds.largest))
            except Untraceable as reason:  # a simulation drew otherwise than those that were traced
                if not any(choice.record for choice in choices):
                    raise
                return tuple(self._learned(c, str(reason)) if c.record else c for c in choices)
        draws = posterior.neighbourhood(self.rng)
        return tuple(self._judged(choice, draws) for choice in choices)

    def _judged(self, choice: Choice, draws: Values) -> Choice:
        """The choice itself, or the one that replaces it now that the posterior is known."""
        simulator, learner = self.problem.simulator, self.learners.get(choice.node.name)
        if choice.earlier and choice.bound:
            covered = choice.earlier.trained.covers(simulator, self.posterior.draws(self.rng))
            return choice if covered else rule.learned_further(simulator, choice)
        if learner and learner.obstacle:
            return self._learned(choice, learner.obstacle)
        can_start_again = self.problem.request.kind is None and 2 * self.source.spent < self.goal
        if learner and learner.provisional and can_start_again:
            return self._learned(choice, "its emulator stayed too rough")
        if choice.density and not self.posterior.is_possible:
            return self._learned(choice, "no parameters were found that give the data")
        return rule.confirmed(self.rng, simulator, choice, self.problem.request, draws)

    def _learned(self, choice: Choice, reason: str) -> Choice:
        return rule.learned(self.problem.simulator, choice.node, self.problem.request, reason)

    def finish(self) -> tuple[Mapping[str, Likelihood], error.Error | None]:
        """The likelihoods that were learned, and their error if it is measured.

        With no budget, rounds are added while chance leaves the error large.
        """
        if not self.learners:
            self.posterior.warmup.tune(self.rng)
            return {}, self._measured() if self.reused else self._no_error()
        budgeted = self.ledger.budget is not None
        is_pilot = self.problem.whole is not self.problem.simulator  # its goal is the whole's
        for growths in range(EFFORT.most_growths + 1):
            self.bar.total = EFFORT.growth**growths * self.goal
            self.rounds.spend(EFFORT.growth**growths * self.goal)
            learned = self.rounds.final()
            for name, teacher in self.teachers.items():  # what it taught has its error too
                share = self.rounds.rehearsed[name] / self.rounds.spent
                self.learners[name].inflation = 1 + share * teacher.trained.inflation  # type: ignore[attr-defined]
            if budgeted and not self.problem.measured:
                return learned, None
            measured = self._measured()._replace(unsettled=not self.rounds.settled)
            if budgeted or is_pilot or not measured.wants_more(EFFORT.small_error):
                break
        return learned, measured

    def _no_error(self) -> error.Error:
        values = self.posterior.warmup.chains.values
        zeros = {name: np.zeros(value.shape[1:]) for name, value in values.items()}
        return error.Error(zeros, zeros, outside=False)

    def _measured(self) -> error.Error:
        sources: list[Measurable] = [*self.learners.values(), *self.reused]
        draws, names = self.posterior.draws(self.rng), list(self.posterior.priors)
        return error.measure(self.rng, self.problem.simulator, sources, draws, names)

    def trained(self, measured: error.Error | None) -> dict[str, Trained]:
        """What a run stores of each likelihood that is not exact."""
        misfit = max(float(part.max()) for part in measured.misfit.values()) if measured else 0.0
        trained = {}
        for choice in self.problem.choices:
            if learner := self.learners.get(choice.node.name):
                trained[choice.node.name] = replace(
                    learner.trained(),
                    misfit=misfit,
                    simulations=self.rounds.spent,
                    fingerprint=choice.earlier.trained.fingerprint if choice.earlier else (),
                    recorded_calls=choice.earlier.trained.recorded_calls if choice.earlier else (),
                )
            elif choice.earlier:
                trained[choice.node.name] = choice.earlier.trained
        return trained

    def remark(self, choice: Choice, learned: Mapping[str, Likelihood]) -> str:
        """The line of the run's plan on one likelihood."""
        name = choice.node.name
        subject = f"the summary of '{name}'" if choice.summaries else f"'{name}'"
        if name in learned:
            parts = [str(learned[name]), f"{choice.kind} in {self.rounds.done} rounds"]
            if choice.reason:
                parts.append(f"not exact, since {choice.reason}")
            if name in self.problem.request.earlier:
                parts.append("the earlier run's did not cover this fit")
        elif choice.earlier:
            parts = [str(choice.earlier.trained.likelihood), f"{choice.kind} by an earlier run"]
        else:
            parts = [str(choice.density)]
        return f"the likelihood of {subject}: {'; '.join(parts)}"
