"""Coordinates in which the levels of a hierarchy hardly depend on one another.

Given all above it, each group's coordinates are roughly normal, z = m + Fε. A move keeps ε fixed in
the levels below it, so that they are *carried* along (Knorr-Held and Rue, 2002; Kleppe, 2019).
Where the data fix each group, that is the centred form of the model. Where they say little, it is
the non-centred form, which has no funnel. Where they fix only a sum or a product of a group's
parameter and shared ones, the groups follow that ridge. The approximation only decides how well the
chains mix, and never what they converge to. A level that crosses others is approximated given those
too, so only one of them can be carried at a time.

The prior's share of m and F is measured at each move, since it changes greatly with the spread of
the groups. The data's share is costly, so it is fitted once, to gradients at some recent draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.gradients import derivatives, gentle_step, match_scores, stencil
from abcg.mcmc.metropolis import Transition, accept
from abcg.mcmc.ridge import RidgeShift, fit_shift, seen_from
from abcg.mcmc.state import Conditional, Level, State, times
from abcg.mcmc.target import Target

WIDEST_FOLLOWED = 6  # in a wider level the prior's stencil is too large to measure at each move
LEAST_PRECISION, FURTHEST = 0.04, 10.0  # of F⁻² and m, in units of the chains' recent spread
# Points at which gradients are taken: beyond the unknowns of a group, and to choose the steps. Up
# to twice as many are taken after a long window, whose fit will be used for longer.
SPARE_POINTS, PROBES, DRAWS_FOR_A_POINT = 7, 3, 12
JITTER = 3.0  # in steps, so that the points span every direction even if the chains were stuck


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """A level's log density in x, where z = centre + the shifts + scale x. Arrays are by group."""

    centre: Array
    scale: Array
    gradient: Array
    precision: Array
    shifts: Sequence[RidgeShift]
    follows: bool  # whether the prior is left out, to be measured afresh


