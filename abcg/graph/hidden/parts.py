"""The user's functions of which a hidden process is made, and how each is called.

Throughout, ``cases`` are the leading axes of a call: (draws, groups), or (draws,) with no plate.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Size, singly
from abcg.graph.executor import DERIVED, NODE
from abcg.graph.functions import call
from abcg.graph.values import Array, Function, Values

STEP_LENGTH = "dt"  # the argument by which a state's function gets the length of its step


@dataclass(frozen=True)
class Clock:
    """When the states of one process start, and how finely they move."""

    time: str  # the column of times
    t0: float | str | None  # a time, a column with each group's, or None for each group's first
    step: float | None  # the longest step, or None for a single one from row to row


@dataclass(frozen=True)
class RandomPart:
    """A function ``f(rng, size, *inputs)``, which returns an array of shape (*size, *shape)."""

    name: str  # of its node
    function: Function
    inputs: tuple[str, ...]
    shape: Size = ()
    vectorized: bool = True
    role: str = NODE  # worded to stand before the name, in a message

    def draw(
        self, rng: Any, cases: Size, known: Values, rows: Size = (), by_row: Collection[str] = ()
    ) -> Array:
        """Call the function for all the cases, with those of the ``known`` values that it takes.

        For data, ``rows`` has the number of rows. Each value then has an axis for them after those
        of the cases, which has length one unless the value is ``by_row``.
        """
        arguments = {name: known[name] for name in self.inputs}
        if self.vectorized:
            return self._call(rng, cases + rows, arguments)
        each_case = singly(cases, arguments, len(rows), by_row)
        draws = [self._call(rng, rows, of_one_case) for _, of_one_case in each_case]
        together = draws[0] if len(draws) == 1 else np.stack(draws)  # a tracer cannot follow stack
        return together.reshape(cases + rows + self.shape)

    def _call(self, rng: Any, size: Size, arguments: Values) -> Array:
        drawn = _as_array(call(self.role, self.name, self.function, rng, size, **arguments))
        if drawn.shape == size + self.shape:
            return drawn
        if not drawn.shape and np.isnan(drawn):  # a way to fail
            return np.full(size + self.shape, np.nan)
        raise AbcgError(
            f"{self.role} '{self.name}' returned shape {drawn.shape}, not {size + self.shape}. "
            "Pass size to the generator or to np.broadcast_to, and put a vector's components last"
        )


@dataclass(frozen=True)
class State:
    """A hidden state: how it starts, and how it moves on by one step."""

    initial: RandomPart
    step: RandomPart
    reset: Array | None  # a mask of the components that return to zero after each row

    @property
    def name(self) -> str:
        """The name of the state's node."""
        return self.step.name


@dataclass(frozen=True)
class Measurement:
    """An observed node as it was declared: the data of each row, given the states there."""

    simulate: RandomPart  # its shape is (responses,) if it has several columns
    log_density: Function | None = None  # the user's, which may name the states too


@dataclass(frozen=True)
class Formula:
    """A derived node that has a value for each row."""

    name: str
    function: Function
    inputs: tuple[str, ...]


def with_formulas(formulas: Sequence[Formula], size: Size, known: Mapping[str, Any]) -> Values:
    """Add the values of some formulas, in order, to those that are ``known``.

    Each result broadcasts against ``size``, with a vector's components last.
    """
    known = dict(known)
    for formula in formulas:
        arguments = {name: known[name] for name in formula.inputs}
        value = _as_array(call(DERIVED, formula.name, formula.function, **arguments))
        leading = value.shape[: len(size)]
        lengths = zip(leading, size, strict=False)
        if len(leading) < len(size) or any(found not in (1, full) for found, full in lengths):
            raise AbcgError(
                f"derived '{formula.name}' returned shape {value.shape}, which should begin with "
                f"{size}. It has a value for each row; index a vector's components with [..., i]"
            )
        known[formula.name] = value
    return known


def formulas_for(formulas: Sequence[Formula], names: Collection[str]) -> tuple[Formula, ...]:
    """Select the formulas that are needed to know these names. Parents come before children."""
    needed = set(names)
    for formula in reversed(formulas):
        if formula.name in needed:
            needed.update(formula.inputs)
    return tuple(formula for formula in formulas if formula.name in needed)


def _as_array(result: Any) -> Array:
    """Make an array of a number or a list. An array stays as it is, and so does a tracer's."""
    return result if hasattr(result, "reshape") else np.asarray(result)
