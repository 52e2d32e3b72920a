"""An array that stands for a draw, and remembers the maps that the function applies to it.

Whatever else is done to it asks its tracer for plain numbers first, and gives the reason.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from abcg.graph.node import Array
from abcg.tracing import merging, operations
from abcg.tracing.distributions import Dirichlet, Size
from abcg.tracing.generator import Line, Tracer
from abcg.tracing.maps import Below, Map, Rescale, Shares, Total, forward
from abcg.tracing.pushforward import Pushforward

Site = tuple[Any, ...]  # of a call of the generator: its line and columns, and the family
Path = tuple[type, ...]  # the kinds of map that a draw has passed through

MOST_MAPS = 24  # a draw that goes through more is the start of a calculation, and no observation
TWICE = "uses it twice"
COMBINES = "combines it with another draw"
TO_PLAIN = "turns it into plain numbers"


class Piece(NamedTuple):
    """Some elements of a draw, and the data that they become."""

    draw: "Draw"
    at: Array | None  # flat indices into the draw, or None for all in their order
    distribution: Pushforward
    data: Array
    time_first: bool  # whether an axis comes before those of the cases


@dataclass(eq=False)
class Draw:
    """One call of the generator. Its masks are flat."""

    number: int
    line: Line
    distribution: Pushforward
    shape: Size
    pieces: list[Piece] = field(default_factory=list)
    pinned: Array | None = None  # which elements those hold, unless it is all or none
    merged: Array | None = None  # which elements have been made into one with other draws
    # What is so made is a draw too: an operation on its terms. It takes the latest one's path.
    operation: Any = None
    terms: tuple[Any, ...] = ()
    path: Path = ()

    def __post_init__(self) -> None:
        self.site: Site = self.line.number, self.line.columns, type(self.distribution.base)

    def merge(self, indices: Array) -> None:
        self.merged = self._marked(self.merged, indices)

    def _marked(self, marks: Array | None, indices: Array) -> Array:
        marks = np.zeros(math.prod(self.shape), bool) if marks is None else marks
        marks[indices] = True
        return marks

    def add(self, piece: Piece) -> None:
        self.pieces.append(piece)
        if piece.at is not None:
            self.pinned = self._marked(self.pinned, piece.at)


class Follower(Tracer):
    """A tracer whose draws are ``Traced``."""

    def reached(self, traced: "Traced") -> Any:
        """What the function gets for a new draw, or for a map of one."""
        raise NotImplementedError

    def settled(self, traced: "Traced") -> bool:
        """Whether its value is known, so that there is nothing to follow."""
        raise NotImplementedError

    def merged(self, operation: Any, terms: list[Any], latest: "Traced", path: Path) -> Any:
        """Several draws as one, which goes on from the ``latest`` by this ``path``; or None."""

    def value(self, traced: "Traced", why: str) -> Array:
        raise NotImplementedError

    def plain(self, value: Any) -> Any:
        if type(value) is Traced:
            return value.plain("makes it an argument of another draw")
        return super().plain(value)


@dataclass(eq=False, repr=False)
class Traced(NDArrayOperatorsMixin):
    tracer: Follower
    draw: Draw
    distribution: Pushforward
    shape: Size
    at: Array | None = None
    drawn: Array | None = None  # its value, where the tracer really draws
    written: tuple[Array, Array] | None = None  # where values were assigned to it, and those

    __array_priority__ = 1000

    @property
    def path(self) -> Path:
        return self.draw.path + tuple(map(type, self.distribution.maps))

    @property
    def indices(self) -> Array:
        return _indices(self.shape) if self.at is None else self.at

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: np.dtype(int if self.distribution.base.discrete else float))

    def plain(self, why: str = TO_PLAIN) -> Any:
        if self.written is None:
            return self.tracer.value(self, why)[()]
        where, values = self.written
        if not where.all():
            rest = self._moved(lambda a: a[~where].reshape(*self.tracer.cases, -1))
            values[~where], where[...] = rest.plain(why).ravel(), True
        return values

    def _or_plain(self) -> Any:
        return self.plain() if self.written or self.tracer.settled(self) else self

    def then(self, *maps: Map, distribution: Pushforward | None = None) -> Any:
        drawn = self.drawn
        if drawn is not None:
            drawn = forward(maps, drawn)
        mapped = (distribution or self.distribution).then(*maps)
        return self.tracer.reached(
            Traced(self.tracer, self.draw, mapped, self.shape, self.at, drawn)
        )

    def _fits(self, maps: tuple[Map, ...]) -> bool:
        """Whether they leave one value for each of its elements."""
        if not self.distribution.elementwise and not operations.one_to_one(maps):
            return False
        numbers = [number for map_ in maps if map_.elementwise for number in map_.numbers]
        return np.broadcast(self.indices, *numbers).shape == self.shape

    def _moved(self, move: Callable[[Array], Array]) -> "Traced":
        def moved(number: Any) -> Any:
            if not isinstance(number, np.ndarray) or not number.ndim:
                return number
            return move(
                number if number.shape == self.shape else np.broadcast_to(number, self.shape)
            )

        at = np.asarray(move(self.indices))
        distribution = self.distribution.with_numbers(map(moved, self.distribution.numbers))
        drawn = None if self.drawn is None else np.asarray(move(self.drawn))
        return Traced(self.tracer, self.draw, distribution, at.shape, at, drawn)

    def rearranged(self, move: Callable[[Any], Any]) -> Any:
        if self.written and move(self.written[0]).all():
            return move(self.written[1])
        partly = self.written and move(self.written[0]).any()
        if partly or not self.distribution.elementwise:
            return move(self.plain())
        moved = self._moved(move)
        if (
            moved.size > 1
            and not np.may_share_memory(moved.indices, self.indices)
            and len(np.unique(moved.indices)) < moved.size
        ):
            return move(self.plain("repeats it"))
        return moved._or_plain()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:
            why = f"passes it to {ufunc.__name__}"
            options |= {} if out is None else {"out": out}
            return getattr(ufunc, method)(*_plain(inputs, why), **_plain(options, why))
        result = _shares(*inputs) if ufunc is np.divide else None
        if result is None:
            result = _apply(ufunc.__name__, ufunc, operations.UFUNCS.get(ufunc), inputs)
        if out is None or (type(out) is Traced and not out.shape):
            return result
        if type(out) is Traced:
            return out._become(result)
        out[...] = result
        return out

    def _become(self, result: Any) -> Any:
        if type(result) is Traced:
            vars(self).update(vars(result))
            return self
        self.written = np.ones(self.shape, bool), result
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        name = function.__name__
        if function in (
            np.shape,
            np.ndim,
            np.size,
            np.zeros_like,
            np.ones_like,
            np.full_like,
            np.empty_like,
        ):
            like = np.empty(self.shape, self.dtype)
            return function(*(like if a is self else a for a in args), **keywords)
        if function in operations.REARRANGEMENTS and args[0] is self:
            return self.rearranged(lambda array: function(array, *args[1:], **keywords))
        if function is np.where and len(args) == 3 and (limited := _limited(*args)) is not None:
            return limited
        if function is np.sum and args[0] is self:
            return self.sum(*args[1:], **keywords)
        return _apply(name, function, operations.FUNCTIONS.get(function), args, keywords)

    def __getitem__(self, key: Any) -> Any:
        key = _plain(key, "uses it as an index")
        return self.rearranged(lambda array: array[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        mask = type(key) is Traced and key.shape == self.shape and key.path[-1:] == (Below,)
        if mask and not np.ndim(value):
            self._become(np.where(key, value, self))
            return
        key, value = _plain((key, value), "replaces some of its values")
        where, values = self.written or (
            np.zeros(self.shape, bool),
            np.zeros(self.shape, self.dtype),
        )
        where[key], values[key] = True, value
        self.written = where, values

    def sum(self, *args: Any, **keywords: Any) -> Any:
        axis = args[0] if args else keywords.get("axis")
        last = axis in (-1, self.ndim - 1) and keywords.get("keepdims")
        if last and self._or_plain() is self and operations.are_gammas(self.distribution):
            total = self.distribution.then(Total())
            drawn = None if self.drawn is None else Total()(self.drawn)
            return Traced(self.tracer, self.draw, total, self.shape, self.at, drawn)
        return self.plain("sums it").sum(*args, **keywords)

    def astype(self, dtype: Any, **_: Any) -> Any:
        return _apply("astype", np.astype, operations.cast, (self, dtype))

    def copy(self) -> Any:
        return self.plain().copy() if self.written else Traced(**vars(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if name in ("clip", "round", "cumsum", "dot"):
            return lambda *args, **keywords: getattr(np, name)(self, *args, **keywords)
        if name in ("reshape", "ravel", "flatten", "squeeze", "transpose", "swapaxes"):
            return lambda *a, **k: self.rearranged(lambda array: getattr(array, name)(*a, **k))
        return self.transpose() if name == "T" else getattr(self.plain(f"takes its {name}"), name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.plain(), dtype)

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self).astype(int) if digits is None else np.round(self, digits)

    def __len__(self) -> int:
        return len(np.empty(self.shape))

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.plain("branches on it"))

    def __float__(self) -> float:
        return float(self.plain())

    def __int__(self) -> int:
        return int(self.astype(int).__array__())

    def __index__(self) -> int:
        return self.plain().__index__()

    def __str__(self) -> str:
        return str(self.plain())

    def __format__(self, spec: str) -> str:
        return format(self.plain(), spec)


@lru_cache(maxsize=64)
def _indices(shape: Size) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _plain(value: Any, why: str) -> Any:
    if type(value) is Traced:
        return value.plain(why)
    if type(value) in (list, tuple):
        return type(value)(_plain(item, why) for item in value)
    return {k: _plain(v, why) for k, v in value.items()} if type(value) is dict else value


def _apply(name: str, function: Any, rule: Any, args: Any, keywords: Any = None) -> Any:
    """Follow the latest draw among the arguments, if there is a ``rule`` for that."""
    why = f"passes it to {name}, which cannot be undone"
    args = [a._or_plain() if type(a) is Traced else a for a in args]
    places = [i for i, a in enumerate(args) if type(a) is Traced]
    if rule and places:
        place = max(places, key=lambda i: _age(args[i])) if len(places) > 1 else places[0]
        traced = args[place]
        if any(i != place and _overlap(args[i], traced) for i in places):
            why = TWICE
        elif len(places) > 1 and (merged := _merged(function, rule, args, place)) is not None:
            return merged
        else:
            args = [
                a if a is traced else _constant(traced.tracer.plain(_plain(a, COMBINES)))
                for a in args
            ]
            keywords = _plain(keywords, COMBINES)
            maps = rule(place, traced, *args[:place], *args[place + 1 :], **keywords or {})
            if maps is not None and len(traced.path) > MOST_MAPS:
                maps, why = None, "takes it through a long calculation"
            if maps is not None and traced._fits(maps):
                return traced.then(*maps)
            why = why if maps is None else "spreads it over several values"
    return function(*_plain(args, why), **_plain(keywords or {}, why))


def _merged(function: Any, rule: Any, args: list[Any], place: int) -> Any:
    """The path is that which the latest draw takes when the others are plain numbers."""
    latest = args[place]
    if function not in merging.RULES:
        return None
    args = [
        a if type(a) is Traced else _constant(latest.tracer.plain(_plain(a, COMBINES)))
        for a in args
    ]
    others = [1.0 if type(a) is Traced else a for a in args[:place] + args[place + 1 :]]
    if (maps := rule(place, latest, *others)) is None:
        return None
    return latest.tracer.merged(function, args, latest, tuple(map(type, maps)))


def _constant(value: Any) -> Any:
    return np.array(value) if type(value) is tuple else value


def _age(traced: Traced) -> tuple[int, int]:
    return traced.draw.number, 0 if traced.at is None else traced.at.max(initial=0)


def _overlap(a: Traced, b: Traced) -> bool:
    return a.draw is b.draw and bool(np.isin(a.indices, b.indices).any())


def _further(longer: Any, shorter: Any) -> tuple[Map, ...] | None:
    """The maps that lead from one traced array to another, if any do."""
    if type(longer) is not Traced or type(shorter) is not Traced or longer.at is not shorter.at:
        return None
    first, second = shorter.distribution.maps, longer.distribution.maps
    follows = longer.draw is shorter.draw and second[: len(first)] == first
    return second[len(first) :] if follows and shorter._or_plain() is shorter else None


def _shares(gammas: Any, total: Any) -> Any:
    if [type(map_) for map_ in _further(total, gammas) or ()] != [Total]:
        return None
    alpha = np.broadcast_to(gammas.distribution.base.numbers[0], gammas.shape)
    return gammas.then(Shares(), distribution=Pushforward(Dirichlet(alpha)))


def _limit(condition: Any, recorded: Any, traced: Any, holds: bool = True) -> tuple[Map, ...]:
    """The maps that put ``recorded`` in place of a draw, where a comparison of it ``holds``."""
    *signs, test = _further(condition, traced) or (None,)
    if (
        not isinstance(test, Map)
        or type(test) is not Below
        or type(recorded) is Traced
        or len(signs) > 1
    ):
        return ()
    if signs and not (type(signs[0]) is Rescale and np.all(signs[0].numbers[0] == -1)):
        return ()
    limit = -test.numbers[0] if signs else test.numbers[0]
    maps = operations.censor(limit, recorded, bool(signs) == holds, test.option == holds)
    return maps if traced._fits(maps) else ()


def _limited(condition: Any, first: Any, second: Any) -> Any:
    if maps := _limit(condition, first, second):
        return second.then(*maps)
    maps = _limit(condition, second, first, holds=False)
    return first.then(*maps) if maps else None
