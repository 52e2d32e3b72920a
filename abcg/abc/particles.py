"""SMC's cloud: each particle's parameters, and the distances of its simulations from the data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.resumable import measured, measured_by_group
from abcg.abc.steps.regression_kernel import LARGEST
from abcg.graph.values import Array, Values
from abcg.mcmc.state import State
from abcg.simulation.chain import Cost
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.target import target_of

NORMAL_INTERDECILE_RANGE = 2.563  # in sds


class Space:
    """The space in which particles move: the priors' coordinates, and the simulations at a point.

    Each particle has so many ``repeats`` (M in the paper) of its simulation.

    A distance is a sum of terms. If it is kept ``by_group``, there is one for each summary of each
    group, so that a group can be simulated again by itself.
    """

    def __init__(
        self, block: Block, priors: Mapping[str, Prior], repeats: int, by_group: bool
    ) -> None:
        self.block = block
        self.prior = target_of(block.simulator, priors, {})
        self.repeats = repeats
        self.by_group = by_group
        self.cost = Cost()

    def from_prior(self, rng: np.random.Generator, count: int) -> "Particles":
        """Draw so many particles from the prior, and simulate at each."""
        state = self.prior.evaluated(self.prior.from_prior(rng, count))
        return Particles(state, self.distances(rng, state.values), np.ones(count))

    def distances(self, rng: np.random.Generator, values: Values) -> list[Array]:
        """Simulate afresh, and return the distance's terms, each (particles, repeats, groups)."""
        repeated = {name: value.repeat(self.repeats, axis=0) for name, value in values.items()}
        rows = len(next(iter(repeated.values())))
        if self.by_group:
            terms, cost = measured_by_group(self.block, rng, rows, repeated)
        else:
            table = measured(self.block, rng, rows, repeated)
            terms = [table.distance]
            cost = table.cost
        self.cost += cost
        return [term.reshape(-1, self.repeats, term.shape[-1]) for term in terms]


@dataclass
class Particles:
    """A weighted cloud. Those of weight zero are dead, and stay until it is resampled."""

    state: State  # with the log density of each prior
    terms: list[Array]  # of the distances, each (particles, repeats, groups)
    weight: Array

    @property
    def alive(self) -> Array:
        """The indices of the particles that have some weight."""
        return np.flatnonzero(self.weight)

    @property
    def distance(self) -> Array:
        """The distance of each simulation from the data: (particles, repeats)."""
        return total_distance(self.terms)

    def picked(self, rows: Array) -> "Particles":
        """A new cloud of the particles in these rows, with equal weights."""
        return Particles(self.state[rows], [term[rows] for term in self.terms], np.ones(len(rows)))

    def put(self, rows: Array, state: State, terms: list[Array]) -> None:
        """Replace the particles in these rows. Their weights stay."""
        pairs = [
            (self.state.coordinates, state.coordinates),
            (self.state.values, state.values),
            (self.state.terms, state.terms),
        ]
        for present, new in pairs:
            for name, array in present.items():
                # A copy, since values may be views of the coordinates, or whole numbers so far.
                present[name] = array.astype(np.result_type(array, new[name]))
                present[name][rows] = new[name]
        for term, new_term in zip(self.terms, terms, strict=True):
            term[rows] = new_term


def total_distance(terms: list[Array]) -> Array:
    """Add up terms of (particles, repeats, groups) into distances of (particles, repeats)."""
    return np.sum([term.sum(axis=-1) for term in terms], axis=0)


def hits(distance: Array, tolerance: float) -> Array:
    """How many of each particle's simulations lie within the tolerance."""
    return (distance <= tolerance).sum(axis=1)


def flat_coordinates(state: State, names: tuple[str, ...] | None = None) -> Array:
    """The coordinates of some parameters or of all, in all their groups: (particles, columns)."""
    chosen = names or state.values
    return np.hstack([state.coordinates[name].reshape(len(state), -1) for name in chosen])


def resample(weight: Array, offset: float) -> Array:
    """The rows that systematic resampling picks, given a uniform draw."""
    edges = np.cumsum(weight)
    points = (offset + np.arange(len(weight))) / len(weight) * edges[-1]
    return np.minimum(np.searchsorted(edges, points, side="right"), np.flatnonzero(weight)[-1])


def covariance_root(points: Array, weight: Array) -> Array:
    """A root of the points' covariance, with one column for each direction that they span."""
    usable = (weight > 0) & (np.abs(points) < LARGEST).all(axis=1)
    points = points[usable]
    share = weight[usable] / weight[usable].sum()
    centred = points - points[:1]  # exactly zero if all are copies of one
    centred = (centred - share @ centred) * np.sqrt(share)[:, None]
    scale = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(unit.T @ unit)
    spanned = variances > 1e-10
    return scale[:, None] * directions[:, spanned] * np.sqrt(variances[spanned])


def robust_sd(points: Array) -> Array:
    """A spread along the first axis that heavy tails do not upset. For a normal, it is the sd."""
    low, high = np.quantile(points, [0.1, 0.9], axis=0)
    return (high - low) / NORMAL_INTERDECILE_RANGE
