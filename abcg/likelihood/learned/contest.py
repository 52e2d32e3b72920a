"""How two estimators of one response are compared: by their log densities on a validation set.

That set holds whole simulations, and the standard error of a difference is taken over those, since
the rows of one simulation may depend on each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples, evenly

E = TypeVar("E", bound=Estimator)


@dataclass(frozen=True)
class Contest:
    """How estimators are compared, and how much work each gets."""

    held_out: float = 0.2  # the share of the simulations that is in the validation set
    most_to_validate: int = 30_000  # examples; more would only cost time
    most_to_choose_terms: int = 6000  # likewise, in a round
    final_to_choose_terms: int = 20_000  # and in the final fit
    most_to_test_memory: int = 1000  # and to see whether an estimator depends on earlier rows
    standard_errors: float = 2.0  # by which a richer estimator must be better
    least_gain: float = 0.002  # and by so many nats in a row,
    least_gain_in_all: float = 0.5  # or else by so many in all of the data
    tail_share: float = 0.1  # of the simulations, which lie at either end of a parent's range
    tail_standard_errors: float = 3.0  # by which it must be better there, since the ends are many
    fewest_in_a_tail: int = 30  # simulations, without which its standard error is too rough
    wildest: float = 10.0  # nats by which one row may count for an estimator
    far_share: float = 0.002  # of examples beyond a scale's knee, which could decide the contest
    jump_allowance: float = 1.0  # nats a row that a scale may lose, if it alone ends with the data
    early_rounds: int = 4  # in which a network with no memory is tried most often
    shrinkages: tuple[float, float] = (0.5, 3.0)  # the weak and the strong one, which are compared
    tuning: float = 0.4  # the share of the final steps after which they are
    most_to_tune: int = 500_000  # examples; more come round too seldom to be learned by heart


CONTEST = Contest()


def split(examples: Examples) -> tuple[Examples, Examples]:
    """Return the training set and the validation set. The rows of a simulation stay together."""
    held_out = (evenly(len(examples.parents)) >= 1 - CONTEST.held_out)[examples.owner]
    if held_out.all() or not held_out.any():
        held_out = evenly(len(held_out)) < CONTEST.held_out
    training = examples.where(~held_out) if len(held_out) > 1 else examples
    return training, examples.where(held_out).thinned(CONTEST.most_to_validate)


def scored(fit: Callable[[], E], validation: Examples) -> tuple[E, Array]:
    """Make a fit, and return it with its log densities on the validation set."""
    estimator = fit()
    return estimator, log_densities(estimator, validation)


def log_densities(estimator: Estimator, examples: Examples) -> Array:
    """Return each example's log density, with a finite stand-in for the impossible."""
    examples = examples.compact()
    found = estimator.bind(examples)(examples.parents[None])[0]
    return np.nan_to_num(found, nan=-1e9, neginf=-1e9)


def mean_gain(ours: Array, theirs: Array, examples: Examples) -> tuple[float, float]:
    """Return by how much the first scores are better on average, and the standard error of that."""
    gain = (ours - theirs).clip(-CONTEST.wildest, CONTEST.wildest)
    by_simulation = np.bincount(examples.owner, gain - gain.mean())
    return gain.mean(), float(np.linalg.norm(by_simulation)) / len(gain)


def beats(ours: Array, theirs: Array, validation: Examples, rows_of_data: int) -> bool:
    """Say whether the first scores are clearly better, and by enough to matter to the data."""
    gain, standard_error = mean_gain(ours, theirs, validation)
    least = min(CONTEST.least_gain, CONTEST.least_gain_in_all / max(rows_of_data, 1))
    return bool(gain > max(CONTEST.standard_errors * standard_error, least))


def beats_in_a_tail(ours: Array, theirs: Array, validation: Examples) -> bool:
    """Say whether the first scores are clearly better at either end of some parent's range."""
    components = validation.parents.shape[1] // 2  # the other features are their logarithms
    for parent in validation.parents[validation.owner, :components].T:
        low, high = np.quantile(parent, [CONTEST.tail_share, 1 - CONTEST.tail_share])
        for tail in (parent < low, parent > high):
            if len(np.unique(validation.owner[tail])) < CONTEST.fewest_in_a_tail:
                continue
            gain, standard_error = mean_gain(ours[tail], theirs[tail], validation.where(tail))
            if gain > max(CONTEST.tail_standard_errors * standard_error, CONTEST.least_gain):
                return True
    return False
