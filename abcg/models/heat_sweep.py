"""ABC-Gibbs on the heat equation with the paper's step, compiled whole.

A block's candidates differ in one conductivity. A change of δ adds δ u uᵀ to the matrix of a time
step, where u is +1 and −1 at the two ends of that link. By linearity, a candidate's solution is
then the present one, less the responses to the extra flux δ uᵀy that crosses the link at each time.
So a whole table takes two solves, of the present state and of a unit impulse, and a recursion.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import inlined, kernel
from abcg.models.boxing import Box
from abcg.models.draws import next_normals
from abcg.models.heat_kernel import solve_lanes

CALLED = "e9727536"  # see `abcg.models.arithmetic`


@kernel
def sweep(
    box: Box,
    streams: Array,
    theta: Array,
    data: Array,
    windows: Array,
    constants: tuple[Array, float, float],
    table_sizes: Array,
    iterations: int,
) -> tuple[Array, Array]:
    """Return θ and the distances after each iteration, both (iterations, repeats, nodes).

    ``theta`` is the present state, (repeats, nodes), and ``data`` is (repeats, times, nodes).
    ``windows`` has the nodes that each block matches. The ``constants`` are the temperatures at the
    start, the mass and the noise's sd.
    """
    rng = box[0]
    start, mass, sd = constants
    repeats, times, size = data.shape
    width = windows.shape[1]
    draws = np.empty((iterations, repeats, size))
    distances = np.empty((iterations, repeats, size))
    watched = np.empty(width + 2, np.int64)  # a block's window, then the two ends of its link
    # The state is there twice: once to be solved from the start, and once for the impulse.
    state = np.empty((2 * repeats, size))
    for lane in range(2 * repeats):
        for link in range(size):
            state[lane, link] = theta[lane % repeats, link]

    for iteration in range(iterations):
        for link in range(size):
            rows = table_sizes[link]
            for i in range(width):
                watched[i] = windows[link, i]
            watched[width] = link
            watched[width + 1] = (link + size - 1) % size
            flat = solve_lanes(state, start, mass, watched, times, repeats, link)
            solved = flat.reshape(times, width + 2, 2 * repeats)
            drawn = next_normals(streams, repeats * times * width * rows)
            noise = drawn.reshape(repeats, times * width, rows)
            candidates = np.empty(rows)
            change = np.empty(rows)
            distance = np.empty(rows)
            for repeat in range(repeats):
                for row in range(rows):
                    candidates[row] = rng.random()
                    change[row] = candidates[row] - state[repeat, link]
                present = solved[:, :, repeat]
                response = solved[:, :, repeats + repeat]
                _measure(
                    present, response, change, noise[repeat], sd, data[repeat], watched, distance
                )
                best = 0
                for row in range(rows):
                    best = row if distance[row] < distance[best] else best
                state[repeat, link] = candidates[best]
                state[repeats + repeat, link] = candidates[best]
                draws[iteration, repeat, link] = candidates[best]
                distances[iteration, repeat, link] = distance[best]
    return draws, distances


@kernel
def _measure(
    present: Array,
    response: Array,
    change: Array,
    noise: Array,
    sd: float,
    data: Array,
    watched: Array,
    distance: Array,
) -> None:
    """Fill each candidate's ``distance``, given its ``change`` δ, which is then spoiled.

    ``present`` and ``response`` are (times, watched nodes), of which the last two end the link.
    ``noise`` is (times × the window's nodes, candidates).
    """
    times = len(present)
    width = len(watched) - 2
    rows = len(change)
    flux = np.empty((times, rows))
    y = np.empty(rows)
    # The extra flux at one time also changes the drop that drives it, hence δ / (1 + δ uᵀA⁻¹u).
    gain = change
    first_response = _drop(response, 1)
    for row in range(rows):
        gain[row] /= 1 + gain[row] * first_response
        distance[row] = 0.0
    for time in range(times):
        drop = _drop(present, time)
        for row in range(rows):
            y[row] = drop
        for earlier in range(1, time):
            _subtract(y, _drop(response, time - earlier + 1), flux, earlier)
        for row in range(rows):
            flux[time, row] = gain[row] * y[row]
        for i in range(width):
            gap = present[time, i] - data[time, watched[i]]
            for row in range(rows):
                y[row] = gap + sd * noise[time * width + i, row]
            for earlier in range(1, time + 1):
                _subtract(y, response[time - earlier + 1, i], flux, earlier)
            for row in range(rows):
                distance[row] += abs(y[row])


@inlined
def _subtract(y: Array, weight: float, flux: Array, time: int) -> None:
    """Take from each candidate's ``y`` the response to its extra flux at one time."""
    for row in range(len(y)):
        y[row] -= weight * flux[time, row]


@inlined
def _drop(temperatures: Array, time: int) -> float:
    """Return uᵀy, the difference of temperature across the link at one time."""
    return float(temperatures[time, -2] - temperatures[time, -1])
