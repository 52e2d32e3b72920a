"""The quadratic in each group's coordinates that stands for a level's log density, and its fit.

Its peak and curvature give the mean m and the factor F of the level's normal approximation. It has
two shares. The prior's is measured at each move (``prior_share``), since it changes greatly with
the spread of the groups. The data's is costly, so it is fitted once, to gradients at some recent
draws. That share may slide along a ridge as the variables above it move; see ``ridge``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.gradients import gentle_step, match_scores
from abcg.mcmc.prior_share import PriorShare
from abcg.mcmc.ridge import RidgeShift, fit_shift, seen_from
from abcg.mcmc.state import Conditional, Level, State, matrix_times_vector
from abcg.mcmc.target import Target


@dataclass(frozen=True)
class QuadraticSettings:
    """How a quadratic is fitted and limited. Lengths are in units of the chains' recent spread."""

    widest_measured: int = 24  # with more coordinates, the prior costs too much to measure
    narrow: float = 0.5  # the sd of a group below which its prior is measured nearer to its peak
    newton_steps: int = 2  # toward that peak, each of which squares the error
    least_precision: float = 0.04  # so that a flat direction still gives a proper distribution
    furthest_mean: float = 10.0  # from the draws, to which a fixed quadratic is extrapolated
    spare_points: int = 7  # at which gradients are taken, beyond the unknowns of a group
    draws_for_a_point: int = 12  # a long window's fit is used for longer, and gets more points
    trial_points: int = 3  # at which the steps of the finite differences are chosen
    jitter: float = 3.0  # in those steps; the points then span every direction, even if stuck
    largest_change: float = 1e50  # of the log density, beyond which a step has left the support


QUADRATIC = QuadraticSettings()


class MeasuredPrior(Protocol):
    """What a quadratic needs of `prior_share.PriorShare`, which describes these in full."""

    @property
    def is_normal(self) -> bool:
        """Whether the prior's curvature is the same everywhere."""

    def derivatives(
        self, target: Target, state: State, z: Array, step: Array
    ) -> tuple[Array, Array]:
        """Return the prior's gradient and precision at ``z``, in units of ``step``."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log density of a level as g·x − xᵀPx / 2, where z = centre + the shifts + scale × x."""

    centre: Array  # (groups, width)
    scale: Array  # (groups, width)
    gradient: Array  # g: (groups, width)
    precision: Array  # P: (groups, width, width)
    shifts: Sequence[RidgeShift]
    prior: MeasuredPrior | None  # if the level's prior is left out, to be measured in each state

    def conditional(self, target: Target, state: State) -> Conditional:
        """Return the normal approximation of the level in each chain, given its other levels."""
        chains = len(state)
        if self.prior is None and not self.shifts:
            return self._fixed_conditional.of_chains(np.zeros(chains, int))
        gradient, precision = self.data_share(state)
        if self.prior is not None:
            return self._with_prior(target, state, gradient, precision)
        return self._normal(gradient, precision.repeat(chains, axis=0))

    def data_share(self, state: State) -> tuple[Array, Array]:
        """Return the fitted gradient and precision in this state, for each chain or for all."""
        gradient = self.gradient[None]
        precision = self.precision[None]
        if self.shifts:
            shift = _total_shift(self.shifts, state) / self.scale
            gradient = gradient + matrix_times_vector(precision, shift)
        return gradient, precision

    @cached_property
    def _fixed_conditional(self) -> Conditional:
        """The approximation for one chain, where it depends on no other level."""
        return self._normal(self.gradient[None], self.precision[None], QUADRATIC.furthest_mean)

    def _with_prior(
        self, target: Target, state: State, gradient: Array, precision: Array
    ) -> Conditional:
        """Add the prior's share, as it is in this state, to the data's gradient and precision.

        It is measured at the centre. A prior that is far narrower than the draws may have its
        peak many of its sds from there, and unless it is normal, one parabola then misses that
        peak, so that no move can carry the groups. Newton's method goes on toward it.
        """
        assert self.prior is not None
        prior_gradient, prior_precision = self.prior.derivatives(
            target, state, self.centre, self.scale
        )
        conditional = self._normal(gradient + prior_gradient, precision + prior_precision)
        for _ in range(0 if self.prior.is_normal else QUADRATIC.newton_steps):
            sd = np.linalg.norm(conditional.factor, axis=-1) / self.scale
            # From 0 to 1 as the group narrows. A jump would be a wall to moves that carry it.
            weight = (2 - 2 * sd / QUADRATIC.narrow).clip(0, 1)
            if not weight.any():
                break
            x = weight * (conditional.mean - self.centre) / self.scale
            step = sd**weight
            slope, curvature = self.prior.derivatives(
                target, state, self.centre + self.scale * x, self.scale * step
            )
            measured = np.count_nonzero(curvature, axis=-1) > 0  # unless a step left the support
            curvature = curvature / (step[..., None] * step[..., None, :])
            slope = slope / step + matrix_times_vector(curvature, x)
            prior_gradient = np.where(measured, slope, prior_gradient)
            prior_precision = np.where(measured[..., None], curvature, prior_precision)
            conditional = self._normal(gradient + prior_gradient, precision + prior_precision)
        return conditional

    def _normal(
        self, gradient: Array, precision: Array, furthest: float | None = None
    ) -> Conditional:
        """Turn a gradient and a precision in x into a normal distribution of z."""
        root, inverse_root = self.cholesky(precision)
        factor = inverse_root.swapaxes(-1, -2)
        mean = matrix_times_vector(factor, matrix_times_vector(inverse_root, gradient))
        if furthest is not None:
            mean = mean.clip(-furthest, furthest)
        return Conditional(
            mean=self.centre + self.scale * mean,
            factor=self.scale[..., None] * factor,
            inverse=root.swapaxes(-1, -2) / self.scale[:, None],
            log_determinant=np.log(self.scale / root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1),
        )

    def cholesky(self, precision: Array) -> tuple[Array, Array]:
        """Return the lower Cholesky factor of each precision, and its inverse."""
        return _cholesky(precision)


