"""Coordinates in which the levels of a hierarchy hardly depend on one another.

Given all above it, each group's parameters are roughly normal, with a mean m and a precision UUᵀ.
A move keeps ε = Uᵀ(z − m) fixed in the levels below it, so that they are carried along. Where the
data fix the groups, that is the centred form of the model; where they say little, it is the
non-centred form, which has no funnel. The approximation only decides how well the chains mix.

The data's share of m and U is measured once, by finite differences. The prior's share is measured
again at each move, since it changes greatly with the spread of the groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from abcg.graph.node import Array, Values
from abcg.mcmc.target import Level, Target

MOST_FOLLOWED = 6  # in a wider level the prior's share is measured only once too
LEAST_PRECISION, FURTHEST = 0.04, 10.0  # of U and m, in units of the chains' recent spread
CELLS_AT_ONCE = 4000  # groups in one evaluation, which bounds the memory


@cache
def _stencil(width: int) -> Array:
    """The origin, a step along each axis in both directions, and one along each pair of axes."""
    axes = np.eye(width)
    return np.array([np.zeros(width), *axes, *-axes, *(a + b for a, b in combinations(axes, 2))])


def _derivatives(values: Array, width: int) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from values (stencil, ...). Zero if not finite."""
    values = np.moveaxis(values - values[0], 0, -1)
    up, down = values[..., 1 : width + 1], values[..., width + 1 : 2 * width + 1]
    bend = -(up + down)[..., None] * np.eye(width)
    if width > 1:
        i, j = np.triu_indices(width, 1)
        bend[..., i, j] = bend[..., j, i] = up[..., i] + up[..., j] - values[..., 2 * width + 1 :]
    sound = np.isfinite(values).all(axis=-1, keepdims=True)
    return np.where(sound, (up - down) / 2, 0), np.where(sound[..., None], bend, 0)


def _root(matrix: Array) -> Array:
    """Cholesky's factor, with pivots kept from below so that it always exists."""
    root = np.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - (root[..., k:, :k] * root[..., k, None, :k]).sum(axis=-1)
        sound = column[..., :1] > LEAST_PRECISION
        root[..., k:, k] = np.where(sound, column / np.sqrt(np.abs(column[..., :1])), 0)
        root[..., k, k] = np.where(sound[..., 0], root[..., k, k], LEAST_PRECISION**0.5)
    return root


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _solved(root: Array, vector: Array, transposed: bool) -> Array:
    result, order = (
        np.zeros(np.broadcast_shapes(root.shape[:-1], vector.shape)),
        range(root.shape[-1]),
    )
    for k in reversed(order) if transposed else order:
        row = root[..., k] if transposed else root[..., k, :]
        result[..., k] = (vector[..., k] - (row * result).sum(axis=-1)) / root[..., k, k]
    return result


@dataclass(eq=False)
class _Local:
    """One level about its ``centre`` (groups, width), in units of each group's ``basis``."""

    centre: Array
    basis: Array
    inverse: Array
    follows: bool
    gradient: Array | float = 0.0
    precision: Array | float = 0.0
    cross: Array | None = None  # (groups, width, coordinates above)


