"""The exact likelihood of a simulator whose data are its own draws, read by replaying them.

See ``tracing/replay.py`` for the method. Nothing is called exact unless simulations confirm it.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact_declared import Declared
from abcg.likelihood.exact_record import Record, find_record
from abcg.likelihood.exact_table import Rectangle, by_length, quickest_table
from abcg.likelihood.exact_trials import bind_draws, mild, tame, trial, trials
from abcg.likelihood.protocol import BoundLikelihood, Kind
from abcg.tracing import replay
from abcg.tracing.calls import Call, Count, thinned
from abcg.tracing.confirmation import Inconclusive, confirm, find_plan, first_line, require_possible
from abcg.tracing.generator import Untraceable
from abcg.tracing.replay import Plan

__all__ = ["Exact", "Untraceable", "find_exact"]

# Groups simulated. The first is what the slowest simulator can spare. The second finds, nine
# times in ten, a fault that shows in one group of 150.
QUICK, THOROUGH = 24, 1000
CALLS_TO_FIND = 6  # a survey, two for each of two plans, and a replay of the observed data


@dataclass(frozen=True)
class Exact:
    name: str
    plan: Plan

    @property
    def kind(self) -> Kind:
        return "exact"

    def __str__(self) -> str:
        return "exact, read from its simulator"

    def terms(self, call: Call, rectangle: Rectangle) -> Array:
        data = rectangle.filled.repeat(call.cases[0], axis=0)
        return replay.log_density(call, self.plan, data, rectangle.absent)

    def bind(self, simulator: Simulator, count: Count | None = None) -> BoundLikelihood:
        """Raises ``Untraceable`` if in this table a row depends on a missing one."""
        node, rng = simulator.nodes[self.name], np.random.default_rng(0)
        with np.errstate(all="ignore"):
            draws = bind_draws(rng, simulator)
            rectangles = [r for r in by_length(simulator, node, count) if r.gaps]
            self._confirm(rng, [(r, draws) for r in rectangles])
            return quickest_table(simulator, node, self.terms, draws, count)

    def confirmed(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int = THOROUGH,
        count: Count | None = None,
    ) -> bool:
        """True, or raises ``Untraceable``. It simulates about so many ``groups``."""
        with np.errstate(all="ignore"):
            node = simulator.nodes[self.name]
            chosen = list(trials(rng, simulator, node, values, groups // 3, count))
            self._confirm(rng, chosen)
            for rectangle, draws in chosen:
                self._require_some_density(rectangle, draws, thinned(rng, values, groups // 5)[1])
        return True

    def _require_some_density(self, rectangle: Rectangle, few: Values, many: Values) -> None:
        """A zero among data with lognormal noise, say, leaves a sampler nowhere to start."""
        simulator, node = rectangle.simulator, rectangle.node
        impossible = np.isinf(rectangle.by_row(self.terms, few)).all(axis=0)
        if impossible.any():
            group = rectangle.groups[impossible.sum(axis=1).argmax(keepdims=True)]
            alone = Rectangle(simulator, node, group, rectangle.rows[0], rectangle.count)
            for row in np.flatnonzero(np.isinf(alone.by_row(self.terms, many)).all(axis=0)):
                raise Untraceable(
                    f"{first_line(alone.call(few))} cannot give the value observed in "
                    f"{alone.place(0, row)}, at any of the parameters that were tried"
                )

    def _confirm(self, rng: np.random.Generator, chosen: list[tuple[Rectangle, Values]]) -> None:
        """Some groups may fail at every draw, but not all."""
        unchecked = []
        for rectangle, draws in chosen:
            try:
                confirm(rng, rectangle.call(draws), self.plan, rectangle.absent)
            except Inconclusive as error:
                unchecked.append(error)
        if unchecked and len(unchecked) == len(chosen):
            raise unchecked[0]

    def record(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        draws: Values,
        count: Count | None = None,
    ) -> Record | None:
        """What an emulator needs, unless a draw depends on another. It simulates 8 groups."""
        node = simulator.nodes[self.name]
        with np.errstate(all="ignore"):
            rectangle, rows = trial(simulator, node, 4, count)
            call = rectangle.call(tame(simulator, draws, rows))
            return find_record(
                call, self.plan, rectangle.filled.repeat(rows, axis=0), rectangle.absent
            )


def find_exact(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    prior_draws: Values,
    groups: int = QUICK,
    count: Count | None = None,
) -> Exact | Declared:
    """The likelihood of an observed node, from about so many simulated ``groups``.

    Raises ``Untraceable`` with the line that prevents it, or ``AbcgError`` if the user's own
    ``log_density`` is not the simulator's. ``count`` is told of the groups of each call.
    """
    with np.errstate(all="ignore"):
        plan, declared = None, None
        try:
            plan = _plan(rng, simulator, node, prior_draws, groups // CALLS_TO_FIND, count)
        except Untraceable:
            if node.log_density is None:
                raise
        if node.log_density is not None:
            declared = Declared.checked(rng, simulator, node, prior_draws, plan, groups, count)
    return declared or Exact(node.name, cast(Plan, plan))


def _plan(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    draws: Values,
    cases: int,
    count: Count | None,
) -> Plan:
    rectangle, rows = trial(simulator, node, cases, count)

    def found(values: Values) -> Plan:
        call = rectangle.call(values)
        plan = find_plan(rng, call, rectangle.absent)[0]
        require_possible(call, plan, rectangle.filled.repeat(rows, axis=0), rectangle.absent)
        return plan

    try:
        return found(tame(simulator, draws, rows))
    except Inconclusive:
        return found(mild(rng, simulator, draws, rows))
