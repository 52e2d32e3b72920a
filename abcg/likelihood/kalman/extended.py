"""The iterated extended Kalman filter (Jazwinski, 1970; Bell and Cathey, 1993), compiled.

Each step is linearised at the mean of the state before it. Each row's responses are linearised at
the mean that the row itself gives, which takes a few Gauss-Newton iterations. The row's density is
then Laplace's approximation, so precise data do it no harm. The user's functions are run from tapes
(``tracing/tape/``), for a block of lines at once, and their slopes are forward differences.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.kalman.recursions import (
    LANES,
    apply,
    covariance,
    gather,
    kernel,
    log_density,
    make_triangular,
    stage,
    take_in,
    values_at,
)
from abcg.tracing.tape.program import Program, load, run

# The digest of `recursions.py` and `program.py`, whose edits Numba's cache would miss.
CALLED = "a6843667"
STATE_MOVE = 2.0**-20  # of a forward difference, as a share of the component's size and sd
NOISE_MOVE = 2.0**-10  # in sds
SETTLED = 0.1  # the move of a mean, in its sds, that ends the iteration
MOST_ITERATIONS = 30
INSIDE = 1e-3  # of its last distance from a bound, which is left to a point that reaches it


@stage
def _registers(program: Program, size: int, matrix: Array) -> Array:
    """Registers for a tape with a probe for each column of its matrix, with the noise in place."""
    _, columns, lanes = matrix.shape
    registers = np.zeros((len(program[0]), columns * lanes))
    for argument in range(size, columns - 1):
        for lane in range(lanes):
            registers[argument, (1 + argument) * lanes + lane] = NOISE_MOVE
    return registers


@stage
def _linearise(
    program: Program, registers: Array, point: Array, joint: Array, moves: Array, matrix: Array
) -> None:
    """Fill a tape's ``matrix`` at a ``point`` (components, lanes), whose sds the joint has."""
    size, lanes = point.shape
    probes = registers.reshape(len(registers), matrix.shape[1], lanes)
    for component in range(size):
        covariance(joint, component, component, moves[component])
        for lane in range(lanes):
            scale = abs(point[component, lane]) + np.sqrt(moves[component, lane])
            moves[component, lane] = STATE_MOVE * (scale if scale > 0 else 1.0)
        for probe in range(matrix.shape[1]):
            is_moved = probe == 1 + component
            for lane in range(lanes):
                move = moves[component, lane] if is_moved else 0.0
                probes[component, probe, lane] = point[component, lane] + move
    run(program, registers)
    _differences(probes, program[2], point, moves, matrix)


@stage
def _differences(probes: Array, outputs: Array, point: Array, moves: Array, matrix: Array) -> None:
    size, lanes = point.shape
    for row in range(len(outputs)):
        output = outputs[row]
        for lane in range(lanes):
            matrix[row, 0, lane] = probes[output, 0, lane]
        for component in range(size):
            for lane in range(lanes):
                change = probes[output, 1 + component, lane] - probes[output, 0, lane]
                matrix[row, 1 + component, lane] = change / moves[component, lane]
            for lane in range(lanes):
                matrix[row, 0, lane] -= matrix[row, 1 + component, lane] * point[component, lane]
        for probe in range(1 + size, matrix.shape[1]):
            for lane in range(lanes):
                change = probes[output, probe, lane] - probes[output, 0, lane]
                matrix[row, probe, lane] = change / NOISE_MOVE


@stage
def _keep_within(bounds: Array, joint: Array, fall: Array) -> None:
    """Move the mean to the likeliest place within the bounds, and note the log density's fall.

    Without that, a state would pass its floor to explain data that the model cannot give.
    """
    fall.fill(0.0)
    for pivot in range(bounds.shape[1]):
        for lane in range(len(fall)):
            mean = joint[pivot, 0, lane]
            gap = min(max(mean, bounds[0, pivot]), bounds[1, pivot]) - mean
            if abs(gap) > 0:
                fall[lane] += _move_mean(joint, bounds.shape[1], pivot, lane, gap)
                joint[pivot, 0, lane] = bounds[0, pivot] if gap > 0 else bounds[1, pivot]


@stage
def _move_mean(joint: Array, size: int, pivot: int, lane: int, gap: float) -> float:
    """Move one component's mean by a gap, and the others with it. It returns half the squared z."""
    variance = 0.0
    for column in range(1, joint.shape[1]):
        variance += joint[pivot, column, lane] ** 2
    if variance == 0:
        return 0.0
    for row in range(size):
        for column in range(1, joint.shape[1]):
            shared = joint[row, column, lane] * joint[pivot, column, lane]
            joint[row, 0, lane] += shared / variance * gap
    return 0.5 * gap * gap / variance


