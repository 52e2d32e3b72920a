"""Read the matrices of a linear system from a process.

If the process is linear, one call of the step gives them for every stage of every line. It has a
probe with no noise, one for each component of the state, and one for each normal draw. The data's
function is read likewise. If it is not, each matrix depends on where the filter has put the state,
so the two functions are recorded, and ``extended.py`` reads them as it goes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.kalman.extended import NOISE_MOVE, extended_filter
from abcg.likelihood.kalman.lines import Lines
from abcg.likelihood.kalman.system import LinearSystem
from abcg.tracing.noise import zero_and_unit_vectors
from abcg.tracing.tape.program import Program
from abcg.tracing.tape.recording import Tape

# A linear function is read over long distances, so that no slope is lost in rounding.
FAR = 2.0**30  # times a component's size, or in sds of the noise

OfStatesAndNoise = Callable[[Array, Array], Array]


class Linearised(NamedTuple):
    """A process linearised along the filter's path."""

    system: LinearSystem
    terms: Array  # (lines, rows, responses): each value's log density, given those before it
    path: Array  # (lines, stages, components): the state's mean, given the data so far


def read_linear(lines: Lines) -> LinearSystem:
    """The system of a process that is linear."""
    system = _with_its_start(lines, FAR)
    _, step_draws, row_draws = lines.draws.widths
    start = system.steps[:, 0, :, 0]
    _read_far(lines.step, start, step_draws, system.steps[:, 1:])
    _read_far(lines.measure, start, row_draws, system.responses)
    return system


def linearised(lines: Lines, bounds: Array) -> Linearised:
    """Filter a process that need not be linear, within the ``bounds`` (2, components)."""
    system = _with_its_start(lines, NOISE_MOVE)
    matrices = (system.steps, system.responses)
    terms, path = extended_filter(tapes_of(lines), matrices, system.row_at, lines.data, bounds)
    return Linearised(system, terms, path[..., 0])


def tapes_of(lines: Lines) -> tuple[Program, Program]:
    """Record the step and the data's function. Each takes the components, and then its noise."""
    start_draws, step_draws, row_draws = lines.draws.widths
    # The steps' matrices hold the start's too, so they have columns for its draws.
    step = _recorded(lines.step, lines, lines.stages.moves.shape[1], max(start_draws, step_draws))
    return step, _recorded(lines.measure, lines, lines.data.shape[1], row_draws)


def _with_its_start(lines: Lines, move: float) -> LinearSystem:
    """A system of zeros but for its start, which is read by moving each draw by so many sds."""
    size = lines.components
    start_draws, step_draws, row_draws = lines.draws.widths
    steps = np.zeros((*lines.stages.row_at.shape, size, 1 + size + max(start_draws, step_draws)))
    responses = np.zeros((*lines.data.shape, 1 + size + row_draws))
    mean, *moved = lines.start(move * zero_and_unit_vectors(start_draws)[:, None])
    steps[:, 0, :, 0] = mean
    for draw, start in enumerate(moved):
        steps[:, 0, :, 1 + size + draw] = (start - mean) / move
    return LinearSystem(steps, responses, lines.stages.row_at, lines.stages.stage_of)


def _read_far(function: OfStatesAndNoise, point: Array, draws: int, matrices: Array) -> None:
    """Fill a linear function's ``matrices``, from around one ``point`` (lines, components)."""
    lines, size = point.shape
    moves = FAR * np.hstack([1 + np.abs(point), np.ones((lines, draws))])
    probes = zero_and_unit_vectors(size + draws)[:, None, None] * moves[:, None]
    states = (point[:, None] + probes[..., :size]).repeat(matrices.shape[1], axis=2)
    centre, *moved = function(states, probes[..., size:])
    for argument, result in enumerate(moved):
        slope = (result - centre) / moves[:, argument, None, None]
        matrices[..., 1 + argument] = slope
        if argument < size:
            matrices[..., 0] -= slope * point[:, argument, None, None]
    matrices[..., 0] += centre


def _recorded(
    function: Callable[[Any, Any], Any], lines: Lines, places: int, draws: int
) -> Program:
    tape = Tape(lines.count, places)
    return tape.program(function(tape.arguments(lines.components), tape.arguments(draws)))
