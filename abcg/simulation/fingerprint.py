"""A digest of what a model computes, which is the same in every process that builds it.

It follows the user's functions into the values and the functions that they name. It takes in the
content of any program whose path they hold, and a library's version in place of its code. Comments,
line numbers and the place of a file do not count.
"""

import dataclasses
import dis
import hashlib
import os
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

SCRIPTS = {".py", ".r", ".jl", ".m", ".sh", ".pl", ".js", ".jar", ".slim", ".nlogo", ".so"}
_EXECUTABLE = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe")  # how a script, and a binary, begins
_STATEFUL = (np.random.Generator, np.random.RandomState, random.Random)


def fingerprint(value: Any) -> str:
    walk = _Walk()
    walk.add(value)
    return walk.digest.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.seen: dict[int, tuple[int, Any]] = {}  # kept alive, so that no id is used twice

    def add(self, value: Any) -> None:
        self.digest.update(f"\0{type(value).__name__}\0".encode())
        if isinstance(value, str | os.PathLike):
            self.digest.update(_program(value) or repr(str(value)).encode())
        elif isinstance(value, int | float | complex | bytes | np.generic | np.dtype | None):
            self.digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif isinstance(value, tuple):
            for part in (len(value), *value):
                self.add(part)
        elif isinstance(value, set | frozenset):
            self.add(tuple(sorted(map(fingerprint, value))))
        elif id(value) in self.seen:
            self.add(self.seen[id(value)][0])
        else:
            self.seen[id(value)] = len(self.seen), value
            self.add(tuple(_parts(value)))


def _parts(value: Any) -> Any:
    if isinstance(value, list):
        return value
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, np.ndarray):
        return value.shape, tuple(value.flat)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, ModuleType):
        return [_library(value.__name__)]
    if isinstance(value, type):
        if library := _library(value.__module__):
            return library, value.__qualname__
        own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("_")}
        return value.__bases__, own
    return _object_parts(value)


def _object_parts(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, _STATEFUL) or kind.__module__ == "itertools":
        return ()
    if isinstance(value, property):
        return [value.fget]
    for inner in ("py_func", "__wrapped__"):  # Numba, and decorators such as caches
        if callable(value) and callable(function := getattr(value, inner, None)):
            return [function]
    if dataclasses.is_dataclass(value):
        return kind, *(getattr(value, field.name, None) for field in dataclasses.fields(value))
    if kind.__module__.startswith("pandas") and hasattr(value, "axes"):
        return value.to_numpy(), *(axis.to_numpy() for axis in value.axes)
    if kind.__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
        return type(value.dist), value.args, value.kwds, getattr(value.dist, "_ctor_param", None)
    with suppress(Exception):  # an object may refuse in any way it likes
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return kind, *(tuple(p) if isinstance(p, Iterator) else p for p in reduced[1:])
    return kind, getattr(value, "__dict__", None)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    code, named = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            named[name] = cell.cell_contents
    yield function.__defaults__, function.__kwdefaults__
    if library := _library(function.__module__):
        yield library, function.__qualname__, named
        return
    steps = list(_instructions(code))
    words = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
    used = (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    named |= {n: function.__globals__[n] for n in used if n in function.__globals__}
    tallies = set(_tallies(steps))
    yield code
    modules, followed = [], set()
    for name, value in named.items():
        if name not in tallies and name != "__file__":
            yield name, value
            modules.append(value)
    for module in modules:  # of the user's own modules, what the function takes from them
        if isinstance(module, ModuleType) and module not in followed:
            followed.add(module)
            if not _library(module.__name__):
                taken = {word: vars(module)[word] for word in words if word in vars(module)}
                modules += taken.values()
                yield taken


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _tallies(steps: list[dis.Instruction]) -> Iterator[str]:
    """Names that a function only counts or logs in: ``n += 1``, ``n[0] += 1``, ``n.append(x)``."""
    for at, step in enumerate(steps):
        if step.opname in ("LOAD_DEREF", "LOAD_GLOBAL"):
            after = [later.argrepr or later.opname for later in steps[at + 1 : at + 4]]
            if "append" in after[0].split() or after[1:] == ["COPY"] * 2:
                yield step.argval
        elif step.opname in ("STORE_DEREF", "STORE_GLOBAL") and steps[at - 1].argrepr == "+=":
            yield step.argval


def _library(module: str | None) -> str:
    """The name and the version of an installed module, and nothing for one of the user's own."""
    top = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    standard = top in sys.stdlib_module_names and (
        not file or file.startswith(sysconfig.get_path("stdlib"))
    )
    if top == "abcg" or standard:
        return top
    return f"{module} {getattr(sys.modules[top], '__version__', '')}" if installed else ""


def _program(path: Any) -> bytes:
    """The digest of a script or an executable. Other files may be logs, which change by design."""
    with suppress(OSError, ValueError, TypeError):
        file = Path(path)
        if file.is_file() and file != Path(sys.executable):
            with file.open("rb") as content:
                start = content.read(4)
                if file.suffix.lower() in SCRIPTS or start.startswith(_EXECUTABLE):
                    return start + hashlib.file_digest(content, "sha256").digest()
    return b""
