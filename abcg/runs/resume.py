"""Which runs are still to do.

A run's *key* is a hash of all that decides its result: name, root seed, settings, data, sampling
code and library versions. A finished run leaves a *receipt* with its key, the checksum of each of
its files, and the time it took. It counts as done only while the key and the checksums match.
A study's receipt also has the checksum of each file of the user's that the run turned out to use.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.code import checksum, label, libraries, short_checksum, source_files
from abcg.runs.run import Run, reference
from abcg.runs.watching import FilesUsed

BOOKKEEPING = ".runs"  # the folder of the results that holds receipts and unfinished files


@dataclass(frozen=True)
class RunSpec:
    """All that a worker needs for one run, as plain JSON values.

    The fields that it shares with `Run` mean the same. The record of a failed run stores them all,
    so their names must not change.
    """

    name: str
    function: str
    settings: dict[str, Any]
    inputs: dict[str, str]
    outputs: list[str]
    results: str  # the whole path of the results folder
    root_seed: int
    key: str  # the hash of all that decides the result
    code: dict[str, str]  # the short checksum of each source file
    libraries: dict[str, str]  # the version of each
    aids: dict[str, str] = field(default_factory=dict)
    study: str = ""
    folders: list[str] = field(default_factory=list)  # the working folder, then the model's

    def path(self, output: str) -> Path:
        """Return the file in which one of the run's outputs is stored."""
        return Path(self.results, output, f"{self.name}.nc")

    @property
    def receipt(self) -> Path:
        """The file that holds the key of the stored run, and the checksums of its outputs."""
        return Path(self.results, BOOKKEEPING, "receipts", f"{self.name}.json")

    @property
    def failure_record(self) -> Path:
        """The file that holds the run's error, for as long as its last try has failed."""
        return Path(self.results, "failed", f"{self.name}.json")

    def is_done(self) -> bool:
        """Whether the run is stored, whole, and made from the present settings, data and code."""
        try:
            receipt = json.loads(self.receipt.read_bytes())
            if receipt["key"] != self.key or self.changed_files():
                return False
            stored = receipt["sha256"]
            return all(stored[output] == checksum(self.path(output)) for output in self.outputs)
        except (OSError, ValueError, LookupError, TypeError):  # missing or cut short
            return False

    def changed_files(self) -> list[str]:
        """List the user's files that the stored run used, and that are no longer as they were."""
        if not self.study:
            return []
        return FilesUsed(**json.loads(self.receipt.read_bytes())["used"]).changed(self.folders)

    def content(self) -> str:
        """Return a checksum of the stored run. Unlike the key, it changes whenever the draws do."""
        checksums = json.loads(self.receipt.read_bytes())["sha256"]
        return hashlib.sha256(json.dumps(checksums, sort_keys=True).encode()).hexdigest()


def specs(runs: Iterable[Run], results: Path | str, seed: int) -> Iterator[tuple[Run, RunSpec]]:
    """Pair each run with its specification, reading shared code and data only once."""
    folder = str(Path(results).resolve())
    data_checksum = lru_cache(maxsize=256)(checksum)

    @lru_cache(maxsize=256)
    def code_and_versions(*roots: str | Path) -> tuple[dict[str, str], dict[str, str]]:
        files = source_files(*roots)
        return {label(path): short_checksum(path) for path in files}, libraries(*roots)

    for run in runs:
        function = reference(run.function)
        inputs = {name: Path(path).absolute() for name, path in run.inputs.items()}
        try:
            code, versions = code_and_versions(function, *map(Path, run.code))
            input_checksums = {name: data_checksum(path) for name, path in inputs.items()}
        except OSError as error:
            raise AbcgError(
                f"run {run.name} needs {error.filename}, which cannot be read: {error.strerror}"
            ) from error
        try:
            settings = json.loads(json.dumps(dict(run.settings)))
        except (TypeError, ValueError) as error:
            raise AbcgError(f"the settings of run {run.name} must be JSON: {error}") from error
        # No path enters the key, so a project can be moved with its results.
        code_checksums = sorted(code.values())
        identity = [run.name, seed, function, settings, input_checksums, code_checksums, versions]
        spec = RunSpec(
            name=run.name,
            function=function,
            settings=settings,
            inputs={name: str(path) for name, path in inputs.items()},
            outputs=list(run.outputs),
            results=folder,
            root_seed=seed,
            key=hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest(),
            code=code,
            libraries=versions,
            aids=dict(run.aids),
            study=run.study,
            folders=[str(Path.cwd()), str(run.model_folder.absolute())],
        )
        yield run, spec
