"""Derivatives in the coordinates of the coefficients, which call only their priors.

The level holds all its variables' coordinates in one group. But given its parents, each variable
has a prior of its own, in which its groups are independent. So these derivatives are in blocks,
and one step serves all the groups of a variable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.mcmc.prior_share import WIDEST_IN_FULL, PriorShare
from abcg.mcmc.quadratic import location_and_scale
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

SHORT_STEP = 1e-5  # of a forward difference, in sds of the approximation
SPLITS_TRIED = 4  # of a vector into two halves, none of which may show the halves to be coupled
COUPLING_ROUNDING = 1e-8  # a mixed difference below this share of the log density is none


class _Span(NamedTuple):
    """Where the coordinates of one variable lie among those of the level."""

    name: str
    columns: Array  # (groups, width)


def _spans(target: Target, level: Level) -> Iterator[_Span]:
    start = 0
    for name, size in zip(level.names, target.widths(level), strict=True):
        width = target.variables[name].prior.width
        yield _Span(name, np.arange(start, start + size).reshape(-1, width))
        start += size


def _stepped_along_each_axis(
    target: Target, state: State, name: str, steps: Array
) -> tuple[Array, Values]:
    """Return a variable's coordinates as they are and after each step, with their parents.

    The ``steps`` are (chains, groups, width), and the points ((1 + width) × chains, groups, width).
    """
    width = steps.shape[-1]
    z = state.coordinates[name] + steps * np.eye(1 + width, width, -1)[:, None, None]
    parents = {
        parent: np.concatenate([state.values[parent]] * (1 + width))
        for parent in target.variables[name].parents
    }
    return z.reshape(-1, *z.shape[2:]), target.constants | parents


def prior_gradient(target: Target, level: Level, state: State, sds: Array) -> Array:
    """Return the gradient of the level's log prior. Like its ``sds``, it is (chains, width)."""
    gradient = np.empty(sds.shape)
    for name, columns in _spans(target, level):
        steps = SHORT_STEP * sds[:, columns]
        z, values = _stepped_along_each_axis(target, state, name, steps)
        log_prior = target.variables[name].prior.log_density(z, values)
        log_prior = log_prior.reshape(-1, *steps.shape[:2])
        gradient[:, columns] = np.moveaxis(log_prior[1:] - log_prior[0], 0, -1) / steps
    return gradient


def pulled_back(target: Target, level: Level, state: State, sds: Array, vectors: Array) -> Array:
    """Turn gradients in the components into gradients in the coordinates, by the chain rule.

    The ``vectors`` are (chains, count, components), and the result is (chains, count, width).
    """
    assert target.coefficients is not None
    result = np.empty((*vectors.shape[:2], sds.shape[1]))
    start = 0
    for name, columns in _spans(target, level):
        prior = target.variables[name].prior
        steps = SHORT_STEP * sds[:, columns]
        before = state.values[name].reshape(*steps.shape[:2], -1)
        stop = start + before[0].size
        part = vectors[..., start:stop].reshape(*vectors.shape[:2], *before.shape[1:])
        start = stop
        span = slice(columns.min(), columns.max() + 1)
        if name in target.coefficients.elementwise:  # a quantile can be slow, so this matters
            after = prior.value(state.coordinates[name] + steps, target.constants | state.values)
            pulled = part * ((after.reshape(steps.shape) - before) / steps)[:, None]
        else:
            after = prior.value(*_stepped_along_each_axis(target, state, name, steps))
            changes = np.moveaxis(after.reshape(-1, *before.shape)[1:] - before, 0, -1)
            pulled = (part.swapaxes(1, 2) @ (changes / steps[:, :, None])).swapaxes(1, 2)
        result[..., span] = pulled.reshape(*vectors.shape[:2], -1)
    return result


