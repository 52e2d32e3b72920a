"""Implicit steps of the heat equation on a circle, for many conductivities side by side.

A step solves (M + K) y′ = M y. The matrix is symmetric, positive definite and tridiagonal but
for its corners, so its LDLᵀ factor has one band and one full last row, and needs no pivoting.
Every inner loop runs across candidates, where the compiler can use vector instructions.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array

LANES = 64


@njit(cache=True, error_model="numpy")
def noisy_solution(
    noise: Array, sd: float, theta: Array, start: Array, mass: float, nodes: Array
) -> Array:
    """The temperatures at these nodes plus ``sd`` times the noise: (candidates, times × nodes)."""
    times = len(noise) // len(theta) // len(nodes)
    result = solutions(theta, start, mass, nodes, times, len(theta), times)
    values = result.reshape(-1)
    for i in range(len(values)):
        values[i] += sd * noise[i]
    return result


@njit(cache=True, error_model="numpy")
def solutions(
    theta: Array, start: Array, mass: float, nodes: Array, times: int, plain: int, source: int
) -> Array:
    """The same with no noise. M has ``mass`` beside its diagonal, and twice that on it.

    Rows after the ``plain`` ones start from zero, and their first step has a unit of heat moved
    across the link ``source``.
    """
    rows, n = theta.shape
    last, width = n - 1, min(rows, LANES)
    result, seen = np.empty((rows, times * len(nodes))), np.empty((times * len(nodes), width + 8))
    work = np.empty((6, n, width))
    link, inverse, band, border, y, z = work[0], work[1], work[2], work[3], work[4], work[5]
    for first in range(0, rows, LANES):
        lanes = min(LANES, rows - first)
        for c in range(lanes):
            for j in range(n):
                link[j, c], y[j, c] = theta[first + c, j], start[j] * (first + c < plain)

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
                for c in range(max(plain - first, 0), lanes if time == 1 else 0):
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
        for c in range(lanes):
            for at in range(len(seen)):
                result[first + c, at] = seen[at, c]
    return result
