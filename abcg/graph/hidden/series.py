"""Hidden states as they move through the rows of their groups, in order of time.

All the cases of a call move together, from the first row of each to the second, and so on. Their
times may differ. The interval before a row is cut into equal steps, and a case that needs fewer
than the others keeps its state through the rest.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from abcg.graph.cases import Size
from abcg.graph.hidden.parts import (
    STEP_LENGTH,
    Clock,
    Formula,
    State,
    formulas_for,
    with_formulas,
)
from abcg.graph.values import Array, Values

ROUNDING = 1e-9  # of a step: an interval that is longer by less than this needs no further one
# The same where a step has no length to absorb the excess, as months typed as 0.083 and 0.167 have.
ROUNDING_OF_WHOLE_STEPS = 0.05


def take_a_length(states: Sequence[State]) -> bool:
    """Whether the function of any of these states names the length of its step."""
    return any(STEP_LENGTH in state.step.inputs for state in states)


def steps_in(intervals: Array, step: float, states: Sequence[State]) -> Array:
    """Count the equal steps, no longer than ``step``, into which each interval is cut."""
    rounding = ROUNDING if take_a_length(states) else ROUNDING_OF_WHOLE_STEPS
    return np.maximum(intervals > 0, np.ceil(intervals / step - rounding)).astype(int)


class Series:
    """The states of one call, whose ``size`` is (*cases, rows) and whose inputs broadcast to that.

    A *position* counts a group's rows in order of time. States are passed as arrays
    (*cases, *shape), by name.

    Attributes:
        order: the row at each position. Like the following, it broadcasts against ``size``.
        begins: the time at which the interval before each position begins.
        steps: the number of steps in that interval, which is zero if no time passes.
        lengths: the length of those steps.
        inputs: by name, with their rows in that order.
    """

    def __init__(
        self,
        states: Sequence[State],
        formulas: Sequence[Formula],
        clock: Clock,
        size: Size,
        inputs: Values,
    ) -> None:
        self.states = states
        self.clock = clock
        self.cases = size[:-1]
        self.rows = size[-1]
        self._earlier_rows = 0  # of the series that an ``interval`` was cut from
        self.order = np.argsort(inputs[clock.time], axis=-1, kind="stable")

        # A formula of the time or of a state changes at every step. Any other is worked out once.
        changing = {clock.time, *(state.name for state in states)}
        for formula in formulas:
            if changing.intersection(formula.inputs):
                changing.add(formula.name)
        of_each_step = [formula for formula in formulas if formula.name in changing]
        for_steps = [name for state in states for name in state.step.inputs]
        for_start = [name for state in states for name in state.initial.inputs]
        self._formulas_of_steps = formulas_for(of_each_step, for_steps)
        self._formulas_of_start = formulas_for(of_each_step, for_start)
        needed = formulas_for(formulas, for_steps + for_start)
        steady = [formula for formula in needed if formula.name not in changing]
        inputs = with_formulas(steady, size, inputs)
        self.inputs = {name: self.in_order(value) for name, value in inputs.items()}

        times = self.inputs[clock.time]
        self.begins = np.concatenate([self._start_times(times), times[..., :-1]], axis=-1)
        intervals = times - self.begins
        self.steps = (intervals > 0).astype(int)
        if clock.step is not None:
            self.steps = steps_in(intervals, clock.step, states)
        self.lengths = intervals / np.maximum(self.steps, 1)

    def start(self, rng: Any) -> Values:
        """Draw the states at the time ``t0``."""
        known = self.inputs_at(0) | {self.clock.time: self.begins[..., 0]}
        known = with_formulas(self._formulas_of_start, self.cases, known)
        return {state.name: state.initial.draw(rng, self.cases, known) for state in self.states}

    def advance(self, rng: Any, states: Values, position: int) -> Values:
        """Move the states on to the row at ``position``, from the row before it or the start."""
        for step in range(self.steps[..., position].max()):
            states = self.advance_once(rng, states, position, step)
        return states

    def advance_once(self, rng: Any, states: Values, position: int, step: int) -> Values:
        """Make one of the steps of ``advance``, in the cases that have so many."""
        is_moving = step < self.steps[..., position]
        if not is_moving.any():
            return states
        # A case that does not move is given a length too, since a function may not allow zero.
        lengths = self.lengths[..., position]
        length = lengths if lengths.all() else np.where(lengths > 0, lengths, lengths.max())
        time = self.begins[..., position] + step * length
        if step == 0:
            states = self._reset(states, position)
        known = self.inputs_at(position) | {STEP_LENGTH: length, self.clock.time: time}
        moved = self.step(rng, known | states)
        return {name: _where(is_moving, moved[name], states[name]) for name in states}

    def step(self, rng: Any, known: Values, cases: Size | None = None) -> Values:
        """Move all the states by one step, each given the last values of all of them.

        The ``known`` values broadcast against the ``cases``, which by default are the series' own.
        """
        cases = cases or self.cases
        known = with_formulas(self._formulas_of_steps, cases, known)
        return {
            state.name: _with_type_of(known[state.name], state.step.draw(rng, cases, known))
            for state in self.states
        }

    def paths(self, rng: Any) -> Values:
        """Draw the states at every row: (*cases, rows, *shape), with the rows as given."""
        visited = []
        states = self.start(rng)
        for position in range(self.rows):
            states = self.advance(rng, states, position)
            visited.append(states)
        axis = len(self.cases)
        return {
            name: self.as_given(np.stack([each[name] for each in visited], axis)) for name in states
        }

    def interval(self, position: int) -> Self:
        """The series of the one row at ``position``, to be advanced from the row before it."""
        axis = len(self.cases)
        cut = self.with_cases(
            self.cases, lambda value: value.take([position if value.shape[axis] > 1 else 0], axis)
        )
        cut.rows = 1
        cut._earlier_rows = position
        return cut

    def with_cases(self, cases: Size, select: Callable[[Array], Array]) -> Self:
        """A copy that moves other ``cases``, which ``select`` takes from each of its arrays.

        It only starts and advances. A filter uses it to repeat each case for its particles.
        """
        other = copy(self)
        other.cases = cases
        other.inputs = {name: select(value) for name, value in self.inputs.items()}
        other.begins = select(self.begins)
        other.steps = select(self.steps)
        other.lengths = select(self.lengths)
        return other

    def inputs_at(self, position: int) -> Values:
        """The inputs in the row at ``position``, with no axis of rows."""
        axis = len(self.cases)
        return {
            name: value.take(position, axis) if value.shape[axis] > 1 else value.squeeze(axis)
            for name, value in self.inputs.items()
        }

    def in_order(self, value: Array) -> Array:
        """Sort the rows of an array (*cases, rows, ...) by their time."""
        return self._rearranged(value, self.order)

    def as_given(self, value: Array) -> Array:
        """Undo ``in_order``."""
        return self._rearranged(value, np.argsort(self.order, axis=-1))

    def _rearranged(self, value: Array, rows: Array) -> Array:
        axis = len(self.cases)
        if value.shape[axis] == 1 or (rows == np.arange(self.rows)).all():
            return value
        return np.take_along_axis(value, _with_axes_of(value, rows), axis)

    def _start_times(self, times: Array) -> Array:
        """The time ``t0`` of each group, with an axis of one row."""
        t0 = self.clock.t0
        first = times[..., :1]
        if t0 is None:
            return first
        given = self.inputs[t0][..., :1] if isinstance(t0, str) else t0
        return np.broadcast_to(given, first.shape)

    def _reset(self, states: Values, position: int) -> Values:
        """Zero the components that count from row to row. Rows of one time see the same count."""
        if self._earlier_rows + position == 0:
            return states
        states = dict(states)
        for state in self.states:
            if state.reset is not None:
                value = states[state.name]
                zeroed = np.where(state.reset, np.zeros((), value.dtype), value)
                states[state.name] = _where(self.steps[..., position] > 0, zeroed, value)
        return states


def _where(is_moving: Array, new: Array, old: Array) -> Array:
    """Take the new state in the cases that are moving, and the old one in the others."""
    return new if is_moving.all() else np.where(_with_axes_of(new, is_moving), new, old)


def _with_axes_of(value: Array, array: Array) -> Array:
    """Add axes at the end of an array, for the components of ``value``."""
    return array.reshape(array.shape + (1,) * (value.ndim - array.ndim))


def _with_type_of(old: Array, new: Array) -> Array:
    """Give a state the type that it had, unless that would change its value.

    So counts stay whole, and a state that starts at ``0`` in place of ``0.0`` is not rounded.
    """
    if type(new) is not np.ndarray or type(old) is not np.ndarray or new.dtype == old.dtype:
        return new
    with np.errstate(invalid="ignore"):
        converted = new.astype(old.dtype)
    return converted if np.array_equal(converted, new) else new
