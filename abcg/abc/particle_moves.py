"""Metropolis-Hastings moves of SMC's particles, which leave the ABC posterior invariant.

A proposal θ′ is simulated afresh, and is accepted with probability hits(θ′) π(θ′) / hits(θ) π(θ).

The paper's move is Gaussian in all the parameters at once. In a hierarchy that soon stalls, since
every group's new simulation must come near its data together. But the distance is a sum over the
groups. So a group can be moved and simulated again while the others keep their simulations, and a
parameter that no simulator takes can be moved with no simulation at all.

Those moves step by the difference of two particles (ter Braak, 2006), which suits any shape of
cloud. Its scale follows the largest squared jump (Fearnhead and Taylor, 2013). Some groups are
drawn from their prior instead. That serves particles whose groups lie much closer together than
most, in the neck of a funnel, which no step of the cloud's size would move.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.abc.particles import (
    Particles,
    Space,
    covariance_root,
    flat_coordinates,
    hits,
    resample,
    robust_sd,
    total_distance,
)
from abcg.graph import structure
from abcg.graph.node import flat
from abcg.graph.values import Array
from abcg.mcmc.moves.tail_stretch import in_long_tails
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class MoveTuning:
    """How the adaptive moves are scaled and judged."""

    first_scale: float = 1.7  # over the root of the dimension; the best for a normal target
    largest_scale: float = 1.5  # times the difference of two particles
    scale_range: float = 2.5  # a step is up to so many times longer or shorter than the scale
    whole_steps: float = 0.1  # the share that go a whole difference, as from mode to mode
    short_steps: float = 0.15  # the share that are shortened further, for the neck of a funnel
    shortest: float = 0.01  # by a factor down to this
    fewest_redrawn: float = 0.1  # the share of groups that are drawn from the prior instead
    most_redrawn: float = 0.5  # that share at first, and while such draws are accepted often
    longest_jump: float = 4.0  # squared, in widths of the cloud; a longer one counts as this
    free_repeats: int = 3  # of a move that needs no simulation, in each sweep
    slack: float = 1e-9  # the rounding that a running sum of distances may gather


TUNING = MoveTuning()


class ParticleMove(ABC):
    """A Metropolis-Hastings move of every living particle."""

    @abstractmethod
    def fit(self, particles: Particles) -> None:
        """Take the proposal's shape from the cloud as it now is. This comes before any call."""

    @abstractmethod
    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        """Move the living particles in place, and return the share of proposals accepted."""


