"""One small local regression for each group; see :mod:`abcg.abc.steps.regression`."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array

CORRECTED, FELL_BACK, OUT_OF_REACH = 0, 1, 2
REACH = 6.0  # how far from the table's centre a target may lie, in the table's own sds
SPARE_ROWS = 3  # beyond one for each summary: for the intercept, the best row and a residual
WIDEN_ABOVE = 0.5  # the target's leverage beyond which more of the table is used


def neighbours(rows: int, summaries: int) -> int:
    """How many of the nearest rows to fit: all of a small table, a shrinking share of a large."""
    return min(rows, max(int(2.5 * rows**0.55), 4 * summaries + 6))


@njit(cache=True, error_model="numpy")
def correct(theta: Array, gap: Array, near: int) -> tuple[Array, Array, Array, Array]:
    """Correct each group's best candidate.

    ``theta`` is (rows, groups, parameters), and ``gap``, the summaries less their target, is
    (rows, groups, summaries). Returns the corrected values, the best rows, the outcomes, and
    which groups have no corrected value outside the range of their candidates.
    """
    rows, groups, p = theta.shape
    d = gap.shape[2]
    result, bests = np.zeros((groups, p)), np.zeros(groups, np.int64)
    outcome, inside = np.empty(groups, np.int8), np.ones(groups, np.bool_)
    both, chosen = np.empty((d + p, rows)), np.empty((d + p, rows))  # summaries, then parameters
    far, scratch, source = np.empty(rows), np.empty(rows), np.empty(rows, np.int64)
    mean, moments = np.empty(d + p), np.empty((d + p, d + p))
    target, best_point, local = np.empty(d + p), np.empty(d + p), np.empty(p)

    for group in range(groups):
        outcome[group], count = FELL_BACK, _usable(theta, gap, group, both, source)
        if count < d + SPARE_ROWS:
            continue
        wanted = narrower = min(near, count)
        far[:] = 0.0
        for j in range(d):  # summaries count alike, whatever their units
            unit = 1.0 if d == 1 else 1 / _typical_size(both[j, :count], scratch)
            for i in range(count):
                far[i] += (both[j, i] * unit) ** 2
        if d > 1:
            _moments(both, d, far[:count], wanted, chosen, scratch, mean, moments)
            _decorrelate(both, d, moments, chosen, far[:count])
        best, least = 0, np.inf
        for i in range(count):
            best, least = (i, far[i]) if far[i] < least else (best, least)
        bests[group] = source[best]

        # At the table's edge the nearest rows cannot fix the line, so more are taken, as long as
        # the line fits them about as well.
        settled = False
        while True:
            used = _moments(both, d, far[:count], wanted, chosen, scratch, mean, moments)
            for j in range(d + p):
                target[j], best_point[j] = -mean[j], both[j, best] - mean[j]
            lever, best_lever = _leverages(moments, d, target, best_point)
            bends = False
            for j in range(p):
                unexplained = moments[d + j, d + j] / (used - d - 1)
                local[j] = unexplained if wanted == min(near, count) else local[j]
                bends |= unexplained > (2 + 30 / near) * local[j] + 1e-12 * mean[d + j] ** 2
            if settled or (not bends and (lever + 1 / used <= WIDEN_ABOVE or used == count)):
                break
            narrower, wanted, settled = wanted, narrower if bends else min(2 * used, count), bends

        # A small table's sd is itself uncertain, so its reach is stretched.
        if lever * (used - 1) > (REACH**2 + 2 * (d - 1)) * (1 + 12 / used):
            outcome[group] = OUT_OF_REACH
        elif best_lever + 1 / used < 1 - 1e-9:
            outcome[group] = CORRECTED
            share = np.sqrt(max(1 - 1 / used - lever, 0.0) / (1 - 1 / used - best_lever))
            for j in range(p):
                # The sweep left the fit at the target, negated, and the best row's residual.
                value = result[group, j] = share * best_point[d + j] - target[d + j]
                below = above = False
                for i in range(count):
                    below |= both[d + j, i] <= value
                    above |= both[d + j, i] >= value
                inside[group] &= below and above
    return result, bests, outcome, inside


@njit(cache=True)
def _usable(theta: Array, gap: Array, group: int, both: Array, source: Array) -> int:
    """Copy a group's rows that are finite, with finite squares. Returns how many there are."""
    (rows, _, d), clean = gap.shape, True
    for j in range(len(both)):
        table, column = (gap, j) if j < d else (theta, j - d)
        for row in range(rows):
            value = both[j, row] = table[row, group, column]
            clean &= abs(value) < 1e100
    count = 0
    for row in range(rows):
        source[count], finite = row, True
        for j in range(0 if clean else len(both)):
            value = both[j, count] = both[j, row]
            finite &= abs(value) < 1e100
        count += finite
    return count


