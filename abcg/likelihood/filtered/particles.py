"""The particles of some lines, as the user's functions move them and weigh them.

One call serves every particle of every line, so that NumPy runs at the speed of its generator.
The state's function sees each particle as one more group, or with no plate as one more draw. The
function of the data sees a line's particles as its rows, which are independent given the states.

Between calls, a state is (particles of all the lines, *components), line after line, and the
weights are (lines, particles). A particle for which a function raises loses its weight, and no
other does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.cases import Index, Size, every, halved, part
from abcg.graph.functions import Raised
from abcg.graph.hidden.parts import formulas_for, with_formulas
from abcg.graph.hidden.series import Series
from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.tracing.calls import TracedCall

Result = TypeVar("Result")


class Swarm:
    """So many ``particles`` for each case of a call of a node that has states.

    ``data`` is (groups, rows, responses), with NaN where they are missing. Each particle is charged
    to the budget as one simulation, and a time-out applies to the step from one row to the next.
    """

    def __init__(
        self, call: TracedCall, densities: Sequence[RowDensity], data: Array, particles: int
    ) -> None:
        process = call.node.process
        assert process is not None
        size = call.cases + call.size
        self.call = call
        self.densities = densities
        self.particles = particles
        self.lines = math.prod(call.cases)
        self.rows = size[-1]
        self.series = process.series(size, call.parents)
        self._cases = (*call.cases[:-1], call.cases[-1] * particles)  # as the state's function sees

        # A formula that needs no state is worked out on the rows as given, as in a simulation.
        wanted = [name for density in densities for name in density.inputs]
        formulas = formulas_for(process.formulas, wanted)
        changing = {state.name for state in process.states}
        for formula in formulas:
            if changing.intersection(formula.inputs):
                changing.add(formula.name)
        self._formulas = [formula for formula in formulas if formula.name in changing]
        steady = [formula.name for formula in formulas if formula.name not in changing]
        known = process.with_formulas(size, call.parents, steady)
        wanted += [name for formula in self._formulas for name in formula.inputs]
        self._inputs = {name: self.series.in_order(known[name]) for name in wanted if name in known}
        self._by_row = process.by_row
        self._data = self.series.in_order(data if len(call.cases) == 1 else data[None])

    def start(self, rng: np.random.Generator) -> tuple[Values, Array]:
        """Draw the first states, with equal weights."""
        weights = np.full((self.lines, self.particles), 1 / self.particles)
        series = self.series.interval(0).with_cases(self._cases, self._for_each_particle)

        def attempt(index: Index) -> Values:
            return self._traced(partial(_some_of(series, index).start, rng), 0)

        self._traced(_nothing, self.lines * self.particles)
        return self._gathered(attempt, {}, weights)

    def advance(
        self, rng: np.random.Generator, states: Values, weights: Array, position: int
    ) -> tuple[Values, Array]:
        """Move the particles on to the row at ``position``."""
        series = self.series.interval(position).with_cases(self._cases, self._for_each_particle)

        def attempt(step: int, laid_out: Values, index: Index) -> Values:
            some = {name: state[index] for name, state in laid_out.items()}
            return self._traced(
                partial(_some_of(series, index).advance_once, rng, some, 0, step), 0
            )

        # A step at a time, so that a particle which raises is not given new earlier steps to try.
        for step in range(series.steps.max()):
            laid_out = {name: x.reshape(self._cases + x.shape[1:]) for name, x in states.items()}
            states, weights = self._gathered(partial(attempt, step, laid_out), states, weights)
        return states, weights

    def data_at(self, position: int) -> Array:
        """The data at a position: (groups, responses)."""
        return self._data[..., position, :].reshape(-1, self._data.shape[-1])

    def log_density(
        self, states: Values, weights: Array, position: int, data: Array | None = None
    ) -> Array | None:
        """The log density of a row at each particle, (lines, particles), or None if it is missing.

        A swarm of one group may be given several rows of ``data`` (values, responses) in place of
        that group's. The result is then (draws × values, particles).
        """
        data = self.data_at(position) if data is None else data
        if np.isnan(data).all():
            return None
        size = (*self.call.cases, self.particles)
        known = self._inputs_at(position)
        known |= {name: state.reshape(size + state.shape[1:]) for name, state in states.items()}
        data = data[:, None] if len(size) == 2 else data[None, :, None]
        whole = np.broadcast_shapes(size, data.shape[:-1])

        def attempt(index: Index) -> Array:
            some, arguments = part(size, known, index)
            rows = data[:, index[1]] if len(size) == 3 and size[1] > 1 else data
            return self._traced(partial(self._log_density, some, arguments, rows), 0)

        pieces = _working_parts(attempt, weights.reshape(size))
        if [index for index, _ in pieces] == [every(size)]:
            return np.broadcast_to(pieces[0][1], whole).reshape(-1, self.particles)
        terms = np.full(whole, -np.inf)
        for index, piece in pieces:
            spans = zip(index, size, strict=True)
            terms[tuple(span if length > 1 else slice(None) for span, length in spans)] = piece
        return terms.reshape(-1, self.particles)

    def as_given(self, by_position: Array) -> Array:
        """Turn (lines, positions, ...) into (*cases, rows, ...), with the rows as they were."""
        return self.series.as_given(by_position.reshape(self.call.cases + by_position.shape[1:]))

    def _log_density(self, size: Size, known: Values, data: Array) -> Array:
        known = with_formulas(self._formulas, size, known)
        first, *others = (density.at(size, known, data) for density in self.densities)
        return sum(others, first)

    def _inputs_at(self, position: int) -> Values:
        """The inputs of the data at a position. Those by row are repeated for each particle."""
        axis = len(self.call.cases)
        found = dict(self._inputs)
        for name in self._by_row & found.keys():
            value = found[name]
            value = value.take([position if value.shape[axis] > 1 else 0], axis)
            shape = (*value.shape[:axis], self.particles, *value.shape[axis + 1 :])
            found[name] = np.broadcast_to(value, shape)
        return found

    def _for_each_particle(self, value: Array) -> Array:
        """Repeat an input for each particle, unless several lines already share it."""
        axis = len(self._cases) - 1
        is_shared = value.shape[axis] < self.call.cases[axis]
        return value if is_shared else value.repeat(self.particles, axis)

    def _gathered(
        self, attempt: Callable[[Index], Values], old: Values, weights: Array
    ) -> tuple[Values, Array]:
        """The states that an attempt draws, and the weights without the particles that fail."""
        axes = len(self._cases)
        pieces = _working_parts(attempt, weights.reshape(self._cases))
        if [index for index, _ in pieces] == [every(self._cases)]:
            states = pieces[0][1]
        elif pieces:
            states = {name: _filled(self._cases, pieces, name) for name in pieces[0][1]}
            worked = np.zeros(self._cases, bool)
            for index, _ in pieces:
                worked[index] = True
            weights = weights * worked.reshape(weights.shape)
        else:
            shapes = {state.name: state.step.shape for state in self.series.states}
            blank = {name: np.zeros((weights.size, *shape)) for name, shape in shapes.items()}
            return old or blank, np.zeros_like(weights)
        return {name: x.reshape(-1, *x.shape[axes:]) for name, x in states.items()}, weights

    def _traced(self, function: Callable[[], Result], groups: int) -> Result:
        """Make a call as one of the node's, so that the executor counts it and limits its time."""
        callee = self.call.callee._replace(function=partial(_invoke, function))
        return self.call.executor.trace(callee, (), {}, groups)


