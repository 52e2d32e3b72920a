"""A model's priors, with any likelihoods, as a target for MCMC."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph import structure
from abcg.graph.node import Array, Values, flat
from abcg.graph.simulator import Simulator
from abcg.mcmc.target import Factor, Target, Variable
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.form import Prior

PRIOR_DRAWS = 400  # at which priors are confirmed
FEWEST_PRIOR_DRAWS = 40
GROUPS_DRAWN = 20_000  # in all those draws together, at most

# By node: the log likelihood of each group, and the cost of one evaluation.
Likelihoods = Mapping[str, tuple[Callable[[Values], Array], float]]


def prior_draws(rng: np.random.Generator, simulator: Simulator) -> Values:
    """Draws of all the parameters, at which priors and likelihoods are first confirmed."""
    return simulator.prior(rng, draws_to_confirm(simulator))


def draws_to_confirm(simulator: Simulator) -> int:
    groups = max(simulator.count(node.plate) for node in simulator.of_kind("parameter"))
    return int(np.clip(GROUPS_DRAWN // groups, FEWEST_PRIOR_DRAWS, PRIOR_DRAWS))


def target_of(
    simulator: Simulator,
    priors: Mapping[str, Prior],
    likelihoods: Likelihoods,
    free: Collection[str] | None = None,
    shard: bool = False,
) -> Target:
    """Parameters that are not ``free`` are held, and are left to other steps."""
    nodes, plates = simulator.by_row.nodes, simulator.by_row.plates
    held = {n: nodes[n].plate for n in priors if free is not None and n not in free}
    simulator.traced_densities = {  # a call that fails where one of these is zero is no failure
        name: partial(_density, prior, name)
        for name, prior in priors.items()
        if isinstance(prior, Centred)
    }
    variables, factors = {}, {}
    for name, prior in priors.items():
        parents = structure.sources(nodes, nodes[name].parents) & set(priors)
        if not prior.centred and 0 < len({name, *parents} & set(held)) <= len(parents):
            raise Unsuitable(
                f"'{name}' has no known density, so it must share its parents' step",
                "the surrogate for both",
            )
        if name not in held:
            variables[name] = Variable(prior, nodes[name].plate, parents)
        elif isinstance(prior, Centred) and parents - set(held):
            factors[name] = Factor(partial(_density, prior, name), held[name], parents)
    for name, (bound, cost) in likelihoods.items():
        parents = structure.sources(nodes, nodes[name].parents)
        factors[name] = Factor(bound, nodes[name].plate, parents, cost)
    return Target(variables, factors, plates, simulator.known, held, shard)


def _density(prior: Centred, name: str, values: Values) -> Array:
    return prior.density_as_rounded(flat(values[name]), values)
