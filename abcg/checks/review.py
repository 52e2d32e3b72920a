"""Put a finished run through every check."""

from collections.abc import Sequence

import numpy as np

from abcg.blocks.block import Cost
from abcg.blocks.partition import whole_block
from abcg.checks import convergence, reach, replicates
from abcg.graph.labelled import dataset
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.samplers.chain import Chain, block_stats
from abcg.samplers.gibbs import Plan

MANY_NON_FINITE = 0.05  # a share of failures that cuts a visible piece out of the prior
STATES = 24  # kept draws at which the blocks are examined
# Rows of the prior and of the posterior predictive, as far as these many numbers allow.
ROWS, CELLS_CHECKED, CELLS_STORED = 500, 10_000_000, 1_000_000


def review(
    rng: np.random.Generator, simulator: Simulator, plan: Plan, chains: Sequence[Chain]
) -> tuple[list[str], dict[str, Values], Cost]:
    """The warnings; draws of the prior and of the posterior predictive; the simulations spent.

    ``plan`` is empty for rejection and SMC.
    """
    names = [node.name for node in simulator.of_kind("parameter")]
    by_chain = {name: np.stack([chain.draws[name] for chain in chains]) for name in names}
    total = len(chains) * len(chains[0].draws[names[0]])
    some = np.resize(rng.permutation(total), ROWS)
    every = {name: value.reshape(total, *value.shape[2:]) for name, value in by_chain.items()}
    draws = {name: value[some] for name, value in every.items()}
    states = [simulator.known | {n: v[[i]] for n, v in draws.items()} for i in range(STATES)]

    found, cost = _non_finite(chains), Cost()
    for block, step in plan:
        own = block_stats(chains, block.name)
        problems, spent = reach.block_problems(rng, block, step, states, every, own)
        found, cost = found + problems, cost + spent
    if plan:
        blocks = [block.spec.parameters for block, _ in plan]
        found += convergence.problems(dataset(simulator, by_chain), blocks)
    else:
        achieved = np.concatenate([chain.stats["distance"] for chain in chains])
        problems, cost = reach.whole_problems(rng, whole_block(simulator), draws, achieved)
        found += problems

    predicted = {}
    for node in simulator.of_kind("observed"):
        cells = simulator.known[node.name].size
        rows = int(np.clip(CELLS_CHECKED // cells, replicates.FEWEST_REPLICATES + 10, ROWS))
        values = simulator.known | {name: value[:rows] for name, value in draws.items()}
        predicted[node.name] = simulator.draw(node, rng, rows, values)
        found += replicates.problems(simulator, node, predicted[node.name])
        cost += Cost(simulations=rows * simulator.count(node.plate))
    prior = simulator.prior(rng, _affordable(draws, 4 * ROWS))
    prior = {name: simulator.value(name, prior) for name in chains[0].draws}
    groups = {"prior": prior, "posterior_predictive": predicted}
    return found, {name: _as_chain(values) for name, values in groups.items()}, cost


def _non_finite(chains: Sequence[Chain]) -> list[str]:
    costs = {name: sum((c.costs[name] for c in chains), Cost()) for name in chains[0].costs}
    return [
        f"{cost.non_finite / cost.candidates:.0%} of the simulations for '{name}' were not finite, "
        "and those values were ruled out. Narrow the prior, or make the simulator handle them"
        for name, cost in costs.items()
        if cost.non_finite > MANY_NON_FINITE * cost.candidates
    ]


def _affordable(values: Values, rows: int) -> int:
    return min(rows, max(20, CELLS_STORED // sum(value[0].size for value in values.values())))


def _as_chain(values: Values) -> Values:
    rows = _affordable(values, min(len(value) for value in values.values() if len(value) > 1))
    return {
        name: np.broadcast_to(v[:rows], (1, rows, *v.shape[1:])).copy()
        for name, v in values.items()
    }
