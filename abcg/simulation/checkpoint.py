"""A folder of finished work. docs/storage.md describes its files.

A fit is a function of its seed and of what its simulator returns. So it resumes by running again
from the start, and taking from the folder each result that is there. An entry is found by a digest
of all that was asked of the simulator, and so is never used in another's place.
"""

import hashlib
import json
import os
import shlex
import struct
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.graph.streams import root_seed
from abcg.simulation.fingerprint.results import Digests, first_difference
from abcg.simulation.packing import pack, unpack

FORMAT_VERSION = 2
MANIFEST = "checkpoint.json"
ENTRIES = f".{FORMAT_VERSION}.entries"  # ends the name of a file of lasting entries
PASSING = f".{FORMAT_VERSION}.passing"  # ends that of a file of passing ones; see `Journal`
_FRAME = struct.Struct("<QI")  # the length and the CRC-32 of an entry, which is a key and a value
_KEY_SIZE = 32  # bytes of a SHA-256
_SYNC_SECONDS = 1.0  # the most work that is lost if the machine itself fails
_SAMPLED = 64  # a file's first calls, which are enough to hold a call of each simulator

Entry = dict[str, Any]
KEPT_TO_VERIFY = "specimen"  # the field that marks a quick call kept for `fingerprint/checkpoints`


def key_of(*parts: bytes) -> bytes:
    """The key of an entry: a digest of all that its value depends on."""
    return hashlib.sha256(b"".join(parts)).digest()


class Checkpoint:
    """Opens or makes a checkpoint's folder, and refuses one that belongs to another fit.

    A fit is known by its ``seed``, a digest of its ``data``, and ``model``, which has digests of
    all its functions but the simulators. Given no seed, the checkpoint supplies the one it holds.
    """

    def __init__(self, folder: Any, seed: int | str | None, data: str, model: Digests) -> None:
        if not isinstance(folder, str | os.PathLike) or not str(folder):
            raise AbcgError(f"checkpoint must be the name of a folder, not {folder!r}")
        self.folder = Path(folder).expanduser().absolute()
        with _explaining_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            has_entries = any(self.folder.glob("*.entries"))
            self.is_new = not has_entries and not (self.folder / MANIFEST).exists()
            if self.is_new:
                self._write({"seed": str(root_seed(seed)), "data": data, "model": model})
            stored = self._read()
            self.seed = int(stored["seed"])
            if seed is not None and root_seed(seed) != self.seed:
                raise made_with(self.folder, f"the seed {self.seed}")
            if stored["data"] != data:
                raise made_with(self.folder, "other data")
            if stored["model"] is None:  # just upgraded, by a release that vouched for the model
                stored["model"] = model
                self._write(stored)
        if name := first_difference(model, stored["model"]):
            raise made_with(self.folder, f"another version of the model ({name} has changed)")

    def _write(self, manifest: Mapping[str, Any]) -> None:
        """Replace the manifest at one stroke, so that a kill cannot leave half of one."""
        scratch = self.folder / f".{uuid.uuid4().hex}.tmp"
        with scratch.open("x", encoding="utf-8") as file:
            json.dump({"format_version": FORMAT_VERSION, **manifest}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self.folder / MANIFEST)

    def _read(self) -> dict[str, Any]:
        """Read the manifest, and refuse one that is damaged or in another format."""
        try:
            stored = json.loads((self.folder / MANIFEST).read_bytes())
            version = stored["format_version"]
            if version == FORMAT_VERSION:
                # Each field is touched here, so that one which is damaged is reported as such.
                model = stored["model"] and dict(stored["model"])
                stored |= {"seed": str(int(stored["seed"])), "data": stored["data"], "model": model}
                return stored
            remedy = "Upgrade abcg to use it" if version > FORMAT_VERSION else _how_to_upgrade()
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise AbcgError(
                f"{self.folder / MANIFEST} is missing or damaged. Restore it, or give a new folder"
            ) from None
        raise AbcgError(
            f"the checkpoint {self.folder} is in format {version}, and is left as it is: this abcg "
            f"reads format {FORMAT_VERSION}. {remedy}"
        )

    def after_an_error(self, journal: "Journal", calls_failed: bool) -> None:
        """Ready the folder for the next attempt, after an error has stopped the fit.

        A new folder with no results is emptied, so that the mended model may use it. Otherwise, if
        failed calls were the cause, they are marked to be made again: a disk may have been full.
        """
        with suppress(OSError):
            ours = {journal.path, self.folder / MANIFEST}
            others = set(self.folder.glob("*.entries")) - ours
            if self.is_new and not journal.has_results and not others:
                for path in ours:
                    path.unlink(missing_ok=True)
            elif calls_failed:
                (self.folder / f"{time.time_ns():020}.retry").touch()


def made_with(folder: Path, what: str) -> AbcgError:
    """The error for a checkpoint that was made with something else, such as "other data"."""
    return AbcgError(
        f"the checkpoint {folder} was made with {what}, and is left as it is. Go back to that, or "
        "give a new folder"
    )


