"""A number that follows no formula, such as a curve or the solution of an ODE.

Two Gaussian processes serve, alone or added together. The *pooled* one takes the parents and a
row's covariates, so every group learns from the simulations of all. The *local* one takes the
parents alone, and gives all the rows of one pattern, however roughly they vary from row to row.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.likelihood.emulated.gaussian_process import (
    Covariance,
    Points,
    choose_knots,
    correlation,
    exact_weights,
    fit_kernel,
    regress,
)
from abcg.likelihood.emulated.link import Link
from abcg.likelihood.emulated.records import (
    Emulator,
    Predictor,
    Records,
    Rows,
    predict,
    rank_in_group,
)
from abcg.likelihood.features import robust

Processes = Literal["pooled", "local", "both"]  # those that a surface is made of


@dataclass(frozen=True)
class SurfaceLimits:
    """The sizes of the Gaussian processes. They keep a fit to about a second."""

    pooled_knots: int = 200
    pooled_points: int = 2500  # rows of simulations, that its weights are fitted to
    pooled_kernel_points: int = 500  # those of them that its kernel is fitted to
    correlations_at_once: int = 5_000_000  # of its centres with a table's rows, to limit memory
    local_centres: tuple[int, int] = (40, 300)  # the fewest and the most that a pattern is allowed
    all_local_centres: int = 2000  # that are shared among the patterns, within those limits
    local_points: int = 1000  # simulations of each pattern, that its weights are fitted to
    local_kernel_points: int = 300  # of one pattern; each of n patterns gives 1 / √n as many
    kernel_patterns: int = 12  # those with the most simulations, that the kernel is fitted to
    optimiser_steps: int = 20  # which is few, since it goes on from the last round's kernel
    recent: int = 7  # of a group's latest simulations, which count as recent whatever their round
    irrelevant_length: float = 200.0  # in sds, beyond which a parent is taken to have no effect
    furthest: float = 1e3  # in sds, to which coordinates and remoteness are clipped


SURFACES = SurfaceLimits()


class Coordinates:
    """The inputs of a surface: the parents, or the logarithms of the ``positive`` ones.

    They are scaled so that the ``typical`` parents, (n, components), have unit size.
    """

    def __init__(self, positive: Array, typical: Array) -> None:
        self.positive = positive
        self.centre, self.size = robust(self._unscaled(typical))

    def __call__(self, parents: Array) -> Array:
        """Turn parents (..., components) into inputs of the same shape."""
        scaled = (self._unscaled(parents) - self.centre) / self.size
        return scaled.clip(-SURFACES.furthest, SURFACES.furthest)

    def _unscaled(self, parents: Array) -> Array:
        return np.where(self.positive, np.log(np.maximum(parents, 1e-300)), parents)


def recent(records: Records) -> Array:
    """Mark the simulations that show where the posterior now is."""
    is_of_last_round = records.rounds == records.rounds[-1]
    return is_of_last_round | (rank_in_group(records.groups) < SURFACES.recent)


def remoteness(records: Records, x: Array) -> Array:
    """Measure how far each simulation's inputs ``x`` lie from its group's recent ones, in sds."""
    is_recent = recent(records)
    deviation = x.copy()
    for group in np.unique(records.groups):
        in_group = records.groups == group
        if in_group.sum() > 2:  # fewer would seem to be at the centre wherever they were
            deviation[in_group] -= np.median(x[in_group & is_recent], axis=0)
    _, sd = robust(deviation[is_recent])
    return np.sqrt(np.mean(np.square(deviation / sd), axis=1)).clip(0, SURFACES.furthest)


# A process at a table's rows: it takes inputs (groups, draws, components), and gives the number on
# the link's scale, (groups, draws, rows).
BoundProcess = Callable[[Array], Array]


class Pooled(NamedTuple):
    """One Gaussian process for all rows of all groups, in the parents and the row's features.

    A curve that rises and falls many times needs thousands of centres, too many to sum at each step
    of a chain. But in any one row it is a smooth function of the parents alone. So it is summed
    once at a few values of those, the ``knots``, and interpolated between them.
    """

    kernel: Covariance
    centres: Array  # (centres, the parents and then the features of a row), in length scales
    weights: Array  # (centres, 1)
    mean: float
    knots: Array | None = None  # (knots, parents), in length scales; None sums over the centres

    def bind(self, rows: Rows) -> BoundProcess:
        """Return it at these rows. The kernel is a product, whose factor by row is taken once."""
        features = _row_features(rows)
        if rows.has_one_pattern:
            features = features[:1]
        components = len(self.kernel.lengths) - features.shape[-1]
        parent_lengths, row_lengths = np.split(self.kernel.lengths, [components])
        parent_centres, row_centres = np.split(self.centres, [components], axis=1)
        features = features / row_lengths
        if self.knots is None:
            knots = parent_centres
            weights = correlation(row_centres, features) * self.weights
        else:
            knots = self.knots
            at_knots = correlation(knots, parent_centres) * self.weights.T
            by_centre = np.linalg.solve(correlation(knots, knots), at_knots)
            weights = _summed_over_centres(by_centre, row_centres, features)
        return lambda x: self.mean + correlation(x / parent_lengths, knots) @ weights

    @property
    def terms(self) -> int:
        """The number of kernels that one evaluation sums."""
        return len(self.centres if self.knots is None else self.knots)


class Local(NamedTuple):
    """A Gaussian process in the parents for each pattern, with an output for each of its rows."""

    kernel: Covariance  # which the patterns share
    centres: dict[str, Array]  # by pattern: (centres, components), in length scales
    weights: dict[str, Array]  # by pattern: (centres, rows)
    means: dict[str, Array]  # by pattern: (1, rows)

    def bind(self, rows: Rows) -> BoundProcess:
        """Return it at these rows. It is zero for a pattern that it does not know."""
        zero = np.zeros((1, 1))
        centres = rows.stacked(self.centres, zero)
        weights = rows.stacked(self.weights, zero)
        means = rows.stacked(self.means, zero)
        return lambda x: means + correlation(x / self.kernel.lengths, centres) @ weights


@dataclass(frozen=True, eq=False)
class Surface(Emulator):
    """A number whose link is a pooled process, a local one, or the sum of the two."""

    link: Link
    coordinates: Coordinates
    pooled: Pooled | None
    local: Local | None

    @property
    @override
    def by_pattern(self) -> bool:
        return self.local is not None

    @property
    def centres(self) -> int:
        """The number of centres that one group is evaluated at, which sets the cost."""
        local = max(map(len, self.local.centres.values())) if self.local else 0
        return local + (self.pooled.terms if self.pooled else 0)

    @property
    def relevant(self) -> Array:
        """Which of the parents' components have an effect."""
        components = len(self.coordinates.size)
        lengths = [process.kernel.lengths[:components] for process in self._processes]
        return np.min(lengths, axis=0) < SURFACES.irrelevant_length

    @override
    def bind(self, rows: Rows) -> Predictor:
        processes = [process.bind(rows) for process in self._processes]

        def predictor(parents: Array) -> Array:
            x = self.coordinates(parents).swapaxes(0, 1)
            first, *others = (process(x)[rows.group, :, rows.position].T for process in processes)
            return self.link.inverse(sum(others, first))

        return predictor

    @property
    def _processes(self) -> list[Pooled | Local]:
        return [process for process in (self.pooled, self.local) if process]


