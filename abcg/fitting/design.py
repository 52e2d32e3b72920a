"""Where a round simulates: around the present posterior, but wider.

Within its narrow posterior a shared parameter changes each row too little for its effect to be
learned. So each simulation is a posterior draw pushed outwards, by anything from nothing to a
distance at which one row notices. Some are also drawn back toward the posterior of the round
before, so that a region which one round lost by mistake can be regained by the next.

All of this is done in the coordinates of MCMC, ``z``, which are (draws, groups, width) for a level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.fitting.posterior import PosteriorSearch
from abcg.graph.values import Array
from abcg.mcmc.gradients import derivatives, stencil
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target

MOST_NUMBERS = 1_000_000  # in the parameters that are drawn for one round, to bound its memory
DECILE_RANGE = 2.56  # from the 10% to the 90% quantile of a normal, in sds


@dataclass(frozen=True)
class Widening:
    """How far from the posterior's draws a round simulates."""

    posterior_sds: float = 3.0  # the largest push, in sds of the posterior
    # And beyond that, in sds of what one row says about the parameter. Without it, the worst error
    # of six fits under a vague prior doubled.
    row_sds: float = 0.5
    near_share: float = 0.35  # a push below this share of the largest leaves a simulation near
    back_share: float = 0.2  # of the simulations, which go back toward the last posterior instead
    shortest_way_back: float = 0.02  # they go at least this part of the way, and at most all of it
    margin_sds: float = 2.0  # of the posterior, by which a push may leave both it and the prior
    curvature_draws: int = 8  # at which the likelihood's curvature is measured


WIDENING = Widening()


class Design(NamedTuple):
    """The parameters at which a round simulates."""

    state: State  # a row for each set of parameters
    near: Array  # (rows,): whether each lies near the posterior
    reach: dict[Level, Array]  # about the sd of their coordinates: (groups, width)


def spread(z: Array) -> Array:
    """An sd over the draws that long tails do not inflate, and that is never zero."""
    low, high = np.quantile(z, [0.1, 0.9], axis=0)
    return np.nan_to_num(high - low) / DECILE_RANGE + 1e-300


def allot(rng: np.random.Generator, sizes: Mapping[str, Array], total: int) -> dict[str, Array]:
    """Share simulations among the groups of each node, which have so many values of data.

    A group's share goes with the root of its size, which minimises the error. But a quarter of the
    total is divided evenly among the nodes, since even a small one has a likelihood to be learned.
    """
    roots = [np.sqrt(by_group) for by_group in sizes.values()]
    whole = sum(root.sum() for root in roots)
    shares = [root * (3 / whole + 1 / root.sum() / len(roots)) / 4 for root in roots]
    # Systematic sampling rounds the shares to whole numbers that keep their sum.
    edges = np.floor(total * np.cumsum(np.concatenate(shares)).clip(max=1) + rng.random())
    counts = np.diff(np.minimum(edges, total), prepend=0).astype(int)
    ends = np.cumsum([len(root) for root in roots])[:-1]
    return dict(zip(sizes, np.split(counts, ends), strict=True))