def _invoke(function: Callable[[], Result]) -> Result:
    """Call a function. As one of abcg's own, this keeps the executor from copying the result."""
    return function()


def _nothing() -> None:
    """Stand for a call that is only charged."""


def _some_of(series: Series, index: Index) -> Series:
    """The series of the cases in these slices."""
    if index == every(series.cases):
        return series
    cases, _ = part(series.cases, {}, index)
    return series.with_cases(cases, lambda value: part(series.cases, {"": value}, index)[1][""])


def _working_parts(
    attempt: Callable[[Index], Result], weights: Array
) -> list[tuple[Index, Result]]:
    """Make an attempt on all the particles, and halve them if it raises. Return what worked.

    A part whose particles have no weight is not tried, so a lost line is not searched again.
    """

    def outcome(index: Index) -> Any:
        if not weights[index].any():
            return None
        try:
            return attempt(index)
        except (Raised, Untraceable, np.linalg.LinAlgError) as error:
            return error

    whole = every(weights.shape)
    first = outcome(whole)
    parts = halved(outcome, whole, first) if isinstance(first, Exception) else [(whole, first)]
    return [(at, got) for at, got in parts if got is not None and not isinstance(got, Exception)]


def _filled(cases: Size, pieces: list[tuple[Index, Values]], name: str) -> Array:
    """One state from its pieces. A particle that failed gets a value that is known to be valid."""
    example = pieces[0][1][name]
    dtype = np.result_type(*{piece[name].dtype for _, piece in pieces})
    state = np.empty(cases + example.shape[len(cases) :], dtype)
    state[...] = example[(0,) * len(cases)]
    for index, piece in pieces:
        state[index] = piece[name]
    return state