@stage
def _follow(bounds: Array, joint: Array, point: Array, within: float, variance: Array) -> bool:
    """Move each component of the point to the mean, unless it is ``within`` so many sds already.

    It says whether any has moved. One that has settled stays, so that no lane's result depends on
    the others. A point keeps just inside a bound, where a root or a logarithm has a slope.
    """
    moved = 0
    for component in range(len(point)):
        low = bounds[0, component]
        high = bounds[1, component]
        covariance(joint, component, component, variance)
        for lane in range(len(variance)):
            old = point[component, lane]
            mean = joint[component, 0, lane]
            bound = min(max(mean, low), high)
            new = mean if low < mean < high else bound + INSIDE * (old - bound)
            is_far = (new - old) ** 2 > within**2 * (variance[lane] + (STATE_MOVE * new) ** 2)
            point[component, lane] = new if is_far else old
            moved += is_far
    return moved > 0


@stage
def _scatter(matrix: Array, first: int, places: Array, matrices: Array) -> None:
    """Store each lane's matrix, at the place of its line. A place of -1 is none."""
    for lane in range(len(places)):
        if places[lane] >= 0:
            for row in range(matrix.shape[0]):
                for column in range(matrix.shape[1]):
                    matrices[first + lane, places[lane], row, column] = matrix[row, column, lane]


@stage
def _copy(source: Array, target: Array, rows: int) -> None:
    for row in range(rows):
        for column in range(source.shape[1]):
            for lane in range(source.shape[2]):
                target[row, column, lane] = source[row, column, lane]


@stage
def _clip_mean(bounds: Array, joint: Array) -> None:
    for row in range(bounds.shape[1]):
        for lane in range(joint.shape[2]):
            joint[row, 0, lane] = min(max(joint[row, 0, lane], bounds[0, row]), bounds[1, row])


@stage
def _note_row(notes: Array, fall: Array, first: int, rows: Array, terms: Array) -> None:
    """Store the terms, from the values, innovations and variances in ``notes``."""
    for lane in range(len(rows)):
        for response in range(notes.shape[1]):
            value = notes[0, response, lane]
            if not np.isnan(value):
                term = log_density(value, notes[1, response, lane], notes[2, response, lane])
                terms[first + lane, rows[lane], response] = term - fall[lane]
                fall[lane] = 0.0


@kernel
def extended_filter(
    tapes: tuple[Program, Program],
    matrices: tuple[Array, Array],
    row_at: Array,
    data: Array,
    bounds: Array,
) -> tuple[Array, Array]:
    """Filter each line, and fill the ``matrices`` of its steps and its rows on the way.

    The start's matrix must be there already. The ``tapes`` of the step and of the data take the
    state's components and then their noise. ``bounds`` (2, components) has the least and the
    greatest value of each. It returns each value's log density, and the state's mean at each stage
    as (lines, stages, components, 1).
    """
    of_step, of_row = tapes
    steps, responses = matrices
    lines, stages, size, step_columns = steps.shape
    _, rows, count, row_columns = responses.shape
    terms = np.zeros((lines, rows, count))
    path = np.zeros((lines, stages, size, 1))
    for first in range(0, lines, LANES):
        lanes = min(LANES, lines - first)
        step = np.zeros((size, step_columns, lanes))
        measure = np.zeros((count, row_columns, lanes))
        step_registers = _registers(of_step, size, step)
        row_registers = _registers(of_row, size, measure)
        state = np.zeros((size, 1 + size, lanes))
        joint = np.zeros((size + count, step_columns + row_columns - 1 - size, lanes))
        predicted = np.zeros(joint.shape)
        point = np.zeros((size, lanes))
        moves = np.zeros((size, lanes))
        gains = np.zeros((count, size + count, lanes))
        notes = np.zeros((3, count, lanes))  # the values, their innovations and their variances
        values = notes[0]
        fall = np.zeros(lanes)
        spare = np.zeros(lanes)
        places = np.zeros(lanes, np.int64)
        rows_here = np.zeros(lanes, np.int64)

        for number in range(stages):
            if number == 0:
                gather(steps, first, places, step)
            else:
                load(of_step, step_registers, first, places)
                _linearise(of_step, step_registers, point, state, moves, step)
            places.fill(number)
            _scatter(step, first, places, steps)
            apply(step, state, 1 + size, joint, 0)
            _clip_mean(bounds, joint)
            _follow(bounds, joint, point, 0.0, spare)

            if values_at(data, row_at, first, number, rows_here, values):
                load(of_row, row_registers, first, rows_here)
                _copy(joint, predicted, size)
                for _ in range(MOST_ITERATIONS):
                    _copy(predicted, joint, size)
                    _linearise(of_row, row_registers, point, joint, moves, measure)
                    apply(measure, joint, step_columns, joint, size)
                    take_in(values, joint, notes[1], notes[2], gains)
                    _keep_within(bounds, joint, fall)
                    if not _follow(bounds, joint, point, SETTLED, spare):
                        break
                _note_row(notes, fall, first, rows_here, terms)
                _scatter(measure, first, row_at[first : first + lanes, number].copy(), responses)
            _follow(bounds, joint, point, 0.0, spare)
            make_triangular(joint, state, fall, spare)
            _scatter(state[:, :1].copy(), first, places, path)
    return terms, path
