"""Pickle a user's functions for another process, or name the object that prevents it."""

import ctypes
import importlib
import io
import marshal
import os
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import cloudpickle
import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError
from abcg.graph.functions import is_trusted
from abcg.graph.node import Node
from abcg.simulation import arrival
from abcg.simulation.inspection import parts_of

_NDPOINTER = ("_dtype_", "_ndim_", "_shape_", "_flags_")  # what NumPy's `ndpointer` is made from


class Pickler(cloudpickle.Pickler):
    """A cloudpickle pickler that also sends what ctypes has loaded, to be loaded again there."""

    @override
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops its file, which messages must name
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, ModuleType) and type(value) is not ModuleType:
            # cloudpickle knows only plain modules, and msprime, for one, has a class of its own.
            return importlib.import_module, (value.__name__,)
        if isinstance(value, ctypes.CDLL):
            path = value._name
            path = str(Path(path).absolute()) if path and os.sep in path else path
            used = {name: f for name, f in vars(value).items() if not name.startswith("_")}
            return type(value), (path,), used
        if isinstance(value, ctypes._CFuncPtr) and hasattr(value, "__name__"):  # type: ignore[attr-defined]
            library = cast("dict[str, Any]", value._objects)["0"]
            declared = (value.restype, value.argtypes, value.errcheck)
            return _foreign_function, (library, value.__name__, *declared)
        if isinstance(value, type) and issubclass(value, ctypes._Pointer):
            return ctypes.POINTER, (value._type_,)
        if isinstance(value, type) and value.__name__.startswith("ndpointer_"):
            return np.ctypeslib.ndpointer, tuple(map(vars(value).get, _NDPOINTER))
        return super().reducer_override(value)


def _foreign_function(
    library: ctypes.CDLL, name: str, result: Any, arguments: Any, check: Any
) -> Any:
    """A library's function, with the types and the check that the user had declared for it."""
    function = library[name]
    function.restype = result
    function.argtypes = arguments
    if check:
        function.errcheck = check
    return function


def pickled(job: object, node: str = "") -> bytes:
    """Pickle a function or a job, or raise an error that names what in it cannot be pickled.

    ``node`` is the one that the job belongs to, if any.
    """
    result = _attempt(job)
    if isinstance(result, bytes):
        return result
    # Follow the parts that fail down to the culprit, and name it from the nearest function.
    function = ""
    path = ""
    for key, culprit in _chain_of_failures(job):
        path += key
        if isinstance(culprit, Node):
            node = culprit.name
            path = ""
        elif isinstance(culprit, FunctionType) and not is_trusted(culprit):
            function = f" {culprit.__name__}"
            path = ""
    owner = f" of '{node}'" if node else ""
    path = path.lstrip(".").removeprefix("function.")
    raise AbcgError(
        f"the model cannot be sent to a worker: the function{function}{owner} uses '{path}', a "
        f"{type(culprit).__name__} ({result}). Make that object inside the function, or fit with "
        "no client, no timeout and one core"
    )


def _chain_of_failures(value: object) -> Iterator[tuple[str, object]]:
    """Yield a value that cannot be pickled, then a part of it that cannot, and so on down."""
    seen = set()
    found: tuple[str, object] | None = ("", value)
    while found:
        yield found
        _, value = found
        seen.add(id(value))
        unseen = ((key, part) for key, part in parts_of(value) if id(part) not in seen)
        found = next((pair for pair in unseen if isinstance(_attempt(pair[1]), Exception)), None)


def _attempt(value: object) -> bytes | Exception:
    """The pickle of a value, or the error that prevents it."""
    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(arrival.prepared(value))
    except Exception as error:  # an object may refuse in any way it likes
        return error
    return buffer.getvalue()
