"""Which source files, and which libraries, decide the result of a run.

Imports are followed by reading the source, never by running it: that is quick, it sees imports
inside functions, and it works on a model file that would fail when loaded.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path

from abcg.errors import AbcgError
from abcg.runs.run import Function, reference

PACKAGE = Path(__file__).resolve().parents[1]

# Models and samplers can be chosen by name, which no import statement shows.
ALWAYS = ("models", "samplers")
# These move runs about or draw them; no draw depends on them.
NEVER = ("runs", "plots")
LIBRARIES = ("numpy", "scipy", "numba")

# Parsing these statements alone is some twenty times quicker than parsing whole files.
IMPORT = re.compile(
    r"(?:^|[;:])[ \t]*((?:from[ \t]+[\w.]+[ \t]+)?import\b[ \t]*(?:\([^)]*\)|(?:\\\n|[^\n;])+))",
    re.MULTILINE,
)


def source_files(*roots: Function | Path) -> list[Path]:
    """Return the sampling code behind some functions or source files.

    That is the roots, abcg's models and samplers, and whatever those import from abcg or from
    their own project. Other installed libraries are not followed.
    """
    waiting = [root.resolve() if isinstance(root, Path) else _home(root) for root in roots]
    waiting += [path for folder in ALWAYS for path in (PACKAGE / folder).rglob("*.py")]
    found: set[Path] = set()
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.add(path)
            waiting += [
                imported
                for imported in _imported_files(path)
                if not any(imported.is_relative_to(PACKAGE / folder) for folder in NEVER)
            ]
    return sorted(found)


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
    parts = module.split(".")
    for folder in [PACKAGE.parent] if parts[0] == PACKAGE.name else map(Path, sys.path):
        if path := _module_file(folder.joinpath(*parts)):
            return path.resolve()
    # Editable installs are often found by an import hook, not through sys.path.
    from importlib.util import find_spec

    try:
        origin = getattr(find_spec(module), "origin", None)
    except (ImportError, ValueError):
        origin = None
    if origin is None:
        raise AbcgError(f"cannot find the module {module!r}; install it or add it to PYTHONPATH")
    return Path(origin).resolve()


def _module_file(stem: Path) -> Path | None:
    candidates = (stem / "__init__.py", stem.parent / f"{stem.name}.py")
    return next((path for path in candidates if path.is_file()), None)


def _imported_files(path: Path) -> Iterator[Path]:
    if path.suffix != ".py":
        return
    top = path.parent
    while (top / "__init__.py").is_file() and top != top.parent:
        top = top.parent
    # The folder above an installed package holds every other library too.
    installed = top != path.parent and top.name in ("site-packages", "dist-packages")
    own = path.relative_to(top).parts[0]

    for level, parts in _imports(path.read_text(encoding="utf-8", errors="replace")):
        if level:
            folders = list(path.parents[level - 1 : level])
        elif parts[0] == PACKAGE.name:
            folders = [PACKAGE.parent]
        elif path.is_relative_to(PACKAGE) or (installed and parts[0] != own):
            continue
        else:
            folders = list({top, path.parent})
        for folder in folders:
            # `from a.b import c` runs a and a.b, and c too if that is a module.
            for depth in range(1, len(parts) + 1):
                if found := _module_file(folder.joinpath(*parts[:depth])):
                    yield found
            if level and (folder / "__init__.py").is_file():
                yield folder / "__init__.py"


@cache
def _imports(source: str) -> list[tuple[int, list[str]]]:
    """Return each imported name as its number of leading dots and its parts."""
    names = []
    for statement in IMPORT.findall(re.sub(r"#.*", "", source)):
        try:
            node = ast.parse(statement).body[0]
        except SyntaxError:  # prose that begins with the word "import"
            continue
        if isinstance(node, ast.Import):
            names += [(0, alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = node.module.split(".") if node.module else []
            names += [(node.level, [*module, alias.name]) for alias in node.names]
    return names
