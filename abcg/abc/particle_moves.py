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
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abcg.abc.particles import (
    Particles,
    Space,
    covariance_root,
    hits,
    resample,
    side_by_side,
    total_distance,
    width,
)
from abcg.graph import structure
from abcg.graph.node import Array, flat
from abcg.mcmc.moves.tail_stretch import in_long_tails
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class Tuning:
    """How the adaptive moves are scaled and judged."""

    first_scale: float = 1.7  # over the root of the dimension; the best for a normal target
    largest_scale: float = 1.5
    scale_range: float = 2.5  # a step is up to so many times longer or shorter than the scale
    whole_steps: float = 0.1  # the share that go a whole difference, as from mode to mode
    short_steps: float = 0.15  # the share that are shortened further, for the neck of a funnel
    shortest: float = 0.01  # by a factor down to this
    redrawn: tuple[float, float] = (0.1, 0.5)  # limits to the share of groups drawn from the prior
    longest_jump: float = 4.0  # squared, in widths of the cloud; a longer one counts as this
    free_repeats: int = 3  # of a move that needs no simulation, in each sweep
    slack: float = 1e-9  # the rounding that a running sum of distances may gather


TUNING = Tuning()


class ParticleMove(Protocol):
    def fit(self, particles: Particles) -> None:
        """Take the proposal's shape from the cloud as it now is."""

    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        """Move the living particles in place, and return the share of proposals accepted."""


class GaussianMove:
    """The paper's move: of all the parameters, with twice the particles' covariance."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def fit(self, particles: Particles) -> None:
        self.root = np.sqrt(2) * covariance_root(side_by_side(particles.state), particles.weight)

    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        steps = rng.standard_normal((len(particles.alive), self.root.shape[1])) @ self.root.T
        return float(_move_all(rng, self.space, particles, tolerance, steps).mean())


class DifferenceMove:
    """Steps in some coordinates, (particles, groups, columns), by a difference of two particles."""

    simulates = True

    def __init__(self, space: Space) -> None:
        self.space = space
        self.scale = math.nan  # until the first fit

    def coordinates(self, state: State) -> Array:
        raise NotImplementedError

    def fit(self, particles: Particles) -> None:
        self.start = self.coordinates(particles.state).copy()
        self.cloud = self.start[resample(particles.weight, 0.5)]
        self.width = width(self.cloud)
        if math.isnan(self.scale):
            self.scale = TUNING.first_scale / math.sqrt(self.cloud.shape[-1])

    def __call__(self, rng: np.random.Generator, particles: Particles, tolerance: float) -> float:
        count, groups = len(particles.alive), self.cloud.shape[1]
        pairs = rng.integers(len(self.cloud), size=(2, count, groups))
        first, second = self.cloud[pairs, np.arange(groups)]
        scales = self.scale * TUNING.scale_range ** rng.uniform(-1, 1, (count, groups))
        kind, shortening = rng.random((2, count, groups))
        unusual = [kind < TUNING.whole_steps, kind > 1 - TUNING.short_steps]
        factors = np.select(unusual, [1, scales * TUNING.shortest**shortening], scales)
        steps = factors[..., None] * (first - second)
        accepted, stepped = self._try(rng, particles, tolerance, steps)
        if (jumps := np.where(stepped & (factors == scales), self._squared(steps), 0)).any():
            best = math.exp(np.average(np.log(scales), weights=jumps))
            self.scale = min(best, TUNING.largest_scale)
        return float(accepted.mean())

    def travelled(self, particles: Particles) -> float:
        """The mean squared distance that the particles have gone since the fit, in widths."""
        alive = particles.alive
        gone = self.coordinates(particles.state)[alive] - self.start[alive]
        return float(self._squared(gone).mean())

    def distinct(self, particles: Particles) -> float:
        """The share of the living particles that are no copies, in the average group."""
        ordered = np.sort(self.coordinates(particles.state)[particles.alive, :, 0], axis=0)
        return (1 + np.count_nonzero(np.diff(ordered, axis=0)) / ordered.shape[1]) / len(ordered)

    def _squared(self, steps: Array) -> Array:
        in_widths = np.divide(steps, self.width, out=np.zeros(steps.shape), where=self.width > 0)
        return np.fmin(np.square(in_widths), TUNING.longest_jump).mean(axis=-1)

    def _try(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        """Which groups of the living particles have moved, and which of them by these steps."""
        raise NotImplementedError


class JointMove(DifferenceMove):
    """Steps in the ``leading`` parameters, and simulates all the data again.

    Any others go along by their regression on those, which follows a ridge between them.
    """

    def __init__(self, space: Space, leading: tuple[str, ...]) -> None:
        super().__init__(space)
        self.leading = leading

    def coordinates(self, state: State) -> Array:
        return side_by_side(state, self.leading)[:, None]

    def fit(self, particles: Particles) -> None:
        super().fit(particles)
        self.slopes = None
        if len(self.leading) < len(particles.state.values):
            every = side_by_side(particles.state)[resample(particles.weight, 0.5)]
            unit = np.where(self.width > 0, self.width, 1)
            leading = (self.cloud - self.cloud.mean(axis=0))[:, 0] / unit
            self.slopes = np.linalg.lstsq(leading, every - every.mean(axis=0))[0] / unit.T

    def _try(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        of_all = steps[:, 0] if self.slopes is None else steps[:, 0] @ self.slopes
        accepted = _move_all(rng, self.space, particles, tolerance, of_all)[:, None]
        return accepted, accepted


class GroupMove(DifferenceMove):
    """Steps in the parameters of one plate, and accepts each group's step by itself."""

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
        self.redrawn_share = TUNING.redrawn[1]
        inputs = space.prior.inputs
        dependent = [name for name in inputs if not inputs[name].isdisjoint(level.names)]
        self.children = [name for name in dependent if name not in level.names]

    def coordinates(self, state: State) -> Array:
        return state.z(self.level)

    def fit(self, particles: Particles) -> None:
        super().fit(particles)
        # A function's own rounding can move its draws in a long tail, so that they are not exact.
        living = particles.state[particles.alive]
        self.redraws = not in_long_tails(self.space.prior, self.level.names, living)

    def _try(
        self, rng: np.random.Generator, particles: Particles, tolerance: float, steps: Array
    ) -> tuple[Array, Array]:
        prior, plate, alive = self.space.prior, self.level.plate, particles.alive
        old, terms = particles.state[alive], [term[alive] for term in particles.terms]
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
            for index, of_data in self.changed.items():
                renewed = accepted[:, None, prior.enclosing(of_data, plate)]
                terms[index] = np.where(renewed, fresh[index], terms[index])
        particles.put(alive, prior.merged(old, new, plate, accepted, None), terms)
        if redrawn.any() and accepted.any():
            rate = accepted[redrawn].mean() / accepted.mean()
            self.redrawn_share = float(np.clip(rate / 2, *TUNING.redrawn))
        return accepted, accepted & ~redrawn

    def _proposal(
        self, rng: np.random.Generator, old: State, steps: Array, redrawn: Array
    ) -> tuple[State, Array]:
        """The proposed state, and each group's log ratio of priors, less that of the proposals."""
        prior, level, plate = self.space.prior, self.level, self.level.plate
        drawn = old.position
        for name in level.names:
            z = prior.variables[name].prior.draw(rng, len(old), prior.constants | drawn.values)
            drawn = prior.moved(drawn, [name], z)
        z = np.where(redrawn[..., None], drawn.z(level), old.z(level) + steps)
        new = prior.evaluated(prior.moved(old, level.names, z))

        def log_ratio_of(names: Sequence[str]) -> Array:
            return prior.log_density(new, names, plate) - prior.log_density(old, names, plate)

        of_level = log_ratio_of(level.names)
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
        """The groups share one tolerance, so each is judged on what the earlier ones have left."""
        miss = 2 * tolerance + 1  # stands for any larger term, so that infinite ones can be undone
        old = [np.minimum(term, miss) for term in old]
        distance = total_distance(old)
        change = np.zeros((distance.size, needed.shape[1]))
        for index, of_data in self.changed.items():
            by_data = (np.minimum(new[index], miss) - old[index]).reshape(distance.size, -1)
            change += self.space.prior.gathered(by_data, of_data, self.level.plate)
        limit = tolerance + TUNING.slack * (tolerance or miss)
        accepted = np.zeros(needed.shape, bool)
        for group in rng.permutation(needed.shape[1]):
            proposed = distance + change[:, group].reshape(distance.shape)
            accepted[:, group] = hits(proposed, limit) > needed[:, group] * hits(distance, limit)
            distance = np.where(accepted[:, group, None], proposed, distance)
        return accepted


