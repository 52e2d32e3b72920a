"""A fit of very many groups: prepared on a pilot sample of them, and then run in shards."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.graph.settings import require_memory
from abcg.graph.simulator import Simulator
from abcg.inference import streams
from abcg.inference.fit import Fit
from abcg.inference.sampled import Sampled, Watched
from abcg.inference.surrogate_step import remarks_on, steps_of

if TYPE_CHECKING:  # these need SciPy's statistics, which are slow to import
    from abcg.fitting.partition import Partition
    from abcg.fitting.preparation import Prepared
    from abcg.fitting.sharded import Drawn
    from abcg.likelihood.error import Error

FEWEST_GROUPS = 1000  # of data, below which all groups are worked on at once
# The memory that was measured, in the units of `require_memory`, which are 32 bytes.
MEMORY_FOR_A_VALUE = 60  # of the data, when all groups are worked on at once
MEMORY_FOR_A_NUMBER = 10  # of a parameter in one chain, in a shard


def partition(fit: Fit) -> "Partition | None":
    """The pilot and the shards, if the model has very many groups and they can be kept apart."""
    whole = fit.simulator
    if whole.groups < FEWEST_GROUPS:
        return None
    from abcg.fitting.partition import partition as into_shards

    with fit.executor.recording():
        parts = into_shards(fit.rng(streams.SHARDS), whole)
    if parts is not None and fit.executor.pool.client is None:
        parameters = whole.of_kind("parameter")
        numbers = sum(whole.count(node.plate) * np.prod(node.shape) for node in parameters)
        needed = int(MEMORY_FOR_A_NUMBER * fit.chains * numbers)
        require_memory(f"{whole.groups:,} groups", needed, "give a Dask client, or fewer chains")
    return parts


def sample(fit: Fit, parts: "Partition", pilot: "Prepared", warmup: int) -> Sampled:
    """Run chains on all the groups. It raises ``Unsuitable`` if shards prove unable to serve."""
    from abcg.fitting.sharded import ShardedChains

    whole = fit.simulator
    client = fit.executor.pool.client
    with threadpool_limits(1):
        sampler = ShardedChains(whole, parts, pilot, (fit.seed, streams.SHARDS))
        drawn = sampler.run(
            fit.stored, warmup=warmup, draws=fit.draws, client=client, progress=fit.progress
        )
    fit.executor.ledger.enter(drawn.simulations)
    remark = f"{whole.count(parts.plate):,} groups of '{parts.plate}' in {len(parts.shards)} shards"
    if fit.check:
        remark += f"; the checks saw a sample of {len(parts.pilot)}, and every group's R-hat"
    steps = steps_of(pilot)
    return Sampled(
        drawn.chains,
        steps=steps,
        remarks=[*remarks_on(steps), *pilot.remarks, remark],
        prepared=replace(
            pilot, error=_error(whole, pilot, drawn), sampler=replace(pilot.sampler, sweeps=1)
        ),
        watched=Watched(pilot.posterior.simulator, drawn.watched),
        moments=drawn.moments,
    )


def require_room(simulator: Simulator) -> None:
    """Refuse data that are too large for chains that work on all the groups at once."""
    cells = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
    require_memory(
        f"the warm-up on {cells:,} values of data",
        MEMORY_FOR_A_VALUE * cells,
        "only groups that nest in one plate are worked on apart, so fit a sample of the rows",
    )


def _error(whole: Simulator, pilot: "Prepared", drawn: "Drawn") -> "Error | None":
    """The error of the pilot's likelihoods, in the sds of the whole model's narrower posterior."""
    if pilot.error is None:
        return None
    parameters = whole.of_kind("parameter")
    narrowing = {}
    for name in (node.name for node in parameters if node.plate is None):
        of_the_pilot = pilot.posterior.warmup.draws.values[name]
        of_the_whole = np.concatenate([chain.draws[name] for chain in drawn.watched])
        narrowing[name] = np.nan_to_num(of_the_pilot.std(axis=0) / of_the_whole.std(axis=0))
    shapes = {node.name: (whole.count(node.plate), *node.shape) for node in parameters}
    return pilot.error.of_the_whole(narrowing, shapes)
