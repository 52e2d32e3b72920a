"""ABC-Gibbs on the MA(2) model with the paper's step, compiled whole: β, σ, α and ς in turn."""

from typing import NamedTuple

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.boxing import Box
from abcg.models.draws import next_dirichlet
from abcg.models.ma2_kernel import next_summaries

CALLED = "f0cc376b"  # see `abcg.models.arithmetic`


class Constants(NamedTuple):
    scripts: bool  # the model of the authors' ABC-Gibbs script, and not that of the text
    alpha_rate: float = 1.0
    varsigma_scale: float = 1.0


@njit(cache=True, error_model="numpy")
def sweep(
    box: Box,
    streams: Array,
    chain: tuple[Array, Array, Array, Array],
    targets: Array,
    length: int,
    constants: Constants,
    tables: Array,
) -> tuple[Array, Array]:
    """Fill the ``chain`` of β, σ, α and ς, each (iterations + 1, groups, components), from row 0.

    ``targets`` is (series, 3). Returns the distances, (4, iterations, series), of which α and ς
    use the first series alone, and how many candidates of each block were not finite.
    """
    rng, (beta, sigma, alpha, varsigma), scripts = box[0], chain, constants.scripts
    series, lost = len(targets), np.zeros(4, np.int64)
    distances, far = np.empty((4, len(beta) - 1, series)), np.empty((tables.max(), series))
    for old in range(len(beta) - 1):
        new, rows = old + 1, tables[0]
        table = next_dirichlet(box, streams, rows, series, alpha[old:new])
        seen = sigma[old:new, :1].copy() if scripts else sigma[old:new]
        found = next_summaries(streams, rows, series, length, table, seen, scripts)
        for row in range(rows):
            for j in range(series):
                one, two = found[row, j, 0] - targets[j, 0], found[row, j, 1] - targets[j, 1]
                far[row, j] = np.sqrt(one * one + two * two)
        lost[0] += _keep_closest(table, far, beta, new, distances[0, old])

        rows = tables[1]
        table = np.empty((rows, series, 1))
        for row in range(rows):
            for j in range(series):
                table[row, j, 0] = _sigma(rng, varsigma[old, 0, 0], varsigma[old, 0, 1], scripts)
        found = next_summaries(streams, rows, series, length, beta[new : new + 1], table, scripts)
        for row in range(rows):
            for j in range(series):
                far[row, j] = abs(found[row, j, 2] - targets[j, 2])
        lost[1] += _keep_closest(table, far, sigma, new, distances[1, old])

        rows = tables[2]
        table = np.empty((rows, 1, 3))
        for row in range(rows):
            for k in range(3):
                table[row, 0, k] = rng.standard_exponential() / constants.alpha_rate
        found = next_dirichlet(box, streams, rows, series, table)
        far[:rows] = 0.0
        for k in range(2 if scripts else 3):
            target = _sum_of_logs(beta, new, k)
            for row in range(rows):
                far[row, 0] += (_sum_of_logs(found, row, k) - target) ** 2
        for row in range(rows):
            far[row, 0] = np.sqrt(far[row, 0])
        lost[2] += _keep_closest(table, far, alpha, new, distances[2, old])

        rows = tables[3]
        table, found = np.empty((rows, 1, 2)), np.empty((1, series, 1))
        logs, powers = _of_sigma(sigma, new, scripts)
        for row in range(rows):
            for k in range(2):
                cauchy = rng.standard_normal() / rng.standard_normal()
                table[row, 0, k] = constants.varsigma_scale * abs(cauchy + scripts)
            for j in range(series):
                found[0, j, 0] = _sigma(rng, table[row, 0, 0], table[row, 0, 1], scripts)
            one, two = _of_sigma(found, 0, scripts)
            far[row, 0] = abs(one - logs) + abs(two - powers)
        lost[3] += _keep_closest(table, far, varsigma, new, distances[3, old])
    return distances, lost


@njit(cache=True, error_model="numpy")
def _sigma(rng: np.random.Generator, a: float, b: float, scripts: bool) -> float:
    gamma = rng.standard_gamma(a)
    return float(1 / b / gamma if scripts else np.sqrt(b / gamma))


@njit(cache=True, error_model="numpy")
def _of_sigma(sigma: Array, row: int, scripts: bool) -> tuple[float, float]:
    powers = 0.0
    for j in range(sigma.shape[1]):
        powers += sigma[row, j, 0] if scripts else 1 / sigma[row, j, 0] ** 2
    return (1 if scripts else 2) * _sum_of_logs(sigma, row, 0), powers


@njit(cache=True, error_model="numpy")
def _sum_of_logs(values: Array, row: int, component: int) -> float:
    """Over the groups. Logarithms are slow, so a product is taken for as long as it is safe."""
    total, product = 0.0, 1.0
    for j in range(values.shape[1]):
        value = values[row, j, component]
        if 1e-100 < value < 1e100 and 1e-100 < product < 1e100:
            product *= value
        else:
            total, product = total + np.log(product) + np.log(value), 1.0
    return float(total + np.log(product))


@njit(cache=True)
def _keep_closest(table: Array, far: Array, chain: Array, new: int, distance: Array) -> int:
    """A group with no finite simulation stays. Returns how many were not finite."""
    lost = 0
    for j in range(table.shape[1]):
        best, least = -1, np.inf
        for row in range(len(table)):
            lost += not far[row, j] < np.inf
            if far[row, j] < least:
                best, least = row, far[row, j]
        distance[j] = least
        for k in range(table.shape[2]):
            chain[new, j, k] = chain[new - 1, j, k] if best < 0 else table[best, j, k]
    return lost
