"""The compiled core of the regression step: one small local regression for each group.

:mod:`abcg.abc.steps.regression` gives the method. A group's table is held as *columns*, an array of
(summaries + parameters, rows) with the summaries first. Those have had their target subtracted, so
the target is the origin. The line is fitted to a *window* of the rows nearest it.

This runs in every update, on tables of some tens of rows. So all work arrays are made once for all
groups, and are passed to the functions that fill them.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

# The outcomes of a group, which a run stores.
CORRECTED = 0
FELL_BACK = 1  # to the best candidate as it is, since no line could be used
OUT_OF_REACH = 2  # the same, since the target is far outside the table

LARGEST = 1e100  # a row with a larger number is left out, lest sums of its powers overflow
SPARE_ROWS = 3  # beyond one for each summary: for the intercept, the best row and a residual
REACH = 6.0  # how far from the window's centre a target may lie, in the window's sds
REACH_ROWS = 12  # a window of n rows has an uncertain sd, so its squared reach grows by this over n
WIDEN_ABOVE = 0.5  # the target's leverage beyond which the window is doubled
BENT_RATIO = 2  # a wider window has met a bend if its residual variance is so many times as large
BENT_ROWS = 30  # plus this over the first window's rows, for the error of that window's variance


def neighbours(rows: int, summaries: int) -> int:
    """How many of the nearest rows to fit: all of a small table, a shrinking share of a large."""
    return min(rows, max(int(2.5 * rows**0.55), 4 * summaries + 6))


@njit(cache=True, error_model="numpy")
def correct(theta: Array, gap: Array, near: int) -> tuple[Array, Array, Array, Array]:
    """Correct each group's best candidate by a line through its ``near`` nearest rows.

    ``theta`` is (rows, groups, parameters), and ``gap``, the summaries less their target, is
    (rows, groups, summaries). Returns the corrected values (groups, parameters), and for each
    group its best row, its outcome, and whether its values lie within its candidates' range.
    """
    rows, groups, parameters = theta.shape
    summaries = gap.shape[2]
    width = summaries + parameters
    values = np.zeros((groups, parameters))
    best_rows = np.zeros(groups, np.int64)
    outcomes = np.full(groups, FELL_BACK, np.int8)
    within_table = np.ones(groups, np.bool_)

    columns = np.empty((width, rows))
    source_rows = np.empty(rows, np.int64)  # where each row of the columns is in the table
    distances = np.empty(rows)
    window = np.empty((width, rows))
    scratch = np.empty(rows)
    mean = np.empty(width)
    swept = np.empty((width, width))
    target = np.empty(width)
    best_point = np.empty(width)
    variances = np.empty(parameters)

    for group in range(groups):
        count = _copy_usable_rows(theta, gap, group, columns, source_rows)
        if count < summaries + SPARE_ROWS:
            continue
        distance = distances[:count]
        _scaled_distances(columns, summaries, distance, scratch)
        if summaries > 1:
            _fit(columns, summaries, distance, min(near, count), window, scratch, mean, swept)
            _mahalanobis_distances(columns, summaries, swept, window, distance)
        best = _first_smallest(distance)
        best_rows[group] = source_rows[best]
        used, leverage, best_leverage = _fit_widening(
            columns,
            distance,
            near,
            best,
            window,
            scratch,
            mean,
            swept,
            variances,
            target,
            best_point,
        )
        if leverage * (used - 1) > (REACH**2 + 2 * (summaries - 1)) * (1 + REACH_ROWS / used):
            outcomes[group] = OUT_OF_REACH
        elif best_leverage + 1 / used < 1 - 1e-9:  # or the best row has no residual to give
            outcomes[group] = CORRECTED
            factor = np.sqrt(max(1 - 1 / used - leverage, 0.0) / (1 - 1 / used - best_leverage))
            for j in range(summaries, width):
                # Both points hold residuals. The target's, from zero, is minus the fitted value.
                value = factor * best_point[j] - target[j]
                values[group, j - summaries] = value
                within_table[group] &= _is_between(columns, j, count, value)
    return values, best_rows, outcomes, within_table


@njit(cache=True, error_model="numpy", inline="always")
def _fit_widening(
    columns: Array,
    distance: Array,
    near: int,
    best: int,
    window: Array,
    scratch: Array,
    mean: Array,
    swept: Array,
    first_variances: Array,
    target: Array,
    best_point: Array,
) -> tuple[int, float, float]:
    """Fit the line, and leave the residuals of the target and the best row in their two arrays.

    At the table's edge the nearest rows cannot fix the line. So the window is doubled, as long as
    the line fits it about as well. Returns its rows, and the leverages of the two points, without
    the intercept's share of 1 / rows.
    """
    summaries = len(mean) - len(first_variances)
    first = min(near, len(distance))
    wanted = first
    narrower = first
    has_gone_back = False
    while True:
        used = _fit(columns, summaries, distance, wanted, window, scratch, mean, swept)
        for j in range(len(mean)):
            target[j] = -mean[j]
            best_point[j] = columns[j, best] - mean[j]
        leverage, best_leverage = _leverages(swept, summaries, target, best_point)
        bends = False
        for j in range(summaries, len(mean)):
            variance = swept[j, j] / (used - summaries - 1)
            if wanted == first:
                first_variances[j - summaries] = variance
            limit = (BENT_RATIO + BENT_ROWS / near) * first_variances[j - summaries]
            bends |= variance > limit + 1e-12 * mean[j] ** 2
        is_wide_enough = leverage + 1 / used <= WIDEN_ABOVE or used == len(distance)
        if has_gone_back or (is_wide_enough and not bends):
            return used, leverage, best_leverage
        if bends:
            wanted = narrower
            has_gone_back = True
        else:
            narrower = wanted
            wanted = min(2 * used, len(distance))


@njit(cache=True)
def _copy_usable_rows(
    theta: Array, gap: Array, group: int, columns: Array, source_rows: Array
) -> int:
    """Copy a group's rows that are finite and not huge. Returns how many there are."""
    rows, _, summaries = gap.shape
    all_usable = True
    for j in range(len(columns)):
        table = gap if j < summaries else theta
        column = j if j < summaries else j - summaries
        for row in range(rows):
            value = table[row, group, column]
            columns[j, row] = value
            all_usable &= abs(value) < LARGEST
    count = 0
    for row in range(rows):
        source_rows[count] = row
        usable = True
        if not all_usable:  # close the gaps that the others leave
            for j in range(len(columns)):
                columns[j, count] = columns[j, row]
                usable &= abs(columns[j, row]) < LARGEST
        count += usable
    return count


