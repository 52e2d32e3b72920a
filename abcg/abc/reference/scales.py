"""The scales on which a table's columns are regressed.

A line fits better on some scales than on others, and which is best depends on where the data lie.
A rate may act through its logarithm. A parameter with a flat prior is best left as it is, unless
the posterior presses against a bound. So each parameter has a few scales, and each window takes
those on which the residuals are likeliest to be normal, after Box and Cox (1964).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri
from typing_extensions import override

from abcg.graph.support import Support
from abcg.graph.values import Array


@dataclass(frozen=True)
class ScaleRules:
    """When a column gets which scales."""

    far_from_zero: float = 10  # median deviations, beyond which a logarithm would hardly bend it
    widest_ratio: float = 1e250  # of the largest value to the knee, lest their quotient overflow
    long_tail: float = 10  # median deviations, beyond which a normal has no values
    softness: tuple[float, ...] = (1 / 4, 1 / 15, 1 / 60)  # of the ends, as shares of the range
    few_values: int = 50  # a parameter with no more is discrete
    spike: float = 20  # so is one with a value so many times as common as the average one


SCALE_RULES = ScaleRules()


class ColumnScale(Protocol):
    """An increasing map of one column."""

    def forward(self, values: Array) -> Array:
        """Put values on the scale."""

    def inverse(self, scaled: Array) -> Array:
        """Take values back from the scale."""

    def log_slope(self, values: Array) -> Array:
        """The logarithm of the map's derivative."""


@dataclass(frozen=True)
class SmoothScale(ColumnScale):
    """(x − centre) / unit, then asinh if it is ``compressed``, then opened out at any ``ends``.

    Far from zero, asinh is a logarithm that takes either sign. Within the ``softness`` of an end,
    the scale is the logarithm of the distance to that end, and further in it is straight.
    """

    centre: float
    unit: float
    compressed: bool = False
    ends: tuple[float, float] | None = None
    softness: float = 1.0

    @classmethod
    def linear(cls, values: Array) -> "SmoothScale":
        """The scale that leaves a column's shape as it is, and puts it between −1 and 1."""
        centre = float(np.median(values))
        return cls(centre, float(np.abs(values - centre).max()) or 1.0)

    @classmethod
    def logarithmic(cls, values: Array) -> "SmoothScale":
        """A logarithm for a column of one sign, and for any other one that shortens both tails."""
        centre = float(np.median(values))
        knee = typical_size(values - centre)
        if Support(values).one_sign and abs(centre) < SCALE_RULES.far_from_zero * knee:
            centre = 0.0
            knee = float(np.abs(values[values != 0]).min(initial=knee))
        least_knee = float(np.abs(values - centre).max()) / SCALE_RULES.widest_ratio
        return cls(centre, max(knee, least_knee), compressed=True)

    @classmethod
    def short_tailed(cls, values: Array) -> "SmoothScale":
        """The linear scale, unless the column has a long tail."""
        gaps = np.abs(values - np.median(values))
        has_long_tail = gaps.max() > SCALE_RULES.long_tail * typical_size(gaps)
        return cls.logarithmic(values) if has_long_tail else cls.linear(values)

    def bounded(self, values: Array) -> list["SmoothScale"]:
        """This scale with ends just beyond the values, for each softness."""
        scaled = self.forward(values)
        width = np.ptp(scaled)
        ends = (scaled.min() - width / len(values), scaled.max() + width / len(values))
        return [replace(self, ends=ends, softness=share * width) for share in SCALE_RULES.softness]

    @override
    def forward(self, values: Array) -> Array:
        scaled = self._without_ends(values)
        if self.ends is None:
            return scaled
        above, below = self._nearness_of_the_ends(scaled)
        return (scaled - self.ends[0]) / self.softness + np.log(above / below)

    @override
    def inverse(self, scaled: Array) -> Array:
        if self.ends is not None:
            width = (self.ends[1] - self.ends[0]) / self.softness
            inside = np.logaddexp(0, scaled) - np.logaddexp(0, scaled - width)
            scaled = self.ends[0] + self.softness * inside
        with np.errstate(over="ignore"):  # an infinite value is beyond the table's limits
            return self.centre + self.unit * (np.sinh(scaled) if self.compressed else scaled)

    @override
    def log_slope(self, values: Array) -> Array:
        slope = np.full(len(values), -np.log(self.unit))
        if self.compressed:
            slope -= np.log(np.hypot(1, (values - self.centre) / self.unit))
        if self.ends is not None:
            above, below = self._nearness_of_the_ends(self._without_ends(values))
            slope += np.log((1 / above + 1 / below - 1) / self.softness)
        return slope

    def _nearness_of_the_ends(self, scaled: Array) -> tuple[Array, Array]:
        """For the lower and the upper end, a number that rises from zero there to one far away."""
        assert self.ends is not None
        low, high = self.ends
        return -np.expm1((low - scaled) / self.softness), -np.expm1((scaled - high) / self.softness)

    def _without_ends(self, values: Array) -> Array:
        scaled = (values - self.centre) / self.unit
        return np.arcsinh(scaled) if self.compressed else scaled


