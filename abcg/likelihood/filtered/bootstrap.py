"""The bootstrap filter (Gordon, Salmond and Smith, 1993), on many lines at once.

Each of N particles is a simulated state with a weight. At every row, in order of time:

1. each particle is moved on by the state's function;
2. its weight W is multiplied by the density g of the row's data at its state;
3. Σ W g / Σ W estimates the density of that row, given the earlier ones;
4. if the weights have become uneven, the particles are drawn again in proportion to them.

The product of the estimates in step 3 is unbiased for the likelihood, whatever N is (Del Moral,
2004). The variance of its logarithm is about proportional to the number of rows over N.

A path given all the data is the line of ancestors of one last particle. The ancestors of a long
series are few, so one filter gives only one path. Each path then comes from a filter of its own.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.particles import Swarm

EVEN_ENOUGH = 0.5  # a line is resampled once its effective particles are fewer than this share


class FilterOutput(NamedTuple):
    """What the filters of some lines have found. Rows lie as they are given, and not by time."""

    by_row: Array  # (*cases, rows): the log of each row's estimated density, given the earlier ones
    paths: Values  # by state, if they were asked for: (*cases, rows, *components)


def run_filter(rng: np.random.Generator, swarm: Swarm, draws_paths: bool = False) -> FilterOutput:
    """Filter every line. One whose particles all lose their weight has −∞ from that row on."""
    by_position = np.full((swarm.lines, swarm.rows), -np.inf)
    visited: list[Values] = []
    ancestry: list[Array | None] = []  # after each position

    states, weights = swarm.start(rng)
    for position in range(swarm.rows):
        states, weights = swarm.advance(rng, states, weights, position)
        log_density = swarm.log_density(states, weights, position)
        weights, by_position[:, position] = _reweighed(weights, log_density)
        if draws_paths:
            visited.append(states)
        if position == swarm.rows - 1 or not (draws_paths or weights.any()):
            break
        ancestors = _resample_uneven(rng, weights)
        if ancestors is not None:
            states = {name: state.take(ancestors, axis=0) for name, state in states.items()}
        if draws_paths:
            ancestry.append(ancestors)

    paths = _traced_back(rng, weights, visited, ancestry) if draws_paths else {}
    return FilterOutput(
        swarm.as_given(by_position), {name: swarm.as_given(path) for name, path in paths.items()}
    )


def systematic(rng: np.random.Generator, weights: Array, count: int) -> Array:
    """Choose ``count`` ancestors in each line of ``weights`` (lines, particles), by one uniform.

    The marks (u + k) / count fall on the cumulated weights, so each particle gets its expected
    number of copies, rounded up or down (Kitagawa, 1996). The result is (lines, count).
    """
    lines = len(weights)
    edges = np.cumsum(weights, axis=1)
    edges /= edges[:, -1:].copy()
    edges *= count
    edges += rng.random((lines, 1))
    marks_passed = np.minimum(edges.astype(np.intp), count)
    # A mark's ancestor is the number of particles that end before it. Counting beats searching.
    marks_passed += (count + 1) * np.arange(lines)[:, None]
    ending = np.bincount(marks_passed.ravel(), minlength=lines * (count + 1))
    return np.cumsum(ending.reshape(lines, count + 1)[:, :count], axis=1)


def _reweighed(weights: Array, log_density: Array | None) -> tuple[Array, Array]:
    """Multiply the weights by a row's density. Return them, normalised, and the log of their sum.

    With no density the row is missing, and only particles that have failed change the sum.
    """
    peak = np.zeros((len(weights), 1))
    if log_density is not None:
        if not weights.all():  # the peak must be that of a particle which counts
            log_density = np.where(weights > 0, log_density, -np.inf)
        peak = np.nan_to_num(log_density.max(axis=1, keepdims=True), neginf=0)
        weights = weights * np.exp(log_density - peak)
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0, total, 1), (peak + np.log(total))[:, 0]


def _resample_uneven(rng: np.random.Generator, weights: Array) -> Array | None:
    """Resample the lines that need it, and level their ``weights`` in place.

    It returns each particle's ancestor, as an index among all particles, or None for no change.
    """
    lines, particles = weights.shape
    sum_of_squares = np.einsum("lp,lp->l", weights, weights)
    uneven = np.flatnonzero(sum_of_squares * EVEN_ENOUGH * particles > 1)
    if not len(uneven):
        return None
    ancestors = np.arange(lines * particles).reshape(lines, particles)
    ancestors[uneven] = systematic(rng, weights[uneven], particles) + particles * uneven[:, None]
    weights[uneven] = 1 / particles
    return ancestors.ravel()


def _traced_back(
    rng: np.random.Generator, weights: Array, visited: list[Values], ancestry: list[Array | None]
) -> Values:
    """Choose a last particle in each line, and return its ancestors' states: (lines, rows, ...)."""
    lines, particles = weights.shape
    weights = np.where(weights.any(axis=1, keepdims=True), weights, 1)
    chosen = systematic(rng, weights, 1)[:, 0] + particles * np.arange(lines)
    backwards = []
    for states, ancestors in zip(reversed(visited), [None, *reversed(ancestry)], strict=True):
        if ancestors is not None:
            chosen = ancestors[chosen]
        backwards.append({name: state[chosen] for name, state in states.items()})
    return {name: np.stack([each[name] for each in backwards[::-1]], axis=1) for name in visited[0]}
