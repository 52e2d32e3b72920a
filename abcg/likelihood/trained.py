"""What a fit keeps of a learned or an emulated likelihood, so that another can use it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.emulated.likelihood import EmulatedLikelihood
from abcg.likelihood.error import squared_shift
from abcg.likelihood.features import OUTSIDE, ParentFeatures, RowFeatures
from abcg.likelihood.learned.likelihood import LearnedLikelihood
from abcg.likelihood.probes import Probe
from abcg.likelihood.protocol import Posterior, parent_values
from abcg.likelihood.table import Table
from abcg.simulation.fingerprint.samples import Fingerprint
from abcg.tracing.rows import some_rows

INNER = 0.995  # the share of the simulations whose region counts as learned
FEW_LEVELS = 12  # nothing is known between so few values of a covariate
REACH = 0.05  # beyond the range of any other, as a share of it
CELLS_AT_ONCE = 100_000
MOST_DRAWS = 600  # of the posterior, at which the replicates are compared

Fitted = LearnedLikelihood | EmulatedLikelihood


class Ellipsoid:
    """Where the parents were simulated. Their ranges alone would take in empty corners."""

    def __init__(self, features: ParentFeatures, simulated: Array, near: Array) -> None:
        self.features = features
        self.centre = simulated.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(simulated.T, bias=True)))
        self.whitening = axes / np.sqrt(np.maximum(variances, 1e-4 * variances[-1] + 1e-12))
        distances = self._distances(simulated)
        self.radius = max(np.quantile(distances, INNER), distances[near].max(initial=0))

    def holds(self, parents: Array) -> Array:
        """Whether each of these values of the parents lies in it."""
        features = self.features(parents)
        return (self._distances(features) <= self.radius) & (self.features.beyond(features) <= 1e-9)

    def _distances(self, features: Array) -> Array:
        return np.linalg.norm((features - self.centre) @ self.whitening, axis=-1)


class Covariates:
    """The rows that were simulated: each covariate's values or range, the lengths, and any gaps."""

    def __init__(self, table: Table, rows: RowFeatures) -> None:
        columns = rows(table).features[table.inside][:, : rows.covariates]
        values = [np.unique(column) for column in columns.T]
        self.few = [len(distinct) <= FEW_LEVELS for distinct in values]
        self.values = [v if few else v[[0, -1]] for v, few in zip(values, self.few, strict=True)]
        self.longest = table.lengths.max()
        self.gaps = np.isnan(table.data[table.inside]).any()

    def holds(self, table: Table, rows: RowFeatures) -> Array:
        """Whether each group of another table has only such rows."""
        known = ~np.isnan(table.data).any(axis=2) | self.gaps
        columns = np.moveaxis(rows(table).features, -1, 0)
        for column, values, few in zip(columns, self.values, self.few, strict=False):
            if few:
                known &= np.isclose(column[..., None], values).any(axis=-1)
            else:
                known &= np.abs(column - values.mean()) <= (0.5 + REACH) * np.ptp(values)
        return (known | ~table.inside).all(axis=1) & (table.lengths <= self.longest)


@dataclass(frozen=True, eq=False)
class Trained:
    """A likelihood, with its error, the region where it holds, and the simulator that it is of.

    ``replicates`` were fitted to parts of the simulations. The mean square of their changes, times
    ``inflation``, is the variance of the likelihood's error. It is NaN if that was not measured.
    ``misfit`` is what the fit's test found, in sds.
    """

    likelihood: Fitted
    replicates: Sequence[Fitted]
    inflation: float
    covariates: Covariates
    ellipsoid: Ellipsoid | None = None  # an emulator knows its own region
    misfit: float = 0.0
    simulations: int = 0
    fingerprint: Fingerprint = ()  # of its simulator, and of its summaries or its noise
    probes: Sequence[Probe] = ()  # in place of that, if it was stored in format 1

    def table(self, simulator: Simulator) -> Table:
        """The model's data in rows. It raises ``Unsuitable`` if they cannot be scored at all."""
        if isinstance(self.likelihood, LearnedLikelihood):
            return self.likelihood.bind(simulator).table
        return self.likelihood.bind(simulator).rows.table

    def covers(self, simulator: Simulator, values: Values) -> bool:
        """Whether it was learned for this table's rows, and where these draws lie."""
        table = self.table(simulator)
        parents = parent_values(simulator, table.node, values)
        if not self.covariates.holds(table, self.likelihood.rows).all():
            return False
        if isinstance(self.likelihood, EmulatedLikelihood):
            region = self.likelihood.region
            return not (region and region.misses(parents))
        assert self.ellipsoid is not None
        return bool(self.ellipsoid.holds(parents).mean(axis=0).min() >= 1 - OUTSIDE)

    def chance(self, simulator: Simulator, posterior: Posterior) -> Array:
        """The variance of each column's mean. A likelihood with no replicates is a formula."""
        some = slice(None, None, -(-len(posterior.standardised) // MOST_DRAWS))
        theta = posterior.standardised[some]
        changes = self.changes(simulator, some_rows(posterior.values, some))
        shifts = [squared_shift(theta, change) for change in changes]
        return self.inflation * np.mean(shifts or np.zeros((1, theta.shape[1])), axis=0)

    def changes(self, simulator: Simulator, values: Values) -> list[Array]:
        """The change in the log likelihood (draws, groups), if each replicate took its place."""
        if not self.replicates:
            return []
        count, cells = max(map(len, values.values())), simulator.known[self.likelihood.node].size
        chunks = np.array_split(np.arange(count), min(count, 1 + count * cells // CELLS_AT_ONCE))
        whole, *others = (
            np.concatenate([bound(some_rows(values, chunk)) for chunk in chunks])
            for bound in (fitted.bind(simulator) for fitted in (self.likelihood, *self.replicates))
        )
        return [np.nan_to_num(other - whole, posinf=0, neginf=0) for other in others]