class GaussianMove(ParticleMove):
    """The paper's move: of all the parameters, with twice the particles' covariance."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.root: Array = np.empty((0, 0))  # of the proposal's covariance

    @override
    def fit(self, particles: Particles) -> None:
        points = flat_coordinates(particles.state)
        self.root = np.sqrt(2) * covariance_root(points, particles.weight)

    @override
    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        steps = rng.standard_normal((len(particles.alive), self.root.shape[1])) @ self.root.T
        return float(_move_all(rng, self.space, particles, tolerance, steps).mean())


class DifferenceMove(ParticleMove):
    """A move of some coordinates by a multiple of the difference of two particles.

    The multiple varies about a scale, which adapts toward the multiples that jumped furthest.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.simulates = True
        self.scale = math.nan  # until the first fit
        # The coordinates at the last fit: as they were, resampled to equal weights, and their sds.
        self.start: Array = np.empty(0)
        self.cloud: Array = np.empty(0)
        self.width: Array = np.empty(0)

    @abstractmethod
    def coordinates(self, state: State) -> Array:
        """The coordinates that it steps in, as (particles, groups, columns)."""

    @abstractmethod
    def _propose(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        """Try these steps on the living particles.

        Returns which (particles, groups) have moved, and which of them did so by these steps.
        """

    @override
    def fit(self, particles: Particles) -> None:
        self.start = self.coordinates(particles.state).copy()
        self.cloud = self.start[resample(particles.weight, 0.5)]
        self.width = robust_sd(self.cloud)
        if math.isnan(self.scale):
            self.scale = TUNING.first_scale / math.sqrt(self.cloud.shape[-1])

    @override
    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        groups = self.cloud.shape[1]
        shape = (len(particles.alive), groups)
        pairs = rng.integers(len(self.cloud), size=(2, *shape))
        first, second = self.cloud[pairs, np.arange(groups)]
        scales = self.scale * TUNING.scale_range ** rng.uniform(-1, 1, shape)
        kind, shortening = rng.random((2, *shape))
        is_whole = kind < TUNING.whole_steps
        is_short = kind > 1 - TUNING.short_steps
        factors = np.select([is_whole, is_short], [1, scales * TUNING.shortest**shortening], scales)
        steps = factors[..., None] * (first - second)
        accepted, stepped = self._propose(rng, particles, tolerance, steps)

        # Only the steps of an ordinary length say how good the scale is.
        jumps = np.where(stepped & (factors == scales), self._squared_lengths(steps), 0)
        if jumps.any():
            best = math.exp(np.average(np.log(scales), weights=jumps))
            self.scale = min(best, TUNING.largest_scale)
        return float(accepted.mean())

    def travelled(self, particles: Particles) -> float:
        """The mean squared distance that the particles have gone since the fit, in sds."""
        alive = particles.alive
        gone = self.coordinates(particles.state)[alive] - self.start[alive]
        return float(self._squared_lengths(gone).mean())

    def distinct(self, particles: Particles) -> float:
        """The share of the living particles that are no copies, in the average group."""
        ordered = np.sort(self.coordinates(particles.state)[particles.alive, :, 0], axis=0)
        count, groups = ordered.shape
        return (1 + np.count_nonzero(np.diff(ordered, axis=0)) / groups) / count

    def _squared_lengths(self, steps: Array) -> Array:
        in_sds = np.divide(steps, self.width, out=np.zeros(steps.shape), where=self.width > 0)
        return np.fmin(np.square(in_sds), TUNING.longest_jump).mean(axis=-1)


class JointMove(DifferenceMove):
    """A move of the ``leading`` parameters, for which all the data are simulated again.

    Any others go along by their regression on those, which follows a ridge between them.
    """

    def __init__(self, space: Space, leading: tuple[str, ...]) -> None:
        super().__init__(space)
        self.leading = leading
        self.slopes: Array | None = None  # of all coordinates on the leading ones, if they differ

    @override
    def coordinates(self, state: State) -> Array:
        return flat_coordinates(state, self.leading)[:, None]

    @override
    def fit(self, particles: Particles) -> None:
        super().fit(particles)
        if len(self.leading) < len(particles.state.values):
            every = flat_coordinates(particles.state)[resample(particles.weight, 0.5)]
            unit = np.where(self.width > 0, self.width, 1)
            leading = (self.cloud - self.cloud.mean(axis=0))[:, 0] / unit
            self.slopes = np.linalg.lstsq(leading, every - every.mean(axis=0))[0] / unit.T

    @override
    def _propose(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        of_all = steps[:, 0] if self.slopes is None else steps[:, 0] @ self.slopes
        accepted = _move_all(rng, self.space, particles, tolerance, of_all)[:, None]
        return accepted, accepted


class GroupMove(DifferenceMove):
    """A move of the parameters of one plate, in which each group is accepted by itself."""

    def __init__(self, space: Space, level: Level) -> None:
        super().__init__(space)
        self.level = level
        # The terms of the distance that change, each with the plate of its data.
        self.changed = {
            index: match.plate
            for index, (match, _) in enumerate(space.block.parts)
            if not _coordinates_behind(space, match.node.name).isdisjoint(level.names)
        }
        self.simulates = bool(self.changed)
        self.redrawn_share = TUNING.most_redrawn
        self.redraws = True  # whether any groups are drawn from their prior
        inputs = space.prior.inputs
        dependent = [name for name in inputs if not inputs[name].isdisjoint(level.names)]
        self.children = [name for name in dependent if name not in level.names]

    @override
    def coordinates(self, state: State) -> Array:
        return state.z(self.level)

    @override
    def fit(self, particles: Particles) -> None:
        super().fit(particles)
        # A function's own rounding can move its draws in a long tail, so that they are not exact.
        living = particles.state[particles.alive]
        self.redraws = not in_long_tails(self.space.prior, self.level.names, living)

    @override
    def _propose(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        prior = self.space.prior
        plate = self.level.plate
        alive = particles.alive
        old = particles.state[alive]
        terms = [term[alive] for term in particles.terms]
        redrawn = rng.random(steps.shape[:2]) < (self.redrawn_share if self.redraws else 0)
        new, log_ratio = self._proposal(rng, old, steps, redrawn)
        # A step is accepted if the ratio of its hits to the present ones exceeds this.
        needed = np.exp(-rng.standard_exponential(log_ratio.shape) - log_ratio)
        if not self.simulates:
            accepted = needed < 1
        else:  # nothing is simulated outside the prior's support
            possible = prior.merged(old, new, plate, np.isfinite(log_ratio), None)
            fresh = self.space.distances(rng, possible.values)
            accepted = self._accepted_in_turn(rng, terms, fresh, tolerance, needed)
            for index, data_plate in self.changed.items():
                renewed = accepted[:, None, prior.enclosing(data_plate, plate)]
                terms[index] = np.where(renewed, fresh[index], terms[index])
        particles.put(alive, prior.merged(old, new, plate, accepted, None), terms)
        if redrawn.any() and accepted.any():
            rate = accepted[redrawn].mean() / accepted.mean()
            self.redrawn_share = float(
                np.clip(rate / 2, TUNING.fewest_redrawn, TUNING.most_redrawn)
            )
        return accepted, accepted & ~redrawn

    def _proposal(
        self, rng: np.random.Generator, old: State, steps: Array, redrawn: Array
    ) -> tuple[State, Array]:
        """The proposed state, and each group's log ratio of priors, less that of the proposals."""
        prior = self.space.prior
        level = self.level
        plate = level.plate
        drawn = old.position
        for name in level.names:
            z = prior.variables[name].prior.draw(rng, len(old), prior.constants | drawn.values)
            drawn = prior.moved(drawn, [name], z)
        z = np.where(redrawn[..., None], drawn.z(level), old.z(level) + steps)
        new = prior.evaluated(prior.moved(old, level.names, z))

        def log_ratio_of(names: Sequence[str]) -> Array:
            return prior.log_density(new, names, plate) - prior.log_density(old, names, plate)

        of_level = log_ratio_of(level.names)
        # For a draw from the prior, the proposals' ratio cancels that of the level's priors.
        of_draw = np.where(np.isfinite(of_level), 0, -np.inf)
        log_ratio = np.where(redrawn, of_draw, of_level) + log_ratio_of(self.children)
        for name, value in new.values.items():
            if value is not old.values[name]:
                invalid = np.count_nonzero(~np.isfinite(flat(value)), axis=-1)
                log_ratio[prior.gathered(invalid, prior.plate_of[name], plate) > 0] = -np.inf
        return new, log_ratio

    def _accepted_in_turn(
        self,
        rng: np.random.Generator,
        old: list[Array],
        new: list[Array],
        tolerance: float,
        needed: Array,
    ) -> Array:
        """Accept or refuse each (particle, group), given the distances' ``old`` and ``new`` terms.

        The groups share one tolerance, so each is judged on what the earlier ones have left.
        """
        miss = 2 * tolerance + 1  # stands for any larger term, so that infinite ones can be undone
        old = [np.minimum(term, miss) for term in old]
        distance = total_distance(old)
        change = np.zeros((distance.size, needed.shape[1]))
        for index, data_plate in self.changed.items():
            by_data = (np.minimum(new[index], miss) - old[index]).reshape(distance.size, -1)
            change += self.space.prior.gathered(by_data, data_plate, self.level.plate)
        limit = tolerance + TUNING.slack * (tolerance or miss)
        accepted = np.zeros(needed.shape, bool)
        for group in rng.permutation(needed.shape[1]):
            proposed = distance + change[:, group].reshape(distance.shape)
            accepted[:, group] = hits(proposed, limit) > needed[:, group] * hits(distance, limit)
            distance = np.where(accepted[:, group, None], proposed, distance)
        return accepted


def adaptive_moves(space: Space) -> list[DifferenceMove]:
    """The moves of one sweep, from the parameters nearest the data upwards."""
    prior = space.prior
    if not space.by_group:
        return [JointMove(space, tuple(prior.variables))]
    data = [match.node.name for match in space.block.matches]
    behind_data = set[str]().union(*(_coordinates_behind(space, name) for name in data))
    moves: list[DifferenceMove] = []
    for level in reversed(prior.levels):
        simulated = tuple(name for name in level.names if name in behind_data)
        free = tuple(name for name in level.names if name not in behind_data)
        if simulated and level.plate is None:
            moves.append(JointMove(space, simulated))
        elif simulated:
            moves.append(GroupMove(space, level._replace(names=simulated)))
        if free:
            move = GroupMove(space, level._replace(names=free))
            moves += [move for _ in range(TUNING.free_repeats)]
    return moves


def _coordinates_behind(space: Space, data: str) -> set[str]:
    """The parameters whose coordinates a simulation of these data depends on."""
    nodes = space.block.simulator.nodes
    return space.prior.sources(structure.sources(nodes, nodes[data].parents))


def _move_all(
    rng: np.random.Generator, space: Space, particles: Particles, tolerance: float, steps: Array
) -> Array:
    """Try these steps in all the coordinates side by side. Returns which were accepted."""
    prior = space.prior
    alive = particles.alive
    new = particles.state[alive]
    start = 0
    for name, z in list(new.coordinates.items()):
        step = steps[:, start : start + z[0].size].reshape(z.shape)
        new = prior.moved(new, [name], z + step)
        start += z[0].size
    # Neither a density nor a simulator is called where the parents are impossible.
    tried = np.arange(len(alive))
    accepted = np.zeros(len(alive), bool)
    for name in prior.variables:
        new = prior.evaluated(new, [name])
        possible = np.isfinite(new.terms[name]).all(axis=1)
        if not possible.any():
            return accepted
        if not possible.all():
            new = new[possible]
            tried = tried[possible]
    rows = alive[tried]
    terms = space.distances(rng, new.values)
    ratio = hits(total_distance(terms), tolerance) / hits(particles.distance[rows], tolerance)
    before = prior.log_density(particles.state, prior.variables, None)[rows, 0]
    after = prior.log_density(new, prior.variables, None)[:, 0]
    # No move leads to a draw that rounding has left without a density, so none may leave it.
    moves = (np.log(rng.random(len(rows))) < np.log(ratio) + after - before) & np.isfinite(before)
    particles.put(rows[moves], new[moves], [term[moves] for term in terms])
    accepted[tried[moves]] = True
    return accepted
