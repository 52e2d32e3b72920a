"""The Monte Carlo error of what is measured on a few runs.

The spread between independent runs shows that error, but a default build has one run for most
settings and four for the rest. So each run also shows its own, by the jackknife: its draws are cut
into B consecutive batches, the statistic is computed without each batch in turn, and

    variance of one run's statistic = (B − 1) × the variance of those B values.

Whole batches are left out because a chain's draws are correlated (Künsch, 1989). The larger of the
two errors is used. The particles of SMC share ancestors, so for SMC only the spread counts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from abcg.studies.results import Array

BATCHES = 10
# Batches are not quite independent, so the jackknife is never trusted as if it had more.
MOST_JACKKNIFE_DEGREES = 30

# From the draws of several runs, (draws, runs, ...), to a value for each run, (runs,).
Statistic = Callable[[Array], Array]


@dataclass(frozen=True)
class Measurement:
    """A number, with its Monte Carlo standard error and that error's degrees of freedom."""

    value: float
    error: float  # infinite if it is unknown
    degrees: float = math.inf

    def margin(self, risk: float) -> float:
        """Return the distance from its expectation that chance exceeds with probability `risk`."""
        if math.isinf(self.error):
            return math.inf
        return float(stdtrit(self.degrees, 1 - risk / 2)) * self.error

    def with_further_error(self, error: float) -> "Measurement":
        """Add an independent error, whose size is known."""
        return self + Measurement(0.0, error)

    def __add__(self, other: "Measurement") -> "Measurement":
        """The sum of two independent measurements, with Satterthwaite's degrees of freedom."""
        value = self.value + other.value
        error = math.hypot(self.error, other.error)
        if error == 0 or not math.isfinite(error):
            return Measurement(value, error, min(self.degrees, other.degrees))
        inverse = sum((part.error / error) ** 4 / part.degrees for part in (self, other))
        return Measurement(value, error, 1 / inverse if inverse else math.inf)

    def __sub__(self, other: "Measurement") -> "Measurement":
        return self + replace(other, value=-other.value)

    def __truediv__(self, unit: float) -> "Measurement":
        return replace(self, value=self.value / unit, error=self.error / abs(unit))

    def __abs__(self) -> "Measurement":
        return replace(self, value=abs(self.value))

    def __format__(self, digits: str) -> str:
        """The value ± its standard error, or the value alone if the error is unknown."""
        if math.isinf(self.error):
            return f"{self.value:{digits}}"
        return f"{self.value:{digits}} ± {self.error:{digits}}"


def exactly(value: float) -> Measurement:
    """Make a measurement of a number that has no error, such as a threshold."""
    return Measurement(value, 0.0)


def average(measurements: Sequence[Measurement]) -> Measurement:
    """Average independent measurements."""
    return sum(measurements, start=exactly(0.0)) / len(measurements)


def mean_of_runs(values: ArrayLike) -> Measurement:
    """Average one value from each independent run. A single run leaves the error unknown."""
    values = np.asarray(values, dtype=float)
    runs = values.size
    error = values.std(ddof=1) / math.sqrt(runs) if runs > 1 else math.inf
    return Measurement(float(values.mean()), float(error), runs - 1)


def measure(statistic: Statistic, draws: Array, method: str) -> Measurement:
    """Average a statistic over the runs of a method, whose `draws` are (draws, runs, ...)."""
    between = mean_of_runs(statistic(draws))
    count, runs = draws.shape[:2]
    if method == "smc" or count < 2:
        return between
    batches = np.array_split(np.arange(count), min(BATCHES, count))
    without_each = np.array([statistic(np.delete(draws, batch, axis=0)) for batch in batches])
    variance_of_a_run = (len(batches) - 1) * without_each.var(axis=0).mean()
    within = math.sqrt(variance_of_a_run / runs)
    degrees = min(runs * (len(batches) - 1), MOST_JACKKNIFE_DEGREES)
    error = max(within, between.error) if runs > 1 else within
    return Measurement(between.value, error, max(degrees, between.degrees))


def posterior_mean(draws: Array) -> Array:
    """Return the mean of each run's draws."""
    return draws.mean(axis=0)


def posterior_sd(draws: Array) -> Array:
    """Return the standard deviation of each run's draws."""
    return draws.std(axis=0)
