"""A folder in which each process of a study lists the files that it meets."""

import json
import os
import socket
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from abcg.runs.code import ABSENT
from abcg.runs.watching.record import content_checksum

CHANGED = "changed while in use"  # in place of a checksum; no file matches it


class Use(StrEnum):
    """The way in which a study met a file."""

    READ = "read"  # opened or listed by Python, or given to a program
    MENTIONED = "mentioned"  # named in the user's code or options, and perhaps never opened
    WRITTEN = "written"  # made by the study itself, and so not an input


@dataclass(frozen=True)
class FileJournal:
    """The files that the processes of a study have met, listed in one folder that they share."""

    folder: Path

    def add(self, use: Use, path: Path) -> None:
        """Note a use of a file, with its present checksum unless the study wrote it."""
        checksum = "" if use is Use.WRITTEN else content_checksum(path)
        with self._file().open("a") as file:
            file.write(json.dumps([use, str(path), checksum]) + "\n")

    def now(self) -> int:
        """Return the time in nanoseconds by the clock that dates files, which lags the system's."""
        self._file().touch()
        return self._file().stat().st_ctime_ns

    def checksums(self) -> dict[str, str]:
        """Return the checksum of each of the study's inputs, as it was when first met."""
        met: dict[Use, dict[str, str]] = {use: {} for use in Use}
        for file in self.folder.iterdir():
            # The last piece is empty, or a line that is still being written.
            for use, path, checksum in map(json.loads, file.read_text().split("\n")[:-1]):
                if met[Use(use)].setdefault(path, checksum) != checksum:
                    met[Use(use)][path] = CHANGED

        # A file that is only mentioned, and changes, is most likely written by compiled code.
        mentioned = met[Use.MENTIONED].items()
        inputs = {
            path: checksum
            for path, checksum in mentioned
            if checksum == content_checksum(Path(path))
        }
        for path, checksum in met[Use.READ].items():
            was_temporary = checksum != ABSENT and not os.path.lexists(path)
            if not was_temporary:
                inputs[path] = checksum
        return {path: inputs[path] for path in sorted(inputs.keys() - met[Use.WRITTEN].keys())}

    def _file(self) -> Path:
        """Return this process's own file, since appending to a shared one is not safe on NFS."""
        return self.folder / f"{socket.gethostname()}-{os.getpid()}"
