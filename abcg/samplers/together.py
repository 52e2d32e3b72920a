"""Run all chains as the rows of one state, which steps on a learned likelihood allow.

On a small model a sweep of many rows takes hardly longer than a sweep of few. So a chain is made of
several *strands*, which leave from its start, warm up and run side by side, and are then laid end
to end.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from abcg.blocks.block import Cost
from abcg.graph.node import Array, Values
from abcg.samplers.chain import Chain
from abcg.samplers.gibbs import Plan, iterate

FREE_CELLS = 4000  # values of data, in all rows, that cost about as much as the interpreter does
MOST_STRANDS, SHORTEST_STRAND = 10, 100  # a strand must be long enough to show its autocorrelation


def run_together(
    rng: np.random.Generator,
    tick: Callable[[int], object],
    *,
    plan: Plan,
    starts: Sequence[Values],
    warmup: int,
    draws: int,
    sweeps: int,
    cells: int,
) -> list[Chain]:
    """A draw is recorded after every ``sweeps`` iterations, once ``warmup`` have been dropped.

    ``cells`` is the number of values in the data.
    """
    simulator, count = plan[0][0].simulator, len(starts)
    strands = max(1, min(FREE_CELLS // (count * cells), draws // SHORTEST_STRAND, MOST_STRANDS))
    state = simulator.known | {
        key: np.concatenate([start[key] for start in starts]).repeat(strands, axis=0)
        for key in starts[0]
        if key not in simulator.known
    }
    names, length = [node.name for node in simulator.of_kind("parameter")], -(-draws // strands)
    values: Values = {}
    stats: Values = {}

    def record(store: Values, name: str, draw: int, value: Array) -> None:
        if not draw:
            store[name] = np.empty((count * strands, length, *value.shape[1:]), value.dtype)
        store[name][:, draw] = value

    kept = islice(iterate(rng, plan, state), sweeps - 1, None, sweeps)
    for draw, (state, updates) in zip(range(-warmup, length), kept, strict=False):
        tick(1 if draw < 0 else min(strands, draws - draw * strands))
        if draw < 0:
            continue
        for name in names:
            record(values, name, draw, state[name])
        for name, update in updates.items():
            for key, value in update.stats.items():
                record(stats, f"{key}_{name}", draw, np.atleast_2d(value))

    def of(chain: int, store: Values) -> Values:
        return {n: v.reshape(count, -1, *v.shape[2:])[chain, :draws] for n, v in store.items()}

    costs = {block.name: Cost() for block, _ in plan}
    return [Chain(of(chain, values), of(chain, stats), costs) for chain in range(count)]
