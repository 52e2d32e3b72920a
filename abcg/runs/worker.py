"""What a worker does with one run: check its own code, sample, and store the files."""

import json
import shutil
import tempfile
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.checkpoints import guarded
from abcg.runs.code import PACKAGE, checksum, installed_version, label, short_checksum
from abcg.runs.resume import BOOKKEEPING, RECORD, RunSpec, json_checksum
from abcg.runs.watching import FilesUsed, watch
from abcg.simulation import forecast
from abcg.simulation.allocator import keep_freed_memory

# How a run ended. Its "status" is "done", "failed", "unwritable" (the disk takes no files) or
# "refused" (the worker has other code). All but the first come with an "error".
Report = dict[str, str]

# The checksum of each source file as this process first saw it. A worker that outlives an edit
# still runs the old code, whatever the disk says by then.
_first_seen: dict[str, str] = {}


class CannotWriteError(AbcgError):
    """The results folder takes no more files, so further runs would be wasted."""

    @classmethod
    def because(cls, error: OSError, results: Path | str) -> "CannotWriteError":
        """Return the error for a write under `results` that the system refused."""
        return cls(
            f"cannot write in {results}: {error.strerror or error}. Free some space, make the "
            "folder writable or choose another, then run again; finished runs are kept."
        )


def attempt(
    fields: dict[str, Any],
    tries_folder: str,
    most_tries: int,
    journal: Path | None = None,
    **extra: Any,
) -> Report:
    """Compute a run, unless it has begun `most_tries` times already, and report how that went.

    `fields` are those of its `RunSpec`. Each try leaves a file in `tries_folder`, because Dask
    counts only the workers that crash, and not those that leave in good order, as they do when
    their job reaches its time limit. The other arguments are those of `compute`.
    """
    from tqdm import tqdm

    keep_freed_memory()
    # tqdm's own lock is a semaphore, which a worker that is stopped would leak with a warning.
    tqdm.set_lock(threading.RLock())
    spec = RunSpec(**fields)
    difference = code_difference(spec)
    if difference:
        return {"status": "refused", "error": difference}
    try:
        # The worker that had it before may have died just after writing it.
        if not spec.is_done():
            if not _note_try(spec, Path(tries_folder), most_tries):
                return died(most_tries)
            compute(spec, journal, **extra)
    except CannotWriteError as error:
        return {"status": "unwritable", "error": str(error)}
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, AbcgError) else f"{type(error).__name__}: "
        return {"status": "failed", "error": f"{kind}{error}", "traceback": traceback.format_exc()}
    return {"status": "done"}


def died(tries: int) -> Report:
    """Return the report of a run whose process died in each of so many tries."""
    return {
        "status": "failed",
        "error": f"its worker died each time it was tried ({tries} in all); it may crash, or need "
        "more memory or time than a worker has",
    }