def adaptive_moves(space: Space) -> list[DifferenceMove]:
    """Those of one sweep, from the parameters nearest the data upwards."""
    prior = space.prior
    if not space.by_group:
        return [JointMove(space, tuple(prior.variables))]
    data = [match.node.name for match in space.block.matches]
    seen = set[str]().union(*(_coordinates_behind(space, name) for name in data))
    moves: list[DifferenceMove] = []
    for level in reversed(prior.levels):
        simulated = tuple(name for name in level.names if name in seen)
        free = tuple(name for name in level.names if name not in seen)
        if simulated and level.plate is None:
            moves.append(JointMove(space, simulated))
        elif simulated:
            moves.append(GroupMove(space, level._replace(names=simulated)))
        if free:
            moves += [GroupMove(space, level._replace(names=free))] * TUNING.free_repeats
    return moves


def _coordinates_behind(space: Space, data: str) -> set[str]:
    """The parameters whose coordinates a simulation of these data depends on."""
    nodes = space.block.simulator.nodes
    return space.prior.sources(structure.sources(nodes, nodes[data].parents))


def _move_all(
    rng: np.random.Generator, space: Space, particles: Particles, tolerance: float, steps: Array
) -> Array:
    """Try these steps in all the coordinates side by side. Returns which were accepted."""
    prior, alive = space.prior, particles.alive
    new, start = particles.state[alive], 0
    for name, z in list(new.coordinates.items()):
        step = steps[:, start : start + z[0].size].reshape(z.shape)
        new = prior.moved(new, [name], z + step)
        start += z[0].size
    # Neither a density nor a simulator is called where the parents are impossible.
    tried, accepted = np.arange(len(alive)), np.zeros(len(alive), bool)
    for name in prior.variables:
        new = prior.evaluated(new, [name])
        if not (possible := np.isfinite(new.terms[name]).all(axis=1)).any():
            return accepted
        if not possible.all():
            new, tried = new[possible], tried[possible]
    rows = alive[tried]
    terms = space.distances(rng, new.values)
    ratio = hits(total_distance(terms), tolerance) / hits(particles.distance[rows], tolerance)
    before = prior.log_density(particles.state, prior.variables, None)[rows, 0]
    after = prior.log_density(new, prior.variables, None)[:, 0]
    # No move leads to a draw that rounding has left without a density, so none may leave it.
    won = (np.log(rng.random(len(rows))) < np.log(ratio) + after - before) & np.isfinite(before)
    particles.put(rows[won], new[won], [term[won] for term in terms])
    accepted[tried[won]] = True
    return accepted
