"""Information about the parents that a learned density misses, by a conditional moment test.

Fits to parts of the simulations can all miss the same weak effect, and then they agree. But if the
density is right, each value's rank among the density's own draws is uniform, whatever the parents
and the context are (Newey, 1985). A function of rank and context whose mean changes with a parent
is a part of that parent's score which the density lacks. Its square, summed over the rows of the
data, is the variance that this adds to a posterior mean.
"""

from dataclasses import replace

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.examples import Estimator, Examples
from abcg.likelihood.learned.training import Response

MOST_EXAMPLES, FEWEST_FOR_A_TERM = 40_000, 5
DRAWS, MOMENTS = 7, 3  # among which a value is ranked; and its place, its spread and its skew
CENTRAL = 2.5  # sds of the simulated parents; how the density fits further out does not matter
CLEARLY = 2.0  # standard errors


def missed_variance(
    rng: np.random.Generator,
    response: Response,
    estimator: Estimator,
    shift: Array,
    directions: Array,
) -> Array:
    """For each column of the posterior, which moves the parents by (columns, groups, features)."""
    examples = response.simulated
    central = np.asarray((np.abs(examples.parents) < CENTRAL).all(axis=1))
    examples = examples.where(central[examples.owner]).thinned(MOST_EXAMPLES)
    if len(examples.y) < FEWEST_FOR_A_TERM * MOMENTS * (1 + examples.context.shape[1]):
        return np.zeros(len(directions))
    ranks = _ranks(rng, estimator, replace(examples, parents=examples.parents + shift))
    if not ranks.size:  # the response is certain
        return np.zeros(len(directions))
    x = examples.parents[examples.owner]
    x = x - x.mean(axis=0)
    inverse = np.linalg.pinv(x.T @ x, rcond=1e-6, hermitian=True)
    context = np.tanh(examples.context.astype(float))
    context = np.column_stack([np.ones(len(x)), _whitened(context - context.mean(axis=0))])
    terms = (ranks[:, :, None] * context[:, None]).reshape(len(x), -1)
    leverage = x @ inverse
    slopes = terms.T @ leverage
    noise = (leverage * np.square(terms).sum(axis=1, keepdims=True)).T @ leverage

    rows = np.bincount(response.observed.owner, minlength=directions.shape[1])
    moves = np.einsum("g,cgi,cgj->cij", rows, directions, directions)
    by_chance = moves @ noise
    spread = np.sqrt(2 * np.einsum("cij,cji->c", by_chance, by_chance).clip(0) / terms.shape[1])
    found = np.einsum("pi,cij,pj->c", slopes, moves, slopes) - np.trace(by_chance, axis1=1, axis2=2)
    return np.sqrt(np.maximum(np.maximum(found, 0) ** 2 - (CLEARLY * spread) ** 2, 0))


def _ranks(rng: np.random.Generator, estimator: Estimator, examples: Examples) -> Array:
    """Orthonormal polynomials of each value's rank, averaged over its ties: (examples, moments)."""
    drawn = np.array([estimator.draw(rng, examples) for _ in range(DRAWS)])
    tied = np.isclose(drawn, examples.y, rtol=1e-9, atol=0)
    first = ((drawn < examples.y) & ~tied).sum(axis=0)
    last = first + tied.sum(axis=0)
    powers = np.vander(np.arange(DRAWS + 1.0), MOMENTS + 1, increasing=True)
    sums = np.pad(np.linalg.qr(powers)[0][:, 1:].cumsum(axis=0), [(1, 0), (0, 0)])
    return _whitened((sums[last + 1] - sums[first]) / (last + 1 - first)[:, None])


def _whitened(columns: Array) -> Array:
    """Uncorrelated and of unit size, without the directions that hardly vary."""
    variances, axes = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = variances > 1e-3 * variances.max(initial=0) + 1e-12
    return columns @ (axes[:, kept] / np.sqrt(variances[kept]))
