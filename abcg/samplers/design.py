"""Where to simulate next: around the present posterior, but wider.

Within its narrow posterior a shared parameter changes each row too little for its effect to be
learned. So each simulation is a posterior draw pushed outwards, by anything from nothing to a
distance at which one row notices. Some are also drawn back toward the posterior of the round
before, so that a region which one round lost by mistake can be regained by the next.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, Values
from abcg.mcmc.target import Level, Target

WIDER = 2.0  # the largest push, in sds of the posterior
NOTICED = 0.5  # and beyond that, in sds of what one row says about the parameter
NEAR = 0.35  # a push below this share of the largest leaves a simulation near the posterior
BACK, SHORTEST_WAY_BACK = 0.2, 0.02  # the share of simulations, and the least part of the way
PROBED = 8  # draws at which the likelihood's curvature is measured
MOST_CELLS = 1_000_000  # numbers in the parameters that are drawn for one round


class Design(NamedTuple):
    state: Values  # a row for each set of parameters
    near: Array  # (rows,)
    reach: list[Array]  # for each level, the sd of its coordinates: (groups, width)


def spread(z: Array) -> Array:
    low, high = np.quantile(z, [0.1, 0.9], axis=0)
    return np.nan_to_num(high - low) / 2.56 + 1e-300


def rows_for(target: Target, state: Values, simulations: int, least: int) -> int:
    """Each simulation has its own shared parameters, as far as memory allows."""
    cells = sum(state[f"{name} z"][0].size for name in target.free)
    return max(least, min(simulations, MOST_CELLS // cells))


def widened(
    rng: np.random.Generator,
    target: Target,
    draws: Values,
    before: Values,
    prior: Values,
    rows: int,
) -> Design:
    """``draws`` are of the posterior, and ``before`` of that of the round before."""
    count = len(draws[target.free[0]])
    state = target.rows(draws, rng.integers(count, size=rows))
    push, back = rng.random((rows, 1, 1)), rng.random((rows, 1, 1)) < BACK
    earlier = rng.integers(len(before[target.free[0]]), size=rows)
    reach = []
    for level in target.levels:
        own, z, vague = level.z(draws), level.z(state), level.z(prior)
        first, second = rng.integers(count, size=(2, rows))
        wide = _noticed(target, level, draws)
        step = WIDER * (own[first] - own[second]) / np.sqrt(2) + wide * rng.standard_normal(z.shape)
        step *= np.minimum(1, spread(vague) / np.hypot(wide, WIDER * spread(own)))
        way = SHORTEST_WAY_BACK ** rng.random(z.shape) * (level.z(before)[earlier] - z)
        pushed = z + np.where(back, way, push * step)
        # A simulator need not work where neither the prior nor the posterior goes.
        both = np.concatenate([own, vague])
        low, high, margin = np.nanmin(both, axis=0), np.nanmax(both, axis=0), 2 * spread(own)
        inside = (low - margin <= pushed) & (pushed <= high + margin)
        pushed = np.where(inside, pushed, z)
        if level.plate is not None or len(target.levels) > 1:
            seen = level.split(np.arange(z.shape[-1]), state)
            unseen = [
                i for name in level.names if not target.reaches_data(name) for i in seen[name]
            ]
            pushed[..., unseen] = z[..., unseen]
        proposal = target.placed(state, level.split(pushed, state))
        possible = np.isfinite(target.total(dict(proposal), level.names, level.plate))
        state = target.chosen(possible, level.plate, proposal, state)
        reach.append(np.hypot(spread(own), 0.5 * np.hypot(wide, WIDER * spread(own))))
    return Design(state, ((push < NEAR) & ~back).ravel(), reach)


def _noticed(target: Target, level: Level, draws: Values) -> Array:
    """For each coordinate, a push that changes each of its rows by ``NOTICED`` sds."""
    size = spread(level.z(draws))
    state = target.rows(draws, np.linspace(0, len(level.z(draws)) - 1, PROBED, dtype=int))
    z, names = level.z(state), [name for name in target.within(level) if name in target.likelihoods]
    rows = np.zeros((1, len(size)))
    for name in names:
        sizes, plate = target.likelihoods[name].sizes, target.simulator.nodes[name].plate
        rows += target.gathered(sizes[None], plate, level.plate)
    middle, bends = target.total(state, names, level.plate), []
    for axis in np.eye(z.shape[-1]):
        sides = [target.placed(state, level.split(z + s * size * axis, state)) for s in (1, -1)]
        bend = 2 * middle - sum(target.total(side, names, level.plate) for side in sides)
        bends.append(np.median(np.nan_to_num(bend, posinf=0, neginf=0), axis=0))
    return NOTICED * np.sqrt(rows.T / np.maximum(np.stack(bends, axis=-1), 1)) * size


def allotted(rng: np.random.Generator, values: Mapping[str, Array], total: int) -> dict[str, Array]:
    """Share simulations among the groups, by the root of their size, which minimises the error."""
    sizes = {name: np.sqrt(own) for name, own in values.items()}
    # However small a node is, it has a likelihood of its own to be learned.
    whole = sum(size.sum() for size in sizes.values())
    shares = [size * (3 / whole + 1 / size.sum() / len(sizes)) / 4 for size in sizes.values()]
    edges = np.floor(total * np.cumsum(np.concatenate(shares)).clip(max=1) + rng.random())
    counts = np.diff(np.minimum(edges, total), prepend=0).astype(int)
    ends = np.cumsum([len(size) for size in sizes.values()])[:-1]
    return dict(zip(sizes, np.split(counts, ends), strict=True))
