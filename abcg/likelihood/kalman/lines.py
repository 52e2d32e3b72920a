"""A hidden process as three plain functions of given noise: its start, its step and its data.

A *line* is one draw of the parameters in one group. All the states are joined into one vector of
*components*, and all the responses into another. The functions here take arrays (probes, lines,
places, ...), where a *probe* is one setting of the states and the noise, and the *places* are
stages or rows. An input that is the same at every probe or place is not repeated, so the user's
function works out what depends on the parameters alone only once. The states and the noise of a
step or of the data may be recorded arrays.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.cases import Size
from abcg.graph.functions import Raised
from abcg.graph.hidden.parts import STEP_LENGTH, Formula, with_formulas
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.values import Array, Values
from abcg.likelihood.kalman.stages import Stages
from abcg.likelihood.kalman.system import Noise
from abcg.tracing.calls import TracedCall
from abcg.tracing.noise import DrawShape, NormalNoise

EVERY = slice(None)


class NormalDraws(NamedTuple):
    """The shapes of the normal draws that one case makes, in each part of a process."""

    start: Sequence[DrawShape]
    step: Sequence[DrawShape]
    row: Sequence[DrawShape]
    components: int  # of all its states

    @property
    def widths(self) -> tuple[int, int, int]:
        """The columns of noise that the start, a step and a row take."""
        return width(self.start), width(self.step), width(self.row)

    @property
    def probes(self) -> int:
        """The settings of its state and its noise at which a step is called, to be read."""
        return 1 + self.components + width(self.step)

    @classmethod
    def of(cls, call: TracedCall) -> "NormalDraws":
        """Find them from one step of this call. Raises ``Untraceable`` at any other draw."""
        process = process_of(call)
        size = call.cases + call.size
        series = process.series(size, call.parents)
        start = NormalNoise(call.cases)
        states = start.run(series.start)
        step = NormalNoise(call.cases)
        known = series.inputs_at(0) | states | {STEP_LENGTH: series.lengths.max(axis=-1)}
        step.run(partial(series.step, known=known))
        row = NormalNoise(size)
        axis = len(call.cases)
        paths = {
            name: np.expand_dims(state, axis).repeat(size[-1], axis)
            for name, state in states.items()
        }
        row.run(partial(process.measure, size=size, known=call.parents | paths))
        components = sum(math.prod(state.step.shape) for state in process.states)
        return cls(start.draw_shapes, step.draw_shapes, row.draw_shapes, components)


def width(shapes: Sequence[DrawShape]) -> int:
    """The columns of noise that some draws take."""
    return sum(shape.width for shape in shapes)


def process_of(call: TracedCall) -> HiddenProcess:
    """The process that a call simulates."""
    assert call.node.process is not None
    return call.node.process


class Lines:
    """The cases of one call, with their ``data`` (lines, rows, responses) and their ``stages``.

    Use it only within the work of the call, which may be done in another process.
    """

    def __init__(self, call: TracedCall, draws: NormalDraws, data: Array) -> None:
        process = process_of(call)
        size = call.cases + call.size
        self.call = call
        self.draws = draws
        self.count = math.prod(call.cases)
        self.data = np.array(data.reshape(self.count, size[-1], -1), float, order="C")
        self.series = process.series(size, call.parents)
        self.shapes = {state.name: state.step.shape for state in process.states}
        resets = [
            np.broadcast_to(False if state.reset is None else state.reset, state.step.shape).ravel()
            for state in process.states
        ]
        self.is_reset = np.concatenate(resets)  # (components,)

        stages = Stages.of(self.series)
        self.stages = stages.of_groups(np.arange(self.count) % len(stages.moves))
        taken = {name for state in process.states for name in state.step.inputs}
        taken |= {name for formula in process.formulas for name in formula.inputs}
        self._step_inputs = {
            name: _at(self._by_line(value), self.stages.position)
            for name, value in self.series.inputs.items()
            if name in taken and name != self.series.clock.time
        }
        self._step_inputs[self.series.clock.time] = self.stages.time[None]
        self._step_inputs[STEP_LENGTH] = self.stages.length[None]

        # A formula of the columns may look at all the rows, so it is worked out at once.
        steady, of_states = _by_dependence(process.formulas, self.shapes)
        known = with_formulas(steady, size, call.parents)
        self._row_inputs = {name: self._by_line(value) for name, value in known.items()}
        self._measure = replace(process, formulas=of_states).measure

    @property
    def components(self) -> int:
        """The number of components in all the states."""
        return self.draws.components

    def start(self, noise: Array) -> Array:
        """The first states (probes, lines, components), from noise (probes, lines or 1, draws)."""
        cases = self.call.cases
        starts = []
        for given in np.broadcast_to(noise, (len(noise), self.count, noise.shape[-1])):
            rng = NormalNoise(cases, given.reshape(*cases, given.shape[-1]), self.draws.start)
            starts.append(_joined(self._traced(rng, self.series.start, 0), (self.count,)))
        return np.stack(starts).astype(float)

    def step(self, states: Array, noise: Array, stages: slice = EVERY) -> Array:
        """Move the states through each of these ``stages``, which are counted after the start."""
        size = states.shape[:3]
        before = states
        if self.is_reset.any():
            states = np.where(self.stages.follows_a_row[:, stages, None] & self.is_reset, 0, states)
        known = {
            name: value if value.shape[2] == 1 else value[:, :, stages]
            for name, value in self._step_inputs.items()
        }
        step = partial(
            self.series.step, known=known | split_states(states, self.shapes), cases=size
        )
        # A budget counts a line once for each probe, however many calls its stages take.
        simulations = 0 if stages.start else size[0] * self.count
        moved = _joined(self._traced(_given(size, noise, self.draws.step), step, simulations), size)
        moves = self.stages.moves[:, stages, None]
        return moved if moves.all() else np.where(moves, moved, before)

    def advanced(self, stage: int, states: Array, noise: Array) -> Array:
        """Take states (probes, lines, components) through one stage, or start them at stage 0."""
        start_draws, step_draws, _ = self.draws.widths
        if stage == 0:
            return self.start(noise[..., :start_draws])
        of_step = noise[:, :, None, :step_draws]
        return self.step(states[:, :, None], of_step, slice(stage - 1, stage))[:, :, 0]

    def measure(self, states: Array, noise: Array, rows: Array | None = None) -> Array:
        """The responses at these states, in every row or in the ``rows`` (lines, places)."""
        size = states.shape[:3]
        known = self._row_inputs
        if rows is not None:
            known = {name: _at(value, rows) for name, value in known.items()}
        measure = partial(self._measure, size=size, known=known | split_states(states, self.shapes))
        responses = self._traced(_given(size, noise, self.draws.row), measure, 0)
        return responses.reshape(*size, -1)

    def noise(self, rng: np.random.Generator) -> Noise:
        """Draw the noise of every line."""
        start_draws, step_draws, row_draws = self.draws.widths
        return Noise(
            rng.standard_normal((*self.stages.row_at.shape, max(start_draws, step_draws))),
            rng.standard_normal((*self.stages.stage_of.shape, row_draws)),
        )

    def simulated(self, noise: Noise) -> tuple[Array, Array]:
        """The states (lines, rows, components) and the data that this noise gives.

        The process runs just as it does in any simulation, so this is what the rest is held to.
        """
        cases = self.call.cases
        size = cases + self.call.size
        series = self.series
        stages = self.stages
        draws = self.draws
        # A simulation draws for all the cases as long as any of them has steps left.
        substeps = series.steps.reshape(-1, series.rows).max(axis=0)
        first = substeps.cumsum() - substeps
        of_steps = np.zeros((self.count, substeps.sum(), width(draws.step)))
        line, stage = np.nonzero(stages.moves)
        turn = first[stages.position[line, stage]] + stages.substep[line, stage]
        of_steps[line, turn] = noise.of_steps[line, 1 + stage, : width(draws.step)]
        columns = np.hstack(
            [noise.of_steps[:, 0, : width(draws.start)], of_steps.reshape(self.count, -1)]
        )
        shapes = [*draws.start, *list(draws.step) * substeps.sum()]
        rng = NormalNoise(cases, columns.reshape(*cases, columns.shape[-1]), shapes)
        rng.most_draws = len(shapes)
        paths = self._traced(rng, series.paths, self.count)

        of_rows = noise.of_rows.reshape(*size, width(draws.row))
        measure = partial(process_of(self.call).measure, size=size, known=self.call.parents | paths)
        data = self._traced(NormalNoise(size, of_rows, draws.row), measure, 0)
        return _joined(paths, self.data.shape[:2]), data.reshape(self.data.shape).astype(float)

    def _by_line(self, value: Array) -> Array:
        """Reshape an input of the call to (1, lines, rows or 1, ...)."""
        cases = self.call.cases
        rest = value.shape[len(cases) :]
        return np.broadcast_to(value, cases + rest).reshape(1, self.count, *rest)

    def _traced(self, rng: NormalNoise, part: Callable[[Any], Any], simulations: int) -> Any:
        """Call a part of the process through the executor, which counts the ``simulations``."""
        callee = self.call.callee._replace(function=_run)
        try:
            return self.call.executor.trace(callee, (rng, part), {}, simulations)
        finally:
            rng.finished = True


def split_states(components: Array, shapes: Mapping[str, Size]) -> Values:
    """Split an array (..., components) into the states, each of its own shape."""
    states = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        states[name] = components[..., start:stop].reshape(components.shape[:-1] + shape)
        start = stop
    return states


def _run(rng: NormalNoise, part: Callable[[Any], Any]) -> Any:
    """Call a part of a process. A wrong shape is a failure of this layout, not of the model."""
    try:
        return rng.run(part)
    except (Raised, Untraceable):
        raise
    except AbcgError as error:
        raise Raised(str(error)) from None


def _given(size: Size, noise: Array, shapes: Sequence[DrawShape]) -> NormalNoise:
    shape = (*size, noise.shape[-1])
    return NormalNoise(
        size, noise if noise.shape == shape else np.broadcast_to(noise, shape), shapes
    )


def _joined(states: Values, size: Size) -> Array:
    """Put the states' components side by side: (*size, components)."""
    parts = [state.reshape(*size, -1) for state in states.values()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _at(value: Array, rows: Array) -> Array:
    """An input (1, lines, rows or 1, ...) in each line's ``rows``, unless it is the same in all."""
    return value if value.shape[2] == 1 else value[:, np.arange(len(rows))[:, None], rows]


def _by_dependence(
    formulas: Sequence[Formula], states: Iterable[str]
) -> tuple[list[Formula], tuple[Formula, ...]]:
    """Sort the formulas into those that need no state, and those that do."""
    changing = set(states)
    for formula in formulas:
        if changing.intersection(formula.inputs):
            changing.add(formula.name)
    steady = [formula for formula in formulas if formula.name not in changing]
    return steady, tuple(formula for formula in formulas if formula.name in changing)
