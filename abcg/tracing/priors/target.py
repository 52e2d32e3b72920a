"""A model's priors, with any likelihoods, as a target for MCMC."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph import structure
from abcg.graph.node import flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.mcmc.target import Factor, Target, Variable
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.form import Prior

MOST_PRIOR_DRAWS = 400  # at which priors are confirmed
FEWEST_PRIOR_DRAWS = 40
GROUPS_DRAWN = 20_000  # in all those draws together, unless that leaves too few

# By node: the log likelihood of each group, and the cost of one evaluation.
Likelihoods = Mapping[str, tuple[Callable[[Values], Array], float]]


def prior_draws(rng: np.random.Generator, simulator: Simulator) -> Values:
    """Draws of all the parameters, at which priors and likelihoods are first confirmed."""
    return simulator.prior(rng, draws_to_confirm(simulator))


def draws_to_confirm(simulator: Simulator) -> int:
    """At how many draws a model's densities are confirmed. With many groups, few suffice."""
    groups = max(simulator.count(node.plate) for node in simulator.of_kind("parameter"))
    return int(np.clip(GROUPS_DRAWN // groups, FEWEST_PRIOR_DRAWS, MOST_PRIOR_DRAWS))


def target_of(
    simulator: Simulator,
    priors: Mapping[str, Prior],
    likelihoods: Likelihoods,
    free: Collection[str] | None = None,
    shard: bool = False,
) -> Target:
    """The posterior of the ``free`` parameters, by default all, given the rest.

    Those others are held, and are left to other steps. The prior of a held parameter is a factor
    of the target if it has a free parent.
    """
    nodes = simulator.by_row.nodes
    held = {name: nodes[name].plate for name in priors if free is not None and name not in free}
    simulator.traced_densities = {  # a call that fails where one of these is zero is no failure
        name: partial(_density, prior, name)
        for name, prior in priors.items()
        if isinstance(prior, Centred)
    }
    variables = {}
    factors = {}
    for name, prior in priors.items():
        parents = structure.sources(nodes, nodes[name].parents) & set(priors)
        is_apart_from_a_parent = any((parent in held) != (name in held) for parent in parents)
        if is_apart_from_a_parent and not prior.centred:
            raise Unsuitable(
                f"'{name}' has no known density, so it must share its parents' step",
                "one step for both",
            )
        if name not in held:
            variables[name] = Variable(prior, nodes[name].plate, parents)
        elif isinstance(prior, Centred) and is_apart_from_a_parent:
            factors[name] = Factor(partial(_density, prior, name), held[name], parents)
    for name, (bound, cost) in likelihoods.items():
        parents = structure.sources(nodes, nodes[name].parents)
        factors[name] = Factor(bound, nodes[name].plate, parents, cost)
    return Target(variables, factors, simulator.by_row.plates, simulator.known, held, shard)


def _density(prior: Centred, name: str, values: Values) -> Array:
    """A parameter's log prior density at its value among the ``values``: (rows, groups)."""
    return prior.density_as_rounded(flat(values[name]), values)