@njit(cache=True, error_model="numpy", inline="always")
def _scaled_distances(columns: Array, summaries: int, distance: Array, scratch: Array) -> None:
    """Fill in each row's squared distance, in which summaries count alike whatever their units."""
    distance[:] = 0.0
    for j in range(summaries):
        weight = 1.0 if summaries == 1 else 1 / _typical_size(columns[j, : len(distance)], scratch)
        for i in range(len(distance)):
            distance[i] += (columns[j, i] * weight) ** 2


@njit(cache=True, error_model="numpy")
def _mahalanobis_distances(
    columns: Array, summaries: int, swept: Array, work: Array, distance: Array
) -> None:
    """Measure the rows again by the covariance of the window, if that has full rank.

    Where summaries move together, what they say lies in the thin direction across them.
    """
    for k in range(summaries):
        if not swept[k, k] > 0:
            return
    distance[:] = 0.0
    for j in range(summaries):
        for i in range(len(distance)):
            work[j, i] = columns[j, i]
        for k in range(j):
            slope = swept[k, j]
            for i in range(len(distance)):
                work[j, i] -= slope * work[k, i]
        weight = min(1 / swept[j, j], 1e300)
        for i in range(len(distance)):
            distance[i] += weight * work[j, i] ** 2


@njit(cache=True, error_model="numpy")
def _fit(
    columns: Array,
    summaries: int,
    distance: Array,
    wanted: int,
    window: Array,
    scratch: Array,
    mean: Array,
    swept: Array,
) -> int:
    """Fit a line to the ``wanted`` nearest rows and any that tie. Returns how many those are.

    It fills in their ``mean``, and their centred sums of products as :func:`_sweep` leaves them.
    """
    for i in range(len(distance)):
        scratch[i] = distance[i]
    limit = _select(scratch, len(distance), wanted - 1)
    used = np.uint64(0)
    for j in range(len(mean)):
        used = np.uint64(0)
        for i in range(len(distance)):  # a row beyond the limit is overwritten by the next
            window[j, used] = columns[j, i]
            used += np.uint64(distance[i] <= limit)
        mean[j] = _centre(window, j, used)
        for k in range(j + 1):
            if k < summaries or k == j:  # one parameter is never regressed on another
                total = 0.0
                for i in range(used):
                    total += window[j, i] * window[k, i]
                swept[k, j] = total
        if j < summaries and swept[j, j] <= 1e-20 * used * mean[j] ** 2:
            swept[j, j] = 0.0  # constant but for rounding
    _sweep(swept, summaries, scratch)
    return int(np.int64(used))


