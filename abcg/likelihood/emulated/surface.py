"""A number that follows no formula, such as a curve or the solution of an ODE.

Two Gaussian processes serve, alone or added together. The *pooled* one takes the parents and a
row's covariates, so every group learns from the simulations of all. The *local* one takes the
parents alone, and gives all the rows of one pattern, however roughly they vary from row to row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.emulated.formulas import stacked
from abcg.likelihood.emulated.gaussian_process import (
    Covariance,
    Points,
    correlation,
    fit_kernel,
    regress,
)
from abcg.likelihood.emulated.records import Link, Predictor, Records, Rows, predict, rank_in_group
from abcg.likelihood.features import robust

# These limits set the time of a fit, about a second, and of an evaluation.
POOLED_CENTRES, POOLED_POINTS, POOLED_FOR_KERNEL = 200, 3000, 300
LOCAL_POINTS, LOCAL_FOR_KERNEL, PATTERNS_FOR_KERNEL = 1000, 300, 12
LOCAL_CENTRES, CENTRES_IN_ALL = (40, 300), 2000  # limits for one group, and for all together
STEPS = 20  # of the optimiser, which goes on from the last round's kernel
RECENT = 7  # so many of a group's latest simulations show where it is, if the last round had fewer
IRRELEVANT = 200.0  # a length scale, in sds, beyond which a parent has no effect


class Coordinates:
    """The parents at unit size, as logarithms where they are ``positive``."""

    def __init__(self, positive: Array, typical: Array) -> None:
        self.positive = positive
        self.centre, self.size = robust(self._raw(typical))

    def __call__(self, parents: Array) -> Array:
        return ((self._raw(parents) - self.centre) / self.size).clip(-1e3, 1e3)

    def _raw(self, parents: Array) -> Array:
        return np.where(self.positive, np.log(np.maximum(parents, 1e-300)), parents)


def recent(records: Records) -> Array:
    """Which simulations show where the posterior now is."""
    return (records.rounds == records.rounds[-1]) | (rank_in_group(records.groups) < RECENT)


def remoteness(records: Records, x: Array) -> Array:
    """How far each simulation is from its group's recent ones, in units of their spread."""
    latest, deviation = recent(records), x.copy()
    for group in np.unique(records.groups):
        own = records.groups == group
        deviation[own] -= np.median(x[own & latest], axis=0) if own.sum() > 2 else 0
    return np.sqrt(np.mean(np.square(deviation / robust(deviation[latest])[1]), axis=1)).clip(
        0, 1e3
    )


class Pooled(NamedTuple):
    kernel: Covariance
    centres: Array  # (centres, the parents and then the features of a row)
    weights: Array
    mean: float

    def bind(self, rows: Rows) -> Callable[[Array], Array]:
        """The kernel is a product, so the factor of the rows is worked out once."""
        context = _context(rows)[: None if len(set(rows.patterns)) > 1 else 1]
        split = len(self.kernel.lengths) - context.shape[-1]
        lengths, centres = self.kernel.lengths[:split], self.centres[:, :split]
        weights = correlation(self.centres[:, split:], context / self.kernel.lengths[split:])
        weights *= self.weights
        return lambda x: self.mean + correlation(x / lengths, centres) @ weights


class Local(NamedTuple):
    """By pattern: the centres, their weights (centres, rows), and the rows' means (1, rows)."""

    kernel: Covariance
    centres: dict[str, Array]
    weights: dict[str, Array]
    means: dict[str, Array]

    def bind(self, rows: Rows) -> Callable[[Array], Array]:
        centres, weights, means = (stacked(part, rows, np.zeros((1, 1))) for part in self[1:])
        return lambda x: means + correlation(x / self.kernel.lengths, centres) @ weights


@dataclass(frozen=True, eq=False)
class Surface:
    link: Link
    coordinates: Coordinates
    pooled: Pooled | None
    local: Local | None

    @property
    def by_pattern(self) -> bool:
        return self.local is not None

    @property
    def centres(self) -> int:
        """How many one group has."""
        local = max(map(len, self.local.centres.values())) if self.local else 0
        return local + (len(self.pooled.centres) if self.pooled else 0)

    @property
    def relevant(self) -> Array:
        """Which parents have an effect."""
        count = len(self.coordinates.size)
        lengths = [own.kernel.lengths[:count] for own in (self.pooled, self.local) if own]
        return np.min(lengths, axis=0) < IRRELEVANT

    def bind(self, rows: Rows) -> Predictor:
        stages = [own.bind(rows) for own in (self.pooled, self.local) if own]

        def predictor(parents: Array) -> Array:
            x = self.coordinates(parents).swapaxes(0, 1)
            parts = [stage(x)[rows.owner, :, rows.row].T for stage in stages]
            return self.link.inverse(sum(parts[1:], parts[0]))

        return predictor