class Laplace:
    """Made at one row of a state, with each level's recent ``draws`` (n, groups, width)."""

    def __init__(self, target: Target, state: Values, draws: Sequence[Array]) -> None:
        self.target, self.local = target, {}
        for level, own in zip(target.levels, draws, strict=True):
            centre, basis = np.median(own, axis=0), _basis(own)
            follows = bool(target.above(level) or target.held) and own.shape[-1] <= MOST_FOLLOWED
            self.local[level] = _Local(centre, basis, np.linalg.inv(basis), follows)
            state = target.placed(state, level.split(centre[None], state))
        for level in reversed(target.levels):
            self._measure(level, target.bare(state))

    def framed(self, state: Values, levels: Sequence[Level]) -> Values:
        """The state with m and U of these levels worked out afresh."""
        for level in levels:
            state = state | self._frame(level, state)
        return state

    def noise(self, state: Values, level: Level) -> Array:
        """ε: (rows, groups, width)."""
        local, first = self.local[level], level.names[0]
        offset = _times(local.inverse, level.z(state) - local.centre) - state[f"{first} mean"]
        return _times(state[f"{first} root"].swapaxes(-1, -2), offset)

    def z(self, state: Values, level: Level, noise: Array) -> Array:
        local, first = self.local[level], level.names[0]
        offset = state[f"{first} mean"] + _solved(state[f"{first} root"], noise, transposed=True)
        return local.centre + _times(local.basis, offset)

    def carried(self, state: Values, level: Level, z: Array, below: Sequence[Array]) -> Values:
        """The state with the level at ``z``, and those under it at these ε."""
        state = self.target.placed(state, level.split(z, state))
        for lower, noise in zip(self.target.below(level), below, strict=True):
            state |= self._frame(lower, state)
            state = self.target.placed(state, lower.split(self.z(state, lower, noise), state))
        return state

    def log_density(self, state: Values, level: Level, without: Sequence[str] = ()) -> Array:
        """Of each of the level's groups, with those under it in terms of their ε."""
        target = self.target
        names = [name for name in target.within(level) if name not in without]
        total = target.total(state, names, level.plate)
        for lower in target.below(level):
            pivots = state[f"{lower.names[0]} root"].diagonal(axis1=-2, axis2=-1)
            total = total - target.gathered(np.log(pivots).sum(axis=-1), lower.plate, level.plate)
        return total

    def _frame(self, level: Level, state: Values) -> Values:
        local, (rows, groups, width) = self.local[level], level.z(state).shape
        gradient = local.gradient + np.zeros((rows, groups, width))
        precision = local.precision + np.zeros((rows, groups, width, width))
        if local.cross is not None:
            gradient += _times(local.cross, self._above(level, state))
        if local.follows:
            points = self._points(level, _stencil(width))
            tiled = self.target.rows(self.target.bare(state), np.tile(np.arange(rows), len(points)))
            tiled = self.target.placed(tiled, level.split(points.repeat(rows, axis=0), tiled))
            prior = self.target.total(tiled, level.names, level.plate)
            slope, bend = _derivatives(prior.reshape(len(points), rows, groups), width)
            gradient, precision = gradient + slope, precision + bend
        root = _root(precision)
        mean = _solved(root, _solved(root, gradient, transposed=False), transposed=True)
        # A prior that has shrunk to a point may lie far off, and the groups must follow it there.
        mean = mean if local.follows else mean.clip(-FURTHEST, FURTHEST)
        return {f"{level.names[0]} mean": mean, f"{level.names[0]} root": root}

    def _points(self, level: Level, offsets: Array) -> Array:
        return self.local[level].centre + _times(self.local[level].basis, offsets[:, None])

    def _above(self, level: Level, state: Values) -> Array:
        """The coordinates above each group, as offsets from their centres."""
        parts = []
        for upper in self.target.above(level):
            local = self.local[upper]
            offset = _times(local.inverse, upper.z(state) - local.centre)
            parts.append(offset[:, self.target.simulator.enclosing(level.plate, upper.plate)])
        return np.concatenate(parts, axis=-1)

    def _measure(self, level: Level, state: Values) -> None:
        target, local = self.target, self.local[level]
        width = local.centre.shape[-1]
        cells = sum(self.local[own].centre.size for own in target.levels)
        stride = max(2 * width, CELLS_AT_ONCE // cells)

        def at(state: Values, offsets: Array) -> Array:
            parts = []
            for start in range(0, len(offsets), stride):
                z = self._points(level, offsets[start : start + stride])
                zeros = [np.zeros(self.local[lower].centre.shape) for lower in target.below(level)]
                moved = self.carried(target.rows(state, np.zeros(len(z), int)), level, z, zeros)
                density = self.log_density(moved, level, level.names * local.follows)
                parts.append(np.broadcast_to(density, z.shape[:2]))
            return np.concatenate(parts)

        gradient, precision = _derivatives(at(state, _stencil(width)), width)
        values, vectors = np.linalg.eigh(precision)
        precision = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(-1, -2)
        cross = []
        for upper in target.above(level):
            for axis in np.eye(self.local[upper].centre.shape[-1]):
                shifted = target.placed(state, upper.split(self._points(upper, axis[None]), state))
                both = at(shifted, _stencil(width)[1 : 2 * width + 1]).T
                change = (both[:, :width] - both[:, width:]) / 2 - gradient
                cross.append(np.nan_to_num(change, posinf=0, neginf=0))
        local.gradient, local.precision = gradient, precision
        local.cross = np.stack(cross, axis=-1) if cross else None


def _basis(draws: Array) -> Array:
    """A root of each group's covariance, with its correlations shrunk as far as draws are few."""
    count, _, width = draws.shape
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    size = np.where(high > low, (high - low) / 2, draws.std(axis=0))
    size = np.maximum(size, 1e-9 * np.abs(centre) + 1e-12)
    unit = ((draws - centre) / size).clip(-3, 3)
    moments = np.einsum("ngi,ngj->gij", unit, unit) / count
    share = min(1, 2 * width / count)
    return size[..., None] * np.linalg.cholesky((1 - share) * moments + share * np.eye(width))