@njit(cache=True, error_model="numpy", inline="always")
def _centre(window: Array, column: int, used: np.uint64) -> float:
    """Subtract the mean from a column's first ``used`` rows, and return it."""
    total = 0.0
    for i in range(used):
        total += window[column, i]
    mean = total / used
    for i in range(used):
        window[column, i] -= mean
    return float(mean)


@njit(cache=True, error_model="numpy")
def _sweep(products: Array, summaries: int, floor: Array) -> None:
    """Regress out one summary after another: leave slopes above the diagonal, and squares on it.

    A summary that is constant, or that the earlier ones determine, is left with a square of zero.
    """
    for k in range(summaries):
        floor[k] = 1e-10 * products[k, k]
    for k in range(summaries):
        if products[k, k] <= floor[k] or floor[k] == 0:
            products[k, k] = 0.0
            continue
        for j in range(len(products) - 1, k, -1):
            slope = products[k, j] / products[k, k]
            products[j, j] -= slope * products[k, j]
            for later in range(k + 1, min(j, summaries)):
                products[later, j] -= slope * products[k, later]
            products[k, j] = slope


@njit(cache=True, error_model="numpy")
def _leverages(swept: Array, summaries: int, first: Array, second: Array) -> tuple[float, float]:
    """Return the leverages of two centred points, and turn their parameters into residuals."""
    of_first = 0.0
    of_second = 0.0
    for k in range(summaries):
        if swept[k, k] > 0:
            of_first += first[k] ** 2 / swept[k, k]
            of_second += second[k] ** 2 / swept[k, k]
            for j in range(k + 1, len(swept)):
                first[j] -= swept[k, j] * first[k]
                second[j] -= swept[k, j] * second[k]
    return of_first, of_second


@njit(cache=True, inline="always")
def _first_smallest(values: Array) -> int:
    """The index of the smallest value. Unlike argmin, it passes over NaN."""
    index = 0
    least = np.inf
    for i in range(len(values)):
        if values[i] < least:
            index = i
            least = values[i]
    return index


@njit(cache=True, inline="always")
def _is_between(columns: Array, column: int, count: int, value: float) -> bool:
    """Whether a column's first ``count`` rows lie on both sides of a value."""
    below = False
    above = False
    for i in range(count):
        below |= columns[column, i] <= value
        above |= columns[column, i] >= value
    return below and above


@njit(cache=True)
def _typical_size(values: Array, scratch: Array) -> float:
    """The median size of some values; the largest if most are zero, and one if all are."""
    largest = 0.0
    for i in range(len(values)):
        scratch[i] = abs(values[i])
        largest = max(largest, scratch[i])
    median = _select(scratch, len(values), len(values) // 2)
    if median > 0:
        return float(median)
    return largest if largest > 0 else 1.0


@njit(cache=True)
def _select(values: Array, count: int, rank: int) -> float:
    """The value of this rank among the first ``count``, which it reorders.

    This is quickselect without branches in its loops. np.partition takes seconds to compile.
    """
    low = np.uint64(0)  # unsigned, so that no index is checked for counting from the end
    high = np.uint64(count)
    while True:
        pivot = values[(low + high) >> np.uint64(1)]
        split = low
        for i in range(low, high):  # move the smaller values to the front
            value = values[i]
            values[i] = values[split]
            values[split] = value
            split += np.uint64(value < pivot)
        if rank < split:
            high = split
            continue
        low = split
        for i in range(split, high):  # and after them those that equal the pivot
            value = values[i]
            values[i] = values[low]
            values[low] = value
            low += np.uint64(value == pivot)
        if rank < low:
            return float(pivot)
