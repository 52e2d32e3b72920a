"""Digests: a few numbers from each function that costs no simulation, to tell if it has changed.

A checkpoint holds whole steps, which depend on the priors, the summaries and the distances as well
as on the simulators. So do the chains that run on Dask. Both have the same data as the model, so
these functions are run on all its groups, with fixed random numbers, and no inputs need be kept.

A checkpoint stores these digests, so their names and the way to each are a part of its format.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.features import is_default
from abcg.abc.blocks.partition import gibbs_blocks, whole_block
from abcg.errors import AbcgError
from abcg.graph.failures import HUGE
from abcg.graph.functions import is_trusted
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator, chunks
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.simulation.fingerprint.results import Digests, alike, first_difference, numbers
from abcg.simulation.fingerprint.workers import differs_on_a_worker

ROWS = 64  # of draws from a prior
FEW_ROWS = 4  # for a function that may be slow, or whose result is as large as the data

Result = TypeVar("Result")


def all_blocks(model: Model) -> list[Block]:
    """Make the blocks of every method that the model allows, on a simulator of their own."""
    simulator = Simulator(model)
    blocks: list[Block] = []
    with suppress(AbcgError):
        blocks += gibbs_blocks(model, simulator)
    with suppress(AbcgError):
        blocks.append(whole_block(simulator))
    return blocks


def of_blocks(blocks: Sequence[Block]) -> Digests:
    """The digest of every function that these blocks call, but for the user's simulators.

    It is None for a function that gives other results each time, so that nothing can be told.
    """
    first = _digests(blocks)
    second = _digests(blocks)
    return {
        name: digest if alike(digest, second.get(name)) else None for name, digest in first.items()
    }


def self_checking(
    jobs: Sequence[Callable[..., Result]], model: Model
) -> Sequence[Callable[..., Result]]:
    """Wrap jobs, so that each first checks that its worker has the same priors and summaries."""
    if all(_has_no_users_function(node) for node in model.nodes.values()):
        return jobs
    blocks = all_blocks(model)
    expected = of_blocks(blocks)
    return [partial(_check_and_run, blocks, expected, job) for job in jobs]


def _has_no_users_function(node: Node) -> bool:
    return node.function is None or is_trusted(node.function)


def _check_and_run(
    blocks: Sequence[Block], expected: Digests, job: Callable[..., Result], *arguments: Any
) -> Result:
    if function := first_difference(expected, of_blocks(blocks)):
        raise differs_on_a_worker(function)
    return job(*arguments)


def _digests(blocks: Sequence[Block]) -> dict[str, list[float]]:
    if not blocks:
        return {}
    simulator = blocks[0].simulator
    found = {}
    for outputs in [_outputs_of_nodes(simulator), *map(_outputs_of_block, blocks)]:
        # What is wrong with a function is for the trial to say.
        with simulator.executor.recording(), suppress(AbcgError, TypeError):
            for name, output in outputs:
                found[name] = _digest(output)
    return found


def _digest(output: Array) -> list[float]:
    """How many values are finite, the sum of their sizes, and some quantiles."""
    finite = np.sort(output[np.abs(output, dtype=float) < HUGE]).astype(float)
    quantiles = finite[:: max(1, len(finite) // 4)]
    return [len(finite), float(np.abs(finite).sum()), *quantiles.tolist()]


def _outputs_of_nodes(simulator: Simulator) -> Iterator[tuple[str, Array]]:
    """Name and call each prior, and each derived node that another node takes."""
    parameters = simulator.of_kind("parameter")
    groups = sum(simulator.count(node.plate) for node in parameters)
    values = simulator.prior(generator(0), next(chunks(ROWS * groups, ROWS)))
    for node in parameters:
        yield f"the prior of '{node.name}'", values[node.name]
    used = {parent for node in simulator.nodes.values() for parent in node.parents}
    few = {name: value[:FEW_ROWS] for name, value in values.items()}
    for node in simulator.of_kind("derived"):
        if node.name in used:
            yield f"derived '{node.name}'", simulator.value(node.name, few)


def _outputs_of_block(block: Block) -> Iterator[tuple[str, Array]]:
    """Name and call a block's own prior, its summaries and their distances."""
    rng = generator(0)
    name = f"block '{block.name}'"
    state = block.with_given(block.simulator.prior(rng, 1))
    values = state | block.propose(rng, FEW_ROWS, state)
    if block.spec.prior or block.spec.given:
        proposed = [values[node.name] for node in block.simulator.of_kind("parameter")]
        yield f"the prior of {name}", numbers(proposed)
    if any(match.node.crossed for match in block.matches) and block.plate:
        return  # no table step will serve it
    summaries = []
    targets = []
    for match in block.matches:
        summaries += match.summarise(_stand_in(rng, block.simulator, match.node, values), state)
        targets += match.target(state)
    distances = block.distances(summaries, targets)
    for index, (match, summary) in enumerate(block.parts):
        if not is_default(summary):  # those may differ between releases
            yield f"the summary of '{match.node.name}' ({index}) in {name}", summaries[index]
            yield f"the distance of '{match.node.name}' ({index}) in {name}", distances[index]


def _stand_in(rng: np.random.Generator, simulator: Simulator, node: Node, values: Values) -> Array:
    """Simulations of a node where those are free, and otherwise its data, resampled."""
    if node.value is None or _has_no_users_function(node):
        return simulator.draw(node, rng, FEW_ROWS, values)
    return rng.choice(node.value[~np.isnan(node.value)], (FEW_ROWS, *node.value.shape))
