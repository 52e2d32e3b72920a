"""The ways to turn a window's rows into a posterior: as they are, regressed, or by a forest.

The regression is that of Beaumont, Zhang and Balding (2002), with the change of spread of Blum and
François (2010). With a location m and a spread σ fitted to the window, a row (θ, s) is moved to

    m(s*) + σ(s*) · (θ − m(s)) / σ(s)

for the summaries s*. Rejection is the case in which both are constant. Whole rows are moved, so the
parameters keep their dependence.

Each way gives a posterior for the data, and for the held-out rows nearest them. Its arrays are in
order of nearness, so a count says which rows are meant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from typing_extensions import override

from abcg.abc.reference.forest import FOREST, ForestKernel, effective_rows
from abcg.abc.reference.limits import ParameterLimits
from abcg.abc.reference.scales import ColumnScale, off_scales
from abcg.abc.reference.windows import WINDOWS
from abcg.graph.values import Array

DRAWS_FOR_QUANTILES = 200  # of a forest, for each held-out row


class WeightedRows(NamedTuple):
    """A posterior, as rows of the table that may have been moved."""

    rows: Array
    values: Array  # (rows, parameters)
    weights: Array


class TableEstimator(Protocol):
    """One way to a posterior, with its tolerance."""

    @property
    def description(self) -> str:
        """What it does, for the printed plan."""

    @property
    def held_out(self) -> int:
        """For how many of the nearest rows it has a posterior."""

    @property
    def posterior(self) -> WeightedRows:
        """The posterior of the data."""

    @property
    def mean_error(self) -> float:
        """The largest error to expect of a parameter's posterior mean, in its sds."""

    def quantiles(self, rng: np.random.Generator, count: int, levels: Array) -> Array:
        """Quantiles of the posteriors of so many rows, as (rows, levels, parameters)."""

    def draws(self, rng: np.random.Generator, count: int, size: int) -> Array:
        """Draws from the posteriors of so many rows, as (rows, size, parameters)."""


class LocationAndSpread(NamedTuple):
    """The fitted values of (rows, parameters), each row's from the folds that it is not in."""

    location: Array
    spread: Array

    def only(self, at: Array, moved: Array, spread: Array) -> "LocationAndSpread":
        """Those ``at`` some positions, constant but for the parameters of the two masks."""
        return LocationAndSpread(
            np.where(moved, self.location[at], 0), np.where(spread, self.spread[at], 1)
        )


@dataclass(frozen=True, eq=False)
class MovedRows(TableEstimator):
    """Rejection or a regression, whose posterior is made of the ``rows``."""

    method: str
    window_size: int  # the rows to which it was fitted, of which those are the nearest
    rows: Array
    scaled: Array  # (rows, parameters), on the scales
    scales: Sequence[ColumnScale]
    limits: ParameterLimits
    at_rows: LocationAndSpread
    at_the_data: LocationAndSpread
    bias: float = 0  # of rows that are not moved, in posterior sds

    @property
    @override
    def description(self) -> str:
        return f"{self.method}, on the nearest {self.window_size:,} rows"

    @property
    @override
    def held_out(self) -> int:
        return len(self.rows)

    @cached_property
    @override
    def posterior(self) -> WeightedRows:
        moved = self.at_the_data.location + self.at_the_data.spread * self._residuals
        values = self.limits.rounded(off_scales(self.scales, moved))
        possible = self.limits.allow(values)
        values = self.limits.clipped(values[possible])  # by no more than a rounding error
        return WeightedRows(self.rows[possible], values, np.ones(len(values)))

    @property
    @override
    def mean_error(self) -> float:
        # The regression's error moves all rows alike, so only a jackknife over the folds shows it.
        _, one_of_each = np.unique(self.rows % WINDOWS.folds, return_index=True)
        jackknife = (WINDOWS.folds - 1) * self.at_the_data.location[one_of_each].var(axis=0)
        variances = (self.at_the_data.spread * self._residuals).var(axis=0)
        relative = jackknife / np.where(variances > 0, variances, np.inf)
        noise = np.sqrt(max(relative.max(), 1 / len(self.posterior.rows)))
        return float(np.hypot(noise, self.bias))

    @override
    def quantiles(self, rng: np.random.Generator, count: int, levels: Array) -> Array:
        # These positions make a quantile of few residuals cover a new one as often as it should.
        by_fold = [np.quantile(some, levels, axis=0, method="weibull") for some in self._by_fold]
        return self._moved(np.array(by_fold)[self.rows[:count] % WINDOWS.folds])

    @override
    def draws(self, rng: np.random.Generator, count: int, size: int) -> Array:
        residuals = np.empty((count, size, len(self.scales)))
        for fold, others in enumerate(self._by_fold):
            in_fold = self.rows[:count] % WINDOWS.folds == fold
            residuals[in_fold] = others[rng.integers(len(others), size=(in_fold.sum(), size))]
        return self._moved(residuals)

    @cached_property
    def _residuals(self) -> Array:
        return (self.scaled - self.at_rows.location) / self.at_rows.spread

    @property
    def _by_fold(self) -> list[Array]:
        """For each fold, the residuals of the other folds."""
        return [self._residuals[self.rows % WINDOWS.folds != k] for k in range(WINDOWS.folds)]

    def _moved(self, residuals: Array) -> Array:
        """The parameters that (rows, any, parameters) of residuals give at the nearest rows."""
        location, spread = (values[: len(residuals), None] for values in self.at_rows)
        return self.limits.clipped(off_scales(self.scales, location + spread * residuals))


@dataclass(frozen=True, eq=False)
class ForestRows(TableEstimator):
    """The ``rows`` of a window, weighted by a forest."""

    kernel: ForestKernel
    rows: Array
    values: Array  # (rows, parameters)
    bias: float  # in posterior sds; a forest cannot reach beyond its rows

    @property
    @override
    def description(self) -> str:
        return f"a forest, on the nearest {len(self.rows):,} rows"

    @property
    @override
    def held_out(self) -> int:
        return min(len(self.rows) // 2, FOREST.scored_rows)

    @cached_property
    @override
    def posterior(self) -> WeightedRows:
        return WeightedRows(self.rows, self.values, self.kernel.weights_at_the_data())

    @property
    @override
    def mean_error(self) -> float:
        return float(np.hypot(effective_rows(self.posterior.weights) ** -0.5, self.bias))

    @override
    def quantiles(self, rng: np.random.Generator, count: int, levels: Array) -> Array:
        ordered = np.sort(self.draws(rng, count, DRAWS_FOR_QUANTILES), axis=1)
        return ordered[:, (levels * DRAWS_FOR_QUANTILES).astype(int)]

    @override
    def draws(self, rng: np.random.Generator, count: int, size: int) -> Array:
        weights = self.kernel.weights(np.arange(count))
        # Each row's weights sum to one, so those of row i span i to i + 1 of the running total.
        points = np.arange(count)[:, None] + (np.arange(size) + rng.random((count, size))) / size
        entries = np.searchsorted(np.cumsum(weights.data)[:-1], points)
        return self.values[weights.indices[entries]]
