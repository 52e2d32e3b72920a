"""Which normal parameters are worth integrating out of one node's likelihood.

An evaluation without them costs several with them. So it is done only where chains need it:

- for a shared vector that is long, or has a scale above it, such as a spline's coefficients;
- for the parameters of a group whose data hide normal draws. Where the noise of measurement may be
  near zero, a series' first row all but fixes its start.

An ordinary hierarchy is left as it is.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from abcg.errors import Untraceable
from abcg.fitting.problem import Problem
from abcg.fitting.request import Choice
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact import DeclaredLikelihood, TracedLikelihood
from abcg.likelihood.exact.linear.likelihood import screened
from abcg.likelihood.exact.linear.noise_map import NormalParameter


@dataclass(frozen=True)
class HardVectors:
    """The signs that chains would move a shared vector poorly. It takes two of the three."""

    shortest: int = 12  # components; a shorter one is never hard
    long: int = 25  # one sign; a parameter above the vector is another
    few_values: int = 50  # the third: no more values of data than this for each component
    # Values times components, beyond which a plain regression is quicker by its gradients.
    largest_design: int = 50_000


HARD = HardVectors()


def worth_integrating(
    rng: np.random.Generator,
    problem: Problem,
    choice: Choice,
    most: int,
    draws: Callable[[], Values],
) -> list[NormalParameter]:
    """At ``most`` so many parameters, parents first. They are tried at ``draws()`` of the prior."""
    simulator = problem.simulator
    node = choice.node
    if isinstance(choice.density, DeclaredLikelihood) or node.crossed:
        return []
    above = _above(simulator, node)
    of_groups = {each.name for each in above if each.plate}
    vectors = {each.name for each in above if _is_hard(simulator, each, node)}
    is_traced = isinstance(choice.density, TracedLikelihood)
    is_regression = is_traced and problem.allows_gradients and not of_groups
    components = sum(math.prod(simulator.nodes[name].shape) for name in vectors)
    is_large = components * simulator.known[node.name].size > HARD.largest_design
    if vectors and not (is_regression and is_large):
        candidates = [each for each in above if each.name in of_groups | vectors]
        found = _linear_parameters(rng, simulator, node, candidates, most, draws())
        names = {parameter.name for parameter in found}
        # Integrating out a shared vector ties the groups, so their parameters must go with it.
        if names & vectors and names >= of_groups:
            return found
    candidates = [each for each in above if each.plate and each.plate == node.plate]
    if not candidates or is_traced:
        return []
    return _linear_parameters(rng, simulator, node, candidates, most, draws())


def _is_hard(simulator: Simulator, parameter: Node, data: Node) -> bool:
    """Whether a parameter is a shared vector that chains would move poorly."""
    components = math.prod(parameter.shape)
    if parameter.plate or components < HARD.shortest:
        return False
    values = np.isfinite(simulator.known[data.name]).sum()
    has_a_scale = bool(_above(simulator, parameter))
    signs = components >= HARD.long, has_a_scale, values <= HARD.few_values * components
    return sum(map(bool, signs)) >= 2


def _linear_parameters(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    candidates: Sequence[Node],
    most: int,
    draws: Values,
) -> list[NormalParameter]:
    """At ``most`` so many of the candidates, in which the node is linear together; parents first.

    Nothing may depend on one of them but the node, and others of them.
    """
    found: list[NormalParameter] = []
    for candidate in reversed(candidates):
        allowed = {node.name, *(parameter.name for parameter in found)}
        children = {
            each.name
            for each in simulator.of_kind("parameter", "observed")
            if candidate.name in structure.sources(simulator.nodes, each.parents)
        }
        if len(found) < most and children <= allowed:
            with suppress(Untraceable), simulator.executor.recording():
                with_it = [NormalParameter.found(simulator, candidate.name, draws), *found]
                screened(rng, simulator, node, draws, with_it)
                found = with_it
    return found


def _above(simulator: Simulator, node: Node) -> list[Node]:
    """The parameters that a node depends on, directly or not, parents first."""
    names = set(node.parents)
    for each in reversed(simulator.nodes.values()):
        if each.name in names:
            names.update(each.parents)
    return [each for each in simulator.of_kind("parameter") if each.name in names]
