"""The files of a reference table, as a user names them. Nothing slow is imported here."""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from abcg.errors import AbcgError


class TableFile(NamedTuple):
    """One file of a reference table."""

    path: Path
    model: str | None = None  # that made its rows, if the user has said so


def table_files(words: Iterable[str]) -> list[TableFile]:
    """The files that some words name, each once. A word is FILE or MODEL=FILE, with any `*`."""
    files = []
    for word in words:
        model, equals, pattern = word.partition("=")
        if not equals or not model or matching(word):
            model = ""
            pattern = word
        paths = matching(pattern)
        if not paths:
            raise AbcgError(f"there is no file {pattern}. Check the path.")
        files += [TableFile(path, model or None) for path in paths]
    return list(dict.fromkeys(files))


def matching(pattern: str, folder: Path = Path()) -> list[Path]:
    """The file of this name in a folder, or else the files that match it, in the order of names."""
    path = folder / Path(pattern).expanduser()
    if path.is_file():
        return [path]
    names = glob.glob(str(Path(pattern).expanduser()), root_dir=folder)  # noqa: PTH207 (it may be absolute)
    return sorted(folder / name for name in names if (folder / name).is_file())
