"""Condition standard normal noise z on one value after another, where value i is aᵢ · z.

This is a Kalman filter whose state is the noise itself. With P its covariance so far,

    sᵢ = aᵢᵀ P aᵢ,    Kᵢ = P aᵢ / sᵢ,    and then P becomes P − sᵢ Kᵢ Kᵢᵀ.

A column is held in a *slot* of the state only from its first value to its last, and not at all if
it has only one. So a value costs the square of the columns that are then held: one for a random
intercept, two for MA(2), and all the steps so far for a random walk. Groups share no column, so one
pass serves them all.

The pass backwards gives Σ⁻¹ times the residuals, and the entries of Σ⁻¹ near its diagonal, where
Σ = A Aᵀ (de Jong, 1989). Those condition the noise, or a row, on all the other values.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

SINGULAR = 1e-12  # a value has no density if the earlier ones leave less of its variance than this
NO_SLOT = -1

compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


class Entries(NamedTuple):
    """The entries of A that are not zero, value by value. Each is a share of one probe's result."""

    starts: Array  # (values + 1,): the first entry of each value
    column: Array  # (entries,), like the next four
    source: Array  # the index of that result, among all that the probes have shown
    share: Array
    slot: Array  # or NO_SLOT
    opens: Array  # whether it is the first entry of a column that has a slot
    held: Array  # (values,): one more than the highest slot in use

    @classmethod
    def of(cls, starts: Array, column: Array, source: Array, share: Array) -> "Entries":
        """The entries with their slots."""
        return cls(starts, column, source, share, *_slots(starts, column, np.bincount(column)))

    @property
    def slots(self) -> int:
        """The most columns that are held at once."""
        return int(self.held.max(initial=0))


class Innovations(NamedTuple):
    """What the pass forwards finds. Each array is (draws, values), but for the gains."""

    residual: Array  # each value less its mean given the earlier ones
    variance: Array  # given those; zero if no noise reaches the value, and NaN if it is singular
    whole_variance: Array  # given none
    gains: Array  # (draws, values, slots), or with no slots if they were not asked for


def forwards(entries: Entries, shown: Array, residuals: Array, gains: bool = False) -> Innovations:
    """Condition on each of the ``residuals`` (draws, values) in turn, given what was ``shown``."""
    found = Innovations(
        np.array(residuals, order="C"),
        np.zeros(residuals.shape),
        np.zeros(residuals.shape),
        np.zeros((*residuals.shape, entries.slots if gains else 0)),
    )
    _forwards(entries, entries.slots, shown, found)
    return found


def backwards(
    entries: Entries, shown: Array, found: Innovations, bands: int = 0
) -> tuple[Array, Array]:
    """Σ⁻¹ times the residuals, (draws, values), and so many ``bands`` of Σ⁻¹.

    The bands are (draws, values, bands), and hold the entry (i, i + lag) at [:, i, lag].
    """
    solved = np.zeros(found.residual.shape)
    precision = np.zeros((*solved.shape, bands))
    _solve(entries, shown, found, solved)
    if bands:
        _precision(entries, shown, found, precision)
    return solved, precision


