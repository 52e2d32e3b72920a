"""Call a function on a whole and on a part of it, with the same draws, and compare the two.

A seed alone would not do: what a generator gives one group depends on how many numbers the others
took. So the first call's draws are recorded, and the second is handed its part of each. If the
function treats each case by itself, every draw then has the same arguments in both calls, and the
results agree.

Nothing is concluded unless the draws can be matched. They cannot if the function seeds another
program, hands ``rng`` to compiled code, or lays its draws out in a way of its own.
"""

import math
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.graph import cases
from abcg.graph.cases import Size
from abcg.graph.executor import BaseExecutor, Callee
from abcg.graph.returned import as_numbers
from abcg.graph.values import Array, Function, Values

SourceLine = tuple[str, int]  # a file, and a line in it

# Methods whose names begin so take a whole vector or table, which cannot be split by case.
OF_VECTORS = ("choice", "dirichlet", "multinomial", "multivariate_", "permut", "shuffle")


class CallInputs(NamedTuple):
    """What a function is given. A derived node gets only the ``arguments``."""

    size: Size
    arguments: Values


class Gap(NamedTuple):
    """How one array differs between the whole call and a part. Each field is (candidates,)."""

    mean: Array  # of the absolute differences
    spread: Array  # the sd of the whole's values
    magnitude: Array  # the largest of those


class Difference(NamedTuple):
    """How a part's call differs from the whole's, in the arguments of a draw or in the result."""

    place: SourceLine | None  # of the draw, or None for the result
    gaps: list[Gap]
    shared: bool = False  # the draw is one for several groups, which ties them in itself


@dataclass(frozen=True)
class Comparison:
    """The work of making a whole call and some parts of it, and of comparing each with the whole.

    It is called within ``executor.evaluate``, and so may be sent to another process.
    """

    whole: CallInputs
    parts: Sequence[tuple[slice, ...]]  # each is an index into the first axes of the size
    case_axes: int  # of the size: those of the candidates and the groups, if it has them
    random: bool = True  # whether the function takes `rng` and `size`
    of_rows: bool = False  # the parts are of rows, so a loop over those makes fewer draws
    constant: Collection[str] = ()  # arguments that have none of the size's axes

    def __call__(
        self, executor: BaseExecutor, callee: Callee, rng: np.random.Generator
    ) -> list[list[Difference]]:
        """For each part, its differences. There are none at all if nothing can be concluded."""
        simulate = partial(self._result, executor, callee)
        whole = _Spy(rng)
        result = simulate(whole, self.whole)
        return [self._differences(simulate, rng, whole, result, index) for index in self.parts]

    def _result(
        self, executor: BaseExecutor, callee: Callee, spy: "_Spy", call: CallInputs
    ) -> Array:
        """Make one call, with the spy as its generator."""
        first = (spy, call.size) if self.random else ()
        groups = math.prod(call.size[: self.case_axes]) if callee.of_data else 0
        returned = executor.trace(callee, first, call.arguments, groups)
        return as_numbers(callee.name, returned).astype(float)

    def _differences(
        self,
        simulate: Callable[["_Spy", CallInputs], Array],
        rng: np.random.Generator,
        whole: "_Spy",
        whole_result: Array,
        index: tuple[slice, ...],
    ) -> list[Difference]:
        """Call the part at ``index``, and compare each draw and then the result with the whole."""
        size = self.whole.size
        matched: list[Difference] = []

        def replayed(number: int, draw: _Draw) -> Any:
            """The part of the whole's draw, for as long as every draw has had its match."""
            if number > len(matched) or number >= len(whole.draws):
                return draw.values
            other = whole.draws[number]
            if not self._is_match(other, draw, index):
                return draw.values
            pairs = zip(other.arguments, draw.arguments, strict=True)
            gaps = [self._gap(first, second, index) for first, second in pairs]
            # The axis of the groups, if the part cuts it. A shared draw has length 1 there.
            group_axis = slice(1, min(self.case_axes, len(index)))
            shared = other.values.shape[group_axis] != size[group_axis]
            matched.append(Difference(draw.place, gaps, shared))
            return _cut(other.values, index).copy()

        part = _Spy(rng, replayed)
        varying = {n: v for n, v in self.whole.arguments.items() if n not in self.constant}
        lead, arguments = cases.part(size[: len(index)], varying, index)
        arguments = self.whole.arguments | arguments
        result = simulate(part, CallInputs(lead + size[len(index) :], arguments))
        if whole.was_bypassed or part.was_bypassed:
            return []
        if not len(whole.draws) == len(part.draws) == len(matched):
            # Later draws may have been matched with the wrong turn of a loop, but not the first.
            return matched[:1] if self.of_rows else []
        if whole_result.ndim < len(index) or _cut(whole_result, index).shape != result.shape:
            return matched
        return [*matched, Difference(None, [self._gap(whole_result, result, index)])]

    def _is_match(self, whole: "_Draw", part: "_Draw", index: tuple[slice, ...]) -> bool:
        """Whether two draws are made alike, and the part's has the shape of its share."""
        shape = np.shape(whole.values)
        size = self.whole.size
        alike = (whole.method, whole.place) == (part.method, part.place)
        if not alike or len(whole.arguments) != len(part.arguments):
            return False
        if not isinstance(whole.values, np.ndarray) or len(shape) < self.case_axes:
            return False
        if whole.method == "integers" and shape[: len(index)] != size[: len(index)]:
            return False  # these may be seeds
        lined_up = all(n in (1, wanted) for n, wanted in zip(shape, size, strict=False))
        return lined_up and _cut(whole.values, index).shape == np.shape(part.values)

    def _gap(self, whole: Array, part: Array, index: tuple[slice, ...]) -> Gap:
        """Compare an array of the part with its share of the whole's, where both are finite."""
        candidates = len(part) if self.case_axes else 1
        differences = np.ma.masked_invalid(_cut(whole, index) - part).reshape(candidates, -1)
        values = _cut(whole, index[: min(1, self.case_axes)])
        values = np.ma.masked_invalid(values).reshape(candidates, -1)
        return Gap(
            mean=np.ma.filled(abs(differences).mean(axis=1), 0.0),
            spread=np.ma.filled(values.std(axis=1), 0.0),
            magnitude=np.ma.filled(abs(values).max(axis=1), 0.0),
        )