def _note_try(spec: RunSpec, folder: Path, most_tries: int) -> bool:
    """Leave a file for one more try of a run. Returns False if it has had all its tries."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(most_tries):
            with suppress(FileExistsError):
                (folder / f"{spec.key}.{number}").touch(exist_ok=False)
                return True
    except OSError as error:
        raise CannotWriteError.because(error, spec.results) from error
    return False


def code_difference(spec: RunSpec) -> str | None:
    """Say how the code of this process differs from the code that the run was made for."""
    if not _first_seen:
        _first_seen.update({label(path): short_checksum(path) for path in PACKAGE.rglob("*.py")})
    for library, version in spec.libraries.items():
        if installed_version(library) != version:
            return f"it has {library} {installed_version(library)}, not {version}"
    for name, expected in spec.code.items():
        # A user's model file may be loaded anew for each run, so its present state counts too.
        is_users_file = name.startswith("/")  # a Path for each would cost a tenth of a small run
        if not is_users_file and _first_seen.get(name) == expected:
            continue
        path = PACKAGE / name
        if not path.is_file():
            return f"its {path} is missing"
        present = short_checksum(path)
        first_seen = _first_seen.setdefault(name, present)
        if first_seen != expected or present != expected:
            return f"its {path} is different"
    return None


def compute(spec: RunSpec, journal: Path | None = None, **extra: Any) -> None:
    """Compute a run in this process and store it. Its function also gets the `extra` arguments.

    With the folder of a `journal`, the receipt also lists the user's files that the run used.
    """
    call = partial(resolve_name(spec.function), **spec.arguments, **extra)
    start = time.perf_counter()
    with forecast.silenced():  # the runs have one progress bar between them
        if journal is None:
            answer = call()
            used = None
        else:
            answer, used = _call_watched(call, spec, journal)
    seconds = time.perf_counter() - start
    trees = answer if isinstance(answer, dict) else {spec.outputs[0]: answer}
    receipt = _new_receipt(spec.key, seconds, used, trees.pop(RECORD, None))
    if set(trees) != set(spec.outputs):
        raise AbcgError(f"{spec.function} returned {sorted(trees)}, not {sorted(spec.outputs)}")
    for tree in trees.values():
        tree.attrs.update(run=spec.name, run_key=spec.key, root_seed=str(spec.root_seed))
    try:
        _store(spec, trees, receipt)
    except (OSError, AbcgError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        raise CannotWriteError.because(cause, spec.results) from error


def _call_watched(call: Callable[[], Any], spec: RunSpec, journal: Path) -> tuple[Any, FilesUsed]:
    """Make a call, and return its answer with the files that it used beyond those in the key."""
    watcher = watch(journal, spec.folders)
    if "checkpoint" in spec.aids:
        watcher.ignore([Path(spec.aids["checkpoint"]).parent])
    with guarded(spec, watcher.checksums) as used_earlier, watcher.listening():
        watcher.mention(spec.settings)
        answer = call()
    in_key = {Path(path).resolve() for path in spec.inputs.values()}
    used = (used_earlier | watcher.checksums()).items()
    checksums = {path: digest for path, digest in used if Path(path).resolve() not in in_key}
    return answer, FilesUsed(checksums, spec.folders)


def store_failure(spec: RunSpec, error: str) -> None:
    """Store an error that a run could not record itself, such as a crash, as its record.

    The machine may be to blame, so the receipt has no key, and the next build tries the run again.
    """
    _write_receipt(spec, _new_receipt("", 0.0, FilesUsed({}, spec.folders), {"error": error}))


def _new_receipt(key: str, seconds: float, used: FilesUsed | None, record: Any) -> dict[str, Any]:
    """Return a receipt that lacks only the checksums of the run's files."""
    files_used = None if used is None else vars(used)
    receipt: dict[str, Any] = {"key": key, "sha256": {}, "seconds": seconds, "used": files_used}
    if record is not None:
        receipt[RECORD] = record
        receipt["sha256"][RECORD] = json_checksum(record)
    return receipt


def _store(spec: RunSpec, trees: dict[str, Any], receipt: dict[str, Any]) -> None:
    if trees:
        _store_with_files(spec, trees, receipt)
    else:
        _write_receipt(spec, receipt)
    spec.failure_record.unlink(missing_ok=True)


def _store_with_files(spec: RunSpec, trees: dict[str, Any], receipt: dict[str, Any]) -> None:
    """Write the files aside, then the receipt, and only then move the files into place.

    Whenever the process is killed, a file under its final name is whole and has its receipt.
    """
    from abcg.io.store import save

    unfinished = Path(spec.results, BOOKKEEPING, "partial")
    for folder in (unfinished, *(spec.path(output).parent for output in trees)):
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=spec.key, dir=unfinished) as aside:
        staged = {output: Path(aside, f"{index}.part") for index, output in enumerate(trees)}
        for output, path in staged.items():
            save(trees[output], path)
            receipt["sha256"][output] = checksum(path)
        _write_receipt(spec, receipt)
        for output, path in staged.items():
            shutil.move(path, spec.path(output))
    for left_by_a_kill in unfinished.glob(f"{spec.key}*"):
        shutil.rmtree(left_by_a_kill, ignore_errors=True)


def _write_receipt(spec: RunSpec, receipt: dict[str, Any]) -> None:
    """Write a receipt whole or not at all, without waiting for the disk: a lost one costs a run."""
    path = spec.receipt
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        unfinished.write_text(json.dumps(receipt, separators=(",", ":")))
        unfinished.replace(path)
    except OSError:
        unfinished.unlink(missing_ok=True)
        raise
