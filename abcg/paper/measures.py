"""What the figures, the tables and the claims measure on stored runs, each defined once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from abcg.models.normal import exact_posterior
from abcg.studies.results import Array, NoRuns, RepeatedRuns, Results

# The Wasserstein distance is the mean gap between two quantile functions, taken at these levels.
_LEVELS = (np.arange(2000) + 0.5) / 2000
# Groups are exchangeable, so a few of them measure the error of ten thousand.
_GROUPS_SCORED = 20
# The mean Wasserstein distance of n independent N(0, 1) draws from their law, times √n:
# √(2/π) ∫ √(Φ(1 − Φ)) dx.
_FLOOR = 1.288


def quantiles(draws: Array) -> Array:
    """The empirical quantile function along the first axis: (levels, ...)."""
    return np.sort(draws, axis=0)[(_LEVELS * len(draws)).astype(int)]


@dataclass(frozen=True)
class NormalAccuracy:
    """Runs against the exact posterior. Arrays are (runs, parameters): α, then μ₁, μ₂, …"""

    mean: Array
    sd: Array
    wasserstein: Array
    exact_mean: Array
    exact_sd: Array

    @property
    def error(self) -> Array:
        """The Wasserstein distance in exact standard deviations."""
        return self.wasserstein / self.exact_sd

    @property
    def overall_error(self) -> Array:
        """Of α or of the average μⱼ, whichever is worse: (runs,)."""
        return np.maximum(self.error[:, 0], self.error[:, 1:].mean(axis=1))

    @property
    def sd_ratio(self) -> Array:
        return self.sd / self.exact_sd


def normal_accuracy(row: RepeatedRuns, groups: int = _GROUPS_SCORED) -> NormalAccuracy:
    """Compare α and the first group means of each run with their exact marginals."""
    x = row.first.read("observed_data", "x")
    groups = min(groups, row.first.draws("mu").shape[-1])
    target, exact_mean, exact_sd = _exact_marginals(x.astype(float).tobytes(), len(x), groups)
    measured = []
    for run in row.runs:
        draws = np.column_stack([run.draws("alpha"), run.draws("mu")[:, :groups]])
        gap = np.abs(quantiles(draws) - target).mean(axis=0)
        measured.append((draws.mean(axis=0), draws.std(axis=0, ddof=1), gap))
    mean, sd, wasserstein = np.swapaxes(measured, 0, 1)
    return NormalAccuracy(mean, sd, wasserstein, exact_mean, exact_sd)


@lru_cache(maxsize=16)
def _exact_marginals(data: bytes, rows: int, groups: int) -> tuple[Array, Array, Array]:
    """Quantiles, means and sds. Kept, because the quantiles are slow and many runs share data."""
    exact = exact_posterior(np.frombuffer(data).reshape(rows, -1))
    mu = (exact.mu_ppf(j, _LEVELS) for j in range(groups))
    return (
        np.column_stack([exact.alpha.ppf(_LEVELS), *mu]),
        np.r_[exact.alpha.mean(), exact.mu_mean[:groups]],
        np.r_[exact.alpha.std(), exact.mu_sd[:groups]],
    )


def count_groups(row: RepeatedRuns) -> int:
    return len(row.first.read("observed_data", "x"))


def error_floor(row: RepeatedRuns) -> float:
    """The error that a perfect sampler would show with as many draws."""
    return _FLOOR / np.sqrt(row.first.attrs["draws"])


@dataclass(frozen=True)
class SweepEstimates:
    """The posterior mean of θ₁ over repeats, summarised for each table size: (tables,)."""

    tables: Array
    mean: Array
    variance: Array
    repeats: Array
    truth: float

    @property
    def squared_error(self) -> Array:
        return (self.mean - self.truth) ** 2 + self.variance


def heat_sweep(results: Results, reading: str, method: str) -> SweepEstimates:
    rows = results.require("heat_sweep", method=method)
    if not (rows := [row for row in rows if row.variant.startswith(f"{reading}_")]):
        raise NoRuns(f"no stored runs of heat_sweep/{reading}")
    columns = []
    for row in rows:
        means = np.concatenate([run.draws("theta_1").mean(axis=0).ravel() for run in row.runs])
        variance = means.var(ddof=1) if means.size > 1 else np.nan
        columns.append((row.table_size, means.mean(), variance, means.size))
    tables, mean, variance, repeats = np.array(columns, dtype=float).T
    truth = float(rows[0].first.read("truth", "theta_1"))
    return SweepEstimates(tables, mean, variance, repeats, truth)