class SurfaceFitter:
    """Fits one number on one link. It keeps its kernels, for the next round to start from."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.kernels: dict[str, Covariance] = {}

    def fit(
        self,
        rng: np.random.Generator,
        link: Link,
        coordinates: Coordinates,
        records: Records,
        stages: Sequence[str],
        tune: bool,
    ) -> list[Surface]:
        """One for each of ``stages``: "pooled", "local" or "both". ``tune`` refits the kernels."""
        x, y, found = coordinates(records.parents), link(records.numbers), {}
        points = Points(x, y, remoteness(records, x))
        if "local" in stages:
            local = self._local(rng, "local", records, points, tune)
            found["local"] = Surface(link, coordinates, None, local)
        if set(stages) != {"local"}:
            pooled = self._pooled(rng, records, points, tune)
            found["pooled"] = Surface(link, coordinates, pooled, None)
        if "both" in stages:
            plain = Surface(Link("identity"), coordinates, pooled, None)
            rest = y - predict(plain.bind(self.rows), self.rows, records)
            local = self._local(rng, "both", records, points._replace(y=rest), tune)
            found["both"] = Surface(link, coordinates, pooled, local)
        return [found[name] for name in stages]

    def _pooled(
        self, rng: np.random.Generator, records: Records, points: Points, tune: bool
    ) -> Pooled:
        owner, row = np.nonzero(np.isfinite(points.y))
        some = _mostly_near(rng, points.remoteness[owner])[:POOLED_POINTS]
        owner, row = owner[some], row[some]
        x = np.hstack([points.x[owner], _context(self.rows)[records.groups[owner], row]])
        mean = float(np.median(y := points.y[owner, row]))
        points = Points(x, y[:, None] - mean, points.remoteness[owner])
        kernel = self._kernel("pooled", [points.where(slice(POOLED_FOR_KERNEL))], tune)
        return Pooled(kernel, *regress(kernel, points, POOLED_CENTRES), mean)

    def _local(
        self, rng: np.random.Generator, name: str, records: Records, points: Points, tune: bool
    ) -> Local:
        sets, means = {}, {}
        for pattern, index in records.by_pattern(self.rows).items():
            own = points.where(index[_mostly_near(rng, points.remoteness[index])[:LOCAL_POINTS]])
            known = np.isfinite(own.y)
            weight = known / (1 + own.remoteness[:, None] ** 4)
            mean = (weight * np.where(known, own.y, 0)).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
            sets[pattern] = own._replace(y=np.where(known, own.y - mean, 0))
            means[pattern] = mean[None]
        largest = sorted(sets.values(), key=lambda own: -len(own.y))[:PATTERNS_FOR_KERNEL]
        each = int(LOCAL_FOR_KERNEL / len(largest) ** 0.5)
        kernel = self._kernel(name, [own.where(slice(each)) for own in largest], tune)
        most = int(np.clip(CENTRES_IN_ALL / len(sets), *LOCAL_CENTRES))
        centres, weights = {}, {}
        for pattern, own in sets.items():
            centres[pattern], weights[pattern] = regress(kernel, own, most)
        return Local(kernel, centres, weights, means)

    def _kernel(self, name: str, sets: Sequence[Points], tune: bool) -> Covariance:
        if tune or name not in self.kernels:
            self.kernels[name] = fit_kernel(sets, self.kernels.get(name), STEPS)
        return self.kernels[name]


def _context(rows: Rows) -> Array:
    """The covariates and the place of each row, without the indicators of single rows."""
    features, covariates = rows.context.features, rows.features.covariates
    kept = np.append(np.ones(covariates, bool), ~rows.features.place.indicator)
    return features[..., kept]


def _mostly_near(rng: np.random.Generator, remoteness: Array) -> Array:
    """A random order, in which remote points tend to come late."""
    return np.argsort(rng.exponential(size=len(remoteness)) * (1 + remoteness**2))
