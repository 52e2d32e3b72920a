"""Where to simulate next: around the present posterior, but wider.

Within its narrow posterior a shared parameter changes each row too little for its effect to be
learned. So each simulation is a posterior draw pushed outwards, by anything from nothing to a
distance at which one row notices. Some are also drawn back toward the posterior of the round
before, so that a region which one round lost by mistake can be regained by the next.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.gradients import derivatives, stencil
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target

WIDER = 3.0  # the largest push, in sds of the posterior
NOTICED = 0.5  # and beyond that, in sds of what one row says about the parameter
NEAR = 0.35  # a push below this share of the largest leaves a simulation near the posterior
BACK, SHORTEST_WAY_BACK = 0.2, 0.02  # the share of simulations, and the least part of the way
PROBED = 8  # draws at which the likelihood's curvature is measured
MOST_NUMBERS = 1_000_000  # in the parameters that are drawn for one round


class Design(NamedTuple):
    state: State  # a row for each set of parameters
    near: Array  # (rows,)
    reach: dict[Level, Array]  # the sd of its coordinates: (groups, width)


def spread(z: Array) -> Array:
    low, high = np.quantile(z, [0.1, 0.9], axis=0)
    return np.nan_to_num(high - low) / 2.56 + 1e-300


def rows_for(target: Target, simulations: int, least: int) -> int:
    """Each simulation has its own shared parameters, as far as memory allows."""
    return max(least, min(simulations, MOST_NUMBERS // target.size))


def from_prior(rng: np.random.Generator, target: Target, prior: State, rows: int) -> Design:
    reach = {level: spread(prior.z(level)) for level in target.smooth}
    return Design(target.from_prior(rng, rows), np.zeros(rows, bool), reach)


def around(
    rng: np.random.Generator,
    warmup: Warmup,
    before: State,
    prior: State,
    sizes: Mapping[str, Array],
    rows: int,
) -> Design:
    """Around each mode, by its share of the chains. ``before`` are the last round's draws."""
    shares = np.array([len(mode.chains) for mode in warmup.modes])
    parts = [
        _widened(rng, warmup.target, mode.draws, before, prior, sizes, int(share * rows) + 1)
        for mode, share in zip(warmup.modes, shares / shares.sum(), strict=True)
    ]
    state, near = concatenate([p.state for p in parts]), np.concatenate([p.near for p in parts])
    reach = {
        level: np.max([spread(warmup.draws.z(level)), *(p.reach[level] for p in parts)], axis=0)
        for level in warmup.target.smooth
    }
    order = rng.permutation(len(state))[:rows]
    return Design(state[order], near[order], reach)


def _widened(
    rng: np.random.Generator,
    target: Target,
    draws: State,
    before: State,
    prior: State,
    sizes: Mapping[str, Array],
    rows: int,
) -> Design:
    state, earlier = (
        draws[rng.integers(len(draws), size=rows)],
        rng.integers(len(before), size=rows),
    )
    push, back = rng.random((rows, 1, 1)), rng.random((rows, 1, 1)) < BACK
    first, second = rng.integers(len(draws), size=(2, rows))  # for all levels, to follow a ridge
    reach = {}
    for level in target.smooth:
        own, z, vague = draws.z(level), state.z(level), prior.z(level)
        wide = _noticed(target, level, draws, sizes)
        step = WIDER * (own[first] - own[second]) / np.sqrt(2) + wide * rng.standard_normal(z.shape)
        step *= np.minimum(1, spread(vague) / np.hypot(wide, WIDER * spread(own)))
        way = SHORTEST_WAY_BACK ** rng.random(z.shape) * (before.z(level)[earlier] - z)
        pushed = z + np.where(back, way, push * step)
        # A simulator need not work where neither the prior nor the posterior goes.
        both = np.concatenate([own, vague])
        low, high, margin = np.nanmin(both, axis=0), np.nanmax(both, axis=0), 2 * spread(own)
        inside = (low - margin <= pushed) & (pushed <= high + margin)
        pushed = np.where(inside & ~target.columns(level, target.unseen(level)), pushed, z)
        proposal = target.moved(state, level.names, pushed)
        possible = np.isfinite(target.log_density(proposal, level.names, level.plate))
        state = target.merged(state, proposal, level.plate, possible, None)
        reach[level] = np.hypot(spread(own), 0.5 * np.hypot(wide, WIDER * spread(own)))
    near = (push < NEAR) & ~back
    for level in target.levels:
        if not level.smooth:  # the only push that a seed can take is to another
            z = np.where(push < 1 - NEAR, state.z(level), target.from_prior(rng, rows).z(level))
            state = target.moved(state, level.names, z)
    return Design(state, near.ravel(), reach)


def _noticed(target: Target, level: Level, draws: State, sizes: Mapping[str, Array]) -> Array:
    """For each coordinate, a push that changes each of its rows by ``NOTICED`` sds."""
    size = spread(draws.z(level))
    state = draws[np.linspace(0, len(draws) - 1, PROBED, dtype=int)]
    names = [name for name in target.within[level] if name in sizes]
    rows = np.zeros((1, len(size)))
    for name in names:
        rows += target.gathered(sizes[name][None], target.plate_of[name], level.plate)
    state, width = target.evaluated(state, names), size.shape[-1]
    points = state.z(level) + size * stencil(width, pairs=False)[:, None, None]
    moved = (target.moved(state, level.names, z) for z in points)
    density = np.array([target.log_density(own, names, level.plate) for own in moved])
    curvature = np.median(derivatives(density, width)[1].diagonal(axis1=-2, axis2=-1), axis=0)
    return NOTICED * np.sqrt(rows.T / np.maximum(curvature, 1)) * size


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
