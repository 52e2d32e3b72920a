"""The posterior-predictive distance of a set of runs, and its errors.

It is the paper's score: the mean distance between the observed data and data simulated from the
posterior draws. Each run measures it several times, with fresh simulations for each repeat.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from abcg.studies.results import Array, RepeatedRuns


def standard_error(values: ArrayLike) -> float:
    """Return the standard error of the mean of independent values, or NaN for a single one."""
    values = np.asarray(values)
    return float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else np.nan


@dataclass(frozen=True)
class PredictiveScore:
    """The posterior-predictive distance of some repeated runs, with its two kinds of error."""

    by_run: Array  # the mean over each run's repeats
    sd_predictive: float  # the spread over the repeats of one run
    non_finite: int  # simulations that were left out of the means

    @property
    def mean(self) -> float:
        """The distance, averaged over the runs."""
        return float(self.by_run.mean())

    @property
    def se_runs(self) -> float:
        """The standard error of that mean, from the spread between the runs."""
        return standard_error(self.by_run)


def score(row: RepeatedRuns) -> PredictiveScore:
    """Gather the distances that these runs have stored."""
    distance, non_finite = np.swapaxes([run.distances for run in row.runs], 0, 1)  # (runs, repeats)
    sd = float(np.sqrt(distance.var(axis=1, ddof=1).mean()))
    return PredictiveScore(distance.mean(axis=1), sd, int(non_finite.sum()))
