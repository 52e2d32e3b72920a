"""How far the surrogate may have moved each posterior mean, in posterior sds.

A small change δ of the log likelihood moves the mean of θ by Cov(θ, δ), which the draws give. Each
learner measures its own δ, and their shares are added here: *chance*, which more simulations cure,
and *misfit*, which they may not.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.protocol import Measurable, Posterior

SDS = 1.645  # of chance, in the error that is reported: a normal error is less nine times in ten
CLEARLY = 3.0  # standard errors, which chance seldom reaches in any of the tests
BATCHES = 8  # of the draws, whose means show their noise
MOST_TESTED = 12  # columns in the test of misfit


class Error(NamedTuple):
    """By parameter, each (groups, *shape)."""

    chance: Values
    misfit: Values
    outside: bool  # the posterior lies where nothing was simulated
    unsettled: bool = False  # it still moved or shrank in the last round
    failures: Sequence[str] = ()

    @property
    def total(self) -> Values:
        return {name: np.hypot(SDS * c, self.misfit[name]) for name, c in self.chance.items()}

    def of_the_whole(self, narrowing: Mapping[str, Array], shapes: Mapping[str, Any]) -> "Error":
        """From a pilot sample of the groups to all of them, where the sds are so many times less.

        The likelihood is the same, so a shared parameter's mean is off by the same amount.
        """

        def each(errors: Values) -> Values:
            typical = {n: np.sqrt(np.mean(np.square(own), axis=0)) for n, own in errors.items()}
            return {
                n: np.broadcast_to(e * narrowing.get(n, 1), shapes[n]) for n, e in typical.items()
            }

        return self._replace(chance=each(self.chance), misfit=each(self.misfit))

    def wants_more(self, small: float) -> bool:
        """Whether more simulations would mend an error that is above ``small``."""
        chance = max(np.sqrt(np.mean(np.square(c), axis=0)).max() for c in self.chance.values())
        return self.outside or self.unsettled or bool(SDS * chance > small)


def measure(
    rng: np.random.Generator,
    simulator: Simulator,
    learners: Iterable[Measurable],
    draws: Values,
    names: Sequence[str],
) -> Error:
    """``draws`` has a row for each posterior draw, beside the known values."""
    columns = [draws[name].reshape(len(draws[name]), -1).astype(float) for name in names]
    theta = np.hstack(columns)
    theta = np.nan_to_num((theta - theta.mean(axis=0)) / theta.std(axis=0), posinf=0, neginf=0)
    widths = [column.shape[1] for column in columns]
    groups = np.repeat([simulator.count(simulator.nodes[n].plate) for n in names], widths)
    tested = np.argsort(groups, kind="stable")[: np.clip((groups == 1).sum(), 3, MOST_TESTED)]
    posterior = Posterior(draws, theta, np.repeat(names, widths), groups, tested)
    shares = [learner.error(rng, posterior) for learner in learners]
    variance = np.sum([share.variance for share in shares], axis=0)
    tests = np.sum([share.score_test for share in shares], axis=0)
    # Each test is itself noisy, so only what exceeds its noise counts.
    bias, spread = np.sqrt(np.maximum(tests[:2] ** 2 - CLEARLY**2 * tests[2:4], 0))
    misfit = np.zeros(theta.shape[1])
    # Between modes, or along a curved ridge, the likelihood is sharper than the posterior is wide.
    misfit[tested] = np.hypot(bias, spread / 2) / np.maximum(tests[4], 1)

    def by_name(values: Array) -> Values:
        parts = np.split(values, np.cumsum(widths)[:-1])
        return {n: part.reshape(draws[n].shape[1:]) for n, part in zip(names, parts, strict=True)}

    outside, failures = any(s.outside for s in shares), [s.failure for s in shares if s.failure]
    return Error(by_name(np.sqrt(variance)), by_name(misfit), outside, failures=failures)


def squared_shift(theta: Array, change: Array) -> Array:
    """Of each column's mean, if the log likelihood (draws, groups) changes by so much."""
    change = np.nan_to_num(change, posinf=0, neginf=0).sum(axis=1)
    terms = theta * (change - change.mean())[:, None]
    # Less what the draws' own noise adds, though never less than a quarter.
    square = terms.mean(axis=0) ** 2
    batches = [own.mean(axis=0) for own in np.array_split(terms, min(BATCHES, len(terms)))]
    return np.maximum(square - np.var(batches, axis=0) / max(len(batches) - 1, 1), square / 4)
