"""One attempt at a posterior: find it under one choice of likelihoods, and judge those there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import Untraceable
from abcg.fitting import choice as rule
from abcg.fitting.linearising import LinearisationError
from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.problem import (
    EFFORT,
    LEARNING_STREAM,
    SETUP_STREAM,
    SIMULATION_STREAM,
    Problem,
    first_budget,
)
from abcg.fitting.request import Choice
from abcg.fitting.rounds import Rounds
from abcg.fitting.stand_in import StandIn, StandIns
from abcg.graph.streams import generator
from abcg.graph.values import Values
from abcg.likelihood import error
from abcg.likelihood.error import Error
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learner import Learner
from abcg.likelihood.protocol import Measurable
from abcg.likelihood.trained import Trained
from abcg.simulation.executor import executor_of
from abcg.simulation.groups import GroupSimulator


class Completed(NamedTuple):
    """What a completed attempt has learned."""

    trained: Mapping[str, Trained]  # by node, for each likelihood that is not exact
    error: Error | None  # of the posterior's means, if it was measured
    rounds: int


class Attempt:
    """The search for the posterior under a problem's choices. Call ``search``, then ``complete``.

    ``learners`` has one for each choice that is still to be learned. ``path`` is the root seed and
    a stream under it.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: PosteriorSearch,
        learners: Mapping[Choice, Learner],
        path: Sequence[int],
        bar: tqdm,
    ) -> None:
        simulator = problem.simulator
        to_learn = [choice for choice in problem.choices if choice.bound is None]
        self.problem = problem
        self.posterior = posterior
        self.bar = bar
        self.rng = generator(*path, SETUP_STREAM)
        self.ledger = executor_of(simulator).ledger
        self.learners = {choice.node.name: learners[choice] for choice in to_learn}
        self.reused = [
            choice.earlier for choice in problem.choices if choice.earlier and choice.is_reused
        ]
        request = problem.request
        self.linearised = [
            LinearisationError(
                choice.density,
                simulator,
                has_particles=not request.against_particles(choice.node),
                may_learn=request.kind is None,
            )
            for choice in problem.choices
            if isinstance(choice.density, LinearisedLikelihood)
        ]
        self.source = GroupSimulator(
            simulator.with_nodes(learner.node for learner in self.learners.values()),
            {choice.node.name: choice.summaries for choice in problem.choices},
            (*path, SIMULATION_STREAM),
        )
        stored = {
            choice.node.name: StandIn(choice.earlier.trained, simulator)
            for choice in to_learn
            if choice.earlier
        }
        self.stand_ins = StandIns(self.source, stored)
        self.goal = self._simulations_to_learn_from()
        self.rounds = Rounds(
            self.source,
            posterior,
            self.learners,
            self.stand_ins,
            (*path, LEARNING_STREAM),
            bar.update,
        )

    def _simulations_to_learn_from(self) -> int:
        if self.ledger.budget is None:
            goal = first_budget(self.problem.whole)
        else:
            with self.ledger.spending("search"):
                goal = int(self.ledger.left)
        # A likelihood that replaces a stored one should be no worse than that was.
        earlier = [stand_in.trained.simulations for stand_in in self.stand_ins.by_node.values()]
        return max([goal, *earlier])

    def search(self) -> tuple[Choice, ...]:
        """Find the posterior, and return the choices that hold there."""
        choices = self.problem.choices
        ready = {
            choice.node.name: (choice.bound, choice.cost) for choice in choices if choice.bound
        }
        if self.stand_ins.by_node:  # the attempt before has put the chains near the posterior
            self.posterior.resume(ready)
        else:
            self.posterior.restart(self.rng, ready)
        self.posterior.progress = self.bar.refresh
        self.posterior.seeks_coefficients = self.problem.allows_gradients
        self.bar.total = self.goal
        if self.learners:
            budget = min(self.goal, EFFORT.search_rounds * self.rounds.largest_small_round)
            try:
                self.rounds.search(budget)
            except Untraceable as reason:  # a simulation drew otherwise than those that were traced
                if not any(choice.record for choice in choices):
                    raise
                return tuple(
                    self._learned_instead(choice, str(reason)) if choice.record else choice
                    for choice in choices
                )
        else:
            self.posterior.find(self.rng, {})
        draws = self.posterior.neighbourhood(self.rng)
        return tuple(self._judged(choice, draws) for choice in choices)

    def _judged(self, choice: Choice, draws: Values) -> Choice:
        """The choice itself, or the one that replaces it now that the posterior is known."""
        simulator = self.problem.simulator
        if choice.earlier and choice.is_reused:
            covered = choice.earlier.trained.covers(simulator, self.posterior.draws(self.rng))
            return choice if covered else rule.learned_further(simulator, choice)
        learner = self.learners.get(choice.node.name)
        if learner and learner.obstacle:
            return self._learned_instead(choice, learner.obstacle)
        # No kind was insisted on, and over half of the simulations are left for a new learner.
        can_start_again = self.problem.request.kind is None and 2 * self.source.spent < self.goal
        if learner and learner.provisional and can_start_again:
            return self._learned_instead(choice, "its emulator stayed too rough")
        if choice.density and not self.posterior.is_possible:
            return self._learned_instead(choice, "no parameters were found that give the data")
        return rule.confirmed(self.rng, simulator, choice, self.problem.request, draws)

    def _learned_instead(self, choice: Choice, reason: str) -> Choice:
        return rule.learned(self.problem.simulator, choice.node, self.problem.request, reason)

    def complete(self) -> Completed:
        """Spend the rest of the simulations, tune the chains, and measure the error."""
        if self.learners:
            measured = self._learn_to_the_end()
        else:
            self.posterior.warmup.tune(self.rng)
            measured = (
                self._measured_error() if self.reused or self.linearised else self._no_error()
            )
        return Completed(self._trained(measured), measured, self.rounds.done)

    def _learn_to_the_end(self) -> Error | None:
        """Make the large rounds. With no budget, add more while chance leaves the error large."""
        has_budget = self.ledger.budget is not None
        is_pilot = self.problem.whole is not self.problem.simulator  # its goal is the whole's
        for growths in range(EFFORT.most_growths + 1):
            goal = EFFORT.growth**growths * self.goal
            self.bar.total = goal
            self.rounds.spend(goal)
            self.rounds.final()
            self._count_the_error_of_stand_ins()
            if has_budget and not (self.problem.measured or self.linearised):
                return None
            measured = self._measured_error()._replace(unsettled=not self.rounds.settled)
            if has_budget or is_pilot or not measured.wants_more(EFFORT.small_error):
                break
        return measured

    def _count_the_error_of_stand_ins(self) -> None:
        """Pseudo-simulations carry the error of the likelihood that drew them, by their share."""
        for name, stand_in in self.stand_ins.by_node.items():
            learner = self.learners[name]
            assert isinstance(learner, DensityLearner)  # no other kind has a stand-in
            share = self.stand_ins.drawn[name] / self.rounds.spent
            learner.inflation = 1 + share * stand_in.trained.inflation

    def _no_error(self) -> Error:
        """The error of exact likelihoods, which is zero for every parameter."""
        values = self.posterior.warmup.chains.values
        zeros = {name: np.zeros(value.shape[1:]) for name, value in values.items()}
        return Error(zeros, zeros, outside=False)

    def _measured_error(self) -> Error:
        sources: list[Measurable] = [*self.learners.values(), *self.reused, *self.linearised]
        draws = self.posterior.draws(self.rng)
        names = list(self.posterior.priors)
        return error.measure(self.rng, self.problem.simulator, sources, draws, names)

    def _trained(self, measured: Error | None) -> dict[str, Trained]:
        """What a run stores of each likelihood that is not exact."""
        misfit = max(float(part.max()) for part in measured.misfit.values()) if measured else 0.0
        trained = {}
        for choice in self.problem.choices:
            name = choice.node.name
            earlier = choice.earlier.trained if choice.earlier else None
            if name in self.learners:
                trained[name] = replace(
                    self.learners[name].trained(),
                    misfit=misfit,
                    simulations=self.rounds.spent,
                    fingerprint=earlier.fingerprint if earlier else (),
                    recorded_calls=earlier.recorded_calls if earlier else (),
                )
            elif earlier:
                trained[name] = earlier
        return trained
