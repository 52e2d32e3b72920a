"""How far a fitted likelihood may have moved each posterior mean, in posterior sds.

A small change δ of the log likelihood moves the mean of θ by Cov(θ, δ), which the draws give. Each
learner measures the δ of its likelihood, and their shares are added here. The error has two parts:
*chance*, which more simulations cure, and *misfit*, which they may not.

In the same way δ changes the variance of a standardised θ by Cov(θ², δ). Where the data say little
of θ, a chance bend or slope of the fit can make its posterior far too narrow. The variance of the
fit's score still equals its curvature, so the test of the score cannot tell. But other fits lack
that bend, and so they widen the posterior.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.protocol import Measurable, Posterior

SDS = 1.645  # of chance, in the error that is reported: a normal error is less nine times in ten
STANDARD_ERRORS = 3.0  # which chance seldom reaches in any of the tests of the score
BATCHES = 8  # of the draws, whose means show their noise
FEWEST_TESTED = 3  # columns in the test of misfit, which takes the shared parameters first
MOST_TESTED = 12  # and the most, since each costs several passes over the simulations
TOO_NARROW = 0.36  # a precision that is false by this share leaves an sd a fifth too small
CLEAR_WIDENING = 2.0  # standard errors of the draws' noise, within which none is believed


class Error(NamedTuple):
    """The estimated error of the posterior means. By parameter, each array is (groups, *shape)."""

    chance: Values  # a standard deviation
    misfit: Values
    outside: bool  # whether the posterior lies where nothing was simulated
    is_from_linearising: bool = False  # whether most of it is that of a linearised Kalman filter
    unsettled: bool = False  # whether it still moved or shrank in the last round
    failures: Sequence[str] = ()  # a sentence for each likelihood that does not suit its simulator
    too_narrow: Sequence[str] = ()  # the parameters whose posterior other fits clearly widen

    @property
    def total(self) -> Values:
        """The error that is reported, by parameter."""
        return {name: np.hypot(SDS * sd, self.misfit[name]) for name, sd in self.chance.items()}

    def of_the_whole(self, narrowing: Mapping[str, Array], shapes: Mapping[str, Any]) -> "Error":
        """Scale it from a sample of the groups to all, whose sds are ``narrowing`` times less.

        The likelihood is the same, so a shared parameter's mean is off by the same amount.
        """

        def scaled(errors: Values) -> Values:
            return {
                name: np.broadcast_to(_typical(error) * narrowing.get(name, 1), shapes[name])
                for name, error in errors.items()
            }

        return self._replace(chance=scaled(self.chance), misfit=scaled(self.misfit))

    def wants_more(self, small: float) -> bool:
        """Say whether more simulations would mend an error that is above ``small``."""
        chance = max(_typical(sd).max() for sd in self.chance.values())
        return self.outside or self.unsettled or bool(self.too_narrow or SDS * chance > small)


def _typical(error: Array) -> Array:
    """Return the root mean square over the groups."""
    return np.sqrt(np.mean(np.square(error), axis=0))


def measure(
    rng: np.random.Generator,
    simulator: Simulator,
    learners: Iterable[Measurable],
    draws: Values,
    names: Sequence[str],
) -> Error:
    """Estimate the error that these likelihoods cause in the parameters with these ``names``.

    ``draws`` has a row for each posterior draw, beside the known values.
    """
    columns = [draws[name].reshape(len(draws[name]), -1).astype(float) for name in names]
    theta = np.hstack(columns)
    theta = np.nan_to_num((theta - theta.mean(axis=0)) / theta.std(axis=0), posinf=0, neginf=0)
    widths = [column.shape[1] for column in columns]
    groups = np.repeat([simulator.count(simulator.nodes[name].plate) for name in names], widths)
    tested_count = np.clip((groups == 1).sum(), FEWEST_TESTED, MOST_TESTED)
    tested = np.argsort(groups, kind="stable")[:tested_count]
    posterior = Posterior(draws, theta, np.repeat(names, widths), groups, tested)

    shares = [learner.error(rng, posterior) for learner in learners]
    variance = np.sum([share.variance for share in shares], axis=0)
    misfit = np.zeros(theta.shape[1])
    misfit[tested] = _misfit(np.sum([share.score_test for share in shares], axis=0))
    widening = np.zeros(theta.shape[1]) + sum(share.widening for share in shares)

    def by_name(values: Array) -> Values:
        parts = np.split(values, np.cumsum(widths)[:-1])
        return {n: part.reshape(draws[n].shape[1:]) for n, part in zip(names, parts, strict=True)}

    linearising = sum((share.linearising for share in shares), np.zeros(theta.shape[1]))
    return Error(
        chance=by_name(np.sqrt(variance)),
        misfit=by_name(np.hypot(misfit, linearising)),
        is_from_linearising=bool(np.max(linearising) > np.hypot(misfit, variance**0.5).max()),
        outside=any(share.outside for share in shares),
        failures=[share.failure for share in shares if share.failure],
        too_narrow=[
            name for name, part in by_name(widening).items() if part.mean(axis=0).max() > TOO_NARROW
        ],
    )


def _misfit(score_test: Array) -> Array:
    """Turn a test of the score, as `ErrorShare` has it, into an error for each tested column."""
    found = score_test[:2]
    noise = score_test[2:4]
    information = score_test[4]
    # Each test is itself noisy, so only what exceeds its noise counts.
    bias, spread = np.sqrt(np.maximum(found**2 - STANDARD_ERRORS**2 * noise, 0))
    # Between modes, or along a curved ridge, the likelihood is sharper than the posterior is wide.
    return np.hypot(bias, spread / 2) / np.maximum(information, 1)


def squared_shift(theta: Array, change: Array) -> Array:
    """Return the squared shift of each column's mean, if the log likelihood changes by so much.

    ``theta`` is (draws, columns), standardised, and ``change`` is (draws, groups).
    """
    shift, noise = _covariance(theta, change)
    # The draws' own noise adds to the square. It is taken out, though a quarter always stays.
    return np.maximum(shift**2 - noise, shift**2 / 4)


def growth_of_variance(theta: Array, change: Array) -> Array:
    """Return the share by which each column's variance clearly grows, or else zero.

    The arguments are those of `squared_shift`.
    """
    growth, noise = _covariance(theta**2 - 1, change)
    return np.where(growth > CLEAR_WIDENING * np.sqrt(noise), growth, 0)


def _covariance(columns: Array, change: Array) -> tuple[Array, Array]:
    """Return each centred column's covariance with the whole change, and the variance of that."""
    change = np.nan_to_num(change, posinf=0, neginf=0).sum(axis=1)
    terms = columns * (change - change.mean())[:, None]
    means = [batch.mean(axis=0) for batch in np.array_split(terms, min(BATCHES, len(terms)))]
    return terms.mean(axis=0), np.var(means, axis=0) / max(len(means) - 1, 1)
