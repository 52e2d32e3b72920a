"""One small local regression for each group; see :mod:`abcg.samplers.regression`."""

import numpy as np
from numba import njit

from abcg.node import Array

CORRECTED, FELL_BACK, OUT_OF_REACH = 0, 1, 2
REACH = 6.0  # how far from the table's centre a target may lie, in the table's own sds
WIDEN_ABOVE = 0.5  # the target's leverage beyond which more of the table is used


def neighbours(rows: int, summaries: int) -> int:
    """How many of the nearest rows to fit: all of a small table, a shrinking share of a large."""
    return min(rows, max(int(2.5 * rows**0.55), 4 * summaries + 6))


@njit(cache=True, error_model="numpy")
def correct(theta: Array, gap: Array, near: int) -> tuple[Array, Array, Array, Array]:
    """Correct each group's best candidate.

    ``theta`` is (rows, groups, parameters), and ``gap``, the summaries less their target, is
    (rows, groups, summaries). Returns the corrected values, the best rows, the outcomes, and
    whether each corrected value lies within the range of its candidates.
    """
    rows, groups, p = theta.shape
    d = gap.shape[2]
    result, bests = np.zeros((groups, p)), np.zeros(groups, np.int64)
    outcome, inside = np.empty(groups, np.int8), np.ones(groups, np.bool_)
    both, far, scratch = np.empty((rows, d + p)), np.empty(rows), np.empty(rows)
    source, mean, moments = np.empty(rows, np.int64), np.empty(d + p), np.empty((d + p, d + p))
    target, best_point, local = np.empty(d + p), np.empty(d + p), np.empty(p)

    for group in range(groups):
        outcome[group], count = FELL_BACK, 0
        for row in range(rows):
            size = 0.0
            for j in range(d + p):
                both[count, j] = gap[row, group, j] if j < d else theta[row, group, j - d]
                size += abs(both[count, j])
            if size < 1e100:  # finite, and with finite squares
                source[count], far[count] = row, 0.0
                count += 1
        if count < d + 3:
            continue
        for j in range(d):  # summaries count alike, whatever their units
            unit = 1.0 if d == 1 else _typical_size(both[:count, j], scratch)
            for i in range(count):
                far[i] += (both[i, j] / unit) ** 2
        best = 0
        for i in range(count):
            best = i if far[i] < far[best] else best
        bests[group] = source[best]

        # At the table's edge the nearest rows cannot fix the line, so more are taken, as long as
        # the line fits them about as well.
        wanted = narrower = min(near, count)
        settled = False
        while True:
            for i in range(count):
                scratch[i] = far[i]
            limit = _select(scratch, count, wanted - 1)
            used = _moments(both, d, far[:count], limit, mean, moments)
            for j in range(d + p):
                target[j], best_point[j] = -mean[j], both[best, j] - mean[j]
            lever, best_lever = _sweep(moments, d, target, best_point)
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
                    below |= both[i, d + j] <= value
                    above |= both[i, d + j] >= value
                inside[group] &= below and above
    return result, bests, outcome, inside


@njit(cache=True, error_model="numpy")
def _moments(both: Array, d: int, far: Array, limit: float, mean: Array, moments: Array) -> int:
    """Means, and centred squares and products with the summaries, of the rows within ``limit``."""
    count, width, used = len(far), len(mean), 0
    for i in range(count):
        used += far[i] <= limit
    for j in range(width):
        total = 0.0
        for i in range(count):
            total += both[i, j] if far[i] <= limit else 0.0
        mean[j] = total / used
        for k in range(j + 1):
            if d <= k < j:
                continue
            total = 0.0
            for i in range(count):
                product = (both[i, j] - mean[j]) * (both[i, k] - mean[k])
                total += product if far[i] <= limit else 0.0
            moments[k, j] = total
        if j < d and moments[j, j] <= 1e-20 * used * mean[j] ** 2:
            moments[j, j] = 0.0  # constant but for rounding
    return used


@njit(cache=True, error_model="numpy")
def _sweep(moments: Array, d: int, first: Array, second: Array) -> tuple[float, float]:
    """Regress out one summary after another, from two centred points; return their leverages.

    A summary that is constant, or that the earlier ones determine, is passed over.
    """
    width, floor = len(moments), np.empty(d)
    for k in range(d):
        floor[k] = 1e-10 * moments[k, k]
    lever_first = lever_second = 0.0
    for k in range(d):
        pivot = moments[k, k]
        if pivot <= floor[k] or floor[k] == 0:
            continue
        lever_first += first[k] ** 2 / pivot
        lever_second += second[k] ** 2 / pivot
        for j in range(k + 1, width):
            slope = moments[k, j] / pivot
            first[j] -= slope * first[k]
            second[j] -= slope * second[k]
            moments[j, j] -= slope * moments[k, j]
            for later in range(k + 1, min(j, d)):
                moments[later, j] -= slope * moments[k, later]
    return lever_first, lever_second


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
    low, high = 0, count
    while True:
        pivot, split = values[(low + high) // 2], low
        for i in range(low, high):
            value = values[i]
            values[i], values[split] = values[split], value
            split += value < pivot
        if rank < split:
            high = split
            continue
        low = split
        for i in range(split, high):
            value = values[i]
            values[i], values[low] = values[low], value
            low += value == pivot
        if rank < low:
            return float(pivot)