@dataclass(frozen=True, eq=False)
class RankScale(ColumnScale):
    """Normal scores, with ties broken at random. Only the table's values come back from it."""

    ordered: Array
    rng: np.random.Generator

    @override
    def forward(self, values: Array) -> Array:
        first = np.searchsorted(self.ordered, values, side="left")
        beyond = np.searchsorted(self.ordered, values, side="right")
        return ndtri((self.rng.integers(first, beyond) + 0.5) / len(self.ordered))

    @override
    def inverse(self, scaled: Array) -> Array:
        ranks = (ndtr(scaled) * len(self.ordered)).astype(int)
        return self.ordered[np.minimum(ranks, len(self.ordered) - 1)]

    @override
    def log_slope(self, values: Array) -> Array:
        return np.zeros(len(values))  # it has no rival, so any constant serves


def typical_size(gaps: Array) -> float:
    """The median size of the gaps that are not zero; one if there are none."""
    sizes = np.abs(gaps[gaps != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


def possible_scales(rng: np.random.Generator, values: Array, tied: bool) -> list[ColumnScale]:
    """The scales that one parameter may take. Only a line keeps it ``tied`` to others by a sum."""
    _, counts = np.unique(values, return_counts=True)
    has_spike = counts.max() > SCALE_RULES.spike * counts.mean()
    if len(counts) <= SCALE_RULES.few_values or has_spike or Support(values).has_hole:
        return [RankScale(np.sort(values), rng)]
    linear = SmoothScale.linear(values)
    if tied:
        return [linear]
    logarithmic = SmoothScale.logarithmic(values)
    return [linear, logarithmic, *linear.bounded(values), *logarithmic.bounded(values)]


def likeliest_scales(
    options: Sequence[Sequence[ColumnScale]], parameters: Array, predictors: Array
) -> list[ColumnScale]:
    """For each of the (rows, parameters), the option that best suits a line on the ``predictors``.

    The likelihood is the joint one, since a thin ridge is straight on one pair of scales only.
    """
    pairs = [(scale, parameters[:, j]) for j, scales in enumerate(options) for scale in scales]
    scaled = np.column_stack([scale.forward(values) for scale, values in pairs])
    scaled -= scaled.mean(axis=0)
    units = np.array([typical_size(column) for column in scaled.T])
    scaled /= units
    jacobians = np.array([scale.log_slope(values).mean() for scale, values in pairs])
    jacobians -= np.log(units)
    centred = predictors - predictors.mean(axis=0)
    residuals = scaled - centred @ np.linalg.lstsq(centred, scaled)[0]
    covariance = residuals.T @ residuals / len(residuals)
    covariance += np.diag(1e-10 * (1 + np.diag(covariance)))  # exact ties would make it singular

    def log_likelihood(chosen: list[int]) -> float:
        _, log_determinant = np.linalg.slogdet(covariance[np.ix_(chosen, chosen)])
        return float(jacobians[chosen].sum() - log_determinant / 2)

    ends = np.cumsum([len(scales) for scales in options])
    places = [range(end - len(scales), end) for end, scales in zip(ends, options, strict=True)]
    # Start with the same kind of scale for all, and then change one at a time.
    kinds = range(max(map(len, places)))
    best = max(
        ([place[kind % len(place)] for place in places] for kind in kinds), key=log_likelihood
    )
    for j, place in enumerate(places):
        best = max(([*best[:j], other, *best[j + 1 :]] for other in place), key=log_likelihood)
    return [pairs[position][0] for position in best]


def on_scales(scales: Sequence[ColumnScale], values: Array) -> Array:
    """Put each column of (..., parameters) on its scale."""
    return np.stack([scale.forward(values[..., j]) for j, scale in enumerate(scales)], axis=-1)


def off_scales(scales: Sequence[ColumnScale], scaled: Array) -> Array:
    """The inverse of :func:`on_scales`."""
    return np.stack([scale.inverse(scaled[..., j]) for j, scale in enumerate(scales)], axis=-1)
