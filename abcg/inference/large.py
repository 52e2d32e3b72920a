"""A fit of very many groups: prepared on a pilot sample of them, and then run in shards."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.blocks.block import Block, Cost
from abcg.blocks.partition import gibbs_blocks
from abcg.errors import Unsuitable
from abcg.graph.settings import require_memory
from abcg.graph.simulator import Simulator
from abcg.inference.fitting import SHARDS, Fit, Sampled
from abcg.inference.tables import StepSettings

if TYPE_CHECKING:
    from abcg.likelihood.error import Error
    from abcg.samplers.preparation import Prepared
    from abcg.samplers.sharded import Drawn

FEWEST_GROUPS = 1000  # of data
# As measured, in units of 32 bytes: for each value of the data, when all groups are worked on at
# once; and for each chain's number of a parameter, in a shard.
FOR_A_VALUE, FOR_A_NUMBER = 60, 10

Prepare = Callable[[Sequence[Block], Sequence[Block], StepSettings], "Prepared"]


def sample(
    fit: Fit, prepare: Prepare, asked: StepSettings, warmup: int
) -> tuple[Sampled | None, StepSettings, list[str]]:
    """The chains; or else the settings for a fit of all groups at once, and why it must be so."""
    from abcg.samplers.sharded import ShardedChains  # SciPy's statistics are slow to import
    from abcg.samplers.shards import partition

    whole, client = fit.simulator, fit.executor.pool.client
    with fit.executor.recording():
        parts = partition(fit.rng(SHARDS), whole)
    if parts is None:
        return None, asked, []
    if client is None:
        numbers = sum(whole.count(n.plate) * np.prod(n.shape) for n in whole.of_kind("parameter"))
        needed = int(FOR_A_NUMBER * fit.chains * numbers)
        require_memory(f"{whole.groups:,} groups", needed, "give a Dask client, or fewer chains")
    part = whole.restrict(parts.plate, parts.pilot)
    blocks = gibbs_blocks(fit.model, part)
    pilot = prepare(blocks, blocks, asked)
    try:
        with threadpool_limits(1):
            sampler = ShardedChains(whole, parts, pilot, (fit.seed, SHARDS))
            drawn = sampler.run(
                fit.stored, warmup=warmup, draws=fit.draws, client=client, progress=fit.progress
            )
    except Unsuitable as reason:
        fit.require_memory(whole)
        earlier = {n: own for n, own in pilot.trained.items() if own.likelihood.kind == "learned"}
        remark = f"all groups were worked on at once, in one process, since {reason.cause}"
        return None, asked._replace(earlier=earlier), [remark]
    fit.executor.ledger.enter(drawn.simulations)
    reasons = [f"{', '.join(block.spec.parameters)}: {step}" for block, step in pilot.sampler.plan]
    reasons += pilot.remarks
    reasons.append(
        f"{whole.count(parts.plate):,} groups of '{parts.plate}' in {len(parts.shards)} shards"
    )
    watched = (part, drawn.watched)
    if fit.check:
        reasons[-1] += f"; the checks saw a sample of {len(parts.pilot)}, and every group's R-hat"
    pilot = replace(
        pilot, error=_error(whole, pilot, drawn), sampler=replace(pilot.sampler, sweeps=1)
    )
    spent = Cost(pilot.spent + drawn.simulations)
    sampled = Sampled(
        drawn.chains, spent, pilot.sampler.plan, reasons, None, pilot, watched, drawn.moments
    )
    return sampled, asked, []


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
