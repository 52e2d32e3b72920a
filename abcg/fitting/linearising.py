"""When a linearised Kalman filter may stand for a state's likelihood, once its error is measured.

It gives way to a particle filter at an error that a run would warn of, and at a far smaller one if
the data are few enough for particles to be quick. Where only a learned likelihood could take its
place, it need only be as close as that would be. The run reports whatever error is kept.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.kalman.shift import gaps, measured_shift
from abcg.likelihood.protocol import ErrorShare, Measurable, Posterior
from abcg.tracing.rows import thinned


@dataclass(frozen=True)
class GivingWay:
    """The errors at which a linearised filter gives way."""

    large: float = 0.5  # a shift, in posterior sds
    small: float = 0.15  # one that counts beside quick particles, if it is clearly passed
    clearly: float = 2.0  # standard errors
    few_values: int = 1000  # of the data, for which particles are quick
    beside_learning: float = 0.05  # nats for each value; learned likelihoods do about as well
    afterwards: float = 0.5  # nats for each group, in a prediction or a comparison
    in_a_score: float = 2.0  # nats in all, since the groups' gaps add up in a comparison
    draws_afterwards: int = 10  # at which that is measured


GIVING_WAY = GivingWay()


class PoorLinearisation(Unsuitable):
    """A linearised filter is too far from the true likelihood, and the fit needs a new plan."""


@dataclass(frozen=True)
class LinearisationError(Measurable):
    """Measures a linearised likelihood's error. It raises `PoorLinearisation` if that is large."""

    likelihood: LinearisedLikelihood
    simulator: Simulator
    has_particles: bool  # whether a particle filter could take its place
    may_learn: bool  # and whether a learned likelihood could

    @override
    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        shift = measured_shift(
            rng, self.likelihood, self.simulator, posterior.values, posterior.standardised
        )
        # A parameter of the groups counts by its root mean square, as in the run's report.
        of_groups = posterior.groups > 1
        size = np.where(of_groups, 0, shift.size)
        for name in np.unique(posterior.names[of_groups]):
            columns = posterior.names == name
            size[columns] = np.sqrt(np.mean(shift.size[columns] ** 2))

        is_large = size.max() > GIVING_WAY.large
        if self.has_particles:
            count = np.isfinite(self.simulator.known[self.likelihood.name]).sum()
            is_clear = (size - GIVING_WAY.clearly * shift.standard_error).max() > GIVING_WAY.small
            is_poor = is_large or (is_clear and count <= GIVING_WAY.few_values)
        else:
            is_rough = shift.gap_of_a_value > GIVING_WAY.beside_learning
            is_poor = is_large and is_rough and self.may_learn
        if is_poor:
            name = self.likelihood.name
            raise PoorLinearisation(f"that of '{name}' may be off by {size.max():.2g} sds")
        return ErrorShare(
            variance=np.zeros_like(size),
            score_test=np.zeros((5, len(posterior.tested))),
            outside=False,
            linearising=shift.size,
        )


def is_close(
    rng: np.random.Generator,
    likelihood: LinearisedLikelihood,
    simulator: Simulator,
    draws: Values,
    for_scores: bool,
) -> bool:
    """Whether it is near enough the true likelihood at a run's draws, to predict or to score."""
    _, few = thinned(rng, draws, GIVING_WAY.draws_afterwards)
    found = gaps(rng, likelihood, simulator, few)
    if for_scores and abs(found.estimate.sum(axis=1).mean()) > GIVING_WAY.in_a_score:
        return False
    return bool(np.mean(found.estimate**2 + found.variance) <= GIVING_WAY.afterwards**2)