class SurfaceFitter:
    """Fits surfaces of one number on one link. It keeps its kernels from round to round."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.kernels: dict[Processes, Covariance] = {}  # under "both" is that of its local process

    def fit(
        self,
        rng: np.random.Generator,
        link: Link,
        coordinates: Coordinates,
        records: Records,
        wanted: Sequence[Processes],
        tune: bool,
    ) -> list[Surface]:
        """Fit each ``wanted`` surface. The kernels are fitted again only if ``tune`` is set."""
        x = coordinates(records.parents)
        points = Points(x, link(records.numbers), remoteness(records, x))
        surfaces = {}
        if "local" in wanted:
            local = self._local(rng, "local", records, points, tune)
            surfaces["local"] = Surface(link, coordinates, None, local)
        if "pooled" in wanted or "both" in wanted:
            pooled = self._pooled(rng, records, points, tune)
            surfaces["pooled"] = Surface(link, coordinates, pooled, None)
        if "both" in wanted:  # the local process takes what the pooled one leaves
            on_the_link = Surface(Link("identity"), coordinates, pooled, None)
            residuals = points.y - predict(on_the_link, self.rows, records)
            local = self._local(rng, "both", records, points._replace(y=residuals), tune)
            surfaces["both"] = Surface(link, coordinates, pooled, local)
        return [surfaces[processes] for processes in wanted]

    def _pooled(
        self, rng: np.random.Generator, records: Records, points: Points, tune: bool
    ) -> Pooled:
        """Fit the pooled process, for which each row of each simulation is a point."""
        simulation, position = np.nonzero(np.isfinite(points.y))
        sample = _near_ones_first(rng, points.remoteness[simulation])[: SURFACES.pooled_points]
        simulation = simulation[sample]
        position = position[sample]
        row_features = _row_features(self.rows)[records.groups[simulation], position]
        x = np.hstack([points.x[simulation], row_features])
        y = points.y[simulation, position]
        mean = float(np.median(y))
        by_row = Points(x, y[:, None] - mean, points.remoteness[simulation])
        kernel = self._kernel("pooled", [by_row.where(slice(SURFACES.pooled_kernel_points))], tune)
        parents = points.x / kernel.lengths[: points.x.shape[1]]
        knots = choose_knots(parents, 1 / kernel.nugget(points.remoteness), SURFACES.pooled_knots)
        return Pooled(kernel, x / kernel.lengths, exact_weights(kernel, by_row), mean, knots)

    def _local(
        self,
        rng: np.random.Generator,
        name: Processes,
        records: Records,
        points: Points,
        tune: bool,
    ) -> Local:
        """Fit a local process for each pattern, for which each simulation is a point."""
        by_pattern = {}
        means = {}
        for pattern, indices in records.by_pattern(self.rows).items():
            order = _near_ones_first(rng, points.remoteness[indices])
            sample = points.where(indices[order[: SURFACES.local_points]])
            by_pattern[pattern], means[pattern] = _centred(sample)

        largest = sorted(by_pattern.values(), key=lambda sample: -len(sample.y))
        largest = largest[: SURFACES.kernel_patterns]
        from_each = int(SURFACES.local_kernel_points / len(largest) ** 0.5)
        kernel = self._kernel(name, [sample.where(slice(from_each)) for sample in largest], tune)

        most = int(np.clip(SURFACES.all_local_centres / len(by_pattern), *SURFACES.local_centres))
        centres = {}
        weights = {}
        for pattern, sample in by_pattern.items():
            centres[pattern], weights[pattern] = regress(kernel, sample, most)
        return Local(kernel, centres, weights, means)

    def _kernel(self, name: Processes, sets: Sequence[Points], tune: bool) -> Covariance:
        if tune or name not in self.kernels:
            self.kernels[name] = fit_kernel(sets, self.kernels.get(name), SURFACES.optimiser_steps)
        return self.kernels[name]


def _summed_over_centres(weights: Array, centres: Array, features: Array) -> Array:
    """Sum weights (knots, centres) by each centre's correlation with each row of a table.

    The ``features`` are (groups, rows, features), and the result is (groups, knots, rows).
    """
    by_row = features.reshape(math.prod(features.shape[:2]), -1)
    parts = math.ceil(len(centres) * len(by_row) / SURFACES.correlations_at_once)
    sums = [weights @ correlation(centres, part) for part in np.array_split(by_row, parts)]
    return np.hstack(sums).reshape(len(weights), *features.shape[:2]).swapaxes(0, 1).copy()


def _centred(points: Points) -> tuple[Points, Array]:
    """Subtract each output's mean over the near points, and return that too: (1, outputs).

    An output that is not finite is put at the mean.
    """
    is_finite = np.isfinite(points.y)
    weight = is_finite / (1 + points.remoteness[:, None] ** 4)
    mean = (weight * np.where(is_finite, points.y, 0)).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
    return points._replace(y=np.where(is_finite, points.y - mean, 0)), mean[None]


def _row_features(rows: Rows) -> Array:
    """Return each row's covariates and place, without the indicators of single rows."""
    kept = np.append(np.ones(rows.features.covariates, bool), ~rows.features.place.indicator)
    return rows.context.features[..., kept]


def _near_ones_first(rng: np.random.Generator, remoteness: Array) -> Array:
    """Draw a random order, in which remote points tend to come late."""
    return np.argsort(rng.exponential(size=len(remoteness)) * (1 + remoteness**2))