@njit(cache=True, error_model="numpy")
def _moments(
    both: Array,
    d: int,
    far: Array,
    wanted: int,
    chosen: Array,
    scratch: Array,
    mean: Array,
    moments: Array,
) -> int:
    """The means and swept centred products of the nearest rows, ties included, and their number."""
    for i in range(len(far)):
        scratch[i] = far[i]
    limit, used = _select(scratch, len(far), wanted - 1), np.uint64(0)
    for j in range(len(mean)):
        used, total = np.uint64(0), 0.0
        for i in range(len(far)):
            chosen[j, used] = both[j, i]
            used += np.uint64(far[i] <= limit)
        for i in range(used):
            total += chosen[j, i]
        mean[j] = centre = total / used
        for i in range(used):
            chosen[j, i] -= centre
        for k in range(j + 1):
            if k < d or k == j:
                total = 0.0
                for i in range(used):
                    total += chosen[j, i] * chosen[k, i]
                moments[k, j] = total
        if j < d and moments[j, j] <= 1e-20 * used * centre**2:
            moments[j, j] = 0.0  # constant but for rounding
    _sweep(moments, d, scratch)
    return int(np.int64(used))


@njit(cache=True, error_model="numpy")
def _sweep(moments: Array, d: int, floor: Array) -> None:
    """Regress out one summary after another: leave slopes above the diagonal, and squares on it.

    A summary that is constant, or that the earlier ones determine, is left with a square of zero.
    """
    for k in range(d):
        floor[k] = 1e-10 * moments[k, k]
    for k in range(d):
        if moments[k, k] <= floor[k] or floor[k] == 0:
            moments[k, k] = 0.0
            continue
        for j in range(len(moments) - 1, k, -1):
            slope = moments[k, j] / moments[k, k]
            moments[j, j] -= slope * moments[k, j]
            for later in range(k + 1, min(j, d)):
                moments[later, j] -= slope * moments[k, later]
            moments[k, j] = slope


@njit(cache=True, error_model="numpy")
def _leverages(swept: Array, d: int, first: Array, second: Array) -> tuple[float, float]:
    """Those of two centred points, whose parameters are left as residuals."""
    of_first = of_second = 0.0
    for k in range(d):
        if swept[k, k] > 0:
            of_first += first[k] ** 2 / swept[k, k]
            of_second += second[k] ** 2 / swept[k, k]
            for j in range(k + 1, len(swept)):
                first[j] -= swept[k, j] * first[k]
                second[j] -= swept[k, j] * second[k]
    return of_first, of_second


@njit(cache=True, error_model="numpy")
def _decorrelate(both: Array, d: int, swept: Array, work: Array, far: Array) -> None:
    """Measure again, by the covariance of the nearest rows, if that has full rank.

    Where summaries move together, what they say lies in the thin direction across them.
    """
    for k in range(d):
        if not swept[k, k] > 0:
            return
    far[:] = 0.0
    for j in range(d):
        for i in range(len(far)):
            work[j, i] = both[j, i]
        for k in range(j):
            slope = swept[k, j]
            for i in range(len(far)):
                work[j, i] -= slope * work[k, i]
        weight = min(1 / swept[j, j], 1e300)
        for i in range(len(far)):
            far[i] += weight * work[j, i] ** 2


@njit(cache=True)
def _typical_size(values: Array, scratch: Array) -> float:
    """The median size, or the largest if most are zero."""
    largest = 0.0
    for i in range(len(values)):
        scratch[i] = abs(values[i])
        largest = max(largest, scratch[i])
    median = _select(scratch, len(values), len(values) // 2)
    return median if median > 0 else largest if largest > 0 else 1.0


@njit(cache=True)
def _select(values: Array, count: int, rank: int) -> float:
    """The value of this rank among the first ``count``, which it reorders.

    Quickselect without branches in its loops; np.partition takes seconds to compile.
    """
    low, high = np.uint64(0), np.uint64(count)  # unsigned, so that no index can count from the end
    while True:
        pivot, split = values[(low + high) >> np.uint64(1)], low
        for i in range(low, high):
            value = values[i]
            values[i], values[split] = values[split], value
            split += np.uint64(value < pivot)
        if rank < split:
            high = split
            continue
        low = split
        for i in range(split, high):
            value = values[i]
            values[i], values[low] = values[low], value
            low += np.uint64(value == pivot)
        if rank < low:
            return float(pivot)
