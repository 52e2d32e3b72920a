"""ABC-Gibbs on the MA(2) model with the paper's step, compiled whole: β, σ, α and ς in turn.

Each block draws a table of candidates from its prior given the rest, simulates what depends on
them, and keeps the candidate whose summaries are closest. `ma2.py` gives the model and the
summaries, and `ma2_scripts.py` the ways in which the authors' script differs.

Tables and chains are (rows or iterations, series or 1, components).
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import inlined, kernel
from abcg.models.boxing import Box
from abcg.models.draws import next_dirichlet
from abcg.models.ma2_kernel import next_summaries

CALLED = "fefa8fe2"  # see `abcg.models.arithmetic`
BLOCKS = ("beta", "sigma", "alpha", "varsigma")  # in the order of their updates
_SAFE_FACTOR = 1e100  # a product of two numbers within this of 1 neither overflows nor underflows


class Constants(NamedTuple):
    """What fixes the model, beside its data."""

    scripts: bool  # whether it is the model of the authors' ABC-Gibbs script, and not of the text
    alpha_rate: float = 1.0
    varsigma_scale: float = 1.0


@kernel
def sweep(
    box: Box,
    streams: Array,
    chain: tuple[Array, Array, Array, Array],
    targets: Array,
    length: int,
    constants: Constants,
    table_sizes: Array,
) -> tuple[Array, Array]:
    """Fill the ``chain`` of β, σ, α and ς, each of iterations + 1 rows, from its first row.

    ``targets`` has the observed summaries, (series, 3). Returns the distances, (4, iterations,
    series), of which α and ς use the first series alone, and how many candidates of each block
    were not finite.
    """
    beta, sigma, alpha, varsigma = chain
    distances = np.empty((4, len(beta) - 1, len(targets)))
    lost = np.zeros(4, np.int64)
    for new in range(1, len(beta)):
        old = new - 1
        table, distance = _beta_table(
            box, streams, table_sizes[0], alpha[old:new], sigma[old:new], targets, length, constants
        )
        lost[0] += _keep_closest(table, distance, beta, new, distances[0, old])
        new_beta = beta[new : new + 1]
        table, distance = _sigma_table(
            box, streams, table_sizes[1], varsigma[old, 0], new_beta, targets, length, constants
        )
        lost[1] += _keep_closest(table, distance, sigma, new, distances[1, old])
        table, distance = _alpha_table(box, streams, table_sizes[2], beta[new], constants)
        lost[2] += _keep_closest(table, distance, alpha, new, distances[2, old])
        table, distance = _varsigma_table(box, table_sizes[3], sigma[new], constants)
        lost[3] += _keep_closest(table, distance, varsigma, new, distances[3, old])
    return distances, lost


@inlined
def _beta_table(
    box: Box,
    streams: Array,
    rows: int,
    alpha: Array,
    sigma: Array,
    targets: Array,
    length: int,
    constants: Constants,
) -> tuple[Array, Array]:
    """Draw candidates for each βⱼ, and measure them by the two lag statistics of their series."""
    series = len(targets)
    table = next_dirichlet(box, streams, rows, series, alpha)
    if constants.scripts:  # the script gives every series the σ of the first
        given_sigma = np.empty((1, 1, 1))
        given_sigma[0, 0, 0] = sigma[0, 0, 0]
    else:
        given_sigma = sigma
    summaries = next_summaries(streams, rows, series, length, table, given_sigma, constants.scripts)
    distance = np.empty((rows, series))
    for row in range(rows):
        for j in range(series):
            lag1 = summaries[row, j, 0] - targets[j, 0]
            lag2 = summaries[row, j, 1] - targets[j, 1]
            distance[row, j] = np.sqrt(lag1 * lag1 + lag2 * lag2)
    return table, distance


@inlined
def _sigma_table(
    box: Box,
    streams: Array,
    rows: int,
    varsigma: Array,
    beta: Array,
    targets: Array,
    length: int,
    constants: Constants,
) -> tuple[Array, Array]:
    """Draw candidates for each σⱼ, and measure them by the thinned variance of their series."""
    rng = box[0]
    series = len(targets)
    table = np.empty((rows, series, 1))
    for row in range(rows):
        for j in range(series):
            table[row, j, 0] = _draw_sigma(rng, varsigma[0], varsigma[1], constants.scripts)
    summaries = next_summaries(streams, rows, series, length, beta, table, constants.scripts)
    distance = np.empty((rows, series))
    for row in range(rows):
        for j in range(series):
            distance[row, j] = abs(summaries[row, j, 2] - targets[j, 2])
    return table, distance


@inlined
def _alpha_table(
    box: Box, streams: Array, rows: int, beta: Array, constants: Constants
) -> tuple[Array, Array]:
    """Draw candidates for α, and measure them by Σⱼ log βⱼ, or in the script by two parts of it."""
    rng = box[0]
    table = np.empty((rows, 1, 3))
    for row in range(rows):
        for k in range(3):
            table[row, 0, k] = rng.standard_exponential() / constants.alpha_rate
    simulated = next_dirichlet(box, streams, rows, len(beta), table)
    distance = np.empty((rows, 1))
    for row in range(rows):
        distance[row, 0] = 0.0
    for k in range(2 if constants.scripts else 3):
        target = _sum_of_logs(beta, k)
        for row in range(rows):
            distance[row, 0] += (_sum_of_logs(simulated[row], k) - target) ** 2
    for row in range(rows):
        distance[row, 0] = np.sqrt(distance[row, 0])
    return table, distance


@inlined
def _varsigma_table(box: Box, rows: int, sigma: Array, constants: Constants) -> tuple[Array, Array]:
    """Draw candidates for ς, and measure them by the two sums of `_sigma_summaries`."""
    rng = box[0]
    scripts = constants.scripts
    centre = 1.0 if scripts else 0.0  # of the Cauchy distribution, which is then folded
    table = np.empty((rows, 1, 2))
    simulated = np.empty((len(sigma), 1))
    distance = np.empty((rows, 1))
    target_logs, target_powers = _sigma_summaries(sigma, scripts)
    for row in range(rows):
        for k in range(2):
            cauchy = rng.standard_normal() / rng.standard_normal()
            table[row, 0, k] = constants.varsigma_scale * abs(cauchy + centre)
        for j in range(len(sigma)):
            simulated[j, 0] = _draw_sigma(rng, table[row, 0, 0], table[row, 0, 1], scripts)
        logs, powers = _sigma_summaries(simulated, scripts)
        distance[row, 0] = abs(logs - target_logs) + abs(powers - target_powers)
    return table, distance


@kernel
def _draw_sigma(rng: np.random.Generator, shape: float, scale: float, scripts: bool) -> float:
    """Draw one σ given ς. In the text σ² is inverse-gamma, and in the script σ itself."""
    gamma = rng.standard_gamma(shape)
    return float(1 / scale / gamma if scripts else np.sqrt(scale / gamma))


@kernel
def _sigma_summaries(sigma: Array, scripts: bool) -> tuple[float, float]:
    """Return Σ log σ² and Σ σ⁻², or for the script Σ log σ and Σ σ. ``sigma`` is (series, 1)."""
    powers = 0.0
    for j in range(len(sigma)):
        powers += sigma[j, 0] if scripts else 1 / sigma[j, 0] ** 2
    logs = _sum_of_logs(sigma, np.int64(0))  # Numba would compile it again for a literal 0
    return (logs if scripts else 2 * logs), powers


@kernel
def _sum_of_logs(values: Array, component: int) -> float:
    """Sum the logarithms of one column of ``values``, (series, components).

    Logarithms are slow, so the values are multiplied for as long as that is safe.
    """
    total = 0.0
    product = 1.0
    for j in range(len(values)):
        value = values[j, component]
        if 1 / _SAFE_FACTOR < value < _SAFE_FACTOR and 1 / _SAFE_FACTOR < product < _SAFE_FACTOR:
            product *= value
        else:
            total = total + np.log(product) + np.log(value)
            product = 1.0
    return float(total + np.log(product))


@kernel
def _keep_closest(table: Array, distance: Array, chain: Array, new: int, achieved: Array) -> int:
    """Put each group's closest candidate in row ``new`` of a chain, and note its distance.

    A group with no finite distance stays where it was. Returns how many were not finite.
    """
    lost = 0
    for j in range(table.shape[1]):
        best = -1
        least = np.inf
        for row in range(len(table)):
            lost += not distance[row, j] < np.inf
            if distance[row, j] < least:
                best = row
                least = distance[row, j]
        achieved[j] = least
        for k in range(table.shape[2]):
            chain[new, j, k] = chain[new - 1, j, k] if best < 0 else table[best, j, k]
    return lost
