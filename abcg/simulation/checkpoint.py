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
ENTRIES, PASSING = f".{FORMAT_VERSION}.entries", f".{FORMAT_VERSION}.passing"
_FRAME = struct.Struct("<QI")  # the length and the CRC-32 of an entry, which is a key and a value
_KEY_SIZE, _SYNC_SECONDS = 32, 1.0
_SAMPLED = 64  # a file's first calls, which are enough to hold a call of each simulator

Entry = dict[str, Any]


def key_of(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


class Checkpoint:
    """The folder of one model, with its data and its seed. With no seed, it gives its own.

    ``data`` is a digest of the data, and ``model`` has those of the functions but the simulators.
    """

    def __init__(self, folder: Any, seed: int | str | None, data: str, model: Digests) -> None:
        if not isinstance(folder, str | os.PathLike) or not str(folder):
            raise AbcgError(f"checkpoint must be the name of a folder, not {folder!r}")
        self.folder = Path(folder).expanduser().absolute()
        with in_words(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            self.is_new = not any(map(any, map(self.folder.glob, [MANIFEST, "*.entries"])))
            if self.is_new:
                self._write({"seed": str(root_seed(seed)), "data": data, "model": model})
            stored = self._read()
            self.seed = int(stored["seed"])
            if seed is not None and root_seed(seed) != self.seed:
                raise made_with(self.folder, f"the seed {self.seed}")
            if stored["data"] != data:
                raise made_with(self.folder, "other data")
            if stored["model"] is None:  # just upgraded, by a release that vouched for the model
                self._write(stored := stored | {"model": model})
        if name := first_difference(model, stored["model"]):
            raise made_with(self.folder, f"another version of the model ({name} has changed)")

    def _write(self, manifest: Mapping[str, Any]) -> None:
        scratch = self.folder / f".{uuid.uuid4().hex}.tmp"
        with scratch.open("x", encoding="utf-8") as file:
            json.dump({"format_version": FORMAT_VERSION, **manifest}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self.folder / MANIFEST)

    def _read(self) -> dict[str, Any]:
        try:
            stored = json.loads((self.folder / MANIFEST).read_bytes())
            if (version := stored["format_version"]) == FORMAT_VERSION:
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
        """If failed calls stopped the fit, the next makes them again: a disk may have been full."""
        with suppress(OSError):
            own = {journal.path, self.folder / MANIFEST}
            others = set(self.folder.glob("*.entries")) - own
            if self.is_new and not journal.has_results and not others:
                for path in own:  # so that the mended model may use the folder
                    path.unlink(missing_ok=True)
            elif calls_failed:
                (self.folder / f"{time.time_ns():020}.retry").touch()


def made_with(folder: Path, what: str) -> AbcgError:
    return AbcgError(
        f"the checkpoint {folder} was made with {what}, and is left as it is. Go back to that, or "
        "give a new folder"
    )


def _how_to_upgrade() -> str:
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
        self.folder, self.has_results = folder, False
        name = f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}-{part}"
        self.path, self._passing_path = folder / (name + ENTRIES), folder / (name + PASSING)
        self._files: dict[Path, FileIO] = {}
        self._synced = time.monotonic()
        with in_words(folder):
            if not (folder / MANIFEST).is_file():
                raise AbcgError(
                    f"a worker cannot see the checkpoint {folder}; put it on a disk that all share"
                )
            self._retry = max((path.name for path in folder.glob("*.retry")), default="")
            self.index = {
                entry[:_KEY_SIZE]: (path, at, len(entry))
                for path in sorted(folder.glob(f"*-{part}{ENTRIES}"))
                for at, entry in _entries(path)
            }
            self._left = sorted(folder.glob(f"*-{part}{PASSING}"))
            self._passing = {e[:_KEY_SIZE]: (p, e) for p in self._left for _, e in _entries(p)}

    def get(self, key: bytes) -> Any:
        if key in self.index:
            path, at, length = self.index[key]
            with in_words(self.folder):
                file = self._open(path, "rb")
                file.seek(at)
                entry = file.read(length)
        elif key in self._passing:
            path, entry = self._passing[key]
        else:
            return None
        return self._value(path, entry)

    def some_calls(self, is_wanted: Callable[[Entry], bool]) -> Iterator[Entry]:
        """Calls from all parts of the fit.

        They are those that are wanted, the first in each file, and ever fewer of the later ones.
        """
        with in_words(self.folder):
            for path in sorted([*self.folder.glob(f"*{ENTRIES}"), *self._left]):
                values = (self._value(path, entry) or {} for _, entry in _entries(path))
                for n, call in enumerate(value for value in values if "request" in value):
                    if is_wanted(call) or n % 2 ** (n // _SAMPLED).bit_length() == 0:
                        yield call

    def put(self, key: bytes, value: Entry, *, passing: bool = False) -> None:
        entry = key + pack(value)
        frame = memoryview(_FRAME.pack(len(entry), zlib.crc32(entry)) + entry)
        self.has_results |= "result" in value
        with in_words(self.folder):
            file = self._open(self._passing_path if passing else self.path, "ab")
            while frame:
                frame = frame[file.write(frame) :]
            # A kill loses nothing that is written. Only a machine that fails needs the sync.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def drop_passing(self) -> None:
        with in_words(self.folder):
            if file := self._files.get(self._passing_path):
                file.truncate(0)
            while self._left:
                self._left.pop().unlink(missing_ok=True)

    def close(self) -> None:
        for path, file in self._files.items():
            with suppress(OSError), file:
                if file.writable():
                    os.fsync(file.fileno())
                    if not path.stat().st_size:
                        path.unlink()

    def _value(self, path: Path, entry: bytes) -> Any:
        value = unpack(entry[_KEY_SIZE:])
        return None if "error" in value and path.name < self._retry else value

    def _open(self, path: Path, mode: str) -> FileIO:
        if path not in self._files:
            self._files[path] = FileIO(path, mode)
        return self._files[path]


def _entries(path: Path) -> Iterator[tuple[int, bytes]]:
    """Those of a file, with their offsets, up to the first that is cut off or damaged."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while len(head := file.read(_FRAME.size)) == _FRAME.size:
            (length, crc), at = _FRAME.unpack(head), file.tell()
            if not _KEY_SIZE < length <= size - at or zlib.crc32(entry := file.read(length)) != crc:
                return
            yield at, entry


@contextmanager
def in_words(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise AbcgError(
            f"cannot use the checkpoint {folder}: {cause}. What it holds is kept; mend that and "
            "run again, or give another folder"
        ) from error
