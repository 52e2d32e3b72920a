"""A user's function: what it takes by name, how it is called, and what is kept of its errors."""

import inspect
import re
import traceback
from collections.abc import Container
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.values import Function, Values

TRUSTED_PACKAGES = ("abcg", "numpy", "scipy")
# NumPy refuses an array of the wrong shape with one of these, though they have other causes too.
SHAPE_ERRORS = (ValueError, TypeError, IndexError)


class Raised(AbcgError):
    """The failure of a user's function, as plain data that can be stored or sent.

    traceback
        The user's own frames, as text.
    lost
        For a call that never returned, the way in which it failed: it crashed, or it timed out.
    overflowed
        Whether a number grew too large, which is the prior's doing and not the function's.
    shapes
        Those of the call's arguments, in words, if the error is of a type that they could cause.
    """

    def __init__(
        self,
        message: str,
        traceback: str = "",
        lost: str = "",
        overflowed: bool = False,
        shapes: str = "",
    ) -> None:
        super().__init__(message)
        self.message = message
        self.traceback = traceback
        self.lost = lost
        self.overflowed = overflowed
        self.shapes = shapes

    def __str__(self) -> str:
        return f"{self.message}. In that call, {self.shapes}" if self.shapes else self.message

    def as_data(self) -> dict[str, Any]:
        """The error as a checkpoint stores it."""
        return {
            "message": self.message,
            "traceback": self.traceback,
            "lost": self.lost,
            "overflowed": self.overflowed,
            "shapes": self.shapes,
        }

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> "Raised":
        """Make an error again from ``as_data``."""
        if "overflowed" in stored:
            return cls(**stored)
        # A checkpoint of 1.2.0 has only the text. It is read as that release read it, because the
        # share of failures decides which calls a fit makes, and so whether it finds them stored.
        overflowed = re.search("overflow|too large", stored["message"], re.IGNORECASE)
        return cls(**stored, overflowed=bool(overflowed))


class Composite:
    """A function that abcg has put together from several of the user's."""

    @property
    def functions(self) -> list[Function]:
        """The user's functions that it calls."""
        raise NotImplementedError


def named_arguments(function: Function, skip: int, known: Container[str] = ()) -> tuple[str, ...]:
    """The names of the arguments that a function must be given, after its first ``skip``.

    Those with a default follow, if they are ``known``.
    """
    required = [each.name for each in _arguments(function, skip) if each.default is each.empty]
    optional = [name for name in optional_arguments(function, skip) if name in known]
    return (*required, *optional)


def optional_arguments(function: Function, skip: int) -> tuple[str, ...]:
    """The names of the arguments with a default, after the first ``skip``, that may name a node.

    A library's never do, such as ``mean`` in ``np.std``. Nor do those that a partial has set.
    """
    if is_trusted(function):
        return ()
    given = function.keywords if isinstance(function, partial) else {}
    with_default = [each for each in _arguments(function, skip) if each.default is not each.empty]
    return tuple(each.name for each in with_default if each.name not in given)