def _cut(array: Array, index: tuple[slice, ...]) -> Array:
    """A part of an array whose first axes are those of the size, or have length one."""
    pairs = zip(index, array.shape, strict=False)
    return array[tuple(span if length > 1 else slice(None) for span, length in pairs)]


class _Draw(NamedTuple):
    """One call of a generator's method."""

    method: str
    place: SourceLine
    arguments: list[Array]  # the numbers among them, each with the shape of the values
    values: Any


class _Spy(np.random.Generator):
    """A generator that notes each draw of ``rng``, and returns what ``instead`` makes of it."""

    def __init__(
        self,
        rng: np.random.Generator,
        instead: Callable[[int, _Draw], Any] = lambda number, draw: np.copy(draw.values)[()],
    ) -> None:
        super().__init__(np.random.SFC64(0))
        self.rng = rng
        self.instead = instead
        self.draws: list[_Draw] = []

    @property
    def was_bypassed(self) -> bool:
        """Whether the function took random numbers from it in some other way."""
        seeds: Any = self.bit_generator.seed_seq
        moved = self.bit_generator.random_raw() != np.random.SFC64(0).random_raw()
        self.bit_generator.state = np.random.SFC64(0).state
        return bool(moved or seeds.n_children_spawned)

    def draw(self, method: str, args: Any, kwargs: Any) -> Any:
        """Stand in for any method of a generator."""
        values = getattr(self.rng, method)(*args, **kwargs)
        given = [] if method.startswith(OF_VECTORS) else [*args, *kwargs.values()]
        numbers = [value for value in given if isinstance(value, np.ndarray | float | np.floating)]
        arguments = [np.broadcast_to(np.array(n, float), np.shape(values)) for n in numbers]
        self.draws.append(_Draw(method, _users_place(), arguments, values))
        if values is None or kwargs.get("out") is not None:  # drawn in place, so not to be replaced
            self.bit_generator.random_raw()  # which counts as being bypassed
            return values
        return self.instead(len(self.draws) - 1, self.draws[-1])


def _spied_on(method: str) -> Function:
    """The method by which a spy stands in for that of a generator."""
    return lambda self, *args, **kwargs: self.draw(method, args, kwargs)


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in ("bit_generator", "spawn", "bytes"):
        setattr(_Spy, _name, _spied_on(_name))


def _users_place() -> SourceLine:
    """The line of the user's code that asked for the present draw."""
    frame = sys._getframe(3)  # above this function, `_Spy.draw` and the method that stands in
    while frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("numpy", "scipy"):
            break
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno
