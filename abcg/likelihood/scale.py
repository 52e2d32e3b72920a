"""The scale on which a response's density is learned, chosen from its simulations.

A value becomes an interval on that scale. It has no width for a real number, and it is a cell for
a count, a rounded number or a value that keeps coming up, such as a limit of detection.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.graph.node import Array

FAR = 1e4  # stands for the open end of a cell
FEW_VALUES = 64  # so few different values are discrete, whatever their spacing
MOST_ATOMS, ATOM_SHARE = 8, 0.005  # repeated values in a response that is otherwise continuous
GAP = 1.0  # the width of an atom's cell
KNEE = 4.0  # how many sds beyond the data a scale stays linear


class Interval(NamedTuple):
    low: Array
    high: Array
    log_slope: Array  # of the scale, for an interval of no width; else zero


def squashed(x: Array, knee: float) -> Array:
    """Itself within the knee, and growing like a logarithm beyond it."""
    size = np.abs(x)
    if not (size > knee).any():
        return x
    return np.where(size > knee, np.sign(x) * (knee + np.log1p(np.maximum(size - knee, 0))), x)


@dataclass(frozen=True, eq=False)
class Scale:
    step: float = 0.0  # of the grid that the values lie on
    edges: Array | None = None  # between a few values that lie on no grid
    atoms: Array = field(default_factory=lambda: np.empty(0))
    lowest: float = -np.inf  # values whose cells are open
    highest: float = np.inf
    warp: str = "none"
    least: float = 0.0  # what a zero is taken for in a logarithm
    centre: float = 0.0
    unit: float = 1.0
    knee: float = np.inf

    @property
    def has_cells(self) -> bool:
        bounded = np.isfinite([self.lowest, self.highest]).any()
        return bool(self.step or self.edges is not None or len(self.atoms) or bounded)

    def warps(self, y: Array) -> list[str]:
        """Those that values such as ``y`` allow."""
        if y.min() < 0 or self.edges is not None:
            return ["none"]
        if self.step:
            return ["root", "none"]
        return ["none", "log", *["logit"] * bool(y.max() <= 1)]

    def warped(self, warp: str, simulated: Array, observed: Array) -> "Scale":
        """This scale with a warp, and with the data near zero at unit size."""
        data, both = (replace(self, warp=warp)._warp(y)[0] for y in (observed, simulated))
        low, high = np.quantile(both, [0.16, 0.84])
        # The data show where precision matters, if there are enough of them to show anything.
        unit = data.std() if len(np.unique(data)) > 5 else (high - low) / 2
        unit = unit or both.std() or 1.0
        centre = np.median(data)
        knee = np.abs(data - centre).max() / unit + KNEE
        return replace(self, warp=warp, centre=centre, unit=unit, knee=knee)

    def point(self, y: Array) -> Array:
        return self._place(y)[0]

    def __call__(self, y: Array) -> Interval:
        if self.step:
            ends = (y - self.step / 2, y + self.step / 2)
        elif self.edges is not None:
            place = np.searchsorted(self.edges, y).clip(1, len(self.edges) - 1)
            ends = (self.edges[place - 1], self.edges[place])
        else:
            ends = (y, y)
        (low, log_slope), (high, _) = map(self._place, ends)
        high = high + GAP * np.isin(y, self.atoms)
        low, high = np.where(y <= self.lowest, -FAR, low), np.where(y >= self.highest, FAR, high)
        return Interval(low, high, np.where(high > low, 0, log_slope))

    def _place(self, y: Array) -> tuple[Array, Array]:
        warped, log_slope = self._warp(y)
        x = (warped - self.centre) / self.unit
        log_slope = log_slope - np.log(self.unit) - np.log1p(np.maximum(np.abs(x) - self.knee, 0))
        return squashed(x, self.knee) + GAP * np.searchsorted(self.atoms, y), log_slope

    def _warp(self, y: Array) -> tuple[Array, Array]:
        if self.warp == "root":
            return np.sqrt(np.maximum(y, -self.step / 2) + self.step / 2), np.zeros_like(y)
        if self.warp == "log":
            return np.log(np.maximum(y, self.least)), -np.log(np.maximum(y, self.least))
        if self.warp == "logit":
            y = np.clip(y, self.least, 1 - 1e-12)
            return special.logit(y), -np.log(y * (1 - y))
        return y, np.zeros_like(y)


def scale_of(y: Array) -> Scale:
    """What kind of numbers some simulations are."""
    values, counts = np.unique(y, return_counts=True)
    common = counts >= max(3, ATOM_SHARE * len(y))
    step = 1.0 if (values % 1 == 0).all() else 0.0
    if not step and len(values) > 1 and counts[counts > 1].sum() > 0.2 * len(y):
        step = np.diff(np.unique(values.round(10))).min(initial=np.inf)
        step *= np.allclose(values / step, np.rint(values / step), rtol=0, atol=1e-3)
        step = step if 1e-8 < step < np.inf else 0.0
    # The last value of a bounded count piles up; that of an unbounded one is rare.
    lowest = values[0] if common[0] or (step and values[0] == 0) else -np.inf
    highest = values[-1] if common[-1] else np.inf
    least = values[values > 0].min(initial=1.0) / 2
    if step:
        return Scale(step=step, lowest=lowest, highest=highest)
    if 1 < len(values) <= min(FEW_VALUES, len(y) / 5):
        edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
        return Scale(edges=edges, lowest=values[0], highest=values[-1])
    if common.sum() > MOST_ATOMS:
        return Scale(least=least)
    return Scale(atoms=values[1:-1][common[1:-1]], lowest=lowest, highest=highest, least=least)
