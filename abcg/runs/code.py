"""Which source files, and which libraries, decide the result of a run."""

import hashlib
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.run import Function, reference

PACKAGE = Path(__file__).resolve().parents[1]

# The layers above these move runs about or draw them; no draw depends on those.
SAMPLING_LAYERS = (
    *("graph", "blocks", "simulation", "surrogate", "steps", "samplers", "checks", "inference"),
    *("models", "io"),
)
LIBRARIES = ("numpy", "scipy", "numba")


def source_files(*roots: Function | Path) -> list[Path]:
    """Return abcg's sampling layers, the roots' files, and what those import from their project."""
    found = set(files_under(*SAMPLING_LAYERS))
    for root in roots:
        path = root.resolve() if isinstance(root, Path) else _home(root)
        found |= {path} if path.is_relative_to(PACKAGE) else {path, *_own_imports(path)}
    return sorted(found)


def files_under(*layers: str) -> list[Path]:
    return sorted(path for layer in layers for path in (PACKAGE / layer).rglob("*.py"))


def label(path: Path) -> str:
    """Name a source file so that ``PACKAGE / label`` finds it wherever abcg is installed."""
    return (path.relative_to(PACKAGE) if path.is_relative_to(PACKAGE) else path).as_posix()


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries whose arithmetic or random streams reach the draws."""
    return {name: version(name) for name in LIBRARIES}


def _home(function: Function) -> Path:
    module = reference(function).partition(":")[0]
    with suppress(ImportError, ValueError):
        if (spec := find_spec(module)) and spec.origin:
            return Path(spec.origin).resolve()
    raise AbcgError(f"cannot find the module {module!r}; install it or add it to PYTHONPATH")


def _own_imports(path: Path) -> list[Path]:
    """The modules that a file imports from beside it or from its package. None of them is run."""
    top = next(folder for folder in path.parents if not (folder / "__init__.py").is_file())
    parts = path.relative_to(top).with_suffix("").parts
    if top.name in ("site-packages", "dist-packages"):  # every other library is here too
        return list((top / parts[0]).rglob("*.py"))
    finder = _Finder([str(top), str(path.parent)], excludes=[PACKAGE.name])
    with suppress(ImportError, SyntaxError):  # the run itself will report these
        finder.import_hook(".".join(parts)) if parts[1:] else finder.load_file(str(path))
    files = (vars(module)["__file__"] for module in finder.modules.values())
    return [Path(file) for file in files if file and Path(file).is_file()]


class _Finder(ModuleFinder):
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
