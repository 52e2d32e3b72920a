"""Integrate out the normal parameters that enter linearly, and draw them after the chains have run.

A parameter with a normal prior is a function of standard normal noise. If the data are linear in
that noise and their own together, their density without the parameter is again a normal one
(``likelihood/exact/linear/``). The chains then move only the other parameters θ. At each of their
draws, the noise is drawn given the data, and gives the parameter β:

    p(θ, β | y) = p(θ | y) p(β | θ, y).

That removes the funnel between a scale and what it scales, and most of the dimensions.
``integrable.py`` chooses the parameters.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.fitting import densities
from abcg.fitting.integrable import worth_integrating
from abcg.fitting.preparation import Prepared
from abcg.fitting.problem import Problem
from abcg.fitting.request import Choice
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.error import Error
from abcg.likelihood.exact.linear.likelihood import LinearLikelihood
from abcg.likelihood.exact.linear.table import LinearTable
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import BoundLikelihood, Confirmable
from abcg.simulation.chain import Chain
from abcg.tracing.priors.target import prior_draws
from abcg.tracing.rows import count_rows


@dataclass(frozen=True)
class Marginalised(Confirmable, BoundLikelihood):
    """A node's likelihood in the model that lacks the integrated parameters. It is bound already.

    If one of them is shared by several groups, all the data count as one group.
    """

    density: LinearLikelihood
    table: LinearTable  # of the whole model

    @property
    @override
    def kind(self) -> Kind:
        return "exact"

    @property
    def names(self) -> list[str]:
        """The parameters that are integrated out."""
        return [parameter.name for parameter in self.density.parameters]

    @property
    def is_one_group(self) -> bool:
        """Whether all the data are tied together."""
        return any(self.table.simulator.nodes[name].plate is None for name in self.names)

    @property
    @override
    def sizes(self) -> Array:
        return self.table.sizes.sum(keepdims=True) if self.is_one_group else self.table.sizes

    @property
    @override
    def cost(self) -> float:
        return self.table.cost

    @override
    def __str__(self) -> str:
        return f"exact, with {', '.join(self.names)} integrated out, and drawn afterwards"

    @override
    def __call__(self, values: Values) -> Array:
        return self.table.total(values) if self.is_one_group else self.table(values)

    @override
    def by_row(self, values: Values) -> Array:
        by_row = self.table.by_row(values)
        return by_row.reshape(len(by_row), len(self.sizes), -1)

    @override
    def bind(self, simulator: Simulator) -> BoundLikelihood:
        return self

    @override
    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        whole = self.table.simulator
        with whole.executor.recording():
            with_stand_ins = whole.prior(rng, count_rows(values), values)
        return self.density.confirmed(rng, whole, with_stand_ins, groups)

    def drawn(self, rng: np.random.Generator, values: Values) -> Values:
        """Draw the integrated parameters, given the data and each of these draws of the others."""
        parts = []
        for chunk in self.table.chunks(values, gains=True):
            system, probed = self.table.system.probed(chunk, strict=False)
            noise = self.table.noise_given_the_data(rng, system, probed)
            parts.append(system.parameters_from(chunk, noise))
        return {name: np.concatenate([part[name] for part in parts]) for name in self.names}


@dataclass(frozen=True)
class Integration:
    """The smaller ``problem`` that is left for the chains, and the way back to the whole model.

    Its likelihoods must stay exact. If one fails at the posterior, ``LacksLikelihood`` is raised.
    """

    problem: Problem
    likelihoods: Sequence[Marginalised]

    @property
    def names(self) -> list[str]:
        """The parameters that are integrated out."""
        return [name for likelihood in self.likelihoods for name in likelihood.names]

    @property
    def calls(self) -> int:
        """The simulations that the chains need of a budget."""
        return sum(choice.calls + choice.confirming for choice in self.problem.choices)

    def of_the_whole(self, prepared: Prepared) -> Prepared:
        """What the preparation has found, with an error of zero for the integrated parameters."""
        whole = self.problem.whole
        whole.traced_densities = self.problem.simulator.traced_densities
        zeros = {
            node.name: np.zeros((whole.count(node.plate), *node.shape))
            for node in whole.of_kind("parameter")
        }
        return replace(prepared, error=Error(zeros, zeros, outside=False))

    def completed(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """A chain with draws of the integrated parameters beside its own."""
        draws = dict(chain.draws)
        for likelihood in self.likelihoods:
            draws |= likelihood.drawn(rng, self.problem.whole.known | chain.draws)
        return chain._replace(draws=draws)


def find_integration(rng: np.random.Generator, problem: Problem) -> Integration | None:
    """What is worth integrating out of a problem, or None."""
    if any(choice.kind != "exact" for choice in problem.choices):
        return None
    simulator = problem.simulator
    choices = []
    likelihoods: list[Marginalised] = []
    for choice in problem.choices:
        with suppress(Untraceable):
            integrated = {name for likelihood in likelihoods for name in likelihood.names}
            choice = _integrated_choice(rng, problem, choice, integrated)
        if isinstance(choice.bound, Marginalised):
            likelihoods.append(choice.bound)
        choices.append(choice)
    if not likelihoods:
        return None
    names = {name for likelihood in likelihoods for name in likelihood.names}
    smaller = simulator.with_nodes(choice.node for choice in choices)
    smaller.nodes = {
        name: node
        for name, node in smaller.nodes.items()
        if names.isdisjoint(structure.sources(simulator.nodes, [name]))
    }
    free = [name for name in problem.free if name not in names]
    request = replace(problem.request, kind="exact")
    smaller_problem = replace(
        problem, simulator=smaller, free=free, request=request, choices=tuple(choices)
    )
    return Integration(smaller_problem, likelihoods)


def _integrated_choice(
    rng: np.random.Generator,
    problem: Problem,
    choice: Choice,
    taken: Collection[str],
) -> Choice:
    """The choice with parameters integrated out, beside those ``taken`` for other nodes.

    It returns the choice itself, or raises ``Untraceable``, if there are none.
    """
    simulator = problem.simulator
    node = choice.node
    draws = cache(partial(prior_draws, rng, simulator))  # most models have no use for them
    most = len(problem.free) - len(taken) - 1  # the chains must have something to move
    parameters = worth_integrating(rng, problem, choice, most, draws)
    if not parameters:
        return choice

    request = problem.request
    if request.kind:  # this is not what was insisted on, so it keeps to the default's limits
        request = replace(request, kind=None, speed=lambda node, probes: "quick")
    found = densities.linear(rng, simulator, node, request, draws(), parameters)
    assert isinstance(found.density, LinearLikelihood) and isinstance(found.bound, LinearTable)
    likelihood = Marginalised(found.density, found.bound)
    return replace(
        found, node=_without(simulator, node, likelihood), density=likelihood, bound=likelihood
    )


def _without(simulator: Simulator, node: Node, likelihood: Marginalised) -> Node:
    """The node as a term of the smaller model, in which it takes the integrated ones' parents."""
    parents = list(node.parents)
    for name in likelihood.names:
        parents += simulator.nodes[name].parents
    kept = sorted(structure.sources(simulator.nodes, parents).difference(likelihood.names))
    return replace(node, parents=tuple(kept), plate=None if likelihood.is_one_group else node.plate)
