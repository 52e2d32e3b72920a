"""Keep a study from resuming on simulations that an earlier form of its model made.

A checkpoint knows a model by a few calls, which can miss an edit. So the checksums of the study's
files are kept beside it, and after an edit it is moved aside.
"""

import ast
import hashlib
import itertools
import json
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io.files import atomic_write
from abcg.runs.code import ABSENT
from abcg.runs.resume import RunSpec
from abcg.runs.watching import FilesUsed, unwatched
from abcg.runs.watching.record import content_checksum

RECORD_SECONDS = 5.0  # between two writes of the record, since a kill gives no time for one


@contextmanager
def guarded(spec: RunSpec, checksums: Callable[[], dict[str, str]]) -> Iterator[dict[str, str]]:
    """Guard a run's checkpoint during the block. `checksums` gives the files in use so far.

    Yields the files that the stored simulations used, which this process may never open.
    """
    if "checkpoint" not in spec.aids:
        yield {}
        return
    folder = Path(spec.aids["checkpoint"])
    inherited = _inherit_or_set_aside(spec, folder)
    ended = threading.Event()

    def write_record() -> None:
        # The checkpoint reports a folder that takes no files.
        with unwatched(), suppress(OSError, AbcgError):
            _write_record(spec, folder, inherited | checksums())

    def keep_writing() -> None:
        while not ended.wait(RECORD_SECONDS):
            write_record()

    writer = threading.Thread(target=keep_writing, daemon=True)
    writer.start()
    try:
        yield inherited
    finally:
        ended.set()
        writer.join()
        write_record()


def _inherit_or_set_aside(spec: RunSpec, folder: Path) -> dict[str, str]:
    """Return the checksums of the files that a checkpoint's simulations used, if they still hold.

    If one of those files or an option has changed, move the checkpoint aside and return nothing.
    """
    try:
        record = json.loads(_record_path(folder).read_bytes())
        used = FilesUsed(**record["used"])
        changed = [path for path in used.checksums if _is_edited(path, used, spec.folders)]
        if json.dumps(record["options"]) != json.dumps(spec.settings.get("model_options")):
            changed.append("an option")
    except (OSError, ValueError, LookupError, TypeError):  # the checkpoint's own test must do
        return {}
    if not changed:
        return {path: content_checksum(Path(path)) for path in used.checksums}
    if folder.is_dir():
        names = (f"{folder.name}.before-edit-{number}" for number in itertools.count(1))
        aside = next(path for path in map(folder.with_name, names) if not path.exists())
        folder.rename(aside)
        print(
            f"warning: {changed[0]} has changed, so {spec.name} simulates anew. If its simulations "
            f"still hold, stop the build and put {aside} in the place of {folder}.",
            file=sys.stderr,
        )
    _record_path(folder).unlink()
    return {}


def _is_edited(path: str, used: FilesUsed, folders: list[str]) -> bool:
    """Whether a file that the simulations used now has other content.

    A file that has come or gone is left to the checkpoint, since that is how a crash is mended.
    """
    recorded = used.checksums[path]
    found = {_significant_checksum(place) for place in used.places(path, folders)}
    return recorded != ABSENT and not found <= {recorded, ABSENT}


def _write_record(spec: RunSpec, folder: Path, checksums: dict[str, str]) -> None:
    """Store the model's options and the checksums of its files beside the checkpoint."""
    # The simulations do not depend on the observed data, and the checkpoint knows those itself.
    observed = spec.inputs.get("data")
    significant = {
        path: _significant_checksum(Path(path))
        if content_checksum(Path(path)) == checksum
        else checksum
        for path, checksum in checksums.items()
        if path != observed
    }
    used = asdict(FilesUsed(significant, spec.folders))
    record = {"options": spec.settings.get("model_options"), "used": used}
    if folder.is_dir():
        atomic_write(_record_path(folder), json.dumps(record).encode())


def _record_path(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.files.json")


def _significant_checksum(path: Path) -> str:
    """Return a file's checksum, which for Python leaves out comments, docstrings and layout."""
    if path.suffix != ".py":
        return content_checksum(path)
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return content_checksum(path)
    for node in ast.walk(tree):
        documentable = ast.Module | ast.ClassDef | ast.FunctionDef
        if isinstance(node, documentable) and ast.get_docstring(node) is not None:
            del node.body[0]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest()
