"""Put a finished run through every check."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from abcg.blocks.block import Block, Cost
from abcg.checks import convergence, failed, information, noise, reach, replicates, vague
from abcg.graph.failures import Record, recording
from abcg.graph.labelled import dataset
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.samplers.chain import Chain, block_stats
from abcg.samplers.gibbs import Plan

STATES = 24  # kept draws at which the blocks are examined
# Rows of the prior and of the posterior predictive, as far as these many numbers allow.
ROWS, CELLS_CHECKED, CELLS_STORED = 500, 10_000_000, 1_000_000


def review(
    rng: np.random.Generator,
    simulator: Simulator,
    plan: Plan,
    chains: Sequence[Chain],
    record: Record,
    whole: Block | None = None,
    allowed: int | None = None,
) -> tuple[list[str], dict[str, xr.Dataset], Cost]:
    """The warnings; draws of the prior and of the posterior predictive; the simulations spent.

    ``plan`` is empty for rejection and SMC, which have the ``whole`` block in its place. The
    predictive checks spend no more than the ``allowed`` simulations.
    """
    names = [node.name for node in simulator.of_kind("parameter")]
    by_chain = {name: np.stack([chain.draws[name] for chain in chains]) for name in names}
    length = len(chains[0].draws[names[0]])
    total, picked = len(chains) * length, rng.permutation(length)
    # The same draws of every chain, so that what they predict can be stored beside them.
    some = np.resize(picked[:, None] + length * np.arange(len(chains)), ROWS)
    every = {name: value.reshape(total, *value.shape[2:]) for name, value in by_chain.items()}
    draws = {name: value[some] for name, value in every.items()}
    states = [simulator.known | {n: v[[i]] for n, v in draws.items()} for i in range(STATES)]

    found: list[str] = []
    cost = Cost()
    for block, step in plan:
        own = block_stats(chains, block.name)
        problems, spent = reach.block_problems(rng, block, step, states, every, own)
        found, cost = found + problems, cost + spent
    compared = [b for b, _ in plan if "distance" in block_stats(chains, b.name)]
    others, spent = information.problems(rng, compared, states[0], every)  # no prior is to blame
    cost += spent
    if whole is None:
        blocks = [block.spec.parameters for block, _ in plan]
        found += convergence.problems(dataset(simulator, by_chain), blocks)
    else:
        achieved = np.concatenate([chain.stats["distance"] for chain in chains])
        problems, cost = reach.whole_problems(rng, whole, draws, every, achieved)
        found += problems

    first: list[str] = []
    predicted, at_posterior = {}, Record()
    sets = 10 * ROWS if allowed is None else allowed // simulator.groups
    repeated = min(noise.ROWS, -(-sets // 16)) * (sets > 1)
    for node in simulator.of_kind("observed") if sets else ():
        cells = simulator.known[node.name].size
        rows = int(np.clip(CELLS_CHECKED // cells, replicates.FEWEST_REPLICATES + 10, ROWS))
        rows = min(rows, sets - repeated)
        values = simulator.known | {name: value[:rows] for name, value in draws.items()}
        with recording() as own_record:
            predicted[node.name] = simulator.draw(node, rng, rows, values)
        at_posterior.add(own_record)
        others += replicates.problems(simulator, node, predicted[node.name])
        silent, spent = noise.problems(
            rng, simulator, node, draws, predicted[node.name][:repeated], sets - rows
        )
        first += silent
        cost += spent + Cost(simulations=rows * simulator.count(node.plate))
    found = failed.problems(record, at_posterior, chains) + found
    prior = simulator.prior(rng, _affordable(draws, 4 * ROWS))
    found = first + found + vague.suspects(simulator, prior, every, found) + others
    prior = {name: simulator.value(name, prior) for name in chains[0].draws}
    groups = {
        "prior": dataset(simulator, _as_chain(prior)),
    }
    if predicted:
        groups["posterior_predictive"] = _aligned(simulator, predicted, picked, len(chains))
    return found, groups, cost


def _aligned(simulator: Simulator, predicted: Values, picked: Array, chains: int) -> xr.Dataset:
    """Rows that go through the chains at each ``picked`` draw, under those draws' coordinates."""
    rows = _affordable(predicted, min(len(value) for value in predicted.values()))
    chains = min(chains, rows)
    picked = picked[: rows // chains]
    at = np.argsort(picked) * chains + np.arange(chains)[:, None]
    laid_out = dataset(simulator, {name: value[at] for name, value in predicted.items()})
    return laid_out.assign_coords(draw=np.sort(picked))


def _affordable(values: Values, rows: int) -> int:
    return min(rows, max(20, CELLS_STORED // sum(value[0].size for value in values.values())))


def _as_chain(values: Values) -> Values:
    rows = _affordable(values, min(len(value) for value in values.values() if len(value) > 1))
    return {
        name: np.broadcast_to(v[:rows], (1, rows, *v.shape[1:])).copy()
        for name, v in values.items()
    }
