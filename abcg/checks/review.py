"""Put a finished run through every check."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from abcg.abc.blocks.block import Block
from abcg.abc.chain import block_stats
from abcg.abc.gibbs import Scan
from abcg.checks import convergence, cut_off, failed, information, noise, reach, replicates, vague
from abcg.checks.skipped import Skipped
from abcg.graph.failures import FailureRecord
from abcg.graph.labelled import dataset
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.simulation.chain import Chain
from abcg.simulation.executor import executor_of
from abcg.simulation.groups import data_sets

STATES = 24  # kept draws at which the blocks are examined
# Rows of the prior and of the posterior predictive, as far as these many numbers allow.
ROWS, CELLS_CHECKED, CELLS_STORED = 500, 10_000_000, 1_000_000
FEWEST_ROWS = replicates.FEWEST_REPLICATES + 10


def review(
    rng: np.random.Generator,
    simulator: Simulator,
    plan: Scan,
    chains: Sequence[Chain],
    record: FailureRecord,
    skipped: Skipped,
    whole: Block | None = None,
    *,
    learned: Sequence[str] = (),
    slow: bool = False,
) -> tuple[list[str], dict[str, xr.Dataset]]:
    """The warnings, and draws of the prior and of the posterior predictive.

    ``plan`` is empty for rejection and SMC, which have the ``whole`` block in its place. Under a
    budget, the checks make do with what is left of it, and those that cannot are ``skipped``. A
    ``slow`` simulator is spared too. ``learned`` are the nodes that have a learned likelihood.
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
    executor, observed = executor_of(simulator), simulator.of_kind("observed")
    reserve = FEWEST_ROWS * simulator.groups
    beside = cut_off.beside_the_posterior(rng, simulator, record, draws)
    for block, step in plan:
        own = block_stats(chains, block.name)
        check = partial(reach.block_problems, rng, block, step, states, every, own, skipped)
        what = f"the tables of {block.describe()}"
        found += skipped.if_paid(what, reserve, check) or []
    compared = [b for b, _ in plan if "distance" in block_stats(chains, b.name)]
    check = partial(information.problems, rng, compared, states[0], every, skipped)
    others = skipped.if_paid("the summaries", reserve, check) or []  # no prior is to blame for them
    if whole is not None:
        achieved = np.concatenate([chain.stats["distance"] for chain in chains])
        check = partial(reach.whole_problems, rng, whole, draws, every, achieved, chains[0].remedy)
        found += skipped.if_paid("the distances", 0, check) or []

    first: list[str] = []
    predicted, at_posterior = {}, FailureRecord()
    sets = int(min(2 * FEWEST_ROWS if slow else 10 * ROWS, executor.ledger.left / simulator.groups))
    repeated = min(noise.ROWS, -(-sets // 16)) * (sets > 1)
    for node in observed:
        cells = simulator.known[node.name].size
        rows = min(int(np.clip(CELLS_CHECKED // cells, FEWEST_ROWS, ROWS)), max(1, sets - repeated))
        values = simulator.known | {name: value[:rows] for name, value in draws.items()}
        later = sets * sum(simulator.count(n.plate) for n in observed[observed.index(node) + 1 :])
        predict = partial(data_sets, simulator, node, rng, rows, values)
        both = f"the predictions of '{node.name}', or whether it has noise"
        with executor.recording() as own_record:
            data = skipped.if_paid(both, later, predict)
        at_posterior.add(own_record)
        if data is None:
            continue
        predicted[node.name] = data
        others += replicates.problems(simulator, node, data, skipped)
        again, allowed = data[:repeated], sets - rows
        test = partial(noise.problems, rng, simulator, node, draws, again, allowed, skipped)
        first += skipped.if_paid(noise.what(node), later, test) or []
    others += information.of_predictions(
        _shared_matches(simulator, learned, whole), draws, predicted, skipped
    )
    tables = whole is not None or any(step.with_table for _, step in plan)
    found = failed.problems(record, beside, at_posterior, chains, tables) + found
    prior = simulator.prior(rng, _affordable(draws, 4 * ROWS))
    if whole is None:
        blocks = [block.spec.parameters for block, _ in plan]
        # On a likelihood the levels carry one another, so no joint block would help them.
        blocks += [tuple(n for b, s in plan if s.needs.likelihood for n in b.spec.parameters)]
        found += convergence.problems(dataset(simulator, by_chain), blocks, prior)
    found = first + found + vague.suspects(simulator, prior, by_chain, found) + others
    found += skipped.warnings
    prior = {name: simulator.value(name, prior) for name in chains[0].draws}
    groups = {"prior": dataset(simulator, _as_chain(prior))}
    if predicted:
        groups["posterior_predictive"] = _aligned(simulator, predicted, picked, len(chains))
    return found, groups


def _shared_matches(
    simulator: Simulator, learned: Sequence[str], whole: Block | None
) -> list[Match]:
    """The summaries through which rejection, SMC or the surrogate saw the data."""
    if whole is not None:
        return whole.matches
    nodes = [simulator.nodes[name] for name in learned]
    each = [(node, summaries_of_the_data(simulator, node, overall=False)) for node in nodes]
    return [Match(simulator, node, summaries, None) for node, summaries in each if summaries]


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
