"""Find separate modes among many chains, and give each a region of the shared coordinates.

The draws are cut where they have a wide gap along some axis. Chains that are merely slow leave gaps
too, so a cut must also pass the hill-valley test (Ursem, 1999): the density falls between the
nearest chains on its two sides.
"""

from collections.abc import Iterator

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Polytope, Target

LEAST_GAP = 0.5  # in sds of all the draws; six equal modes in a row leave gaps of 0.58
GAPS_TESTED, POINTS_TESTED = 3, (0.25, 0.5, 0.75)
FEWEST_DRAWS = 3  # on each side of a gap
VALLEY = 5.0  # nats; a chain crosses a shallower one by itself


def find_modes(
    target: Target, chains: State, draws: State, most: int
) -> list[tuple[Polytope, Array, Array]]:
    """Regions that fill the space, each with the indices of its chains and of its draws."""
    waiting = [(Polytope(), np.arange(len(chains)), np.arange(len(draws)))]
    found = waiting[:0]
    level = target.smooth[0] if target.smooth else None
    if level is None or target.groups(level.plate) > 1:
        return waiting
    now, before = chains.z(level)[:, 0], draws.z(level)[:, 0]
    while waiting:
        region, own, drawn = entry = waiting.pop(0)
        room = len(found) + len(waiting) + 1 < most
        for normal, bound in _gaps(now[own], before[drawn]) if room else ():
            left, drawn_left = now[own] @ normal < bound, before[drawn] @ normal < bound
            if left.all() or not left.any():  # a gap no wider than rounding
                continue
            if _has_valley(target, level, chains[own[left]], chains[own[~left]]):
                waiting.append((region.cut(normal, bound), own[left], drawn[drawn_left]))
                waiting.append((region.cut(-normal, -bound), own[~left], drawn[~drawn_left]))
                break
        else:
            found.append(entry)
    return found


def _gaps(chains: Array, draws: Array) -> Iterator[tuple[Array, float]]:
    """The widest gaps that have chains on both sides, along the axes and the principal axes."""
    sd = draws.std(axis=0) + 1e-300
    principal = np.linalg.svd((draws - draws.mean(axis=0)) / sd, full_matrices=False)[2]
    normals = np.vstack([np.eye(len(sd)), *[principal / sd] * (len(sd) > 1)])
    along, now = np.sort(draws @ normals.T, axis=0), chains @ normals.T
    middles = (along[1:] + along[:-1]) / 2
    between = (now.min(axis=0) < middles) & (middles < now.max(axis=0))
    between[: FEWEST_DRAWS - 1] = between[1 - FEWEST_DRAWS :] = False
    widths = np.nan_to_num(between * np.diff(along, axis=0) / along.std(axis=0), posinf=0)
    for axis in np.argsort(-widths.max(axis=0, initial=0))[:GAPS_TESTED]:
        if widths[:, axis].max(initial=0) > LEAST_GAP:
            yield normals[axis], middles[widths[:, axis].argmax(), axis]


def _has_valley(target: Target, level: Level, left: State, right: State) -> bool:
    a, b = left.z(level)[:, 0], right.z(level)[:, 0]
    distances = np.square((a[:, None] - b) / (np.vstack([a, b]).std(axis=0) + 1e-300)).sum(axis=-1)
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    shares = np.array([0, *POINTS_TESTED, 1])[:, None, None]
    path = left[np.full(len(shares), i)].position
    for own in target.smooth:
        z = (1 - shares) * left.z(own)[i] + shares * right.z(own)[j]
        path = target.moved(path, own.names, z)
    density = target.log_density(path, target.terms, None)[:, 0]
    return bool(density[1:-1].min() < min(density[0], density[-1]) - VALLEY)