def prior_shares(
    rng: np.random.Generator, target: Target, level: Level, point: State, sds: Array
) -> list[PriorShare]:
    """Examine the prior of each of the level's variables near one ``point``."""
    shares = []
    for name, columns in _spans(target, level):
        alone = Level(target.plate_of[name], (name,))
        is_wide = columns.shape[1] > WIDEST_IN_FULL
        may_be_coupled = not is_wide or _is_coupled(rng, target, alone, point, sds[columns])
        centre = point.coordinates[name][0]
        shares.append(PriorShare.of(target, alone, point, centre, sds[columns], may_be_coupled))
    return shares


def not_normal_given_parents(rng: np.random.Generator, target: Target, prior: State) -> list[str]:
    """List the coefficients whose density has parents and is not normal, by some prior draws."""
    level = target.regression
    assert level is not None
    sds = location_and_scale(prior.z(level)[:, 0])[1]
    shares = prior_shares(rng, target, level, prior[:1], sds)
    return [
        name
        for name, share in zip(level.names, shares, strict=True)
        if target.inputs[name] != {name} and not share.is_normal
    ]


def _is_coupled(
    rng: np.random.Generator, target: Target, level: Level, point: State, sds: Array
) -> bool:
    """Whether a prior has mixed derivatives, which are too many to measure if there is no need."""
    steps = sds * rng.standard_normal((SPLITS_TRIED, *sds.shape))
    first = steps * (rng.random(steps.shape) < 0.5)
    corners = point.z(level) + np.concatenate([0 * steps, first, steps - first, steps])
    points = target.moved(point.tiled(len(corners)), level.names, corners)
    neither, one, other, both = np.split(target.log_density(points, level.names, level.plate), 4)
    rounding = COUPLING_ROUNDING * (np.abs(neither) + np.abs(both))
    return not (np.abs(neither + both - one - other) <= rounding).all()


@dataclass(frozen=True, eq=False)
class JointPriorShare:
    """The prior's share of the coefficients' quadratic, from those of its variables.

    A density that has parents is measured in each state. The others are measured once.
    """

    changing: Sequence[tuple[PriorShare, Array]]  # each with its columns
    # The quadratic of the others, in units of z.
    centre: Array  # (width,)
    gradient: Array  # (width,)
    precision: Array  # (width, width)

    @classmethod
    def at(
        cls, target: Target, level: Level, shares: Sequence[PriorShare], point: State, sds: Array
    ) -> "JointPriorShare":
        """Join the ``shares`` of the level's variables around one ``point``."""
        changing: list[tuple[PriorShare, Array]] = []
        constant: list[tuple[PriorShare, Array]] = []
        for share, (name, columns) in zip(shares, _spans(target, level), strict=True):
            (constant if target.inputs[name] == {name} else changing).append((share, columns))
        centre = point.z(level)[0, 0]
        (gradient,), (precision,) = _in_blocks(target, point, constant, centre, sds)
        return cls(changing, centre, gradient / sds, precision / np.outer(sds, sds))

    @property
    def is_normal(self) -> bool:
        """Whether its curvature is the same everywhere."""
        return all(share.is_normal for share, _ in self.changing)

    def derivatives(
        self, target: Target, state: State, z: Array, step: Array
    ) -> tuple[Array, Array]:
        """Do as ``PriorShare.derivatives``, for a level of one group."""
        z = z[..., 0, :]
        step = step[..., 0, :]
        gradient, precision = _in_blocks(target, state, self.changing, z, step)
        gradient += (self.gradient - (z - self.centre) @ self.precision) * step
        precision += self.precision * (step[..., None] * step[..., None, :])
        return gradient[:, None], precision[:, None]


def _in_blocks(
    target: Target, state: State, shares: Sequence[tuple[PriorShare, Array]], z: Array, step: Array
) -> tuple[Array, Array]:
    """Measure some shares, and put each in its columns of a gradient and a precision."""
    width = z.shape[-1]
    gradient = np.zeros((len(state), width))
    precision = np.zeros((len(state), width, width))
    for share, columns in shares:
        slopes, blocks = share.derivatives(target, state, z[..., columns], step[..., columns])
        gradient[:, columns] = slopes
        precision[:, columns[..., None], columns[:, None]] = blocks
    return gradient, precision
