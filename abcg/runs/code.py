"""Which source files, and which libraries, decide the result of a run."""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from importlib.util import find_spec
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any, NamedTuple

from typing_extensions import override

from abcg.errors import AbcgError
from abcg.runs.run import Function, reference

PACKAGE = Path(__file__).resolve().parents[1]

# The layers above these move runs about or draw them; no draw depends on those.
SAMPLING_LAYERS = (
    "graph",
    "mcmc",
    "simulation",
    "tracing",
    "likelihood",
    "abc",
    "fitting",
    "checks",
    "inference",
    "analysis",
    "models",
    "io",
)
# Those whose arithmetic, random streams or reading of numbers reach the draws of any model.
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "llvmlite")
ABSENT = "absent"  # in place of the version of a library, or the checksum of a file
_SHORT_DIGITS = 16


class _Imports(NamedTuple):
    """What a source file depends on."""

    files: set[Path]  # the file itself, and the modules of its own project that it imports
    other_modules: set[str]  # the top-level names of everything else that those import


def source_files(*roots: Function | Path) -> list[Path]:
    """Return abcg's sampling layers, the roots' files, and what those import from their project."""
    imported = {path for root in roots for path in _imports(root).files}
    return sorted(imported.union(files_under(*SAMPLING_LAYERS)))


def libraries(*roots: Function | Path) -> dict[str, str]:
    """Return the versions of abcg's numerical libraries, and of those that the roots import."""
    modules = {module for root in roots for module in _imports(root).other_modules}
    modules -= {*sys.stdlib_module_names, *LIBRARIES, PACKAGE.name}
    names = {*LIBRARIES, *(name for module in modules for name in _distributions(module))}
    return {name: installed_version(name) for name in sorted(names)}


def files_under(*layers: str) -> list[Path]:
    """Return every Python file in these folders of abcg."""
    return sorted(path for layer in layers for path in (PACKAGE / layer).rglob("*.py"))


def label(path: Path) -> str:
    """Name a source file so that ``PACKAGE / label`` finds it wherever abcg is installed."""
    return (path.relative_to(PACKAGE) if path.is_relative_to(PACKAGE) else path).as_posix()


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def short_checksum(path: Path) -> str:
    """Return the start of a source file's checksum. Hundreds of these travel with each run."""
    return checksum(path)[:_SHORT_DIGITS]


@cache
def installed_version(library: str) -> str:
    """Return the version of an installed distribution, or `ABSENT`."""
    try:
        return version(library)
    except PackageNotFoundError:
        return ABSENT


@cache
def _distributions(module: str) -> list[str]:
    """Return the names of the installed distributions that provide a top-level module."""
    # The whole list takes a second to make, and most modules have the name of their distribution.
    if installed_version(module) != ABSENT:
        return [module]
    return packages_distributions().get(module, []) if find_spec(module) else []


def _defining_file(function: Function) -> Path:
    """Return the source file of a function's module, without importing that module."""
    module = reference(function).partition(":")[0]
    with suppress(ImportError, ValueError):
        spec = find_spec(module)
        if spec and spec.origin:
            return Path(spec.origin).resolve()
    raise AbcgError(f"cannot find the module {module!r}; install it or add it to PYTHONPATH")


def _imports(root: Function | Path) -> _Imports:
    """Follow the imports of a file, or of a function's module, without running any of them."""
    path = root.resolve() if isinstance(root, Path) else _defining_file(root)
    if path.is_relative_to(PACKAGE):
        return _Imports({path}, set())
    top = next(folder for folder in path.parents if not (folder / "__init__.py").is_file())
    parts = path.relative_to(top).with_suffix("").parts
    if top.name in ("site-packages", "dist-packages"):  # every other library is here too
        return _Imports({path, *(top / parts[0]).rglob("*.py")}, {parts[0]})
    finder = _TolerantFinder([str(top), str(path.parent)], excludes=[PACKAGE.name])
    with suppress(ImportError, SyntaxError):  # the run itself will report these
        if len(parts) > 1:
            finder.import_hook(".".join(parts))
        else:
            finder.load_file(str(path))
    files = (vars(module)["__file__"] for module in finder.modules.values())
    others = {name.partition(".")[0] for name in finder.badmodules} - {"", *finder.modules}
    found = {Path(file) for file in files if file and Path(file).is_file()}
    return _Imports({path, *found}, others)


class _TolerantFinder(ModuleFinder):
    """A finder of imports that goes on past a broken file, or a folder with no __init__.py."""

    @override
    def import_module(self, partname: str, fqname: str, parent: Any) -> Any:
        try:
            return super().import_module(partname, fqname, parent)
        except (AttributeError, SyntaxError):
            module: Any = self.add_module(fqname)
            folders = parent.__path__ if parent else self.path
            module.__path__ = [f"{folder}/{partname}" for folder in folders]
            return module
