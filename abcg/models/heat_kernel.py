"""Implicit steps of the heat equation on a circle, for many conductivities side by side.

A step solves (M + K) y′ = M y. The mass matrix M has ``mass`` beside its diagonal and twice that on
it, and K holds the conductivities. M + K is symmetric, positive definite and tridiagonal but for
its corners. So it is L D Lᵀ with no pivoting, where L has one *band* below its diagonal and a full
last row, the *border*.

Arrays have a *lane* for each candidate on their last axis. Every inner loop runs across the lanes,
where the compiler can use vector instructions.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import inlined, kernel
from abcg.models.draws import next_normals

CALLED = "1d70e0a8"  # see `abcg.models.arithmetic`
LANES = 64  # candidates solved side by side


def temperatures(theta: Array, start: Array, mass: float, nodes: Array, times: int) -> Array:
    """Return the temperatures at these ``nodes``, (candidates, times × nodes), with no noise.

    ``theta`` is (candidates, all nodes), and ``start`` has the temperatures at the first time.
    """
    result = np.empty((len(theta), times * len(nodes)))
    for first in range(0, len(theta), LANES):
        chunk = slice(first, first + LANES)
        result[chunk] = solve_lanes(theta[chunk], start, mass, nodes, times, LANES, 0).T
    return result


@kernel
def noisy_distance(
    streams: Array, sd: float, theta: Array, start: Array, mass: float, nodes: Array, data: Array
) -> Array:
    """Return the L1 distance of each candidate's noisy temperatures from the ``data``.

    The data are (times, nodes), and the noise is normal with this ``sd``.
    """
    result = np.empty(len(theta))
    observed = data.reshape(-1)
    for first in range(0, len(theta), LANES):
        chunk = theta[first : first + LANES]
        solved = solve_lanes(chunk, start, mass, nodes, len(data), len(chunk), np.int64(0))
        noise = next_normals(streams, solved.size).reshape(solved.shape)
        distance = result[first : first + LANES]
        for lane in range(len(chunk)):
            distance[lane] = 0.0
        for cell in range(len(observed)):
            datum = observed[cell]
            for lane in range(len(chunk)):
                distance[lane] += abs(solved[cell, lane] + sd * noise[cell, lane] - datum)
    return result


@kernel
def solve_lanes(
    theta: Array, start: Array, mass: float, nodes: Array, times: int, heated: int, link: int
) -> Array:
    """Return the temperatures at these ``nodes``, (times × nodes, candidates), with no noise.

    The first ``heated`` candidates begin at ``start``. Any others give the response to an impulse:
    they begin at zero, and their first step has a unit of heat moved across the ``link``.
    """
    lanes, size = theta.shape
    conductivity = np.empty((size, lanes))
    y = np.empty((size, lanes))
    for lane in range(lanes):
        for j in range(size):
            conductivity[j, lane] = theta[lane, j]
            y[j, lane] = start[j] if lane < heated else 0.0
    inverse_pivot = np.empty((size, lanes))
    band = np.empty((size, lanes))
    border = np.empty((size, lanes))
    _factor(conductivity, mass, inverse_pivot, band, border)

    solved = np.empty((times * len(nodes), lanes))
    right_side = np.empty((size, lanes))
    for time in range(times):
        if time > 0:
            _multiply_by_mass(y, mass, right_side)
            if time == 1:
                for lane in range(heated, lanes):
                    right_side[link, lane] = 1.0
                    right_side[(link + size - 1) % size, lane] = -1.0
            _substitute(right_side, inverse_pivot, band, border, y)
        for i in range(len(nodes)):
            node = nodes[i]
            cell = time * len(nodes) + i
            for lane in range(lanes):
                solved[cell, lane] = y[node, lane]
    return solved


@inlined
def _factor(
    conductivity: Array, mass: float, inverse_pivot: Array, band: Array, border: Array
) -> None:
    """Fill D⁻¹ and the two parts of L, each (nodes, lanes), by eliminating one node at a time.

    Until node j is eliminated, its row of ``inverse_pivot`` holds the pivot itself, and that of
    ``border`` its entry in the last row of what is left of the matrix.
    """
    size, lanes = conductivity.shape
    last = size - 1
    last_pivot = np.empty(lanes)
    for lane in range(lanes):
        inverse_pivot[0, lane] = 2 * mass + conductivity[0, lane] + conductivity[1, lane]
        last_pivot[lane] = 2 * mass + conductivity[last, lane] + conductivity[0, lane]
        border[0, lane] = mass - conductivity[0, lane]
    for j in range(last - 1):
        for lane in range(lanes):
            inverse = 1 / inverse_pivot[j, lane]
            beside = mass - conductivity[j + 1, lane]
            diagonal = 2 * mass + conductivity[j + 1, lane] + conductivity[j + 2, lane]
            corner = border[j, lane]
            inverse_pivot[j, lane] = inverse
            band[j, lane] = beside * inverse
            border[j, lane] = corner * inverse
            inverse_pivot[j + 1, lane] = diagonal - beside * inverse * beside
            border[j + 1, lane] = -(beside * inverse) * corner
            last_pivot[lane] -= corner * corner * inverse
    # For the last node but one, the band and the border meet.
    for lane in range(lanes):
        inverse = 1 / inverse_pivot[last - 1, lane]
        corner = border[last - 1, lane] + (mass - conductivity[last, lane])
        inverse_pivot[last - 1, lane] = inverse
        band[last - 1, lane] = 0.0
        border[last - 1, lane] = corner * inverse
        inverse_pivot[last, lane] = 1 / (last_pivot[lane] - corner * corner * inverse)


@inlined
def _multiply_by_mass(y: Array, mass: float, product: Array) -> None:
    """Fill ``product`` with M y."""
    size, lanes = y.shape
    for j in range(size):
        before = j - 1 if j > 0 else size - 1
        after = j + 1 if j < size - 1 else 0
        for lane in range(lanes):
            product[j, lane] = mass * (2 * y[j, lane] + y[before, lane] + y[after, lane])


@inlined
def _substitute(z: Array, inverse_pivot: Array, band: Array, border: Array, y: Array) -> None:
    """Fill ``y`` with the solution of L D Lᵀ y = z, forwards and then backwards. It spoils z."""
    size, lanes = y.shape
    last = size - 1
    for j in range(last):
        for lane in range(lanes):
            z[j + 1, lane] -= band[j, lane] * z[j, lane]
        for lane in range(lanes):
            z[last, lane] -= border[j, lane] * z[j, lane]
    for lane in range(lanes):
        y[last, lane] = z[last, lane] * inverse_pivot[last, lane]
    for j in range(last - 1, -1, -1):
        for lane in range(lanes):
            scaled = z[j, lane] * inverse_pivot[j, lane]
            y[j, lane] = scaled - band[j, lane] * y[j + 1, lane] - border[j, lane] * y[last, lane]
