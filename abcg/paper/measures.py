"""What the figures, the tables and the claims measure on stored runs, each defined once."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from abcg.models.normal import exact_posterior
from abcg.paper.uncertainty import Measurement, mean_of_runs
from abcg.studies.config import Config
from abcg.studies.results import Array, NoRuns, RepeatedRuns, Results
from abcg.studies.wasserstein import LEVELS, wasserstein

# Groups are exchangeable, so a few of them measure the error of ten thousand.
_GROUPS_SCORED = 20
# The mean Wasserstein distance of n independent N(0, 1) draws from their law, times √n:
# √(2/π) ∫ √(Φ(1 − Φ)) dx.
_FLOOR = 1.288
# Draws that span less than this are one point, but for rounding. No posterior here is so narrow.
_POINT_WIDTH = 1e-6
# An MA(2) score has this relative sd over sets of normalisers, when each set comes from this many
# simulations. docs/reproduction.md says how it was measured.
_NORMALISERS_ERROR = 0.031
_NORMALISERS_SIMULATIONS = 100_000


def draws_by_run(row: RepeatedRuns, variable: str, *position: int) -> Array:
    """Read a variable, or its element at `position`, from every run, as (draws, runs, ...)."""
    return np.stack([run.draws(variable, *position) for run in row.runs], axis=1)


def has_collapsed(draws: Array) -> NDArray[np.bool_]:
    """Tell for each run whether its draws, of (draws, runs, ...), are all one point."""
    widths = np.ptp(draws, axis=0).reshape(draws.shape[1], -1)
    return widths.max(axis=1) < _POINT_WIDTH


def collapse_note(draws: Array) -> str:
    """Say how many of the runs collapsed to a point, or nothing if none did."""
    collapsed = has_collapsed(draws)
    if not collapsed.any():
        return ""
    return f"collapsed to a point in {collapsed.sum()} of {collapsed.size} runs"


def normalisers_error(config: Config, experiment: str) -> float:
    """Return the relative error that its normalisers give every predictive distance of a build.

    All the runs share them, so it does not show between runs. Only the MA(2) distance has any.
    """
    if experiment not in ("ma2_toy", "ma2_flux"):
        return 0.0
    simulations = config["ma2"]["normaliser_simulations"]
    return _NORMALISERS_ERROR * math.sqrt(_NORMALISERS_SIMULATIONS / simulations)


@dataclass(frozen=True)
class ExactMarginals:
    """The exact posterior of the Normal model, with a column for each of α, μ₁, μ₂, …"""

    quantiles: Array  # (levels, parameters)
    mean: Array  # (parameters,)
    sd: Array  # (parameters,)


@dataclass(frozen=True)
class NormalAccuracy:
    """Runs of the Normal model, beside its exact posterior. The parameters are α, μ₁, μ₂, …"""

    draws: Array  # (draws, runs, parameters)
    exact: ExactMarginals

    @property
    def mean(self) -> Array:
        """The posterior means, (runs, parameters)."""
        return self.draws.mean(axis=0)

    @property
    def sd(self) -> Array:
        """The posterior standard deviations, (runs, parameters)."""
        return self.draws.std(axis=0, ddof=1)

    @property
    def sd_ratio(self) -> Array:
        """Each standard deviation over the exact one, (runs, parameters)."""
        return self.sd / self.exact.sd

    @property
    def wasserstein(self) -> Array:
        """The Wasserstein distance from the exact marginals, (runs, parameters)."""
        return wasserstein(self.draws, self.exact.quantiles[:, None])

    @property
    def error(self) -> Array:
        """The Wasserstein distance in exact standard deviations, (runs, parameters)."""
        return self.wasserstein / self.exact.sd

    @property
    def overall_error(self) -> Array:
        """The error of α or the average error of the μⱼ, whichever is larger, (runs,)."""
        error = self.error
        return np.maximum(error[:, 0], error[:, 1:].mean(axis=1))


def normal_accuracy(row: RepeatedRuns, groups: int = _GROUPS_SCORED) -> NormalAccuracy:
    """Put each run's draws of α, and of the first groups' means, beside their exact marginals."""
    x = row.first.read("observed_data", "x")
    mu = draws_by_run(row, "mu")[..., :groups]
    draws = np.concatenate([draws_by_run(row, "alpha")[..., None], mu], axis=-1)
    return NormalAccuracy(draws, _exact_marginals(x.astype(float).tobytes(), len(x), mu.shape[-1]))


@lru_cache(maxsize=16)
def _exact_marginals(data: bytes, groups: int, groups_wanted: int) -> ExactMarginals:
    """The data come as bytes so that this is cached: it is slow, and many runs share data."""
    exact = exact_posterior(np.frombuffer(data).reshape(groups, -1))
    mu_quantiles = [exact.mu_ppf(group, LEVELS) for group in range(groups_wanted)]
    return ExactMarginals(
        quantiles=np.column_stack([exact.alpha.ppf(LEVELS), *mu_quantiles]),
        mean=np.r_[exact.alpha.mean(), exact.mu_mean[:groups_wanted]],
        sd=np.r_[exact.alpha.std(), exact.mu_sd[:groups_wanted]],
    )


def count_groups(row: RepeatedRuns) -> int:
    """Count the groups in the data of runs of the Normal model."""
    return len(row.first.read("observed_data", "x"))


def error_floor(row: RepeatedRuns) -> float:
    """Return the error, in standard deviations, that as many exact, independent draws show."""
    return _FLOOR / np.sqrt(row.first.attrs["draws"])


def sweep_draws(row: RepeatedRuns) -> Array:
    """Read θ₁ at one point of the heat sweep, as (draws, repeats). A repeat is a run of its own."""
    return np.concatenate([run.draws("theta_1") for run in row.runs], axis=1)


@dataclass(frozen=True)
class HeatSweep:
    """One method's estimates of θ₁, its posterior mean, for each size of the table."""

    tables: Array  # (tables,)
    estimates: Array  # (tables, repeats)
    truth: float

    def mean(self) -> list[Measurement]:
        """Measure the mean of the estimate, for each table."""
        return [mean_of_runs(repeats) for repeats in self.estimates]

    def variance(self) -> list[Measurement]:
        """Measure the variance of the estimate over repeats, for each table."""
        count = self.estimates.shape[1]
        deviations = self.estimates - self.estimates.mean(axis=1, keepdims=True)
        return [mean_of_runs(repeats**2 * count / (count - 1)) for repeats in deviations]

    def squared_error(self, target: float) -> list[Measurement]:
        """Measure the mean squared distance of the estimate from a target, for each table."""
        return [mean_of_runs((repeats - target) ** 2) for repeats in self.estimates]


def heat_sweep(results: Results, reading: str, method: str) -> HeatSweep:
    """Gather a method's estimates of θ₁ over the sweep of one reading."""
    rows = results.select("heat_sweep", method=method)
    rows = [row for row in rows if row.variant.startswith(f"{reading}_")]
    if not rows:
        raise NoRuns(f"no stored runs of heat_sweep/{reading}")
    return HeatSweep(
        tables=np.array([row.table_size for row in rows]),
        estimates=np.array([sweep_draws(row).mean(axis=0) for row in rows]),
        truth=float(rows[0].first.read("truth", "theta_1")),
    )


def sweep_readings(results: Results) -> set[str]:
    """Return the readings in which the heat sweep was run."""
    rows = results.select("heat_sweep", method="gibbs")
    return {row.variant.partition("_")[0] for row in rows}


def exact_theta_1(results: Results) -> float | None:
    """Return the mean of θ₁ under the exact heat posterior, if that was run with the sweep."""
    rows = results.select("heat_sweep", method="exact")
    return float(rows[0].first.draws("theta", 0).mean()) if rows else None
