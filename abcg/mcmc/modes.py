"""Find separate modes among many chains, and give each a region of the shared coordinates.

The draws are cut where they have a wide gap along some axis. Chains that are merely slow leave gaps
too, so a cut must also pass the hill-valley test (Ursem, 1999): the density falls between the
nearest chains on its two sides.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Polytope, Target


@dataclass(frozen=True)
class SeparationSettings:
    """When a gap in the draws is taken to separate two modes."""

    least_gap: float = 0.5  # in sds of all the draws; six equal modes in a row leave gaps of 0.58
    fewest_draws: int = 3  # on each side of a gap
    gaps_tested: int = 3  # for a valley, the widest first
    points_tested: tuple[float, ...] = (0.25, 0.5, 0.75)  # as shares of the way across a gap
    least_valley: float = 5.0  # in nats; a chain crosses a shallower one by itself


SEPARATION = SeparationSettings()


class ModeRegion(NamedTuple):
    """The region of one mode, with the indices of the chains and of the draws that lie in it."""

    region: Polytope
    chains: Array
    draws: Array


def find_modes(target: Target, chains: State, draws: State, most: int) -> list[ModeRegion]:
    """Cut the space into at ``most`` so many regions, each of which has some of the chains."""
    whole = ModeRegion(Polytope(), np.arange(len(chains)), np.arange(len(draws)))
    if not target.smooth or target.groups(target.smooth[0].plate) > 1:
        return [whole]  # there are no shared coordinates to cut
    waiting = [whole]
    found: list[ModeRegion] = []
    while waiting:
        part = waiting.pop(0)
        has_room = len(found) + len(waiting) + 1 < most
        halves = _halves(target, part, chains, draws) if has_room else []
        if halves:
            waiting += halves
        else:
            found.append(part)
    return found


def _halves(target: Target, part: ModeRegion, chains: State, draws: State) -> list[ModeRegion]:
    """Cut a region in two at its widest gap that has a valley. The list is empty if none has."""
    level = target.smooth[0]
    chains_z = chains.z(level)[:, 0][part.chains]
    draws_z = draws.z(level)[:, 0][part.draws]
    for normal, bound in _gaps(chains_z, draws_z):
        is_left = chains_z @ normal < bound
        if is_left.all() or not is_left.any():  # a gap no wider than rounding
            continue
        left = part.chains[is_left]
        right = part.chains[~is_left]
        if _has_valley(target, level, chains[left], chains[right]):
            drawn_left = draws_z @ normal < bound
            return [
                ModeRegion(part.region.cut(normal, bound), left, part.draws[drawn_left]),
                ModeRegion(part.region.cut(-normal, -bound), right, part.draws[~drawn_left]),
            ]
    return []


def _gaps(chains: Array, draws: Array) -> Iterator[tuple[Array, float]]:
    """Yield the widest gaps in the draws that have chains on both sides, as normals and bounds.

    Both arrays are (count, width). Gaps are sought along the axes and the principal axes.
    """
    sd = draws.std(axis=0) + 1e-300
    normals = np.eye(len(sd))
    if len(sd) > 1:
        principal = np.linalg.svd((draws - draws.mean(axis=0)) / sd, full_matrices=False)[2]
        normals = np.vstack([normals, principal / sd])
    draws_along = np.sort(draws @ normals.T, axis=0)
    chains_along = chains @ normals.T
    middles = (draws_along[1:] + draws_along[:-1]) / 2
    eligible = (chains_along.min(axis=0) < middles) & (middles < chains_along.max(axis=0))
    outermost = SEPARATION.fewest_draws - 1
    eligible[:outermost] = False
    eligible[-outermost:] = False
    widths = eligible * np.diff(draws_along, axis=0) / draws_along.std(axis=0)
    widths = np.nan_to_num(widths, posinf=0)
    for axis in np.argsort(-widths.max(axis=0, initial=0))[: SEPARATION.gaps_tested]:
        if widths[:, axis].max(initial=0) > SEPARATION.least_gap:
            yield normals[axis], middles[widths[:, axis].argmax(), axis]


def _has_valley(target: Target, level: Level, left: State, right: State) -> bool:
    """Whether the density dips on the line between the nearest two chains of the two sides."""
    left_z = left.z(level)[:, 0]
    right_z = right.z(level)[:, 0]
    sd = np.vstack([left_z, right_z]).std(axis=0) + 1e-300
    distances = np.square((left_z[:, None] - right_z) / sd).sum(axis=-1)
    start, end = np.unravel_index(distances.argmin(), distances.shape)
    shares = np.array([0, *SEPARATION.points_tested, 1])[:, None, None]
    path = left[np.full(len(shares), start)].position
    for each in target.smooth:
        z = (1 - shares) * left.z(each)[start] + shares * right.z(each)[end]
        path = target.moved(path, each.names, z)
    density = target.log_density(path, target.terms, None)[:, 0]
    return bool(density[1:-1].min() < min(density[0], density[-1]) - SEPARATION.least_valley)