@compiled
def _slots(starts: Array, column: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Give each column the lowest slot that is free, from its first entry to its last."""
    slot = np.full(len(column), NO_SLOT)
    opens = np.zeros(len(column), np.bool_)
    held = np.zeros(len(starts) - 1, np.int64)
    slot_of = np.full(len(counts), NO_SLOT)
    in_use = np.zeros(len(counts) + 1, np.bool_)
    top = 0
    for value in range(len(held)):
        free = 0
        for entry in range(starts[value], starts[value + 1]):
            if slot_of[column[entry]] == NO_SLOT and counts[column[entry]] > 1:
                while in_use[free]:
                    free += 1
                in_use[free] = True
                slot_of[column[entry]] = free
                opens[entry] = True
                top = max(top, free + 1)
            slot[entry] = slot_of[column[entry]]
        held[value] = top
        for entry in range(starts[value], starts[value + 1]):
            counts[column[entry]] -= 1
            if slot[entry] != NO_SLOT and counts[column[entry]] == 0:
                in_use[slot[entry]] = False
        while top and not in_use[top - 1]:
            top -= 1
    return slot, opens, held


@compiled
def _forwards(entries: Entries, slots: int, shown: Array, found: Innovations) -> None:
    covariance = np.zeros((slots, slots))
    mean = np.zeros(slots)
    spread = np.zeros(slots)  # P a
    row = np.zeros(slots)  # a, by slot
    for draw in range(len(shown)):
        for value in range(len(entries.held)):
            held = entries.held[value]
            _open_slots(entries, value, covariance, mean)
            variance = _load(entries, value, shown, draw, row)
            whole_variance = variance
            residual = found.residual[draw, value]
            _multiply(covariance, row, held, spread)
            for slot in range(held):
                if row[slot] != 0:  # an idle slot may hold the NaN of another group
                    whole_variance += row[slot] * row[slot]
                    variance += row[slot] * spread[slot]
                    residual -= row[slot] * mean[slot]
            found.residual[draw, value] = residual
            found.whole_variance[draw, value] = whole_variance
            if not variance > SINGULAR * whole_variance:
                found.variance[draw, value] = 0.0 if whole_variance == 0 else np.nan
                continue
            found.variance[draw, value] = variance
            for slot in range(held):
                gain = spread[slot] / variance
                mean[slot] += gain * residual
                for other in range(held):
                    covariance[slot, other] -= gain * spread[other]
                if found.gains.shape[2]:
                    found.gains[draw, value, slot] = gain


@compiled
def _solve(entries: Entries, shown: Array, found: Innovations, solved: Array) -> None:
    slots = found.gains.shape[2]
    later = np.zeros(slots)  # Σ aⱼ (Σ⁻¹ r)ⱼ over the later values j
    row = np.zeros(slots)
    for draw in range(len(shown)):
        for value in range(len(entries.held) - 1, -1, -1):
            _load(entries, value, shown, draw, row)
            variance = found.variance[draw, value]
            result = 0.0 if variance == 0 else found.residual[draw, value] / variance
            for slot in range(entries.held[value]):
                if found.gains[draw, value, slot] != 0:
                    result -= found.gains[draw, value, slot] * later[slot]
            solved[draw, value] = result
            for entry in range(entries.starts[value], entries.starts[value + 1]):
                slot = entries.slot[entry]
                if slot != NO_SLOT:
                    later[slot] = 0.0 if entries.opens[entry] else later[slot] + row[slot] * result


@compiled
def _precision(entries: Entries, shown: Array, found: Innovations, precision: Array) -> None:
    """Fill the bands of Σ⁻¹, which is the covariance of what ``_solve`` finds."""
    slots = found.gains.shape[2]
    bands = precision.shape[2]
    later = np.zeros((slots, slots))  # the covariance of the vector of that name in `_solve`
    crossed = np.zeros((bands, slots))  # its covariance with each of the last few results
    row = np.zeros(slots)
    pull = np.zeros(slots)
    for draw in range(len(shown)):
        for value in range(len(entries.held) - 1, -1, -1):
            held = entries.held[value]
            gain = found.gains[draw, value]
            if found.variance[draw, value] > 0:
                _load(entries, value, shown, draw, row)
                _multiply(later, gain, held, pull)
                diagonal = 1 / found.variance[draw, value] + _dot(gain, pull, held)
                precision[draw, value, 0] = diagonal
                for lag in range(1, bands):
                    earlier = crossed[(value + lag) % bands]
                    precision[draw, value, lag] = -_dot(gain, earlier, held)
                    for slot in range(held):
                        earlier[slot] += row[slot] * precision[draw, value, lag]
                for slot in range(held):
                    weight = diagonal * row[slot] - pull[slot]
                    crossed[value % bands, slot] = weight
                    for other in range(held):
                        later[slot, other] += weight * row[other] - row[slot] * pull[other]
            else:
                crossed[value % bands] = 0.0
            _close_slots(entries, value, later, crossed)


@compiled
def _load(entries: Entries, value: int, shown: Array, draw: int, row: Array) -> float:
    """Put a value's entries into ``row``, by slot, and return the variance of those with none."""
    for slot in range(entries.held[value]):
        row[slot] = 0.0
    variance = 0.0
    for entry in range(entries.starts[value], entries.starts[value + 1]):
        size = entries.share[entry] * shown[draw, entries.source[entry]]
        if entries.slot[entry] == NO_SLOT:
            variance += size * size
        else:
            row[entries.slot[entry]] = size
    return variance


@compiled
def _open_slots(entries: Entries, value: int, covariance: Array, mean: Array) -> None:
    """Put fresh standard normal noise into the slots of the columns that begin at this value."""
    for entry in range(entries.starts[value], entries.starts[value + 1]):
        if entries.opens[entry]:
            slot = entries.slot[entry]
            for other in range(entries.held[value]):
                covariance[slot, other] = 0.0
                covariance[other, slot] = 0.0
            covariance[slot, slot] = 1.0
            mean[slot] = 0.0


@compiled
def _close_slots(entries: Entries, value: int, later: Array, crossed: Array) -> None:
    """On the way back, clear the slots of the columns that begin at this value."""
    for entry in range(entries.starts[value], entries.starts[value + 1]):
        if entries.opens[entry]:
            slot = entries.slot[entry]
            for other in range(len(later)):
                later[slot, other] = 0.0
                later[other, slot] = 0.0
            for band in range(len(crossed)):
                crossed[band, slot] = 0.0


@compiled
def _multiply(symmetric: Array, vector: Array, held: int, product: Array) -> None:
    for slot in range(held):
        product[slot] = 0.0
    for slot in range(held):
        weight = vector[slot]
        if weight != 0:
            for other in range(held):
                product[other] += weight * symmetric[slot, other]


@compiled
def _dot(first: Array, second: Array, held: int) -> float:
    total = 0.0
    for slot in range(held):
        total += first[slot] * second[slot]
    return total