def _arguments(function: Function, skip: int) -> list[inspect.Parameter]:
    """A function's arguments after the first ``skip``, without ``*args`` and ``**kwargs``."""
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    return [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def is_trusted(function: Function) -> bool:
    """Whether a function belongs to abcg, NumPy or SciPy, and so is known to be pure."""
    if type(function) is partial:
        function = function.func
    if isinstance(function, Composite):
        return False
    module = getattr(function, "__module__", None)
    return _is_trusted_module(module) and type(function) is not np.vectorize


@cache
def _is_trusted_module(name: str | None) -> bool:
    return (name or "").partition(".")[0] in TRUSTED_PACKAGES


def call(role: str, name: str, function: Function | None, /, *args: Any, **nodes: Any) -> Any:
    """Call a user's function, and report its failure by the node's name and the user's line.

    It gets copies and its result is copied, so it may edit its arguments or reuse a buffer.
    """
    assert function is not None
    overflows: list[str] = []
    try:
        if is_trusted(function):
            return function(*args, **nodes)
        copies = {key: _copied(value) for key, value in nodes.items()}
        if args and type(args[0]) is np.random.Generator:  # a tracer refuses no argument
            with np.errstate(over="call", call=lambda kind, _: overflows.append(kind)):
                return _copied(function(*map(_copied, args), **copies))
        return _copied(function(*map(_copied, args), **copies))
    except (AbcgError, MemoryError):
        raise
    except Exception as error:
        raise _raised(f"{role} '{name}'", error, args, nodes, bool(overflows)) from error


def _copied(value: Any) -> Any:
    """Copy an array, or the arrays in a list, a tuple or a dict. Anything else stays as it is."""
    if isinstance(value, np.ndarray):
        return value.copy("K")
    kind = type(value)
    if kind is tuple:
        is_a_size = not value or type(value[0]) is int
        return value if is_a_size else tuple(map(_copied, value))
    if kind is list:
        return list(map(_copied, value))
    if kind is dict:
        return {key: _copied(entry) for key, entry in value.items()}
    return value


def _raised(
    owner: str, error: Exception, args: tuple[Any, ...], nodes: Values, after_overflow: bool
) -> Raised:
    """Describe the error of a call with these arguments, in which a float may have overflowed."""
    frames = [
        (Path(frame.f_code.co_filename).name, line, frame.f_code.co_name)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("abcg.")
    ]
    what = f"{type(error).__name__}: {error}"
    where = f" ({frames[0][0]}, line {frames[0][1]})" if frames else ""
    lines = [f'  File "{file}", line {line}, in {name}' for file, line, name in frames]
    overflowed = isinstance(error, OverflowError) or _source(error) in _overflows_of_generators()
    # An infinite mean leaves a negative binomial the chance zero, which its generator refuses.
    overflowed |= after_overflow and _is_refused_chance(error)
    shapes = []
    if isinstance(error, SHAPE_ERRORS) and not overflowed:
        shapes += [f"size is {value}" for value in args if isinstance(value, tuple)]
        shapes += [f"{key} has shape {getattr(v, 'shape', '?')}" for key, v in nodes.items()]
        shapes += [f"the value has shape {v.shape}" for v in args if isinstance(v, np.ndarray)]
    return Raised(
        f"{owner} raised {what}{where}",
        "\n".join([*lines, what]),
        overflowed=overflowed,
        shapes=", ".join(shapes),
    )


def _source(error: Exception) -> tuple[str, int]:
    """The file and the line that raised an error."""
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    return frame.f_code.co_filename, line


def _is_refused_chance(error: Exception) -> bool:
    """Whether NumPy has refused a negative binomial's chance, or SciPy any family's argument."""
    source = _source(error)
    is_scipys = isinstance(error, ValueError) and source[0].endswith("_distn_infrastructure.py")
    draw = partial(np.random.default_rng(0).negative_binomial, 1)
    return is_scipys or source in _refusals(draw, 0.0)


@cache
def _overflows_of_generators() -> frozenset[tuple[str, int]]:
    """The lines at which NumPy refuses to draw counts that are too large for 64 bits.

    A vague prior on a log rate often asks for those.
    """
    rng = np.random.default_rng(0)
    return _refusals(rng.poisson, 1e30) | _refusals(partial(rng.negative_binomial, p=0.5), 1e30)


def _refusals(draw: Function, argument: float) -> frozenset[tuple[str, int]]:
    """The lines at which NumPy refuses this argument of a draw, as a number and as an array.

    It raises a plain ``ValueError`` for any fault, so the lines are found by provoking it.
    """
    sources = set()
    for given in (argument, np.array([argument])):
        try:
            draw(given)
        except ValueError as error:
            sources.add(_source(error))
    return frozenset(sources)
