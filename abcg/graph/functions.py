"""A user's function: what it takes by name, and how it is called."""

import inspect
import traceback
from collections.abc import Container
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Function, Values


class Raised(AbcgError):
    """A user's function failed. ``traceback`` has the user's own frames, as text."""

    def __init__(self, message: str, traceback: str = "", lost: str = "") -> None:
        super().__init__(message)
        self.traceback = traceback
        self.lost = lost  # the way of failing, for a call that never returned

    def as_data(self) -> dict[str, str]:
        return {"message": str(self), "traceback": self.traceback, "lost": self.lost}


def named_arguments(function: Function, skip: int, known: Container[str] = ()) -> tuple[str, ...]:
    """The arguments after the first ``skip`` that name nodes: with no default, or known."""
    optional = [name for name in optional_arguments(function, skip) if name in known]
    return (*(a.name for a in _arguments(function, skip) if a.default is a.empty), *optional)


def optional_arguments(function: Function, skip: int) -> tuple[str, ...]:
    """Those with a default. Not a library's, as ``mean`` in ``np.std``, nor those of a partial."""
    if is_trusted(function):
        return ()
    given = function.keywords if isinstance(function, partial) else {}
    named = _arguments(function, skip)
    return tuple(a.name for a in named if a.default is not a.empty and a.name not in given)


def _arguments(function: Function, skip: int) -> list[inspect.Parameter]:
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    return [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]


def is_trusted(function: Function) -> bool:
    """Whether it is abcg's own, NumPy's or SciPy's. Those are known to be pure."""
    if type(function) is partial:
        function = function.func
    module = getattr(function, "__module__", None)
    return _is_trusted_module(module) and type(function) is not np.vectorize


@cache
def _is_trusted_module(name: str | None) -> bool:
    return (name or "").partition(".")[0] in ("abcg", "numpy", "scipy")


def call(role: str, name: str, function: Function | None, /, *args: Any, **nodes: Any) -> Any:
    """Call a user's function, and report its failure by the node's name and the user's line.

    It gets copies and its result is copied, so it may edit its arguments or reuse a buffer.
    """
    assert function is not None
    try:
        if is_trusted(function):
            return function(*args, **nodes)
        return _copied(function(*map(_copied, args), **{k: _copied(v) for k, v in nodes.items()}))
    except (AbcgError, MemoryError):
        raise
    except Exception as error:
        raise _raised(f"{role} '{name}'", error, args, nodes) from error


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if type(value) is list or (type(value) is tuple and value and type(value[0]) is not int):
        return type(value)(map(_copied, value))
    return {k: _copied(v) for k, v in value.items()} if type(value) is dict else value


def _raised(owner: str, error: Exception, args: tuple[Any, ...], nodes: Values) -> Raised:
    frames = [
        (Path(frame.f_code.co_filename).name, line, frame.f_code.co_name)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("abcg.")
    ]
    what = f"{type(error).__name__}: {error}"
    where = f" ({frames[0][0]}, line {frames[0][1]})" if frames else ""
    message = f"{owner} raised {what}{where}"
    if "broadcast" in str(error) or "shape" in str(error):
        shapes = [f"size is {a}" for a in args if isinstance(a, tuple)]
        shapes += [f"{key} has shape {getattr(v, 'shape', '?')}" for key, v in nodes.items()]
        message += f". Check its shapes: {', '.join(shapes)}" if shapes else ""
    lines = [f'  File "{file}", line {line}, in {name}' for file, line, name in frames]
    return Raised(message, "\n".join([*lines, what]))