def _how_to_upgrade() -> str:
    """The remedy for a checkpoint of format 1, with the command for the present program."""
    program = sys.orig_argv[1:]
    if Path(sys.argv[0]).stem == "abcg":
        program = ["-m", "abcg", *sys.argv[1:]]
    return (
        "To keep its simulations, install abcg 1.1.0 in an environment of its own, and run\n\n"
        f"    abcg upgrade PYTHON {shlex.join(program) or 'SCRIPT'}\n\n"
        "where PYTHON is that environment's, and the rest is what made the checkpoint"
    )


class Journal:
    """The entries of one part of a fit, such as a chain. Each process appends to a file of its own.

    A *passing* entry is needed only until the step that it is part of has been stored.
    """

    def __init__(self, folder: Path, part: str) -> None:
        self.folder = folder
        self.has_results = False  # whether this process has stored any
        name = f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}-{part}"  # names sort by their time
        self.path = folder / (name + ENTRIES)
        self._passing_path = folder / (name + PASSING)
        self._files: dict[Path, FileIO] = {}
        self._synced = time.monotonic()
        with _explaining_errors(folder):
            if not (folder / MANIFEST).is_file():
                raise AbcgError(
                    f"a worker cannot see the checkpoint {folder}; put it on a disk that all share"
                )
            # Errors in files that are older than this mark are to be tried again.
            self._retry = max((path.name for path in folder.glob("*.retry")), default="")
            # The file, the offset and the length of each lasting entry that was there at the start.
            self.index = {
                entry[:_KEY_SIZE]: (path, offset, len(entry))
                for path in sorted(folder.glob(f"*-{part}{ENTRIES}"))
                for offset, entry in _entries(path)
            }
            # Passing entries are read at once, since their files are deleted after the next step.
            self._old_passing_paths = sorted(folder.glob(f"*-{part}{PASSING}"))
            self._old_passing = {
                entry[:_KEY_SIZE]: (path, entry)
                for path in self._old_passing_paths
                for _, entry in _entries(path)
            }

    def get(self, key: bytes) -> Any:
        """The value that was stored under a key before this journal was opened, or None."""
        if key in self.index:
            path, offset, length = self.index[key]
            with _explaining_errors(self.folder):
                file = self._open(path, "rb")
                file.seek(offset)
                entry = file.read(length)
        elif key in self._old_passing:
            path, entry = self._old_passing[key]
        else:
            return None
        return self._value(path, entry)

    def some_calls(self, is_wanted: Callable[[Entry], bool]) -> Iterator[Entry]:
        """Yield a selection of the stored calls, from all parts of the fit.

        They are those that are wanted, the first in each file, and ever fewer of the later ones.
        """
        with _explaining_errors(self.folder):
            for path in sorted([*self.folder.glob(f"*{ENTRIES}"), *self._old_passing_paths]):
                values = (self._value(path, entry) or {} for _, entry in _entries(path))
                for number, call in enumerate(value for value in values if "request" in value):
                    stride = 2 ** (number // _SAMPLED).bit_length()  # it doubles as `number` does
                    if is_wanted(call) or number % stride == 0:
                        yield call

    def put(self, key: bytes, value: Entry, *, passing: bool = False) -> None:
        """Append an entry to this process's file."""
        entry = key + pack(value)
        unwritten = memoryview(_FRAME.pack(len(entry), zlib.crc32(entry)) + entry)
        self.has_results |= "result" in value
        with _explaining_errors(self.folder):
            file = self._open(self._passing_path if passing else self.path, "ab")
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            # A kill loses nothing that is written. Only a machine that fails needs the sync.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def drop_passing(self) -> None:
        """Delete the passing entries, now that their step has been stored."""
        with _explaining_errors(self.folder):
            if file := self._files.get(self._passing_path):
                file.truncate(0)
            while self._old_passing_paths:
                self._old_passing_paths.pop().unlink(missing_ok=True)

    def close(self) -> None:
        """Close the files, and delete any of this process's that are empty."""
        for path, file in self._files.items():
            with suppress(OSError), file:
                if file.writable():
                    os.fsync(file.fileno())
                    if not path.stat().st_size:
                        path.unlink()

    def _value(self, path: Path, entry: bytes) -> Any:
        """The value of an entry of this file, or None for an error that is to be tried again."""
        value = unpack(entry[_KEY_SIZE:])
        return None if "error" in value and path.name < self._retry else value

    def _open(self, path: Path, mode: str) -> FileIO:
        if path not in self._files:
            self._files[path] = FileIO(path, mode)
        return self._files[path]


def _entries(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and the bytes of a file's entries, until one is cut off or damaged."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while True:
            head = file.read(_FRAME.size)
            if len(head) < _FRAME.size:
                return
            length, checksum = _FRAME.unpack(head)
            offset = file.tell()
            if not _KEY_SIZE < length <= size - offset:
                return
            entry = file.read(length)
            if zlib.crc32(entry) != checksum:
                return
            yield offset, entry


@contextmanager
def _explaining_errors(folder: Path) -> Iterator[None]:
    """Turn an error of the file system into one that names the checkpoint and a remedy."""
    try:
        yield
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise AbcgError(
            f"cannot use the checkpoint {folder}: {cause}. What it holds is kept; mend that and "
            "run again, or give another folder"
        ) from error
