"""Proper scores of posteriors on held-out rows, and the contest between two of them.

A posterior's quantile q of level a loses (θ − q) · (a − [θ < q]) on a row whose parameter is θ. The
true quantile has the least expected loss (Gneiting and Raftery, 2007), so a posterior gains nothing
by being too narrow or too wide. Each parameter is scored so. So are the functions of all parameters
that the summaries fix best, since only those show whether a ridge has been blurred.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from abcg.abc.reference.adjustment import TableEstimator
from abcg.abc.reference.forest import effective_rows
from abcg.abc.reference.scales import ColumnScale, on_scales
from abcg.graph.values import Array


@dataclass(frozen=True)
class ContestRules:
    """How estimators are scored and compared."""

    # About what a posterior of n rows loses by chance, times n. It is charged once more, or among
    # many narrow windows one would often win by chance.
    noise_charge: float = 0.1
    joint_rows: int = 400  # held-out rows on which functions of all parameters are scored
    joint_draws: int = 40  # for each, which make those scores noisier than the others
    joint_margin: float = 3  # standard errors from which such a score counts


CONTEST = ContestRules()
LEVELS = ndtr(np.linspace(-2.2, 2.2, 12))  # of the quantiles; evenly spaced for a normal


class QuantileLosses(NamedTuple):
    """The losses of some quantities, and the outermost quantiles. Each is (rows, quantities)."""

    loss: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, quantiles: Array, truth: Array) -> "QuantileLosses":
        """Score (rows, levels, quantities) against (rows, quantities)."""
        gaps = truth[:, None] - quantiles
        loss = (gaps * (LEVELS[:, None] - (gaps < 0))).mean(axis=1)
        return cls(loss, quantiles[:, 0].copy(), quantiles[:, -1].copy())

    def gains_over(self, other: "QuantileLosses") -> Array:
        """How much less it loses on the rows that both have, in units of their joint width.

        The unit makes all rows and quantities count alike. It does not depend on the truth, so the
        score stays proper.
        """
        both = slice(min(len(self.loss), len(other.loss)))
        low = np.minimum(self.low[both], other.low[both])
        high = np.maximum(self.high[both], other.high[both])
        return (other.loss[both] - self.loss[both]) / np.where(high > low, high - low, 1)


class Scored(NamedTuple):
    """An estimator with its losses."""

    estimator: TableEstimator
    effective: float  # the number of rows in its posterior
    marginal: QuantileLosses
    joint: QuantileLosses

    def beats(self, other: "Scored") -> bool:
        """Whether it does better on the held-out rows that both have."""
        gains = self.marginal.gains_over(other.marginal).mean(axis=0)
        gains -= CONTEST.noise_charge * (1 / self.effective - 1 / other.effective)
        joint = self.joint.gains_over(other.joint)
        means = joint.mean(axis=0)
        is_clear = np.abs(means) > CONTEST.joint_margin * joint.std(axis=0) / np.sqrt(len(joint))
        return bool(gains.sum() + means[is_clear].sum() > 0)


@dataclass(frozen=True, eq=False)
class HeldOutScorer:
    """Scores estimators on the rows nearest the data, whose parameters are the ``truth``."""

    truth: Array  # (rows, parameters), in order of nearness
    scales: Sequence[ColumnScale]  # on which the parameters are scored
    functions: Callable[[Array], Array]  # from (..., parameters) to (..., functions of them all)

    def __call__(self, rng: np.random.Generator, estimator: TableEstimator) -> Scored:
        """Score an estimator on all the rows for which it has a posterior."""
        truth = self.truth[: estimator.held_out]
        quantiles = on_scales(self.scales, estimator.quantiles(rng, len(truth), LEVELS))
        marginal = QuantileLosses.of(quantiles, on_scales(self.scales, truth))

        truth = truth[: CONTEST.joint_rows]
        draws = self.functions(estimator.draws(rng, len(truth), CONTEST.joint_draws))
        quantiles = np.sort(draws, axis=1)[:, (LEVELS * CONTEST.joint_draws).astype(int)]
        joint = QuantileLosses.of(quantiles, self.functions(truth))
        return Scored(estimator, effective_rows(estimator.posterior.weights), marginal, joint)
