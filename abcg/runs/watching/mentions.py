"""The files that a command, a script or a setting names.

Python cannot see what another program or a compiled library opens. But those must be told what to
open, so the name is usually written somewhere that can be searched.
"""

import ast
import glob
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

LONGEST_SCRIPT = 200_000  # bytes; a longer file is data
LONGEST_PATH = 1024  # characters; a longer text is no file's name
SCRIPT_SUFFIXES = (".py", ".sh", ".r", ".jl", ".m", ".pl", ".c", ".cpp", ".h", ".f90")
# A run of characters between those that part the words of a shell or a programming language.
_WORD = re.compile(r"[^\s=,;:|&<>()\[\]{}'\"`]+")
# A text that ends in a short suffix, and one that may also have a * in it.
_FILE_NAME = re.compile(r".*\w\.[A-Za-z]\w{0,7}")
_FILE_PATTERN = re.compile(r"[\w*./-]+\.[A-Za-z]\w{0,7}")
# What a shell, printf or str.format fills in: $year, ${year}, %04d, {year}.
_PLACEHOLDER = re.compile(r"\$\w+|\$?\{[\w:.]*\}|%[\d.]*[dfgis]")


def in_command(arguments: list[str], folder: Path, search_path: str | None) -> list[Path]:
    """List the programs and the files in a command that is run in `folder`."""
    words = [word for argument in arguments for word in _words(argument)]
    modules = [module for flag, module in pairwise(words) if flag == "-m"]
    programs = filter(None, (shutil.which(word, path=search_path) for word in words))
    names = [*arguments, *words, *programs, *_module_files(modules)]
    return [*filter(os.path.isfile, _places(names, [folder])), *_matches(words, [folder])]


def in_script(path: Path, working_folder: Path) -> list[Path]:
    """List the files that a script or a program's settings name, or may look for."""
    content = _script_content(path)
    folders = [path.parent, working_folder]
    if _is_python(path, content):
        return among(_python_texts(content), folders)
    words = _words(os.fsdecode(content))
    names = [word for word in words if "/" in word or _FILE_NAME.fullmatch(word)]
    return list(filter(os.path.isfile, _places(names, folders)))


def by_pattern(path: Path, working_folder: Path, loosely: bool = True) -> list[Path]:
    """List the files that a program names in part, as by rates/*.txt or f"rates_{year}.txt".

    A pattern that is no more than a suffix, such as *.txt, counts only if taken `loosely`.
    """
    content = _script_content(path)
    if _is_python(path, content):
        formatted = (node for node in ast.walk(_parsed(content)) if isinstance(node, ast.JoinedStr))
        texts = [*_python_texts(content), *map(_as_pattern, formatted)]
        texts = [_PLACEHOLDER.sub("*", text) for text in texts]
    else:
        texts = _words(_PLACEHOLDER.sub("*", os.fsdecode(content)))
    if not loosely:
        texts = [text for text in texts if re.search(r"[^\W_]", text.rpartition(".")[0])]
    return _matches(texts, [path.parent, working_folder])


def imported_by(path: Path, program_folder: Path) -> list[Path]:
    """List the modules that a Python program imports from beside it."""
    content = _script_content(path)
    if not _is_python(path, content):
        return []
    modules = []
    for node in ast.walk(_parsed(content)):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = [node.module] if node.module else []
            modules += [".".join([*package, alias.name]) for alias in node.names]
    places = _places(_module_files(modules), [path.parent, program_folder])
    return list(filter(os.path.isfile, places))


def is_script(path: Path) -> bool:
    """Whether a file is a program that may name further files."""
    if not path.is_file():
        return False
    return path.suffix.lower() in SCRIPT_SUFFIXES or _script_content(path).startswith(b"#!")


def among(texts: Iterable[str], folders: list[Path]) -> list[Path]:
    """List the files that these texts name. One that is absent counts if its name has a suffix."""
    places = _places(texts, folders)
    absent = [path for path in places if not os.path.lexists(path)]
    present = filter(os.path.isfile, places)
    return [*present, *(path for path in absent if _FILE_NAME.fullmatch(path.name))]


def texts_in(settings: Any) -> Iterator[str]:
    """Yield every string among the values of nested mappings and lists."""
    if isinstance(settings, str):
        yield settings
    elif isinstance(settings, Mapping | list):
        for item in settings.values() if isinstance(settings, Mapping) else settings:
            yield from texts_in(item)


def _is_python(path: Path, content: bytes) -> bool:
    return path.suffix == ".py" or bool(re.match(rb"#![^\n]*python", content))


def _script_content(path: Path) -> bytes:
    """Return the content of a file, or nothing if it is too long or is not text."""
    content = path.read_bytes() if path.stat().st_size <= LONGEST_SCRIPT else b""
    return b"" if b"\0" in content else content


def _words(text: str) -> list[str]:
    return [word for word in _WORD.findall(text) if len(word) < LONGEST_PATH]


def _places(names: Iterable[str], folders: list[Path]) -> list[Path]:
    """List where each name could lead from one of the folders, or from a folder among the names."""
    names = [name for name in dict.fromkeys(names) if 0 < len(name) < LONGEST_PATH]
    places = [folder / name for folder in folders for name in names if name.isprintable()]
    inner = [folder / name for folder in filter(os.path.isdir, places) for name in names]
    # What follows a folder that is filled in later, as in $HERE/rates.txt or f"{here}/rates.txt".
    tails = [name.partition("/")[2] for name in names if name.startswith(("/", "$"))]
    inner += [folder / tail for folder in folders for tail in tails]
    return list(dict.fromkeys([*places, *filter(os.path.isfile, inner)]))


def _matches(texts: Iterable[str], folders: list[Path]) -> list[Path]:
    """The files that match those of the texts that are file names with a * in them.

    A * that stands first, for a whole folder, is taken for one of `folders`.
    """
    patterns = {text for text in texts if "*" in text and _FILE_PATTERN.fullmatch(text)}
    return [
        folder / name
        for folder in folders
        for pattern in sorted(patterns)
        for name in glob.glob(pattern.removeprefix("*/"), root_dir=folder)  # noqa: PTH207
        if (folder / name).is_file()
    ]


def _as_pattern(text: ast.JoinedStr) -> str:
    """Turn an f-string into a pattern, with a * for each value that is filled in."""
    parts = (str(part.value) if isinstance(part, ast.Constant) else "*" for part in text.values)
    return "".join(parts)


def _module_files(modules: Iterable[str]) -> Iterator[str]:
    """Yield the relative paths at which these modules and their packages could lie."""
    for module in modules:
        parts = module.split(".")
        for count in range(1, len(parts) + 1):
            stem = "/".join(parts[:count])
            yield from (f"{stem}.py", f"{stem}/__init__.py", f"{stem}/__main__.py")


def _python_texts(source: bytes) -> list[str]:
    """List the strings in Python source, without its docstrings."""
    nodes = list(ast.walk(_parsed(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node for node in nodes if isinstance(node, ast.Constant)]
    values = [node.value for node in constants if node not in docstrings]
    return [value for value in values if isinstance(value, str)]


def _parsed(source: bytes) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError):  # whatever runs it will say so
        return ast.Module([], [])
