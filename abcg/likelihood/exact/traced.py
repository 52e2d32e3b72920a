"""The likelihood of a simulator whose data are its own draws, read by replaying them."""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import observed, trials
from abcg.likelihood.exact.record import NoiseRecord, find_record
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.exact.replayed_paths import replayed_paths
from abcg.likelihood.exact.table import quickest_table
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import BoundLikelihood, Completing, Completion, Likelihood
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.confirmation import confirm, find_routing
from abcg.tracing.density import log_density
from abcg.tracing.generator import Inconclusive
from abcg.tracing.routing import Routing
from abcg.tracing.rows import some_rows, thinned

GROUPS_TO_CONFIRM = 1000  # nine times in ten, so many find a fault that shows in one of 100


@dataclass(frozen=True)
class TracingCosts:
    """How a number of simulated groups is divided among the calls of each task."""

    calls_to_find: int = 6  # surveys, two calls for each routing, and a replay of the observed data
    calls_to_confirm: int = 4  # a simulation, its replay, the observed data and values beyond them
    groups_per_retrial: int = 5  # data that seem impossible get one more draw for each so many
    cases_to_record: int = 4  # each is replayed twice


COSTS = TracingCosts()


@dataclass(frozen=True)
class TracedLikelihood(Likelihood, Completing):
    """The likelihood of the observed node ``name``, whose simulator has this routing."""

    name: str
    routing: Routing

    @property
    @override
    def kind(self) -> Kind:
        return "exact"

    @override
    def __str__(self) -> str:
        return "exact, read from its simulator"

    @classmethod
    def found(
        cls, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values, groups: int
    ) -> "TracedLikelihood":
        """Read a node's simulator from about so many simulated ``groups``, at some of the draws.

        Raises ``Untraceable`` if it cannot be read.
        """
        rectangle, count = trials.hardest_groups(simulator, node, groups // COSTS.calls_to_find)
        for values in trials.draws_to_try(rng, simulator, draws, count):
            call = rectangle.call(values)
            try:
                routing, _ = find_routing(rng, call, rectangle.absent, seek_limits=True)
            except Inconclusive as error:
                failure = error
                continue
            half = some_rows(values, slice(max(2, count // 2)))
            observed.require_fixed_support(rectangle, half, routing)
            return cls(node.name, routing)
        raise failure

    def terms(self, call: TracedCall, rectangle: Rectangle) -> Array:
        """The log density of each value of a rectangle's data, shaped like the call's result."""
        return log_density(call, self.routing, rectangle.filled_for(call), rectangle.absent)

    @override
    def bind(self, simulator: Simulator) -> BoundLikelihood:
        """The likelihood at a table. Raises ``Untraceable`` if it is wrong in any group of that."""
        node = simulator.nodes[self.name]
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            draws = trials.draws_to_bind(rng, simulator)
            try:
                self._confirm(rng, [(rectangle, draws) for rectangle in by_length(simulator, node)])
            except Inconclusive:
                # Only a simulation can show that no row depends on a missing one.
                if node.missing is not None:
                    raise
            return quickest_table(simulator, node, self.terms, draws)

    def confirmed(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int = GROUPS_TO_CONFIRM,
    ) -> bool:
        """Test it on about so many simulated ``groups``, at these draws of the parameters.

        It returns True, or raises ``Untraceable``.
        """
        node = simulator.nodes[self.name]
        _, retrials = thinned(rng, values, groups // COSTS.groups_per_retrial)
        cases = groups // COSTS.calls_to_confirm
        chosen = list(trials.random_groups(rng, simulator, node, values, cases))
        with np.errstate(all="ignore"):
            for rectangle, terms in observed.most_suspect(self._confirm(rng, chosen)):
                observed.require_some_density(rectangle, retrials, self.routing, terms)
        return True

    @override
    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        # It needs Numba, which a supervised process should not wait for.
        from abcg.likelihood.exact.series.gaps import with_gaps_filled

        node = simulator.nodes[self.name]
        data = with_gaps_filled(rng, simulator, node, self.routing, values)
        return Completion(data, replayed_paths(simulator, node, self.routing, values, data))

    def record(
        self, rng: np.random.Generator, simulator: Simulator, draws: Values
    ) -> NoiseRecord | None:
        """What an emulator needs, or None if a draw depends on another. It simulates 8 groups."""
        node = simulator.nodes[self.name]
        with np.errstate(all="ignore"):
            rectangle, count = trials.hardest_groups(simulator, node, COSTS.cases_to_record)
            central = trials.central_draws(simulator, draws, count)
            return find_record(rectangle, central, self.routing)

    def _confirm(
        self, rng: np.random.Generator, chosen: list[tuple[Rectangle, Values]]
    ) -> dict[Rectangle, Array]:
        """Test each rectangle at its draws, and return the terms of its observed data.

        Some rectangles may fail at every draw, and are left out, but not all.
        """
        terms = {}
        for rectangle, draws in chosen:
            call = rectangle.call(draws)
            try:
                replays = confirm(rng, call, self.routing, rectangle.absent)
            except Inconclusive as error:
                failure = error
                continue
            parts = ((index, replay.data) for index, replay in replays)
            simulated = assembled(parts, call.cases + call.shape)
            terms[rectangle] = observed.require_fit(rng, rectangle, draws, self.routing, simulated)
        if not terms:
            raise failure
        return terms
