"""The likelihood of a simulator whose data are its own draws, read by replaying them."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.observed import require_fit, require_fixed_support, require_some_density
from abcg.likelihood.exact.record import NoiseRecord, find_record
from abcg.likelihood.exact.table import Rectangle, by_length, quickest_table
from abcg.likelihood.exact.trials import attempts, bind_draws, central_draws, trial, trials
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing import replay
from abcg.tracing.calls import Call, assembled
from abcg.tracing.confirmation import confirm, find_plan
from abcg.tracing.generator import Inconclusive
from abcg.tracing.replay import Plan
from abcg.tracing.rows import some_rows, thinned

GROUPS_TO_CONFIRM = (
    1000  # groups simulated; nine times in ten they find a fault that shows in one of 100
)
CALLS_TO_FIND = 6  # surveys, two calls for each plan, and a replay of the observed data
CALLS_TO_CONFIRM = 4  # a simulation and its replay, the observed data, and values beyond them


@dataclass(frozen=True)
class TracedLikelihood:
    name: str
    plan: Plan

    @property
    def kind(self) -> Kind:
        return "exact"

    def __str__(self) -> str:
        return "exact, read from its simulator"

    @classmethod
    def found(
        cls,
        rng: np.random.Generator,
        simulator: Simulator,
        node: Node,
        draws: Values,
        groups: int,
    ) -> "TracedLikelihood":
        rectangle, rows = trial(simulator, node, groups // CALLS_TO_FIND)
        for values in attempts(rng, simulator, draws, rows):
            try:
                plan = find_plan(rng, rectangle.call(values), rectangle.absent, limits=True)[0]
            except Inconclusive as error:
                failure = error
            else:
                require_fixed_support(rectangle, some_rows(values, slice(max(2, rows // 2))), plan)
                return cls(node.name, plan)
        raise failure

    def terms(self, call: Call, rectangle: Rectangle) -> Array:
        return replay.log_density(call, self.plan, rectangle.filled_for(call), rectangle.absent)

    def bind(self, simulator: Simulator) -> BoundLikelihood:
        """Raises ``Untraceable`` if in any group of this table the density is not confirmed."""
        node, rng = simulator.nodes[self.name], np.random.default_rng(0)
        with np.errstate(all="ignore"):
            draws = bind_draws(rng, simulator)
            # Only a simulation can show that no row depends on a missing one.
            with suppress(Inconclusive) if node.missing is None else nullcontext():
                self._confirm(rng, [(own, draws) for own in by_length(simulator, node)])
            return quickest_table(simulator, node, self.terms, draws)

    def confirmed(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int = GROUPS_TO_CONFIRM,
    ) -> bool:
        """True, or raises ``Untraceable``. It simulates about so many ``groups``."""
        node, many = simulator.nodes[self.name], thinned(rng, values, groups // 5)[1]
        chosen = list(trials(rng, simulator, node, values, groups // CALLS_TO_CONFIRM))
        with np.errstate(all="ignore"):
            for rectangle, terms in self._confirm(rng, chosen).items():
                require_some_density(rectangle, many, self.plan, terms)
        return True

    def _confirm(
        self, rng: np.random.Generator, chosen: list[tuple[Rectangle, Values]]
    ) -> dict[Rectangle, Array]:
        """The terms of the observed data. Some groups may fail at every draw, but not all."""
        terms = {}
        for rectangle, draws in chosen:
            call = rectangle.call(draws)
            try:
                replays = confirm(rng, call, self.plan, rectangle.absent)
            except Inconclusive as error:
                failure = error
                continue
            simulated = assembled(((at, own.data) for at, own in replays), call.cases + call.shape)
            terms[rectangle] = require_fit(rng, rectangle, draws, self.plan, simulated)
        if not terms:
            raise failure
        return terms

    def record(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        draws: Values,
    ) -> NoiseRecord | None:
        """What an emulator needs, unless a draw depends on another. It simulates 8 groups."""
        node = simulator.nodes[self.name]
        with np.errstate(all="ignore"):
            rectangle, rows = trial(simulator, node, 4)
            return find_record(rectangle, central_draws(simulator, draws, rows), self.plan)
