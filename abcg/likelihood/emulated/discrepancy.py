"""How much an emulator's errors matter.

A simulation's numbers and the data give the true log density of every row, so an emulator can be
judged in the unit of the posterior. Its *discrepancy* in one row is the squared difference between
the true and the emulated deviance residual: for normal noise, (error / sd)². Summed over all rows,
that is about the most by which a posterior mean can move, in posterior sds, squared.
"""

from collections.abc import Callable, Sequence

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.emulated.records import Records, Rows

# The numbers (..., rows, numbers) and the data (..., rows) give a log density for each row.
NoiseDensity = Callable[[Array, Array], Array]

NEARLY_ZERO = 1e-30  # what an emulator might give for a number that is exactly zero
NEARLY_INFINITE = 1e12  # log densities are kept within this, so that they can be subtracted


class Discrepancy:
    """Measures the discrepancy of emulated numbers, in any of the ``records``.

    A row's deviance is measured from its best log density among all the records. ``fixed`` says
    which of a row's numbers do not depend on the parents.

    Attributes:
        true: the log density of each row's data in each record, (n, rows).
        best: the highest of those, (groups, rows).
        pins: by pattern, the numbers (rows, numbers) that must be copied to their last bit, with
            NaN for all the others.
    """

    def __init__(
        self, noise: NoiseDensity, fixed: Sequence[bool], rows: Rows, records: Records
    ) -> None:
        self.noise = noise
        self.rows = rows
        self.records = records
        self.true = self._log_density(records.groups, records.numbers)
        self.best = np.full(rows.present.shape, -np.inf)
        np.maximum.at(self.best, records.groups, self.true)
        self.pins = self._find_pins(np.array(fixed))

    def __call__(self, which: Array, emulated: Array) -> Array:
        """Return the discrepancy of some records, were their numbers (n, rows, numbers) these."""
        groups = self.records.groups[which]
        pins = pins_by_group(self.pins, self.rows, emulated.shape[-1])[groups]
        log_density = self._log_density(groups, np.where(np.isnan(pins), emulated, pins))
        best = np.maximum(self.best[groups], log_density)
        true_residual = np.sqrt(2 * (best - self.true[which]))
        emulated_residual = np.sqrt(2 * (best - log_density))
        return np.square(true_residual - emulated_residual).sum(axis=1)

    def best_fitting(self) -> Array:
        """Mark the quarter of the records that fit the data best."""
        by_value = self.true.sum(axis=1) / np.maximum(self.rows.table.sizes[self.records.groups], 1)
        return by_value >= np.sort(by_value)[len(by_value) * 3 // 4]

    def _log_density(self, groups: Array, numbers: Array) -> Array:
        by_row = np.where(self.rows.present[groups], self.noise(numbers, self.rows.data[groups]), 0)
        return np.nan_to_num(by_row, nan=-np.inf).clip(-NEARLY_INFINITE, NEARLY_INFINITE)

    def _find_pins(self, fixed: Array) -> dict[str, Array]:
        """Find the rows whose density jumps if a zero is not exact, and pin their constant numbers.

        Noise in proportion to a curve vanishes where that is zero, and the row then has a mass.
        """
        records = self.records
        nudged = np.where((records.numbers == 0) & ~fixed, NEARLY_ZERO, records.numbers)
        change = self._log_density(records.groups, nudged) - self.true
        jumps = (self.true > -NEARLY_INFINITE) & (np.abs(change) > 1)
        pins = {}
        for pattern, indices in records.by_pattern(self.rows).items():
            length = self.rows.table.lengths[records.groups[indices[0]]]
            is_degenerate = jumps[indices, :length].any(axis=0)
            if is_degenerate.any():
                numbers = records.numbers[indices, :length]
                is_pinned = is_degenerate[:, None] & (np.ptp(numbers, axis=0) == 0)
                pins[pattern] = np.where(is_pinned, numbers[0], np.nan)
        return pins


def pins_by_group(pins: dict[str, Array], rows: Rows, numbers: int) -> Array:
    """Lay out the pins of each pattern by group: (groups, rows, numbers), NaN where none is."""
    result = np.full((*rows.present.shape, numbers), np.nan)
    for group, pattern in enumerate(rows.patterns):
        if pattern in pins:
            result[group, : len(pins[pattern])] = pins[pattern]
    return result