def choose_parameters(
    rng: np.random.Generator,
    posterior: PosteriorSearch,
    sizes: Mapping[str, Array],
    counts: Mapping[str, Array],
    simulations: int,
) -> Design:
    """The design of a round of so many simulations: from the prior, until a posterior is found.

    By node, ``sizes`` has each group's number of values, and ``counts`` its number of simulations.
    Each simulation has a row of its own, as far as memory allows. No group meets a row twice.
    """
    prior = posterior.target({})
    most_for_a_group = max(by_group.max() for by_group in counts.values())
    rows = max(most_for_a_group, min(simulations, MOST_NUMBERS // prior.size))
    if posterior.found:
        return _around_the_modes(rng, posterior, sizes, rows)
    reach = {level: spread(posterior.prior.z(level)) for level in prior.smooth}
    return Design(prior.from_prior(rng, rows), np.zeros(rows, bool), reach)


def _around_the_modes(
    rng: np.random.Generator, posterior: PosteriorSearch, sizes: Mapping[str, Array], rows: int
) -> Design:
    """Each mode gets the share of the rows that it has of the chains."""
    warmup = posterior.warmup
    chains = np.array([len(mode.chains) for mode in warmup.modes])
    parts = [
        _around_one_mode(rng, posterior, mode.draws, sizes, int(share * rows) + 1)
        for mode, share in zip(warmup.modes, chains / chains.sum(), strict=True)
    ]
    state = concatenate([part.state for part in parts])
    near = np.concatenate([part.near for part in parts])
    reach = {}
    for level in warmup.target.with_coefficients(None).smooth:
        over_all_modes = spread(warmup.draws.z(level))
        reach[level] = np.max([over_all_modes, *(part.reach[level] for part in parts)], axis=0)
    order = rng.permutation(len(state))[:rows]
    return Design(state[order], near[order], reach)


def _around_one_mode(
    rng: np.random.Generator,
    posterior: PosteriorSearch,
    draws: State,
    sizes: Mapping[str, Array],
    rows: int,
) -> Design:
    """Push the mode's ``draws`` outwards, or back toward the last posterior, level by level."""
    target = posterior.warmup.target.with_coefficients(None)  # a group is pushed by its own rows
    state = draws[rng.integers(len(draws), size=rows)]
    earlier = posterior.before[rng.integers(len(posterior.before), size=rows)]
    strength = rng.random((rows, 1, 1))
    goes_back = rng.random((rows, 1, 1)) < WIDENING.back_share
    # A row is pushed along the difference of the same two draws in every level, to follow a ridge.
    first, second = rng.integers(len(draws), size=(2, rows))

    reach = {}
    for level in target.smooth:
        z = state.z(level)
        of_posterior = draws.z(level)
        of_prior = posterior.prior.z(level)
        noticed = _noticed_by_a_row(target, level, draws, sizes)
        push_sd = np.hypot(noticed, WIDENING.posterior_sds * spread(of_posterior))

        difference = of_posterior[first] - of_posterior[second]
        push = WIDENING.posterior_sds * difference / np.sqrt(2)
        push = push + noticed * rng.standard_normal(z.shape)
        push *= np.minimum(1, spread(of_prior) / push_sd)  # never wider than the prior
        way_back = WIDENING.shortest_way_back ** rng.random(z.shape) * (earlier.z(level) - z)
        proposed = z + np.where(goes_back, way_back, strength * push)

        is_seen = ~target.columns(level, target.unseen(level))  # by some likelihood
        allowed = _is_within_reach(proposed, of_posterior, of_prior) & is_seen
        state = _moved_where_possible(target, state, level, np.where(allowed, proposed, z))
        reach[level] = np.hypot(spread(of_posterior), 0.5 * push_sd)

    for level in target.levels:
        if not level.smooth:  # its coordinates are seeds, which can only be replaced by others
            stays = strength < 1 - WIDENING.near_share
            z = np.where(stays, state.z(level), target.from_prior(rng, rows).z(level))
            state = target.moved(state, level.names, z)
    near = (strength < WIDENING.near_share) & ~goes_back
    return Design(state, near.ravel(), reach)


def _moved_where_possible(target: Target, state: State, level: Level, z: Array) -> State:
    """The state with a level at ``z``, but for the groups to which the prior gives no density."""
    proposal = target.moved(state, level.names, z)
    possible = np.isfinite(target.log_density(proposal, level.names, level.plate))
    return target.merged(state, proposal, level.plate, possible, None)


def _is_within_reach(z: Array, of_posterior: Array, of_prior: Array) -> Array:
    """Whether the prior or the posterior goes near there. A simulator need not work elsewhere."""
    both = np.concatenate([of_posterior, of_prior])
    margin = WIDENING.margin_sds * spread(of_posterior)
    return (np.nanmin(both, axis=0) - margin <= z) & (z <= np.nanmax(both, axis=0) + margin)


def _noticed_by_a_row(
    target: Target, level: Level, draws: State, sizes: Mapping[str, Array]
) -> Array:
    """For each coordinate, (groups, width), a push that changes one row by ``row_sds`` of its sds.

    The likelihood's curvature is the information of all the n rows below a coordinate, so one row
    alone would leave it an sd of √(n / curvature).
    """
    sd = spread(draws.z(level))
    state = draws[np.linspace(0, len(draws) - 1, WIDENING.curvature_draws, dtype=int)]
    names = [name for name in target.within[level] if name in sizes]
    rows = np.zeros((1, len(sd)))
    for name in names:
        rows += target.gathered(sizes[name][None], target.plate_of[name], level.plate)
    state = target.evaluated(state, names)
    width = sd.shape[-1]
    points = state.z(level) + sd * stencil(width, pairs=False)[:, None, None]
    moved = (target.moved(state, level.names, z) for z in points)
    density = np.array([target.log_density(each, names, level.plate) for each in moved])
    _, hessian = derivatives(density, width)  # negated, and in units of the posterior's sd
    curvature = np.median(hessian.diagonal(axis1=-2, axis2=-1), axis=0)
    return WIDENING.row_sds * np.sqrt(rows.T / np.maximum(curvature, 1)) * sd
