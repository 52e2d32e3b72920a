"""What a run keeps of a fitted likelihood, so that another fit can use it.

Beside the likelihood itself, that is where it holds, how large its error is, and the fingerprint
of the simulator that it stands for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.error import growth_of_variance, squared_shift
from abcg.likelihood.features import OUTSIDE, ROUNDING, ParentFeatures, RowFeatures
from abcg.likelihood.parents import Parents
from abcg.likelihood.protocol import ErrorShare, Fitted, Posterior
from abcg.likelihood.recorded_calls import RecordedCall
from abcg.likelihood.table import RowTable
from abcg.simulation.fingerprint.samples import Fingerprint
from abcg.tracing.rows import some_rows

CELLS_AT_ONCE = 100_000  # draws times values of data that are scored together, for memory
MOST_DRAWS = 600  # of the posterior, at which the replicates are compared


@dataclass(frozen=True)
class Coverage:
    """How far beyond its simulations a stored likelihood is trusted."""

    inner_share: float = 0.995  # of the simulations, whose region counts as learned
    thinnest_axis: float = 1e-4  # the least variance of that region's axes, over the greatest
    few_levels: int = 12  # nothing is known between so few values of a covariate
    reach: float = 0.05  # beyond the range of any other covariate, as a share of that range


COVERAGE = Coverage()


class Ellipsoid:
    """The region in which the parents were simulated. Their ranges would take in empty corners.

    ``simulated`` are their features (simulations, features). Those ``near`` the posterior all count
    as inside.
    """

    def __init__(self, features: ParentFeatures, simulated: Array, near: Array) -> None:
        self.features = features
        self.centre = simulated.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(simulated.T, bias=True)))
        least = COVERAGE.thinnest_axis * variances[-1] + 1e-12
        self.whitening = axes / np.sqrt(np.maximum(variances, least))
        distances = self._distances(simulated)
        inner = np.quantile(distances, COVERAGE.inner_share)
        self.radius = max(inner, distances[near].max(initial=0))

    def holds(self, parents: Array) -> Array:
        """Say whether each of these values of the parents (..., components) lies in it."""
        features = self.features(parents)
        within_ranges = self.features.beyond(features) <= ROUNDING
        return (self._distances(features) <= self.radius) & within_ranges

    def _distances(self, features: Array) -> Array:
        return np.linalg.norm((features - self.centre) @ self.whitening, axis=-1)


class Covariates:
    """The rows that were simulated: each covariate's values or range, the lengths, and any gaps."""

    def __init__(self, table: RowTable, rows: RowFeatures) -> None:
        columns = rows(table).features[table.inside][:, : rows.covariates]
        distinct = [np.unique(column) for column in columns.T]
        self.few = [len(values) <= COVERAGE.few_levels for values in distinct]
        self.values = [
            values if few else values[[0, -1]]
            for values, few in zip(distinct, self.few, strict=True)
        ]
        self.longest = table.lengths.max()
        self.gaps = np.isnan(table.data[table.inside]).any()

    def holds(self, table: RowTable, rows: RowFeatures) -> Array:
        """Say whether each group of another table has only such rows."""
        known = ~np.isnan(table.data).any(axis=2) | self.gaps
        columns = np.moveaxis(rows(table).features, -1, 0)
        for column, values, few in zip(columns, self.values, self.few, strict=False):
            if few:
                known &= np.isclose(column[..., None], values).any(axis=-1)
            else:
                known &= np.abs(column - values.mean()) <= (0.5 + COVERAGE.reach) * np.ptp(values)
        return (known | ~table.inside).all(axis=1) & (table.lengths <= self.longest)


@dataclass(frozen=True, eq=False)
class Trained:
    """A likelihood, with its error, the region where it holds, and the simulator that it is of.

    ``replicates`` were fitted to parts of the simulations. The mean square of their changes, times
    ``inflation``, is the variance of the likelihood's error. It is NaN if that was not measured.
    """

    likelihood: Fitted
    replicates: Sequence[Fitted]
    inflation: float
    covariates: Covariates
    ellipsoid: Ellipsoid | None = None  # narrows the region that the likelihood says it covers
    misfit: float = 0.0  # what the fit's test of the score found, in posterior sds
    simulations: int = 0
    fingerprint: Fingerprint = ()  # of its simulator, and of its summaries or its noise
    recorded_calls: Sequence[RecordedCall] = ()  # in place of that, if it was stored in format 1

    def table(self, simulator: Simulator) -> RowTable:
        """Return the model's data in rows. Raises ``Unsuitable`` if they cannot be scored."""
        return self.likelihood.table(simulator)

    def covers(self, simulator: Simulator, values: Values) -> bool:
        """Say whether it was learned for this table's rows, and where these draws lie."""
        table = self.table(simulator)
        if not self.covariates.holds(table, self.likelihood.rows).all():
            return False
        blocks = Parents(simulator, table.node, values).by_groups()
        return all(self._was_learned_at(parents) for _, parents in blocks)

    def _was_learned_at(self, parents: Array) -> bool:
        if self.ellipsoid and self.ellipsoid.holds(parents).mean(axis=0).min() < 1 - OUTSIDE:
            return False
        return self.likelihood.covers(parents)

    def error(self, simulator: Simulator, posterior: Posterior) -> ErrorShare:
        """Return the error that the replicates show in each column's mean and in its variance.

        A likelihood with no replicates follows a formula, and has none.
        """
        thinning = slice(None, None, math.ceil(len(posterior.standardised) / MOST_DRAWS))
        theta = posterior.standardised[thinning]
        chunks = self._changes_in_chunks(simulator, some_rows(posterior.values, thinning))
        of_all_groups = [chunk.sum(axis=2, keepdims=True) for chunk in chunks]
        changes = list(np.concatenate(of_all_groups, axis=1)) if self.replicates else []
        shifts = [squared_shift(theta, change) for change in changes]
        variance = self.inflation * np.mean(shifts or np.zeros((1, theta.shape[1])), axis=0)
        widening = growth_of_variance(theta, np.mean(changes, axis=0)) if changes else 0.0
        no_score_test = np.zeros((5, len(posterior.tested)))
        return ErrorShare(variance, no_score_test, outside=False, widening=widening)

    def changes(self, simulator: Simulator, values: Values) -> list[Array]:
        """Return the change in the log likelihood (draws, groups) under each replicate."""
        if not self.replicates:
            return []
        return list(np.concatenate(list(self._changes_in_chunks(simulator, values)), axis=1))

    def _changes_in_chunks(self, simulator: Simulator, values: Values) -> Iterator[Array]:
        """Yield those changes for a few draws at a time: (replicates, draws, groups)."""
        if not self.replicates:
            return
        whole = self.likelihood.bind(simulator)
        replicates = [replicate.bind(simulator) for replicate in self.replicates]
        draws = max(map(len, values.values()))
        cells = draws * simulator.known[self.likelihood.node].size
        for chunk in np.array_split(np.arange(draws), min(draws, 1 + cells // CELLS_AT_ONCE)):
            some = some_rows(values, chunk)
            changes = np.array([replicate(some) for replicate in replicates]) - whole(some)
            yield np.nan_to_num(changes, posinf=0, neginf=0)
