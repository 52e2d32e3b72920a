"""Whether a table, a figure or a report is up to date, by the content of what it was made from.

Snakemake compares checksums only if an input is newer than the output, fails on one that is dated
in the future, and keeps its records in the working folder. So each job leaves a receipt with the
results, as a run does.
"""

import hashlib
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from abcg.io import transport
from abcg.io.files import atomic_write
from abcg.runs.resume import BOOKKEEPING
from abcg.runs.watching import FilesUsed, watch
from abcg.runs.watching.record import content_checksum

CLOCK_TOLERANCE = 1.0  # seconds by which the clock of a file server may be ahead


def is_dated_ahead(path: Path) -> bool:
    """Whether a file is dated in the future, which Snakemake does not allow of an input."""
    return path.exists() and path.stat().st_mtime > time.time() + CLOCK_TOLERANCE


@dataclass(frozen=True)
class Job:
    """One job of the workflow, such as drawing a batch of figures, with all that it depends on."""

    results: Path
    name: str
    settings: Any  # its slice of the configuration, and a checksum of its code
    inputs: Sequence[Path]
    outputs: Sequence[Path]
    model_folder: Path | None = None  # if it runs a study's code, whose files are then watched

    def is_done(self) -> bool:
        """Whether its receipt shows that it ran with the present settings and files."""
        try:
            receipt = json.loads(self._receipt().read_bytes())
            if receipt["key"] != self._key() or any(map(is_dated_ahead, self.outputs)):
                return False
            return not FilesUsed(**receipt["used"]).changed(self._folders())
        except (OSError, ValueError, LookupError, TypeError):  # missing or cut short
            return False

    @contextmanager
    def recorded(self) -> Iterator[None]:
        """Leave a receipt if the block ends well, for the inputs as they were when it began."""
        receipt = self._receipt()
        key = self._key()
        with suppress(OSError):
            receipt.unlink()
        used = FilesUsed({}, self._folders())
        if self.model_folder is None:
            yield
        else:
            with tempfile.TemporaryDirectory() as journal:
                watcher = watch(Path(journal), used.folders)
                watcher.ignore([self.results])
                with watcher.listening():
                    yield
                used.checksums.update(watcher.checksums())
        atomic_write(receipt, json.dumps({"key": key, "used": asdict(used)}).encode())

    def _receipt(self) -> Path:
        return (self.results / BOOKKEEPING / "jobs" / f"{self.name}.json").absolute()

    def _key(self) -> str:
        """Return a checksum of the settings and of the inputs' content."""
        identity = [
            transport.encode(self.settings),
            [content_checksum(path) for path in self.inputs],
        ]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()

    def _folders(self) -> list[str]:
        """Return the folders from which the study's code may look for files."""
        return [] if self.model_folder is None else [str(Path.cwd()), str(self.model_folder)]
