"""The likelihood of a simulator that is linear in its normal draws. The package has the method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable, Untraceable
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact import trials
from abcg.likelihood.exact.linear.completion import completed
from abcg.likelihood.exact.linear.confirmation import confirm
from abcg.likelihood.exact.linear.layouts import agree, padded_table, plain_table
from abcg.likelihood.exact.linear.links import IDENTITY
from abcg.likelihood.exact.linear.noise_map import NoiseMap, NormalParameter
from abcg.likelihood.exact.linear.pattern import TooCostly
from abcg.likelihood.exact.linear.screening import NotLinear, find_links
from abcg.likelihood.exact.linear.table import LinearTable
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import Completing, Completion, Confirmable
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function
from abcg.tracing.rows import some_rows


@dataclass(frozen=True)
class LinearLimits:
    """What the search may simulate, and the most arithmetic that an evaluation may take.

    That is counted in values of a normal density. Learning is quicker if an evaluation takes
    more than the most, both in all and for each value.
    """

    cases_to_screen: int = 4
    most_arithmetic: float = 6e5  # some milliseconds: a random walk of about 270 rows
    most_beside_groups: float = 3e5  # if chains also move groups' parameters, and so evaluate more
    most_for_a_value: float = 150.0  # of the data
    draws_to_compare: int = 4  # at which a padded table is held against the plain one


LIMITS = LinearLimits()


@dataclass(frozen=True)
class LinearLikelihood(Confirmable, Completing):
    """The normal likelihood of the observed node ``name``, with some ``parameters`` integrated out.

    Its methods take values of those parameters too, which only stand in until noise replaces them.
    """

    name: str
    links: tuple[str, ...]  # of each response
    probes: int  # about how often one evaluation simulates each group
    at_any_cost: bool = False  # if not, it refuses a table whose evaluation would be too slow
    parameters: tuple[NormalParameter, ...] = ()  # parents first

    @property
    @override
    def kind(self) -> Kind:
        return "exact"

    @override
    def __str__(self) -> str:
        links = " or ".join(dict.fromkeys(link for link in self.links if link != IDENTITY))
        before = f", before {links}" if links else ""
        return f"exact, since its simulator is linear in normal draws{before}"

    @classmethod
    def found(
        cls,
        rng: np.random.Generator,
        simulator: Simulator,
        node: Node,
        draws: Values,
        *,
        at_any_cost: bool = False,
        parameters: Sequence[NormalParameter] = (),
    ) -> "LinearLikelihood":
        """Try a node's simulator on one long group. Raises ``Untraceable`` if it is not linear."""
        with simulator.executor.recording():
            links, rectangle, values = screened(rng, simulator, node, draws, parameters)
            table = LinearTable([rectangle], links, parameters, values)
        likelihood = cls(node.name, links, table.probes, at_any_cost, tuple(parameters))
        likelihood._require_affordable(table)
        return likelihood

    @override
    def bind(self, simulator: Simulator) -> LinearTable:
        with simulator.executor.recording():
            draws = trials.draws_to_bind(np.random.default_rng(0), simulator)
            plain = self._plain_table(simulator, draws)
            self._require_affordable(plain)
            return padded_table(plain, self.links, draws) or plain

    @override
    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        with simulator.executor.recording():
            plain = self._plain_table(simulator, values)
            self._require_affordable(plain)
            confirm(rng, plain, values, groups)
            may_be_padded = plain.node.vectorized and len(plain.system.sheets) > 1
            few = some_rows(values, slice(LIMITS.draws_to_compare))
            if may_be_padded and not agree(plain, self.bind(simulator), few):
                function = describe_function(plain.node)
                raise Untraceable(f"{function} ties a row to later ones, at only some parameters")
        return True

    @override
    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        try:
            with simulator.executor.recording():
                table = self._plain_table(simulator, values)
        except Untraceable as reason:
            raise Unsuitable(str(reason)) from None
        return completed(rng, table, values)

    def _plain_table(self, simulator: Simulator, draws: Values) -> LinearTable:
        node = simulator.nodes[self.name]
        return plain_table(simulator, node, self.links, self.parameters, draws)

    def _require_affordable(self, table: LinearTable) -> None:
        nodes = table.simulator.nodes
        moved = structure.sources(nodes, table.node.parents) - {
            each.name for each in self.parameters
        }
        moves_groups = any(nodes[name].plate and nodes[name].kind == "parameter" for name in moved)
        most = LIMITS.most_beside_groups if moves_groups else LIMITS.most_arithmetic
        limit = max(most, LIMITS.most_for_a_value * table.sizes.sum())
        if table.arithmetic > limit and not self.at_any_cost:
            function = describe_function(table.node)
            raise TooCostly(
                f"{function} ties so many rows together that their normal density would be slow. "
                "Declare a series with Model.state, or ask for likelihood='exact'"
            )


def screened(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    draws: Values,
    parameters: Sequence[NormalParameter] = (),
) -> tuple[tuple[str, ...], Rectangle, Values]:
    """The links under which a node is linear, with the group and the draws that have shown it."""
    if node.crossed:
        raise NotLinear(f"the groups of '{node.name}' cross")
    rectangle, count = trials.hardest_groups(simulator, node, LIMITS.cases_to_screen)
    for values in trials.draws_to_try(rng, simulator, draws, count):
        try:
            noise_map = NoiseMap(rectangle, parameters, values)
            return find_links(rng, noise_map, values), rectangle, values
        except Inconclusive as error:
            failure = error
    raise failure
