"""A fit of very many groups: prepared on a pilot sample of them, and then run in shards."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.graph.settings import require_memory
from abcg.graph.simulator import Simulator
from abcg.inference.fit import SHARDS, Fit, Sampled
from abcg.inference.surrogate_step import remarks_on, steps_of

if TYPE_CHECKING:  # these need SciPy's statistics, which are slow to import
    from abcg.fitting.preparation import Prepared
    from abcg.fitting.sharded import Drawn
    from abcg.fitting.shards import Partition
    from abcg.likelihood.error import Error

FEWEST_GROUPS = 1000  # of data
# Memory, as measured, in units of 32 bytes.
FOR_A_VALUE = 60  # of the data, when all groups are worked on at once
FOR_A_NUMBER = 10  # of a parameter in one chain, in a shard


def partition(fit: Fit) -> "Partition | None":
    """The pilot and the shards, if the model has very many groups and they can be kept apart."""
    whole = fit.simulator
    if whole.groups < FEWEST_GROUPS:
        return None
    from abcg.fitting import shards

    with fit.executor.recording():
        parts = shards.partition(fit.rng(SHARDS), whole)
    if parts is not None and fit.executor.pool.client is None:
        numbers = sum(whole.count(n.plate) * np.prod(n.shape) for n in whole.of_kind("parameter"))
        needed = int(FOR_A_NUMBER * fit.chains * numbers)
        require_memory(f"{whole.groups:,} groups", needed, "give a Dask client, or fewer chains")
    return parts


def sample(fit: Fit, parts: "Partition", pilot: "Prepared", warmup: int) -> Sampled:
    """The chains of all the groups. It raises ``Unsuitable`` if shards prove unable to serve."""
    from abcg.fitting.sharded import ShardedChains

    whole, client = fit.simulator, fit.executor.pool.client
    with threadpool_limits(1):
        sampler = ShardedChains(whole, parts, pilot, (fit.seed, SHARDS))
        drawn = sampler.run(
            fit.stored, warmup=warmup, draws=fit.draws, client=client, progress=fit.progress
        )
    fit.executor.ledger.enter(drawn.simulations)
    remark = f"{whole.count(parts.plate):,} groups of '{parts.plate}' in {len(parts.shards)} shards"
    if fit.check:
        remark += f"; the checks saw a sample of {len(parts.pilot)}, and every group's R-hat"
    return Sampled(
        drawn.chains,
        steps=steps_of(pilot),
        reasons=[*remarks_on(steps_of(pilot)), *pilot.remarks, remark],
        prepared=replace(
            pilot, error=_error(whole, pilot, drawn), sampler=replace(pilot.sampler, sweeps=1)
        ),
        watched=(pilot.posterior.simulator, drawn.watched),
        moments=drawn.moments,
    )


def require_room(simulator: Simulator) -> None:
    """For chains that work on all the groups at once."""
    cells = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
    require_memory(
        f"the warm-up on {cells:,} values of data",
        FOR_A_VALUE * cells,
        "only groups that nest in one plate are worked on apart, so fit a sample of the rows",
    )


def _error(whole: Simulator, pilot: "Prepared", drawn: "Drawn") -> "Error | None":
    nodes, before = whole.of_kind("parameter"), pilot.posterior.warmup.draws.values
    shared = [node.name for node in nodes if node.plate is None]
    after = {n: np.concatenate([chain.draws[n] for chain in drawn.watched]) for n in shared}
    narrowing = {n: np.nan_to_num(before[n].std(axis=0) / after[n].std(axis=0)) for n in shared}
    shapes = {node.name: (whole.count(node.plate), *node.shape) for node in nodes}
    return pilot.error and pilot.error.of_the_whole(narrowing, shapes)
