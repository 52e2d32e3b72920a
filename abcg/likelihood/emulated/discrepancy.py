"""How much an emulator's errors matter.

A simulation's numbers and the data give the true log density of every row, so an emulator can be
judged in the unit of the posterior. Its *discrepancy* in one row is the squared difference between
the true and the emulated deviance residual: for normal noise, (error / sd)². Summed over all rows,
that is about the most by which a posterior mean can move, in posterior sds, squared.
"""

from collections.abc import Callable, Sequence

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.emulated.records import Records, Rows

# The numbers (..., rows, k) and the data (..., rows) give a log density for each row.
NoiseDensity = Callable[[Array, Array], Array]
NUDGE, IMPOSSIBLE = 1e-30, 1e12  # what is almost zero; a log density that is almost infinite


class Discrepancy:
    """``records`` are all that are kept. A row's deviance is measured from its best among them."""

    def __init__(
        self, noise: NoiseDensity, fixed: Sequence[bool], rows: Rows, records: Records
    ) -> None:
        self.noise, self.rows, self.records = noise, rows, records
        self.true = self._log_density(records.groups, records.numbers)
        self.best = np.full(rows.present.shape, -np.inf)
        np.maximum.at(self.best, records.groups, self.true)
        self.pins = self._pins(np.array(fixed))

    def __call__(self, which: Array, emulated: Array) -> Array:
        """That of each of some records, if their numbers were these."""
        groups = self.records.groups[which]
        pins = pins_by_group(self.pins, self.rows, emulated.shape[-1])[groups]
        found = self._log_density(groups, np.where(np.isnan(pins), emulated, pins))
        both = np.array([self.true[which], found])
        true, found = np.sqrt(2 * (np.maximum(self.best[groups], found) - both))
        return np.square(true - found).sum(axis=1)

    def best_fitting(self) -> Array:
        """The quarter of the records that fit the data best."""
        fit = self.true.sum(axis=1) / np.maximum(self.rows.table.sizes[self.records.groups], 1)
        return fit >= np.sort(fit)[len(fit) * 3 // 4]

    def _log_density(self, groups: Array, numbers: Array) -> Array:
        each = np.where(self.rows.present[groups], self.noise(numbers, self.rows.data[groups]), 0)
        return np.nan_to_num(each, nan=-np.inf).clip(-IMPOSSIBLE, IMPOSSIBLE)

    def _pins(self, fixed: Array) -> dict[str, Array]:
        """By pattern, the numbers that must be copied to their last bit, and NaN for all others.

        Noise in proportion to a curve vanishes where that is zero, and the row then has a mass.
        """
        records, pins = self.records, {}
        nudged = np.where((records.numbers == 0) & ~fixed, NUDGE, records.numbers)
        change = self._log_density(records.groups, nudged) - self.true
        degenerate = (self.true > -IMPOSSIBLE) & (np.abs(change) > 1)
        for pattern, own in records.by_pattern(self.rows).items():
            length = self.rows.table.lengths[records.groups[own[0]]]
            if (rows := degenerate[own, :length].any(axis=0)).any():
                numbers = records.numbers[own, :length]
                constant = rows[:, None] & (np.ptp(numbers, axis=0) == 0)
                pins[pattern] = np.where(constant, numbers[0], np.nan)
        return pins


def pins_by_group(pins: dict[str, Array], rows: Rows, numbers: int) -> Array:
    """(groups, rows, numbers)."""
    result = np.full((*rows.present.shape, numbers), np.nan)
    for own, pattern in zip(result, rows.patterns, strict=True):
        own[: len(pins.get(pattern, ()))] = pins.get(pattern, np.nan)
    return result
