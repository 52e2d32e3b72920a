"""The scale of each shared variable on which their posterior is most nearly normal.

This is no move: it is the change of coordinates in which ``independence`` fits its proposal.

Where the data fix only a sum or a product, its ridge is curved in the coordinates, but straight in
the values or their logarithms. The scales are chosen by likelihood, as in Box and Cox (1964). Each
is a table with straight lines between its points, so its inverse and its Jacobian are exact.
A curve that is left is taken out by a triangular cubic map (Parno and Marzouk, 2018).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.graph.node import flat
from abcg.graph.values import Array
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target


@dataclass(frozen=True)
class WarpSettings:
    """How scales are tabulated, and when a scale or a curve is worth having."""

    reach: float = 12.0  # of a table on each side, in sds of the draws
    points: int = 1201  # in a table
    least_increasing: float = 0.25  # the share of those points at which a scale must increase
    least_gain: float = 0.1  # in nats for each draw, so that noise alone chooses nothing
    draws_for_a_term: int = 20  # of a curve


WARP = WarpSettings()
CURVE_DEGREE = 3


class Interpolant(NamedTuple):
    """An increasing function from z to y, which is linear between its points and NaN outside."""

    z: Array
    y: Array
    log_slopes: Array  # between each point and the next

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return y, and the logarithm of the slope, at each z."""
        piece = (np.searchsorted(self.z, z) - 1).clip(0, len(self.log_slopes) - 1)
        return np.interp(z, self.z, self.y, np.nan, np.nan), self.log_slopes[piece]

    def inverse(self, y: Array) -> Array:
        """Return z at each y."""
        return np.interp(y, self.y, self.z, np.nan, np.nan)


Scales = dict[int, Interpolant]  # by column; a column that has none keeps its coordinate


class _ScaleOption(NamedTuple):
    """A scale that one column could be put on."""

    column: int
    kind: str  # "value" or "log"
    scale: Interpolant


class Warp:
    """An invertible map of a level with one group, fitted to make its ``draws`` nearly normal.

    It maps arrays (count, width). Each column is put on its scale, and then has a cubic in the
    columns before it subtracted.
    """

    def __init__(self, target: Target, level: Level, draws: State) -> None:
        z = draws.z(level)[:, 0]
        self.scales = _best_scales(list(_scale_options(target, level, draws)), z)
        y = np.nan_to_num(_rescaled(self.scales, z)[0])
        self.location = y.mean(axis=0)
        self.sd = y.std(axis=0) + 1e-300
        # The groups' mean follows what the data see beside them, so such variables come last.
        self.order = np.argsort(target.columns(level, target.unseen(level)), kind="stable")
        self.curves = self._fit_curves(y)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the warped points, and the log Jacobian at each, to which no curve adds."""
        y, log_jacobian = _rescaled(self.scales, z)
        for place in reversed(self.curves):
            y[:, self.order[place]] -= self._powers(y, place) @ self.curves[place]
        return y, log_jacobian

    def inverse(self, y: Array) -> Array:
        """Return the coordinates of warped points, or NaN where a scale does not reach."""
        z = y.copy()
        for place, curve in self.curves.items():
            z[:, self.order[place]] += self._powers(z, place) @ curve
        for column, scale in self.scales.items():
            z[:, column] = scale.inverse(z[:, column])
        return z

    def _fit_curves(self, y: Array) -> dict[int, Array]:
        """Regress each column on the powers of those before it, where that clearly beats a line.

        The coefficients are returned by the column's place in ``order``.
        """
        curves = {}
        affordable = len(y) // (CURVE_DEGREE * WARP.draws_for_a_term)
        for place in range(1, min(y.shape[1], affordable)):
            response = y[:, self.order[place]]
            cubic_terms = self._powers(y, place)
            linear_terms = cubic_terms[:, : place + 1]
            line = np.linalg.lstsq(linear_terms, response)[0]
            curve = np.linalg.lstsq(cubic_terms, response)[0]
            line_error = np.std(response - linear_terms @ line)
            curve_error = np.std(response - cubic_terms @ curve)
            if curve_error < np.exp(-WARP.least_gain) * line_error:
                curves[place] = curve
        return curves

    def _powers(self, y: Array, columns: int) -> Array:
        """Return 1, x, x² and x³, for the first so many standardised columns in ``order``."""
        x = ((y - self.location) / self.sd)[:, self.order[:columns]]
        return np.hstack([np.ones((len(x), 1)), x, x * x, x * x * x])


def _best_scales(options: list[_ScaleOption], z: Array) -> Scales:
    """Choose a scale for each column, or none, by a greedy search."""
    merit = partial(_merit, z=z)
    # One logarithm alone may straighten nothing, so all of a kind are tried together first.
    starts: list[Scales] = [{}]
    for kind in ("value", "log"):
        starts.append({option.column: option.scale for option in options if option.kind == kind})
    scales = max(starts, key=merit)
    for option in options:
        others = {column: scale for column, scale in scales.items() if column != option.column}
        scales = max(scales, others, others | {option.column: option.scale}, key=merit)
    return scales


def _rescaled(scales: Scales, z: Array) -> tuple[Array, Array]:
    """Put the points on these scales, and return them with the log Jacobian at each."""
    y = z.copy()
    log_jacobian = np.zeros(len(z))
    for column, scale in scales.items():
        y[:, column], log_slope = scale(z[:, column])
        log_jacobian += log_slope
    return y, log_jacobian


def _merit(scales: Scales, z: Array) -> float:
    """Return the mean log likelihood of a normal fit on these scales, less a price for each."""
    y, log_jacobian = _rescaled(scales, z)
    sign, log_determinant = np.linalg.slogdet(np.atleast_2d(np.cov(y.T, bias=True)))
    merit = log_jacobian.mean() - log_determinant / 2 - WARP.least_gain * len(scales)
    return merit if sign > 0 and np.isfinite(merit) else -np.inf


def _scale_options(target: Target, level: Level, draws: State) -> Iterator[_ScaleOption]:
    """Tabulate each coordinate's value and its logarithm, wherever they increase with it."""
    sds_from_the_mean = np.linspace(-WARP.reach, WARP.reach, WARP.points)[:, None, None]
    parents = target.constants | draws[:1].values
    for name in level.names:
        z = draws.coordinates[name]
        grid = z.mean(axis=0) + z.std(axis=0) * sds_from_the_mean
        values = flat(target.variables[name].prior.value(grid, parents)).astype(float)
        if values.shape != grid.shape:  # such as a simplex, whose components share coordinates
            continue
        for component, column in enumerate(np.flatnonzero(target.columns(level, [name]))):
            value = values[:, 0, component]
            for kind, y in (("value", value), ("log", np.log(value))):
                scale = _increasing_part(grid[:, 0, component], y)
                if scale is not None:
                    yield _ScaleOption(int(column), kind, scale)


def _increasing_part(z: Array, y: Array) -> Interpolant | None:
    """Interpolate the points at which y exceeds all before them, unless they are too few."""
    highest_before = np.fmax.accumulate(np.append(-np.inf, y[:-1]))
    kept = np.isfinite(y) & (y > highest_before)
    if kept.mean() <= WARP.least_increasing:
        return None
    return Interpolant(z[kept], y[kept], np.log(np.diff(y[kept]) / np.diff(z[kept])))
