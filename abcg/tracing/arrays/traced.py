"""What a traced array knows of itself, and what it asks of the tracer that follows it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.arrays.draws import Draw, Path
from abcg.tracing.generator import Tracer
from abcg.tracing.maps.base import Map, Maps, forward
from abcg.tracing.maps.coarse import Coarse
from abcg.tracing.pushforward import Pushforward


class Reason(NamedTuple):
    """Why a draw cannot be followed further, and must become plain numbers."""

    phrase: str  # what the user's line does to it
    is_reuse: bool = False  # an operation has some of its elements twice
    is_combination: bool = False  # an operation has it together with a later draw


CONVERTED = Reason("turns it into plain numbers")
USED_TWICE = Reason("uses it twice", is_reuse=True)
COMBINED = Reason("combines it with another draw", is_combination=True)


class Follower(Tracer):
    """A tracer that returns traced arrays, and so follows its draws through the function."""

    def reached(self, traced: "Traced") -> Any:
        """What the function gets for a new draw, or for a map of one."""
        raise NotImplementedError

    def is_settled(self, traced: "Traced") -> bool:
        """Whether the array's values are known already, so that there is nothing to follow."""
        raise NotImplementedError

    def value(self, traced: "Traced", reason: Reason) -> Array:
        """The plain numbers that the array stands for."""
        raise NotImplementedError

    def merged(self, operation: Any, terms: list[Any], latest: "Traced", path: Path) -> Any:
        """The result of an operation on several draws as one draw, or None if it is not one.

        It goes on from the ``latest`` of the ``terms`` by this further ``path``.
        """
        return None

    @override
    def plain_argument(self, value: Any) -> Any:
        if isinstance(value, Traced):
            return value.plain(Reason("makes it an argument of another draw"))
        return super().plain_argument(value)


class Assigned(NamedTuple):
    """The plain numbers that a function has written into a traced array. Both have its shape."""

    where: Array
    values: Array


@dataclass(eq=False, repr=False)
class Traced:
    """Some elements of a draw, after some maps. ``TracedArray`` makes it act as an array."""

    tracer: Follower
    draw: Draw
    distribution: Pushforward  # of its own elements, after all the maps so far
    shape: Size
    at: Array | None = None  # flat indices into the draw, or None for all in their order
    drawn: Array | None = None  # its value, if the tracer really draws
    assigned: Assigned | None = None

    @property
    def path(self) -> Path:
        """The kinds of the maps between the generator and this array."""
        return self.draw.path + tuple([map_.kind for map_ in self.distribution.maps])

    @property
    def indices(self) -> Array:
        """For each of its elements, the flat index into the draw."""
        return _all_indices(self.shape) if self.at is None else self.at

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    def plain(self, reason: Reason = CONVERTED) -> Any:
        """Its values as an ordinary array, which is no longer followed."""
        if self.assigned is None:
            return self.tracer.value(self, reason)[()]
        where, values = self.assigned
        if not where.all():
            rest = self._moved(lambda array: array[~where].reshape(*self.tracer.cases, -1))
            values[~where] = rest.plain(reason).ravel()
            where[...] = True
        return values

    def plain_if_known(self) -> Any:
        """Plain numbers if it is settled or has been written into, and otherwise itself."""
        return self.plain() if self.assigned or self.tracer.is_settled(self) else self

    def can_take(self, maps: Maps) -> bool:
        """Whether a density is known after these maps, with one value for each of its elements."""
        if not self.distribution.elementwise and not are_invertible(maps):
            return False
        numbers = [number for map_ in maps if map_.elementwise for number in map_.numbers]
        return np.broadcast(self.indices, *numbers).shape == self.shape

    def then(self, *maps: Map, distribution: Pushforward | None = None) -> Any:
        """What the function gets after these maps. A ``distribution`` first replaces its own."""
        drawn = None if self.drawn is None else forward(maps, self.drawn)
        mapped = (distribution or self.distribution).then(*maps)
        result = type(self)(self.tracer, self.draw, mapped, self.shape, self.at, drawn)
        return self.tracer.reached(result)

    def rearranged(self, move: Callable[[Any], Any]) -> Any:
        """The result of indexing, reshaping or the like, which ``move`` does to any array."""
        if self.assigned:
            where = move(self.assigned.where)
            if where.all():
                return move(self.assigned.values)
            if where.any():
                return move(self.plain())
        if not self.distribution.elementwise:
            return move(self.plain())
        moved = self._moved(move)
        # A view cannot repeat an element, so only a copy needs the slow test.
        may_repeat = moved.size > 1 and not np.may_share_memory(moved.indices, self.indices)
        if may_repeat and len(np.unique(moved.indices)) < moved.size:
            return move(self.plain(Reason("repeats it")))
        return moved.plain_if_known()

    def _moved(self, move: Callable[[Array], Array]) -> Self:
        """The array with its elements moved, and its distribution's numbers moved with them."""

        def moved(number: Any) -> Any:
            if not isinstance(number, np.ndarray) or not number.ndim:
                return number
            if number.shape != self.shape:
                number = np.broadcast_to(number, self.shape)
            return move(number)

        at = np.asarray(move(self.indices))
        distribution = self.distribution.with_numbers(map(moved, self.distribution.numbers))
        drawn = None if self.drawn is None else np.asarray(move(self.drawn))
        return type(self)(self.tracer, self.draw, distribution, at.shape, at, drawn)


def are_invertible(maps: Maps) -> bool:
    """Whether none of the maps takes several values to one."""
    return not any(isinstance(map_, Coarse) for map_ in maps)


def all_plain(value: Any, reason: Reason) -> Any:
    """The value with plain numbers for each traced array, even within a list, tuple or dict."""
    if isinstance(value, Traced):
        return value.plain(reason)
    if type(value) in (list, tuple):
        return type(value)(all_plain(item, reason) for item in value)
    if type(value) is dict:
        return {key: all_plain(item, reason) for key, item in value.items()}
    return value


@lru_cache(maxsize=64)
def _all_indices(shape: Size) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)
