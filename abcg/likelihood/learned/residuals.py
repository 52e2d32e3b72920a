"""Information about the parents that a learned density misses, by a conditional moment test.

Fits to parts of the simulations can all miss the same weak effect, and then they agree. But if the
density is right, each value's rank among the density's draws is uniform, whatever the parents and
the context are (Newey, 1985). A function of rank and context whose mean changes with a parent is a
part of that parent's score which the density lacks. Its square, summed over the rows of the data,
is the variance that this adds to a posterior mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples
from abcg.likelihood.learned.training import Response


@dataclass(frozen=True)
class MomentTest:
    """The size of the test."""

    most_examples: int = 40_000
    fewest_for_a_term: int = 5  # examples, without which no test is made
    draws: int = 7  # among which a value is ranked
    moments: int = 3  # of the rank, which show the density's location, spread and skew
    central: float = 2.5  # sds of the simulated parents; the fit further out does not matter
    standard_errors: float = 2.0  # within which what is found is put down to chance
    least_variance: float = 1e-3  # of a direction that is tested, over the greatest


TEST = MomentTest()


def missed_variance(
    rng: np.random.Generator,
    response: Response,
    estimator: Estimator,
    shift: Array,
    directions: Array,
) -> Array:
    """Return the variance that the density's omissions add to each of some posterior means.

    One sd of each moves the parents' features by ``directions`` (columns, groups, features).
    ``shift`` is the likelihood's correction of those features.
    """
    examples = response.simulated
    central = np.asarray((np.abs(examples.parents) < TEST.central).all(axis=1))
    examples = examples.where(central[examples.owner]).thinned(TEST.most_examples).compact()
    if len(examples.y) < TEST.fewest_for_a_term * TEST.moments * (1 + examples.context.shape[1]):
        return np.zeros(len(directions))
    ranks = _ranks(rng, estimator, replace(examples, parents=examples.parents + shift))
    if not ranks.size:  # the response is certain
        return np.zeros(len(directions))

    # Regress each product of a rank's moment and a feature of the context on the parents.
    context = np.tanh(examples.context.astype(float))
    context = np.column_stack([np.ones(len(context)), _whitened(context - context.mean(axis=0))])
    # With few distinct values, many such products say the same, which must count only once.
    terms = _whitened((ranks[:, :, None] * context[:, None]).reshape(len(context), -1))
    x = examples.parents[examples.owner]
    x = x - x.mean(axis=0)
    leverage = x @ np.linalg.pinv(x.T @ x, rcond=1e-6, hermitian=True)
    slopes = terms.T @ leverage
    noise = (leverage * np.square(terms).sum(axis=1, keepdims=True)).T @ leverage

    # Sum the squared slopes along each direction, over the rows of the data, less their noise.
    rows = np.bincount(response.observed.owner, minlength=directions.shape[1])
    moves = np.einsum("g,cgi,cgj->cij", rows, directions, directions)
    by_chance = moves @ noise
    spread = np.sqrt(2 * np.einsum("cij,cji->c", by_chance, by_chance).clip(0) / terms.shape[1])
    found = np.einsum("pi,cij,pj->c", slopes, moves, slopes) - np.trace(by_chance, axis1=1, axis2=2)
    return np.sqrt(np.maximum(np.maximum(found, 0) ** 2 - (TEST.standard_errors * spread) ** 2, 0))


def _ranks(rng: np.random.Generator, estimator: Estimator, examples: Examples) -> Array:
    """Return orthonormal polynomials of each value's rank, over its ties: (examples, moments)."""
    drawn = np.array([estimator.draw(rng, examples) for _ in range(TEST.draws)])
    tied = np.isclose(drawn, examples.y, rtol=1e-9, atol=0)
    first = ((drawn < examples.y) & ~tied).sum(axis=0)
    last = first + tied.sum(axis=0)
    powers = np.vander(np.arange(TEST.draws + 1.0), TEST.moments + 1, increasing=True)
    sums = np.pad(np.linalg.qr(powers)[0][:, 1:].cumsum(axis=0), [(1, 0), (0, 0)])
    return _whitened((sums[last + 1] - sums[first]) / (last + 1 - first)[:, None])


def _whitened(columns: Array) -> Array:
    """Make columns uncorrelated and of unit size, without the directions that hardly vary."""
    variances, axes = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = variances > TEST.least_variance * variances.max(initial=0) + 1e-12
    return columns @ (axes[:, kept] / np.sqrt(variances[kept]))
