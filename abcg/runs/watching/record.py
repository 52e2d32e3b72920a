"""The user's files that a result was made from, each with its checksum."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from abcg.runs.code import ABSENT, checksum

LARGE_FILE = 2**20  # bytes; the checksum of a larger file is kept until the file is touched


def content_checksum(path: Path) -> str:
    """Return the checksum of a file or of a folder's names, or `ABSENT` if it is unreadable."""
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
    """The files that a result was made from.

    `checksums` are by whole path. `folders` are those from which the user's code may have found the
    files: the working folder, then the model's.
    """

    checksums: dict[str, str]
    folders: list[str]

    def changed(self, present_folders: Sequence[str]) -> list[str]:
        """List the files that are no longer as they were, now that the folders are these."""
        changed = []
        for path, recorded in self.checksums.items():
            found = {content_checksum(place) for place in self.places(path, present_folders)}
            expected = set() if recorded == ABSENT else {recorded}
            if found - {ABSENT} != expected:
                changed.append(path)
        return changed

    def places(self, path: str, present_folders: Sequence[str]) -> list[Path]:
        """List the places where the user's code might now find a file that it once used.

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
    """Return a file's checksum, which is cached under its inode and its time of change.

    Any write moves that time, which unlike the file's date cannot be set back.
    """
    return checksum(path)