class _Axis(NamedTuple):
    """One coordinate of a variable, in all its groups."""

    name: str
    component: int


class LowerLevels(Protocol):
    """What a fit needs of `approximation.Approximation`, which describes these methods in full."""

    target: Target

    def conditioned(self, state: State, levels: Sequence[Level] | None = None) -> State:
        """Cache the conditionals of these levels."""

    def carried(self, state: State, level: Level, z: Array) -> State:
        """Put a level at ``z``, and carry those below it along."""

    def placed(self, state: State, noise: Mapping[Level, Array]) -> State:
        """Put some levels at these ε."""

    def log_density(self, state: State, level: Level, without: Sequence[str] = ()) -> Array:
        """Return the log density of a level's groups, with those below in terms of ε."""


class QuadraticFitter:
    """Fits one level's quadratic, by finite differences around some draws.

    The ``approximation`` must already cover the levels below, which each step carries along.
    """

    def __init__(self, approximation: LowerLevels, level: Level, draws: State) -> None:
        target = approximation.target
        self.approximation = approximation
        self.target = target
        self.level = level
        self.draws = draws
        self.width = draws.z(level).shape[-1]
        prior_can_change = bool(target.above[level] or target.held)
        self.omits_prior = prior_can_change and self.width <= QUADRATIC.widest_measured
        self.omitted_terms = level.names if self.omits_prior else ()
        self.given = self._given_variables()
        self.sds = {name: self._sd(name) for name in (*level.names, *self.given)}

    def fit(self, rng: np.random.Generator) -> tuple[Quadratic, Array]:
        """Return the quadratic, and the level's draws less their movement along its ridges."""
        approximation = self.approximation
        level = self.level
        below = self.target.below[level]
        points = self.draws[np.resize(rng.permutation(len(self.draws)), self._point_count())]

        trial_points = self.target.evaluated(points[: QUADRATIC.trial_points])
        trial_points = approximation.conditioned(trial_points, below)
        level_steps = self._gentle_steps(trial_points, level.names)
        given_steps = self._gentle_steps(trial_points, self.given)
        # The level's steps in units of z, and not of its sds: (groups, width).
        steps = np.hstack([self.sds[name] for name in level.names]) * list(level_steps.values())

        jitter = QUADRATIC.jitter * steps * rng.standard_normal((len(points), *steps.shape))
        points = approximation.conditioned(points, below)
        points = approximation.carried(points, level, points.z(level) + jitter)
        points = self.target.evaluated(points)
        changes = [self._change(points, axis, step) for axis, step in level_steps.items()]
        gradients = np.stack(changes, axis=-1) / steps
        shifts = [self._shift(points, axis, step, gradients) for axis, step in given_steps.items()]

        z = self.draws.z(level)
        straightened = _less_spread(z - _total_shift(shifts, self.draws), z)
        centre, scale = location_and_scale(straightened)
        x = (points.z(level) - _total_shift(shifts, points) - centre) / scale
        gradient, precision = match_scores(x, gradients * scale, steps / scale)
        prior = None
        if self.omits_prior:
            prior = PriorShare.of(self.target, level, trial_points, centre, scale)
        return Quadratic(centre, scale, gradient, precision, shifts, prior), straightened

    def _given_variables(self) -> dict[str, Level]:
        """Find the variables of other levels that the fitted terms depend on, with their levels."""
        target = self.target
        fitted_terms = [
            name for name in target.within[self.level] if name not in self.omitted_terms
        ]
        inputs = set[str]().union(*(target.inputs[name] for name in fitted_terms))
        others = [*target.above[self.level], *target.crossing[self.level]]
        return {name: other for other in others for name in other.names if name in inputs}

    def _sd(self, name: str) -> Array:
        """Return the spread of a variable's draws, which is the unit of its steps."""
        sd = location_and_scale(self.draws.coordinates[name])[1]
        if self.given.get(name) in self.target.crossing[self.level]:
            return sd.mean(axis=0, keepdims=True)  # one step for all the groups that a group meets
        return sd

    def _point_count(self) -> int:
        unknowns = 2 * self.width if self.given else self.width
        fewest = unknowns + QUADRATIC.spare_points
        return int(np.clip(len(self.draws) // QUADRATIC.draws_for_a_point, fewest, 2 * fewest))

    def _gentle_steps(self, points: State, names: Iterable[str]) -> dict[_Axis, float]:
        """Choose a step for each coordinate of these variables, in its sds."""
        axes = [_Axis(name, index) for name in names for index in range(self.sds[name].shape[-1])]
        return {axis: gentle_step(partial(self._change, points, axis)) for axis in axes}

    def _shift(self, points: State, axis: _Axis, step: float, gradients: Array) -> RidgeShift:
        """Fit how the level's groups follow one coordinate of a given variable."""
        seen = seen_from(self.target, self.level, self.given[axis.name])
        moved, change = self._stepped(points, axis, step)
        return fit_shift(axis.name, axis.component, seen, points, moved, change, gradients)

    def _change(self, points: State, axis: _Axis, step: float) -> Array:
        return self._stepped(points, axis, step)[1]

    def _stepped(self, points: State, axis: _Axis, step: float) -> tuple[State, Array]:
        """Step along one axis, and return the new points and each group's change of log density."""
        approximation = self.approximation
        level = self.level
        noise = {lower: points.noise(lower) for lower in self.target.below[level]}
        sd = self.sds[axis.name]
        direction = np.eye(sd.shape[-1])[axis.component]
        z = points.coordinates[axis.name] + step * sd * direction
        moved = approximation.placed(self.target.moved(points, [axis.name], z), noise)
        after = approximation.log_density(moved, level, self.omitted_terms)
        change = after - approximation.log_density(points, level, self.omitted_terms)
        return moved, np.where(np.abs(change) < QUADRATIC.largest_change, change, 0)


def _total_shift(shifts: Sequence[RidgeShift], state: State) -> Array | int:
    return sum(shift(state) for shift in shifts)


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor of each matrix, and its inverse.

    NumPy's raises if one matrix of the batch is not positive. Here a small pivot is raised instead.
    """
    least = QUADRATIC.least_precision
    if matrix.shape[-1] == 1:
        root = np.sqrt(np.fmax(matrix, least))
        return root, 1 / root
    root = np.zeros_like(matrix)
    inverse = np.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - (root[..., k:, :k] * root[..., k, None, :k]).sum(axis=-1)
        pivot = np.sqrt(np.fmax(column[..., :1], least))
        root[..., k:, k] = np.where(column[..., :1] > least, column / pivot, 0)
        root[..., k, k] = pivot[..., 0]
        inverse[..., k, k] = 1
        inverse[..., k, :] -= (root[..., k, :k, None] * inverse[..., :k, :]).sum(axis=-2)
        inverse[..., k, :] /= pivot
    return root, inverse


def location_and_scale(draws: Array) -> tuple[Array, Array]:
    """Return the median of the draws, and a robust sd that is never lost in rounding."""
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    sd = np.where(high > low, (high - low) / 2, draws.std(axis=0))
    return median, np.maximum(sd, 1e-9 * np.abs(median) + 1e-12)


def _less_spread(first: Array, second: Array) -> Array:
    """Take, for each group, whichever of two sets of draws is less spread."""

    def log_volume(z: Array) -> Array:
        return np.log(location_and_scale(z)[1]).sum(axis=-1, keepdims=True)

    return np.where(log_volume(first) < log_volume(second), first, second)