class Approximation:
    """Fitted near some ``draws``, from the lowest level up."""

    def __init__(self, rng: np.random.Generator, target: Target, draws: State) -> None:
        self.target = target
        self.draws: dict[Level, Array] = {}  # of each level, less its movement along any ridge
        self._quadratics: dict[Level, _Quadratic] = {}
        self._constant: dict[Level, Conditional] = {}
        for level in (own for own in reversed(target.free) if own.smooth):
            self._quadratics[level] = self._fit(rng, level, draws.position)

    def conditioned(self, state: State, levels: Sequence[Level] | None = None) -> State:
        """The state with the conditionals of these levels, or of all, worked out afresh."""
        own = self._quadratics if levels is None else levels
        return replace(
            state, conditionals=state.conditionals | {n: self._conditional(n, state) for n in own}
        )

    def carried(self, state: State, level: Level, z: Array) -> State:
        """The state with the level at ``z``, and with the same ε in the levels below it."""
        noise = {
            low: state.conditionals[low].noise(state.z(low)) for low in self.target.below[level]
        }
        return self.placed(self.target.moved(state, level.names, z), noise)

    def placed(self, state: State, noise: Mapping[Level, Array]) -> State:
        """The state with these levels, from the top down, at these ε."""
        for level, own in noise.items():
            state = self.conditioned(state, [level])
            state = self.target.moved(state, level.names, state.conditionals[level].z(own))
        return state

    def log_density(self, state: State, level: Level, without: Sequence[str] = ()) -> Array:
        """Of each of the level's groups, with the levels below it in terms of their ε."""
        target = self.target
        names = [name for name in target.within[level] if name not in without]
        total = target.log_density(state, names, level.plate)
        for lower in target.below[level]:
            total += target.gathered(
                state.conditionals[lower].log_determinant, lower.plate, level.plate
            )
        return total

    def propose(
        self, rng: np.random.Generator, state: State, level: Level, z: Array, reference: Array
    ) -> Transition:
        """Accept or reject the tries ``z`` (tries, chains, groups, width), carrying the groups.

        ``reference`` is the log density, at the present point and then at each try, under which
        they are exchangeable.
        """
        new = self.carried(state.tiled(len(z)), level, z.reshape(-1, *z.shape[2:]))
        new = self.target.evaluated(new)
        before = self.log_density(state, level) - reference[0]
        after = self.log_density(new, level).reshape(z.shape[:3]) - reference[1:]
        new, accepted = accept(rng, self.target, level.plate, state, new, before, after)
        if accepted.any() and any(self.target.crossing.values()):
            new = self.conditioned(new, self.target.outdated([level, *self.target.below[level]]))
        return Transition(new, accepted)

    def _conditional(self, level: Level, state: State) -> Conditional:
        if level in self._constant:
            return self._constant[level].of(np.zeros(len(state), int))
        own, chains = self._quadratics[level], len(state)
        gradient, precision = own.gradient[None], own.precision[None]
        if own.shifts:
            gradient = gradient + times(precision, _shift(own.shifts, state) / own.scale)
        if own.follows:
            width = own.scale.shape[-1]
            points = own.centre + own.scale * stencil(width)[:, None]
            tiled = state.position.tiled(len(points))
            tiled = self.target.moved(tiled, level.names, points.repeat(chains, axis=0))
            prior = self.target.log_density(tiled, level.names, level.plate)
            slope, curvature = derivatives(prior.reshape(len(points), chains, -1), width)
            gradient, precision = gradient + slope, precision + curvature
        elif own.shifts:
            precision = precision.repeat(chains, axis=0)
        root, inverse_root = _cholesky(precision)
        spread, varies = inverse_root.swapaxes(-1, -2), own.follows or own.shifts
        mean = times(spread, times(inverse_root, gradient))
        conditional = Conditional(
            own.centre + own.scale * (mean if varies else mean.clip(-FURTHEST, FURTHEST)),
            own.scale[..., None] * spread,
            root.swapaxes(-1, -2) / own.scale[:, None],
            np.log(own.scale / root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1),
        )
        if varies:
            return conditional
        self._constant[level] = conditional
        return self._conditional(level, state)

    def _fit(self, rng: np.random.Generator, level: Level, draws: State) -> _Quadratic:
        target, z = self.target, draws.z(level)
        width, below = z.shape[-1], target.below[level]
        follows = bool(target.above[level] or target.held) and width <= WIDEST_FOLLOWED
        without = level.names * follows
        needed = set[str]().union(
            *(target.inputs[n] for n in target.within[level] if n not in without)
        )
        given = [*target.above[level], *target.crossing[level]]
        above = {name: other for other in given for name in other.names if name in needed}
        sds = {
            name: _location_and_scale(draws.coordinates[name])[1] for name in (*level.names, *above)
        }
        for name in (name for name, other in above.items() if other in target.crossing[level]):
            sds[name] = sds[name].mean(axis=0, keepdims=True)  # one step for all that a group meets

        def stepped(state: State, name: str, component: int, step: float) -> tuple[State, Array]:
            """The state after a step along one axis, and the change of the density."""
            noise = {low: state.conditionals[low].noise(state.z(low)) for low in below}
            axis = np.eye(sds[name].shape[-1])[component]
            moved = target.moved(state, [name], state.coordinates[name] + step * sds[name] * axis)
            moved = self.placed(moved, noise)
            change = self.log_density(moved, level, without) - self.log_density(
                state, level, without
            )
            return moved, np.where(np.abs(change) < 1e50, change, 0)

        least = width * (1 + bool(above)) + SPARE_POINTS
        count = int(np.clip(len(draws) // DRAWS_FOR_A_POINT, least, 2 * least))
        points = draws[np.resize(rng.permutation(len(draws)), count)]
        probes = self.conditioned(target.evaluated(points[:PROBES]), below)
        own, others = (
            {
                (name, i): gentle_step(lambda step: stepped(probes, name, i, step)[1])  # noqa: B023
                for name in names
                for i in range(sds[name].shape[-1])
            }
            for names in (level.names, above)
        )
        steps = np.hstack([sds[name] for name in level.names]) * list(own.values())
        jitter = JITTER * steps * rng.standard_normal((count, *steps.shape))
        points = self.carried(self.conditioned(points, below), level, points.z(level) + jitter)
        points = target.evaluated(points)
        changes = [stepped(points, *axis, step)[1] for axis, step in own.items()]
        gradients, shifts = np.stack(changes, axis=-1) / steps, []
        for (name, i), step in others.items():
            seen = seen_from(target, level, above[name])
            shifts.append(
                fit_shift(name, i, seen, points, *stepped(points, name, i, step), gradients)
            )

        self.draws[level] = _tighter(z - _shift(shifts, draws), z)
        centre, scale = _location_and_scale(self.draws[level])
        x = (points.z(level) - _shift(shifts, points) - centre) / scale
        quadratic = match_scores(x, gradients * scale, steps / scale)
        return _Quadratic(centre, scale, *quadratic, shifts, follows)


def _shift(shifts: Sequence[RidgeShift], state: State) -> Array | int:
    return sum(shift(state) for shift in shifts)


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """Cholesky's factor and its inverse, with pivots kept from below so that both always exist."""
    if matrix.shape[-1] == 1:
        root = np.sqrt(np.fmax(matrix, LEAST_PRECISION))
        return root, 1 / root
    root, inverse = np.zeros_like(matrix), np.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - (root[..., k:, :k] * root[..., k, None, :k]).sum(axis=-1)
        pivot = np.sqrt(np.fmax(column[..., :1], LEAST_PRECISION))
        root[..., k:, k] = np.where(column[..., :1] > LEAST_PRECISION, column / pivot, 0)
        root[..., k, k], inverse[..., k, k] = pivot[..., 0], 1
        inverse[..., k, :] -= (root[..., k, :k, None] * inverse[..., :k, :]).sum(axis=-2)
        inverse[..., k, :] /= pivot
    return root, inverse


def _location_and_scale(draws: Array) -> tuple[Array, Array]:
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    size = np.where(high > low, (high - low) / 2, draws.std(axis=0))
    return centre, np.maximum(size, 1e-9 * np.abs(centre) + 1e-12)


def _tighter(first: Array, second: Array) -> Array:
    """For each group, those of two sets of draws that are less spread."""
    spreads = [
        np.log(_location_and_scale(z)[1]).sum(axis=-1, keepdims=True) for z in (first, second)
    ]
    return np.where(spreads[0] < spreads[1], first, second)
