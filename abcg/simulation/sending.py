"""Name the object that keeps a model from being sent to a worker."""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import cloudpickle

from abcg.errors import AbcgError
from abcg.graph.node import Node, is_trusted


def require_sendable(job: object) -> None:
    if (error := _refusal(job)) is None:
        return
    node, function, path, seen = "", "", "", {id(job)}
    while found := next(
        ((k, v) for k, v in _parts(job) if id(v) not in seen and _refusal(v)), None
    ):
        key, job = found
        seen.add(id(job))
        path += key
        if isinstance(job, Node):
            node, path = f" of '{job.name}'", ""
        elif isinstance(job, FunctionType) and not is_trusted(job):
            function, path = f" {job.__name__}", ""
    raise AbcgError(
        f"the model cannot be sent to a worker: the function{function}{node} uses "
        f"'{path.lstrip('.').removeprefix('function.')}', a {type(job).__name__} ({error}). Make "
        "that object inside the function, or fit with no client and one core"
    )


def _refusal(value: object) -> Exception | None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:  # an object may refuse in any way it likes
        return error
    return None


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """What is pickled with a value, each with the way to write it."""
    if isinstance(value, FunctionType):
        used = inspect.getclosurevars(value)
        named = {**used.nonlocals, **used.globals, **(value.__kwdefaults__ or {})}
        arguments = value.__code__.co_varnames[: value.__code__.co_argcount]
        named |= zip(reversed(arguments), reversed(value.__defaults__ or ()), strict=False)
    elif isinstance(value, partial):
        named = {"func": value.func, "args": value.args, **value.keywords}
    elif isinstance(value, MethodType):
        named = {"self": value.__self__}
    else:
        named = getattr(value, "__dict__", {})
    yield from ((f".{name}", part) for name, part in named.items())
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        yield from ((f"[{key!r}]", part) for key, part in items)
