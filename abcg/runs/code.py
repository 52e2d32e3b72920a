"""Which source files, and which libraries, decide the result of a run."""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from importlib.util import find_spec
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.run import Function, reference

PACKAGE = Path(__file__).resolve().parents[1]

# The layers above these move runs about or draw them; no draw depends on those.
SAMPLING_LAYERS = (
    *("graph", "mcmc", "simulation", "tracing", "likelihood", "abc", "fitting"),
    *("checks", "inference", "analysis", "models", "io"),
)
# Those whose arithmetic, random streams or reading of numbers reach the draws of any model.
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "llvmlite", "jax", "jaxlib", "optax")
ABSENT = "absent"


def source_files(*roots: Function | Path) -> list[Path]:
    """Return abcg's sampling layers, the roots' files, and what those import from their project."""
    return sorted(set(files_under(*SAMPLING_LAYERS)).union(*(_imports(r)[0] for r in roots)))


def libraries(*roots: Function | Path) -> dict[str, str]:
    """Return the versions of abcg's numerical libraries, and of those that the roots import."""
    modules = set[str]().union(*(_imports(root)[1] for root in roots))
    modules -= {*sys.stdlib_module_names, *LIBRARIES, PACKAGE.name}
    names = {*LIBRARIES, *(name for module in modules for name in _distributions(module))}
    return {name: installed_version(name) for name in sorted(names)}


def files_under(*layers: str) -> list[Path]:
    return sorted(path for layer in layers for path in (PACKAGE / layer).rglob("*.py"))


def label(path: Path) -> str:
    """Name a source file so that ``PACKAGE / label`` finds it wherever abcg is installed."""
    return (path.relative_to(PACKAGE) if path.is_relative_to(PACKAGE) else path).as_posix()


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def installed_version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return ABSENT


@cache
def _distributions(module: str) -> list[str]:
    # The whole list takes a second to make, and most modules have the name of their distribution.
    if installed_version(module) != ABSENT:
        return [module]
    return packages_distributions().get(module, []) if find_spec(module) else []


def _home(function: Function) -> Path:
    module = reference(function).partition(":")[0]
    with suppress(ImportError, ValueError):
        if (spec := find_spec(module)) and spec.origin:
            return Path(spec.origin).resolve()
    raise AbcgError(f"cannot find the module {module!r}; install it or add it to PYTHONPATH")


def _imports(root: Function | Path) -> tuple[set[Path], set[str]]:
    """A file with the modules that it imports from its own project, and the names of the others.

    None of them is run.
    """
    path = root.resolve() if isinstance(root, Path) else _home(root)
    if path.is_relative_to(PACKAGE):
        return {path}, set()
    top = next(folder for folder in path.parents if not (folder / "__init__.py").is_file())
    parts = path.relative_to(top).with_suffix("").parts
    if top.name in ("site-packages", "dist-packages"):  # every other library is here too
        return {path, *(top / parts[0]).rglob("*.py")}, {parts[0]}
    finder = _TolerantFinder([str(top), str(path.parent)], excludes=[PACKAGE.name])
    with suppress(ImportError, SyntaxError):  # the run itself will report these
        finder.import_hook(".".join(parts)) if parts[1:] else finder.load_file(str(path))
    files = (vars(module)["__file__"] for module in finder.modules.values())
    others = {name.partition(".")[0] for name in finder.badmodules} - {"", *finder.modules}
    return {path, *(Path(file) for file in files if file and Path(file).is_file())}, others


class _TolerantFinder(ModuleFinder):
    def import_module(self, partname: str, fqname: str, parent: Any) -> Any:
        try:
            return super().import_module(partname, fqname, parent)
        except (AttributeError, SyntaxError):
            # ModuleFinder gives up at a broken file, or at a folder with no __init__.py.
            module: Any = self.add_module(fqname)
            module.__path__ = [
                f"{at}/{partname}" for at in (parent.__path__ if parent else self.path)
            ]
            return module
