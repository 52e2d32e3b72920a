"""The scale of each shared variable on which their posterior is most nearly normal.

Where the data fix only a sum or a product, its ridge is curved in the coordinates, but straight in
the values or their logarithms. The scales are chosen by likelihood, as in Box and Cox (1964). Each
is a table with straight lines between its points, so its inverse and its Jacobian are exact.
A curve that is left is taken out by a triangular cubic map (Parno and Marzouk, 2018).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, flat
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

GRID = np.linspace(-12, 12, 1201)  # in sds of the draws
WORTH = 0.1  # nats a draw that a scale or a curve must gain
DRAWS_FOR_A_TERM = 20  # of a curve


class Interpolant(NamedTuple):
    """An increasing function, which is NaN outside its points."""

    z: Array
    y: Array
    log_slopes: Array

    def __call__(self, z: Array) -> tuple[Array, Array]:
        piece = (np.searchsorted(self.z, z) - 1).clip(0, len(self.log_slopes) - 1)
        return np.interp(z, self.z, self.y, np.nan, np.nan), self.log_slopes[piece]


class Warp:
    """For a level of one group. It maps arrays (count, width)."""

    def __init__(self, target: Target, level: Level, draws: State) -> None:
        z = draws.z(level)[:, 0]
        options = list(_tables(target, level, draws))
        # One logarithm alone may straighten nothing, so all of a kind are tried together first.
        starts = [
            {k: table for k, own, table in options if own == kind} for kind in ("", "value", "log")
        ]
        self.tables = max(starts, key=lambda tables: _merit(tables, z))
        for k, _, table in options:
            without = {own: kept for own, kept in self.tables.items() if own != k}
            choices = (self.tables, without, without | {k: table})
            self.tables = max(choices, key=lambda tables: _merit(tables, z))
        y = np.nan_to_num(_warped(self.tables, z)[0])
        self.location, self.sd = y.mean(axis=0), y.std(axis=0) + 1e-300
        # The groups' mean follows what the data see beside them, so such variables come last.
        self.order = np.argsort(target.columns(level, target.unseen(level)), kind="stable")
        self.curves: dict[int, Array] = {}  # of the kth column, in the powers of those before it
        for k in range(1, min(z.shape[1], len(z) // (3 * DRAWS_FOR_A_TERM))):
            x, own = self._powers(y, k), y[:, self.order[k]]
            line, curve = (np.linalg.lstsq(terms, own)[0] for terms in (x[:, : k + 1], x))
            if np.std(own - x @ curve) < np.exp(-WORTH) * np.std(own - x[:, : k + 1] @ line):
                self.curves[k] = curve

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The warped points, and the log Jacobian at each."""
        y, log_jacobian = _warped(self.tables, z)
        for k in reversed(self.curves):
            y[:, self.order[k]] -= self._powers(y, k) @ self.curves[k]
        return y, log_jacobian

    def inverse(self, y: Array) -> Array:
        z = y.copy()
        for k, curve in self.curves.items():
            z[:, self.order[k]] += self._powers(z, k) @ curve
        for k, table in self.tables.items():
            z[:, k] = np.interp(z[:, k], table.y, table.z, np.nan, np.nan)
        return z

    def _powers(self, y: Array, columns: int) -> Array:
        x = ((y - self.location) / self.sd)[:, self.order[:columns]]
        return np.hstack([np.ones((len(x), 1)), x, x * x, x * x * x])


def _warped(tables: dict[int, Interpolant], z: Array) -> tuple[Array, Array]:
    y, log_jacobian = z.copy(), np.zeros(len(z))
    for k, table in tables.items():
        y[:, k], log_slope = table(z[:, k])
        log_jacobian += log_slope
    return y, log_jacobian


def _merit(tables: dict[int, Interpolant], z: Array) -> float:
    y, log_jacobian = _warped(tables, z)
    sign, size = np.linalg.slogdet(np.atleast_2d(np.cov(y.T, bias=True)))
    merit = log_jacobian.mean() - size / 2 - WORTH * len(tables)
    return merit if sign > 0 and np.isfinite(merit) else -np.inf


def _tables(target: Target, level: Level, draws: State) -> Iterator[tuple[int, str, Interpolant]]:
    """Each coordinate's value and its logarithm, wherever they increase with it."""
    for name in level.names:
        z = draws.coordinates[name]
        grid = z.mean(axis=0) + z.std(axis=0) * GRID[:, None, None]
        parents = target.constants | draws[:1].values
        values = flat(target.variables[name].prior.value(grid, parents)).astype(float)
        columns = np.flatnonzero(target.columns(level, [name]))
        for i, k in enumerate(columns if values.shape == grid.shape else ()):
            for kind, y in (("value", values[:, 0, i]), ("log", np.log(values[:, 0, i]))):
                kept = np.isfinite(y) & (y > np.fmax.accumulate(np.append(-np.inf, y[:-1])))
                if kept.sum() > len(GRID) / 4:
                    x, y = grid[kept, 0, i], y[kept]
                    yield int(k), kind, Interpolant(x, y, np.log(np.diff(y) / np.diff(x)))
