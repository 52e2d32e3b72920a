"""Run all chains as the rows of one state, which steps on a learned likelihood allow."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from abcg.blocks.block import Cost
from abcg.graph.node import Array, Values
from abcg.samplers.chain import Chain
from abcg.samplers.gibbs import Plan, iterate


def run_together(
    rng: np.random.Generator,
    tick: Callable[[int], object],
    *,
    plan: Plan,
    starts: Sequence[Values],
    warmup: int,
    draws: int,
    sweeps: int,
) -> list[Chain]:
    """A draw is recorded after every ``sweeps`` iterations, once ``warmup`` have been dropped."""
    simulator, count = plan[0][0].simulator, len(starts)
    moving = [key for key in starts[0] if key not in simulator.known]
    state = simulator.known | {key: np.concatenate([s[key] for s in starts]) for key in moving}
    names = [node.name for node in simulator.of_kind("parameter")]
    values = {n: np.empty((count, draws, *state[n].shape[1:]), state[n].dtype) for n in names}
    stats: dict[str, Array] = {}
    kept = islice(iterate(rng, plan, state), sweeps - 1, None, sweeps)
    for draw, (state, updates) in zip(range(-warmup, draws), kept, strict=False):
        tick(1)
        if draw < 0:
            continue
        for name in names:
            values[name][:, draw] = state[name]
        for name, update in updates.items():
            for key, value in update.stats.items():
                if not draw:
                    stats[f"{key}_{name}"] = np.empty((count, draws, value.shape[-1]), value.dtype)
                stats[f"{key}_{name}"][:, draw] = value
    costs = {block.name: Cost() for block, _ in plan}
    return [
        Chain(
            {n: v[chain] for n, v in values.items()}, {n: s[chain] for n, s in stats.items()}, costs
        )
        for chain in range(count)
    ]
