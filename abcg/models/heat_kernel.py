"""Implicit steps of the heat equation on a circle, for many conductivities side by side.

A step solves (M + K) y′ = M y. The matrix is symmetric, positive definite and tridiagonal but
for its corners, so its LDLᵀ factor has one band and one full last row, and needs no pivoting.
Every inner loop runs across candidates, where the compiler can use vector instructions.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.draws import next_normals

CALLED = "13887330"  # see `abcg.models.arithmetic`
LANES = 64


@njit(cache=True, error_model="numpy")
def noisy_solution(
    noise: Array, sd: float, theta: Array, start: Array, mass: float, nodes: Array
) -> Array:
    """The temperatures at these nodes plus ``sd`` times the noise: (candidates, times × nodes)."""
    noise = noise.reshape(len(theta), -1)
    result, times = np.empty(noise.shape), noise.shape[1] // len(nodes)
    for first in range(0, len(theta), LANES):
        seen = solutions(theta[first : first + LANES], start, mass, nodes, times, LANES, times)
        for c in range(seen.shape[1]):
            for at in range(len(seen)):
                result[first + c, at] = seen[at, c] + sd * noise[first + c, at]
    return result


@njit(cache=True, error_model="numpy")
def noisy_distance(
    streams: Array, sd: float, theta: Array, start: Array, mass: float, data: Array
) -> Array:
    """The L1 distance of each candidate's noisy temperatures from the ``data``, (times, nodes)."""
    result, nodes, flat = np.zeros(len(theta)), np.arange(len(start)), data.reshape(-1)
    for first in range(0, len(theta), LANES):
        some, far = theta[first : first + LANES], result[first : first + LANES]
        seen = solutions(some, start, mass, nodes, len(data), LANES, len(data))
        noise = next_normals(streams, seen.size).reshape(seen.shape)
        for at in range(len(flat)):
            datum = flat[at]
            for c in range(len(far)):
                far[c] += abs(seen[at, c] + sd * noise[at, c] - datum)
    return result


@njit(cache=True, error_model="numpy")
def solutions(
    theta: Array, start: Array, mass: float, nodes: Array, times: int, plain: int, source: int
) -> Array:
    """The temperatures with no noise: (times × nodes, candidates).

    M has ``mass`` beside its diagonal, and twice that on it. Candidates after the ``plain`` ones
    start from zero, and their first step has a unit of heat moved across the link ``source``.
    """
    (lanes, n), last = theta.shape, theta.shape[1] - 1
    seen, work = np.empty((times * len(nodes), lanes)), np.empty((6, n, lanes))
    link, inverse, band, border, y, z = work[0], work[1], work[2], work[3], work[4], work[5]
    for c in range(lanes):
        for j in range(n):
            link[j, c], y[j, c] = theta[c, j], start[j] * (c < plain)

    # Until node j is eliminated, `inverse` holds its pivot and `border` its link to the last.
    for j in range(n):
        after = (j + 1) % n
        for c in range(lanes):
            inverse[j, c] = 2 * mass + link[j, c] + link[after, c]
    for c in range(lanes):
        border[0, c] = mass - link[0, c]
    for j in range(last - 1):
        for c in range(lanes):
            inverse[j, c] = 1 / inverse[j, c]
        for c in range(lanes):
            band[j, c] = (mass - link[j + 1, c]) * inverse[j, c]
        for c in range(lanes):
            inverse[j + 1, c] -= band[j, c] * (mass - link[j + 1, c])
        for c in range(lanes):
            border[j + 1, c] = -band[j, c] * border[j, c]
    for c in range(lanes):
        inverse[last - 1, c], band[last - 1, c] = 1 / inverse[last - 1, c], 0.0
        border[last - 1, c] += mass - link[last, c]
    for j in range(last):
        for c in range(lanes):
            inverse[last, c] -= border[j, c] * border[j, c] * inverse[j, c]
        for c in range(lanes):
            border[j, c] *= inverse[j, c]

    for time in range(times):
        if time:
            for j in range(n):
                before, after = (j + last) % n, (j + 1) % n
                for c in range(lanes):
                    z[j, c] = mass * (2 * y[j, c] + y[before, c] + y[after, c])
            for c in range(plain, lanes if time == 1 else 0):
                z[source, c], z[(source + last) % n, c] = 1.0, -1.0
            for j in range(last):
                for c in range(lanes):
                    z[j + 1, c] -= band[j, c] * z[j, c]
                for c in range(lanes):
                    z[last, c] -= border[j, c] * z[j, c]
            for c in range(lanes):
                y[last, c] = z[last, c] / inverse[last, c]
            for j in range(last - 1, -1, -1):
                for c in range(lanes):
                    y[j, c] = (
                        z[j, c] * inverse[j, c]
                        - band[j, c] * y[j + 1, c]
                        - border[j, c] * y[last, c]
                    )
        for i in range(len(nodes)):
            node, at = nodes[i], time * len(nodes) + i
            for c in range(lanes):
                seen[at, c] = y[node, c]
    return seen
