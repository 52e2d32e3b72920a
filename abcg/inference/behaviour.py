"""Know a model by what its functions do, as far as that costs no simulation.

A checkpoint holds whole steps, which depend on the priors, the summaries and the distances as well
as on the simulators. So do the chains that run on Dask. Each such function is run here on fixed
random numbers, and is known by a few statistics of what it returns.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from abcg.blocks.block import Block
from abcg.blocks.features import is_default
from abcg.blocks.partition import gibbs_blocks, whole_block
from abcg.errors import AbcgError
from abcg.graph.failures import HUGE
from abcg.graph.functions import is_trusted
from abcg.graph.model import Model
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator, chunks
from abcg.graph.streams import generator
from abcg.simulation.comparison import Behaviour, alike, first_difference, numbers
from abcg.simulation.jobs import Job, T
from abcg.simulation.verification import OTHER_STATE

ROWS, FEW_ROWS = 64, 4  # for priors; and for what may be slow, or as large as the data


def all_blocks(model: Model) -> list[Block]:
    """Those of every method that the model allows, on a simulator of their own."""
    simulator, blocks = Simulator(model), []
    with suppress(AbcgError):
        blocks += gibbs_blocks(model, simulator)
    with suppress(AbcgError):
        blocks.append(whole_block(simulator))
    return blocks


def behaviour(blocks: Sequence[Block]) -> Behaviour:
    first, second = _statistics(blocks), _statistics(blocks)
    return {name: own if alike(own, second.get(name)) else None for name, own in first.items()}


def self_checking(jobs: Sequence[Job[T]], model: Model) -> Sequence[Job[T]]:
    """Jobs that first make sure that the model does on their worker what it does here."""
    if all(is_trusted(node.function or int) for node in model.nodes.values()):
        return jobs
    expected = behaviour(blocks := all_blocks(model))
    return [partial(_check_and_run, blocks, expected, job) for job in jobs]


def _check_and_run(blocks: Sequence[Block], expected: Behaviour, job: Job[T], *given: Any) -> T:
    if name := first_difference(expected, behaviour(blocks)):
        raise AbcgError(OTHER_STATE.format(name))
    return job(*given)


def _statistics(blocks: Sequence[Block]) -> dict[str, list[float]]:
    found = {}
    for outputs in [*map(_of_nodes, blocks[:1]), *map(_of_block, blocks)]:
        # What is wrong with a function is for the trial to say.
        with blocks[0].simulator.executor.recording(), suppress(AbcgError, TypeError):
            for name, output in outputs:
                finite = np.sort(output[np.abs(output, dtype=float) < HUGE]).astype(float)
                some = finite[:: max(1, len(finite) // 4)]
                found[name] = [len(finite), float(np.abs(finite).sum()), *some.tolist()]
    return found


def _of_nodes(block: Block) -> Iterator[tuple[str, Array]]:
    simulator = block.simulator
    parameters = simulator.of_kind("parameter")
    groups = sum(simulator.count(node.plate) for node in parameters)
    values = simulator.prior(generator(0), next(chunks(ROWS * groups, ROWS)))
    yield from ((f"the prior of '{node.name}'", values[node.name]) for node in parameters)
    used = {parent for node in simulator.nodes.values() for parent in node.parents}
    few = {name: value[:FEW_ROWS] for name, value in values.items()}
    for node in simulator.of_kind("derived"):
        if node.name in used:
            yield f"derived '{node.name}'", simulator.value(node.name, few)


def _of_block(block: Block) -> Iterator[tuple[str, Array]]:
    rng, name = generator(0), f"block '{block.name}'"
    state = block.seen(block.simulator.prior(rng, 1))
    values = state | block.propose(rng, FEW_ROWS, state)
    if block.spec.prior or block.spec.given:
        yield (
            f"the prior of {name}",
            numbers([values[n.name] for n in block.simulator.of_kind("parameter")]),
        )
    if any(match.node.crossed for match in block.matches) and block.plate:
        return  # no table step will serve it
    summaries, targets = [], []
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
    if node.value is None or is_trusted(node.function or int):
        return simulator.draw(node, rng, FEW_ROWS, values)
    return rng.choice(node.value[~np.isnan(node.value)], (FEW_ROWS, *node.value.shape))
