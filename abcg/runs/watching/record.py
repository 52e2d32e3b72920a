"""The user's files that a result was made from, each with its checksum."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from abcg.runs.code import ABSENT, checksum

LARGE_FILE = 2**20  # bytes; the checksum of a larger file is kept until the file is touched


def state(path: Path) -> str:
    """The checksum of a file, or of the names in a folder, or `ABSENT` if neither can be read."""
    try:
        if path.is_dir():
            names = sorted(entry.name for entry in path.iterdir() if not _is_hidden(entry.name))
            return hashlib.sha256(ascii(names).encode()).hexdigest()
        if not path.is_file():
            return ABSENT
        status = path.stat()
        if status.st_size < LARGE_FILE:
            return checksum(path)
        return _large_checksum(path, status.st_ino, status.st_ctime_ns)
    except OSError:
        return ABSENT


@dataclass(frozen=True)
class FilesUsed:
    """Checksums by whole path, and the folders from which the user's code may have found them."""

    checksums: dict[str, str]
    folders: list[str]

    def changed(self, present_folders: Sequence[str]) -> list[str]:
        """The files that are no longer as they were, now that the folders are these."""
        changed = []
        for path, recorded in self.checksums.items():
            found = {state(place) for place in self.places(path, present_folders)}
            if found - {ABSENT} != {recorded} - {ABSENT}:
                changed.append(path)
        return changed

    def places(self, path: str, present_folders: Sequence[str]) -> list[Path]:
        """Where the user's code might find a file now.

        There is no knowing how it spelled the path. So after a project is moved or copied, the file
        must be the same in each of these places that has one.
        """
        moves = [
            (old, new) for old, new in zip(self.folders, present_folders, strict=True) if old != new
        ]
        return [Path(path), *(Path(new, os.path.relpath(path, old)) for old, new in moves)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__pycache__"


@lru_cache(maxsize=1024)
def _large_checksum(path: Path, inode: int, changed_ns: int) -> str:
    """Any write moves a file's time of change, which unlike its date cannot be set back."""
    return checksum(path)
