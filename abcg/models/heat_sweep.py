"""ABC-Gibbs on the heat equation with the paper's step, compiled whole.

A block's candidates differ in one conductivity, which adds δ u uᵀ to the matrix of a time step.
By linearity, a candidate's solution is then the present one, less the responses to the extra flux
δ uᵀy that crosses this link at each time. So a whole table takes two solves and a short recursion.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.boxing import Box
from abcg.models.draws import next_normals
from abcg.models.heat_kernel import solutions

CALLED = "85b29463"  # see `abcg.models.arithmetic`


@njit(cache=True, error_model="numpy")
def sweep(
    box: Box,
    streams: Array,
    theta: Array,
    data: Array,
    windows: Array,
    constants: tuple[Array, float, float],
    tables: Array,
    count: int,
) -> tuple[Array, Array]:
    """θ and the distances after each iteration, both (count, repeats, nodes).

    ``theta`` is (repeats, nodes) and ``data`` (repeats, times, nodes). ``windows`` has the nodes
    that each block matches. The ``constants`` are the start, the mass and the noise's sd.
    """
    rng, (start, mass, sd), (groups, times, n) = box[0], constants, data.shape
    width, draws = windows.shape[1], np.empty((count, groups, n))
    distances, twice = np.empty((count, groups, n)), np.empty((2 * groups, n))
    watched, most = np.empty(width + 2, np.int64), tables.max()
    candidates, far, work = np.empty(most), np.empty(most), np.empty((2 + times, most))
    for i in range(2 * groups):
        for j in range(n):
            twice[i, j] = theta[i % groups, j]

    for iteration in range(count):
        for m in range(n):
            rows = tables[m]
            for i in range(width):
                watched[i] = windows[m, i]
            watched[width], watched[width + 1] = m, (m + n - 1) % n
            both = solutions(twice, start, mass, watched, times, groups, m)
            both = both.reshape(times, width + 2, 2 * groups)
            noise = next_normals(streams, groups * times * width * rows)
            noise = noise.reshape(groups, times, width, rows)
            for group in range(groups):
                for row in range(rows):
                    candidates[row] = rng.random()
                    work[0, row] = candidates[row] - twice[group, m]
                base, response = both[:, :, group], both[:, :, groups + group]
                _measure(base, response, noise[group], sd, data[group], watched, work, far)
                best = 0
                for row in range(rows):
                    best = row if far[row] < far[best] else best
                twice[group, m] = twice[groups + group, m] = candidates[best]
                draws[iteration, group, m] = candidates[best]
                distances[iteration, group, m] = far[best]
    return draws, distances


@njit(cache=True, error_model="numpy")
def _measure(
    base: Array,
    response: Array,
    noise: Array,
    sd: float,
    data: Array,
    watched: Array,
    work: Array,
    far: Array,
) -> None:
    """Put each candidate's distance in ``far``, given its δ in the first row of ``work``.

    ``base`` and ``response`` are (times, watched nodes), of which the last two end the link.
    """
    times, width, rows = noise.shape
    gain, y, flux = work[0], work[1], work[2:]
    for row in range(rows):
        gain[row] /= 1 + gain[row] * (response[1, width] - response[1, width + 1])
        far[row] = 0.0
    for time in range(times):
        for row in range(rows):
            y[row] = base[time, width] - base[time, width + 1]
        for earlier in range(1, time):
            weight = response[time - earlier + 1, width] - response[time - earlier + 1, width + 1]
            for row in range(rows):
                y[row] -= weight * flux[earlier, row]
        for row in range(rows):
            flux[time, row] = gain[row] * y[row]
        for i in range(width):
            gap = base[time, i] - data[time, watched[i]]
            for row in range(rows):
                y[row] = gap + sd * noise[time, i, row]
            for earlier in range(1, time + 1):
                weight = response[time - earlier + 1, i]
                for row in range(rows):
                    y[row] -= weight * flux[earlier, row]
            for row in range(rows):
                far[row] += abs(y[row])
