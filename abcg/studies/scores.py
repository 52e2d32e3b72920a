"""The posterior-predictive distance of a set of runs, and its errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from abcg.studies.results import Array, RepeatedRuns


def standard_error(values: ArrayLike) -> float:
    """Of the mean of independent values; NaN for a single one."""
    values = np.asarray(values)
    return float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else np.nan


@dataclass(frozen=True)
class Score:
    """The posterior-predictive distance of a row, with its two kinds of error."""

    by_run: Array
    sd_predictive: float
    non_finite: int

    @property
    def mean(self) -> float:
        return float(self.by_run.mean())

    @property
    def se_runs(self) -> float:
        return standard_error(self.by_run)


def score(row: RepeatedRuns) -> Score:
    distance, non_finite = np.swapaxes([run.distances for run in row.runs], 0, 1)  # (runs, repeats)
    sd = float(np.sqrt(distance.var(axis=1, ddof=1).mean()))
    return Score(distance.mean(axis=1), sd, int(non_finite.sum()))
