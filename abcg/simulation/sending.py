"""Pickle a user's functions for another process, or name the object that prevents it."""

import ctypes
import inspect
import io
import marshal
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, cast

import cloudpickle
import numpy as np

from abcg.errors import AbcgError
from abcg.graph.functions import is_trusted
from abcg.graph.node import Node
from abcg.simulation import arrival

LOADERS = ("ctypes", "cffi", "_cffi_backend")
_NDPOINTER = ("_dtype_", "_ndim_", "_shape_", "_flags_")
MOST_PARTS = 500  # of one object that are searched; a longer list is data


class Pickler(cloudpickle.Pickler):
    """Cloudpickle's, but it also sends a library that ctypes has loaded, to be loaded again."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops its file, which messages must name
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, ctypes.CDLL):
            path = value._name
            path = str(Path(path).absolute()) if path and os.sep in path else path
            used = {name: f for name, f in vars(value).items() if not name.startswith("_")}
            return type(value), (path,), used
        if isinstance(value, ctypes._CFuncPtr) and hasattr(value, "__name__"):  # type: ignore[attr-defined]
            library = cast("dict[str, Any]", value._objects)["0"]
            declared = (value.restype, value.argtypes, value.errcheck)
            return _declared, (library, value.__name__, *declared)
        if isinstance(value, type) and issubclass(value, ctypes._Pointer):
            return ctypes.POINTER, (value._type_,)
        if isinstance(value, type) and value.__name__.startswith("ndpointer_"):
            return np.ctypeslib.ndpointer, tuple(map(vars(value).get, _NDPOINTER))
        return super().reducer_override(value)


def _declared(library: ctypes.CDLL, name: str, result: Any, arguments: Any, check: Any) -> Any:
    function = library[name]
    function.restype, function.argtypes = result, arguments
    if check:
        function.errcheck = check
    return function


def pickled(job: object, node: str = "") -> bytes:
    """``node`` is the one that the job belongs to, if any."""
    if isinstance(error := _attempt(job), bytes):
        return error
    function, path, seen = "", "", set[int]()
    found: tuple[str, object] | None = ("", job)
    while found:
        key, job = found
        seen.add(id(job))
        path += key
        if isinstance(job, Node):
            node, path = job.name, ""
        elif isinstance(job, FunctionType) and not is_trusted(job):
            function, path = f" {job.__name__}", ""
        new = ((key, part) for key, part in _parts(job) if id(part) not in seen)
        found = next((pair for pair in new if type(_attempt(pair[1])) is not bytes), None)
    owner = f" of '{node}'" if node else ""
    raise AbcgError(
        f"the model cannot be sent to a worker: the function{function}{owner} uses "
        f"'{path.lstrip('.').removeprefix('function.')}', a {type(job).__name__} ({error}). Make "
        "that object inside the function, or fit with no client, no timeout and one core"
    )


def uses_native_code(function: object) -> bool:
    """Whether it names compiled code of the user's own, which can take its process down."""
    waiting, seen = [function], {}
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen[id(value)] = value
        name = getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", None)
        name = name if isinstance(name, str) else type(value).__module__
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
        installed |= isinstance(value, ModuleType) and name in sys.builtin_module_names
        if name.partition(".")[0] in LOADERS:
            return True
        if not installed and file.endswith(tuple(EXTENSION_SUFFIXES)):
            return True
        if name.partition(".")[0] != "abcg" and (not installed or isinstance(value, partial)):
            with suppress(Exception):  # an object may refuse in any way it likes
                waiting += [part for _, part in islice(_parts(value), MOST_PARTS)]
    return False


def _attempt(value: object) -> bytes | Exception:
    try:
        Pickler(buffer := io.BytesIO()).dump(arrival.prepared(value))
    except Exception as error:  # an object may refuse in any way it likes
        return error
    return buffer.getvalue()


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """What is pickled with a value, each with the way to write it."""
    if isinstance(value, FunctionType):
        used = inspect.getclosurevars(value)
        named = {**used.nonlocals, **used.globals, **(value.__kwdefaults__ or {})}
        named = {n: sys.modules[n] for n in value.__code__.co_names if n in sys.modules} | named
        arguments = value.__code__.co_varnames[: value.__code__.co_argcount]
        named |= zip(reversed(arguments), reversed(value.__defaults__ or ()), strict=False)
    elif isinstance(value, partial):
        named = {"func": value.func, "args": value.args, **value.keywords}
    elif isinstance(value, MethodType):
        named = {"self": value.__self__}
    else:
        named = getattr(value, "__dict__", {})
    yield from ((f".{name}", part) for name, part in named.items() if name[:2] != "__")
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        yield from ((f"[{key!r}]", part) for key, part in items)
