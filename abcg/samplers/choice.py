"""Which kind of likelihood an observed node gets: the best that it allows.

Exact, if its simulator ends in draws that can be traced and calls are cheap. Emulated, if such a
simulator is slow or on a budget. Otherwise learned, with the reason.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from abcg.blocks.match import summaries_of_the_data
from abcg.errors import AbcgError, Unsuitable
from abcg.graph.node import Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.likelihood.emulation import EmulationLearner
from abcg.likelihood.exact import QUICK, Declared, Exact, Untraceable, find_exact
from abcg.likelihood.exact.trials import tame
from abcg.likelihood.learner import DensityLearner
from abcg.likelihood.protocol import BoundLikelihood, Kind, Learner
from abcg.likelihood.trained import Trained
from abcg.mcmc.metropolis import FREE_TERMS, affordable_tries
from abcg.samplers import crossed
from abcg.samplers.reuse import Restored, restored
from abcg.simulation.executor import executor_of
from abcg.tracing.calls import some_rows

Request = Literal["exact", "learned"] | None

# Evaluations that an exact fit makes at most, if it makes no idle ones: in its warm-up, and for
# each draw of each chain.
WARMUP_EVALUATIONS, EVALUATIONS_PER_DRAW = 40_000, 6
# Seconds that an exact fit may be expected to take: if it could be emulated, and if it could not.
PATIENCE, LONGER_PATIENCE = 120.0, 600.0
SLOW = 0.002  # seconds for one group, from which it is slow, and is spared in the checks too
CONFIRMING, FEWEST_CONFIRMING = 0.02, 12  # the share of a budget for each confirmation
FOR_INDEPENDENCE = 200  # simulations in each of its two tests
LEAST_TO_TRACE = 200  # simulations; a smaller budget cannot spare what tracing takes


@dataclass(eq=False)
class Choice:
    """Either ``bound`` or ``learner`` is set. ``reason`` says why it is not exact."""

    node: Node
    kind: Kind
    reason: str = ""
    traced: Exact | Declared | None = None
    bound: BoundLikelihood | None = None
    cost: float = 0.0  # of the bound likelihood, in terms
    learner: Learner | None = None
    summaries: Sequence[Summary] = field(default_factory=list)
    earlier: Restored | None = None  # what is bound, or what the learner goes on from


class Chooser:
    """``draws`` are those of all chains. For the ``stored`` nodes, a checkpoint holds data."""

    def __init__(
        self,
        simulator: Simulator,
        request: Request,
        draws: int,
        stored: set[str],
        earlier: Mapping[str, Trained],
        measured: bool,
        whole: Simulator | None,
    ) -> None:
        self.earlier, self.measured, self.whole = earlier, measured, whole or simulator
        self.simulator, self.request, self.stored = simulator, request, stored
        self.executor = executor_of(simulator)
        self.spent = 0  # on calls that were not traced
        self.evaluations = WARMUP_EVALUATIONS + EVALUATIONS_PER_DRAW * draws
        self.budget, self.slow = self.executor.settings.budget, False
        self.ledger = self.executor.ledger

    def choose(self, rng: np.random.Generator, node: Node, prior: Values) -> Choice:
        choice = self._best(rng, node, prior)
        self._require_rows_apart(rng, choice, tame(self.simulator, prior, FEWEST_CONFIRMING))
        return choice

    def _best(self, rng: np.random.Generator, node: Node, prior: Values) -> Choice:
        if node.name in self.earlier:
            return self._reused(rng, node, prior)
        if self.request == "learned":
            return self.learned(node, "")
        try:
            if obstacle := self._obstacle(node):
                raise Untraceable(obstacle)
            return self._traced(rng, node, prior)
        except Untraceable as reason:
            return self.learned(node, str(reason))

    def confirmed(self, rng: np.random.Generator, choice: Choice, posterior: Values) -> Choice:
        """The same choice, if its density holds at the posterior too."""
        try:
            if choice.traced:
                self._confirm(rng, choice.traced, posterior)
        except Untraceable as reason:
            return self.learned(choice.node, str(reason))
        self._require_rows_apart(rng, choice, posterior)
        return choice

    def _require_rows_apart(self, rng: np.random.Generator, choice: Choice, at: Values) -> None:
        if not choice.node.crossed:
            return
        if choice.kind == "exact" and choice.bound:
            crossed.require_separable(rng, self.simulator, choice.node, choice.bound, at)
        elif choice.kind == "learned" and choice.learner:  # an emulator would be found rough
            count = int(min(FOR_INDEPENDENCE, CONFIRMING * self.ledger.left))
            crossed.require_independent(rng, self.simulator, choice.node, at, max(count, 2))
            self.spent += 2 * max(count, 2)

    def learned(self, node: Node, reason: str) -> Choice:
        """Where data have a summary, it is the summary's likelihood that is learned."""
        if self.request == "exact":
            raise AbcgError(
                f"'{node.name}' has no exact likelihood: {reason}. Leave out likelihood='exact' to "
                "have it learned, or give observed() a log_density="
            )
        declared = (node.summary, *node.summary_for.values())
        if any(summary and callable(summary.distance) for summary in declared):
            raise Unsuitable(f"the summary of '{node.name}' has a distance of its own")
        summaries = summaries_of_the_data(self.simulator, node, overall=False)
        if summaries and node.crossed:
            raise Unsuitable(f"the summary of '{node.name}' mixes the rows of several of them")
        learner = DensityLearner(self.simulator, node, summaries, self.measured)
        return Choice(node, "learned", reason, learner=learner, summaries=summaries)

    def learning_more(self, choice: Choice) -> Choice:
        """In the place of an earlier run's likelihood, which does not cover this fit."""
        assert choice.earlier is not None
        if record := choice.earlier.record:
            learner = EmulationLearner(self.simulator, choice.node, record)
            return Choice(choice.node, "emulated", "", choice.earlier.traced, learner=learner)
        teaches = choice.bound and not choice.node.crossed
        return replace(self.learned(choice.node, ""), earlier=choice.earlier if teaches else None)

    def _reused(self, rng: np.random.Generator, node: Node, prior: Values) -> Choice:
        earlier = restored(rng, self.earlier[node.name], self.simulator, node, prior)
        self.spent += earlier.spent
        choice = Choice(node, earlier.trained.likelihood.kind, earlier=earlier)
        try:
            bound = earlier.trained.likelihood.bind(self.simulator)
        except Unsuitable:
            return self.learning_more(choice)
        return replace(choice, bound=bound, cost=bound.cost)

    def _obstacle(self, node: Node) -> str:
        """Why it is not to be traced. That is done in this process, where nothing guards a call."""
        if (self.executor.settings.timeout or math.inf) < math.inf:
            return "calls that have a time-out cannot be traced"
        if self.request == "exact":
            return ""
        if (node.summary or node.summary_for) and not node.log_density:
            return "its data have a summary"
        if node.name in self.stored:
            return "the checkpoint holds simulations of its data"
        if self.executor.pool.may_crash(node.function):
            return "its native code runs in a process of its own"
        if self.ledger.left < LEAST_TO_TRACE:
            return "the budget is too small to trace it"
        return ""

    def _traced(self, rng: np.random.Generator, node: Node, prior: Values) -> Choice:
        settings = self.executor.settings
        self.executor.quickest = math.inf
        traced = find_exact(rng, self.simulator, node, prior, QUICK)
        # Only with no budget, checkpoint or request does a clock decide anything.
        timed = not (self.request or self.budget or settings.folder or settings.timeout)
        self.slow |= (slow := timed and self.executor.quickest > SLOW)
        if settings.timeout is None:  # a simulator that may crash is kept from the prior's tails
            self._confirm(rng, traced, prior)
        self._set_aside(self._confirming())
        if isinstance(traced, Declared):  # it calls no simulator
            return self._exact(node, traced)
        if self.request == "exact" or self.budget:
            if self._reserve(node):
                return self._exact(node, traced)
            reason = "it is on a budget"
        else:
            reason = "its simulator is too slow for that" if timed else "it has a checkpoint"

        exact = self._exact(node, traced) if timed and not slow else None
        seconds = self._expected_seconds(exact, prior) if exact else math.inf
        if exact and seconds < PATIENCE:
            return exact
        if record := traced.record(rng, self.simulator, prior):
            with suppress(Unsuitable):
                learner = EmulationLearner(self.simulator, node, record)
                return Choice(node, "emulated", reason, traced, learner=learner)
        if exact and seconds < LONGER_PATIENCE:
            return exact
        raise Untraceable(f"{reason}, and its draws cannot be emulated one by one")

    def _set_aside(self, groups: int) -> None:
        self.ledger.set_aside("fit", self.ledger.promised["fit"] + groups)

    def _reserve(self, node: Node) -> bool:
        """Whether the budget pays for an exact likelihood: twice over, unless it is asked for."""
        calls = self.evaluations * self.whole.count(node.plate)
        if calls * (1 if self.request else 2) <= self.ledger.left:
            self._set_aside(calls)
            return True
        if self.request:
            raise AbcgError(
                f"the exact likelihood of '{node.name}' may need {calls:,} simulations, which the "
                "budget does not leave. Raise it, or leave out likelihood='exact'"
            )
        return False

    def _exact(self, node: Node, traced: Exact | Declared) -> Choice:
        bound = traced.bind(self.simulator)
        # On a budget no call is free, and the chains must make no idle one.
        cost = max(bound.cost, FREE_TERMS if isinstance(traced, Exact) and self.budget else 0)
        return Choice(node, "exact", "", traced, bound, cost)

    def _expected_seconds(self, choice: Choice, prior: Values) -> float:
        assert choice.bound is not None
        chains, times = 4, []
        values = some_rows(prior, np.arange(chains * affordable_tries(choice.cost, chains)))
        for _ in range(2):  # the first may compile
            start = time.perf_counter()
            choice.bound(values)
            times.append(time.perf_counter() - start)
        return min(times) * self.evaluations / chains / 2

    def _confirm(self, rng: np.random.Generator, traced: Exact | Declared, values: Values) -> None:
        frugal = self.budget or self.slow or self.executor.settings.folder
        effort = {"groups": self._confirming()} if frugal else {}
        traced.confirmed(rng, self.simulator, values, **effort)

    def _confirming(self) -> int:
        return int(np.clip(CONFIRMING * (self.budget or 0), FEWEST_CONFIRMING, 1000))
