"""The simulator of data that depend on hidden states, or on values derived for each row.

With states x, data y and parameters θ, it draws

    x(t0) from initial(θ),    x(t + dt) from step(x(t), θ, dt),    y at a row from measure(x, θ).

To a sampler it is one more function ``f(rng, size, **inputs)``. A filter takes it apart: it moves
the states with a ``series``, and weighs them by the density of the ``measurements``.
"""

import inspect
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.graph.cases import Size
from abcg.graph.executor import DENSITY
from abcg.graph.functions import Composite, call, named_arguments
from abcg.graph.hidden.parts import Clock, Formula, Measurement, State, formulas_for, with_formulas
from abcg.graph.hidden.series import Series
from abcg.graph.values import Array, Function, Values


@dataclass(frozen=True, eq=False)
class HiddenProcess(Composite):
    """Draws the states, works out the formulas, and then simulates the data.

    In every method but ``__call__``, ``size`` is (*cases, rows) and the values broadcast against
    it, as those of a vectorised simulator do, whether or not the user's functions are vectorised.
    """

    measurements: tuple[Measurement, ...]  # several, if they share a state
    states: tuple[State, ...]  # none, if there are only formulas
    formulas: tuple[Formula, ...]  # parents first
    clock: Clock | None  # that of the states
    row_inputs: Collection[str]  # the inputs that have a value for each row
    case_axes: int  # two with a plate, and else one

    @property
    def func(self) -> Function:
        """The function of the data. It is named as in a partial, so messages can point into it."""
        return self.measurements[0].simulate.function

    @property
    def functions(self) -> list[Function]:
        """All the user's functions that it calls."""
        parts = [each.simulate for each in self.measurements]
        parts += [part for state in self.states for part in (state.initial, state.step)]
        return [part.function for part in parts] + [formula.function for formula in self.formulas]

    @property
    def vectorized(self) -> bool:
        """Whether all its functions take many cases. If not, it is itself called for one."""
        parts = [each.simulate for each in self.measurements] + [each.step for each in self.states]
        return all(part.vectorized for part in parts)

    @property
    def by_row(self) -> set[str]:
        """The names of all that has a value for each row: inputs, states and formulas."""
        states = [state.name for state in self.states]
        return {*self.row_inputs, *states, *(formula.name for formula in self.formulas)}

    def given_states(self) -> "HiddenProcess":
        """The simulator of the data alone, which takes the states as inputs by row."""
        row_inputs = (*self.row_inputs, *(state.name for state in self.states))
        return replace(self, states=(), clock=None, row_inputs=row_inputs)

    def __call__(self, rng: Any, size: Size, /, **inputs: Any) -> Array:
        """Simulate the data: (*size,), or (*size, responses)."""
        if self.vectorized:
            return self.measure(rng, size, inputs | self.paths(rng, size, inputs))
        size, inputs = self.as_vectorized(size, inputs)
        data = self.measure(rng, size, inputs | self.paths(rng, size, inputs))
        return data.reshape(data.shape[self.case_axes :])

    def series(self, size: Size, inputs: Values) -> Series:
        """Lay out the rows of a call in order of time, for the states to move through."""
        assert self.clock is not None
        return Series(self.states, self.formulas, self.clock, size, inputs)

    def paths(self, rng: Any, size: Size, inputs: Values) -> Values:
        """Draw each state at every row: (*size, *shape)."""
        return self.series(size, inputs).paths(rng) if self.states else {}

    def measure(self, rng: Any, size: Size, known: Values) -> Array:
        """Simulate the data, given the inputs and the states at every row."""
        needed = [name for each in self.measurements for name in each.simulate.inputs]
        known = self.with_formulas(size, known, needed)
        cases, rows = size[:-1], size[-1:]
        data = [
            each.simulate.draw(rng, cases, known, rows, self.by_row) for each in self.measurements
        ]
        if len(data) == 1:
            return data[0]
        return np.concatenate([responses.reshape(*size, -1) for responses in data], axis=-1)

    def with_formulas(self, size: Size, known: Values, names: Collection[str]) -> Values:
        """Add the formulas that these names need, with a value in every row, to the ``known``."""
        formulas = formulas_for(self.formulas, names)
        known = with_formulas(formulas, size, known)
        for formula in formulas:
            value = known[formula.name]
            if value.shape[len(size) - 1] != size[-1]:
                known[formula.name] = value.repeat(size[-1], axis=len(size) - 1)
        return known

    def as_vectorized(self, size: Size, inputs: Values) -> tuple[Size, Values]:
        """Give the size and the inputs of a single case the axes of a call of many."""
        one_case = (1,) * self.case_axes
        with_axes = {}
        for name, value in inputs.items():
            leading = one_case if name in self.row_inputs else (*one_case, 1)
            with_axes[name] = np.reshape(value, leading + np.shape(value))
        return one_case + size, with_axes


class DensityAfterFormulas(Composite):
    """The user's ``log_density`` of data with no state, as a function of the process's inputs."""

    def __init__(self, process: HiddenProcess, inputs: Collection[str]) -> None:
        (measurement,) = process.measurements
        assert measurement.log_density is not None
        self.process = process
        self.name = measurement.simulate.name
        self.func = measurement.log_density
        self.takes = named_arguments(self.func, 1, measurement.simulate.inputs)
        data = inspect.Parameter("_data", inspect.Parameter.POSITIONAL_ONLY)
        named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in inputs]
        self.__signature__ = inspect.Signature([data, *named])

    @property
    def functions(self) -> list[Function]:
        """All the user's functions that it calls."""
        return [self.func, *(formula.function for formula in self.process.formulas)]

    def __call__(self, data: Array, /, **inputs: Any) -> Array:
        """Work out the formulas, and return the log density of each row."""
        process = self.process
        size = data.shape[: data.ndim - len(process.measurements[0].simulate.shape)]
        if process.vectorized:
            known = process.with_formulas(size, inputs, self.takes)
        else:
            size, with_axes = process.as_vectorized(size, inputs)
            with_axes = process.with_formulas(size, with_axes, self.takes)
            only_case = (0,) * process.case_axes
            known = {name: value[only_case] for name, value in with_axes.items()} | inputs
        taken = {name: known[name] for name in self.takes}
        return call(DENSITY, self.name, self.func, data, **taken)
