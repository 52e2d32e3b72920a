"""Look inside a user's function, for the two things that calling it cannot show.

Everything else about a function is found by what it does. These are guesses from the names in its
code and the objects that those stand for:

- Whether it uses native code. A crash would end the process that tried it, and so the whole fit.
- Whether it seeds itself. One that is called for a single case, and always draws the same noise,
  behaves exactly like one that has no noise.
"""

import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from abcg.graph.functions import Composite, is_trusted

LOADERS = ("ctypes", "cffi", "_cffi_backend")  # packages that load native libraries
MOST_PARTS = 500  # of one object that are searched; a longer list is data
SEEDING_DEPTH = 3  # levels of the user's functions that are searched for one of these names
SEEDING_NAMES = frozenset(
    {
        "default_rng",
        "seed",
        "RandomState",
        "Generator",
        "Random",
        "random_state",
        "PRNGKey",
        "manual_seed",
    }
)


def uses_native_code(function: object) -> bool:
    """Whether a function names compiled code of the user's, which can take its process down.

    Installed libraries are trusted not to crash, and are not searched.
    """
    waiting = [function]
    seen = {}  # it holds the objects too, so that none of their ids is used again
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, Composite):
            waiting += value.functions
        module = _module_name(value)
        package = module.partition(".")[0]
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
        installed |= isinstance(value, ModuleType) and module in sys.builtin_module_names
        if package in LOADERS or (not installed and file.endswith(tuple(EXTENSION_SUFFIXES))):
            return True
        if package != "abcg" and (not installed or isinstance(value, partial)):
            with suppress(Exception):  # an object may refuse in any way it likes
                waiting += [part for _, part in islice(parts_of(value), MOST_PARTS)]
    return False


def names_a_way_to_seed(function: Any, depth: int = SEEDING_DEPTH) -> bool:
    """Whether a function's code, or that of the user's functions which it names, mentions seeds."""
    if isinstance(function, Composite):
        return any(names_a_way_to_seed(part, depth) for part in function.functions)
    function = _python_function(function)
    if function is None or is_trusted(function) or not depth:
        return False
    names = set(_names_in(function.__code__))
    if names & SEEDING_NAMES:
        return True
    used = [function.__globals__.get(name) for name in names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return any(names_a_way_to_seed(value, depth - 1) for value in used if callable(value))


def parts_of(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the objects that a value refers to, each with its path, as ``.rate`` or ``[2]``."""
    if isinstance(value, FunctionType):
        named = _objects_named_by(value)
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


def _objects_named_by(function: FunctionType) -> dict[str, Any]:
    """The modules that a function imports, its outer variables, and its arguments' defaults."""
    code = function.__code__
    outer = inspect.getclosurevars(function)
    named = {name: sys.modules[name] for name in code.co_names if name in sys.modules}
    named |= {**outer.nonlocals, **outer.globals, **(function.__kwdefaults__ or {})}
    arguments = code.co_varnames[: code.co_argcount]
    named |= zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    return named


def _module_name(value: object) -> str:
    """The name of a module, or of the module that defines a function or an object's class."""
    name = getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", None)
    return name if isinstance(name, str) else type(value).__module__


def _python_function(function: Any) -> FunctionType | None:
    """The plain function behind a partial, a Numba kernel, a method or a callable object."""
    function = getattr(function, "func", function)
    function = getattr(function, "py_func", getattr(function, "__func__", function))
    if not isinstance(function, FunctionType) and callable(function):
        function = type(function).__call__
    return function if isinstance(function, FunctionType) else None


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the globals, attributes and keywords that some code names, in inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, tuple):  # the keywords of a call
            yield from (word for word in constant if isinstance(word, str))
