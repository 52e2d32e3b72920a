"""Which runs are still to do.

A run's *key* is a hash of all that decides its result: name, root seed, settings, data, sampling
code, the environment variables that a user's code names, and library versions. A finished run
leaves a *receipt* with its key, the checksum of each of its files, and the time it took. It counts
as done only while the key and the checksums match.
A study's receipt also has the checksum of each file of the user's that the run turned out to use.
A receipt may also hold the run's *record*, a few values that are not worth a file of their own.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.code import PACKAGE, checksum, label, libraries, short_checksum, source_files
from abcg.runs.run import Run, reference, run_seed
from abcg.runs.variables import variables_named_in
from abcg.runs.watching import FilesUsed

BOOKKEEPING = ".runs"  # the folder of the results that holds receipts and unfinished files
RECORD = "record"  # the key of a run's record, in its answer and in its receipt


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
    seed_name: str = ""

    @property
    def seed(self) -> int:
        """The seed that the run's function gets."""
        return run_seed(self.root_seed, self.seed_name or self.name)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of the run's function."""
        inputs = {name: Path(path) for name, path in self.inputs.items()}
        return {"seed": self.seed, **self.settings, **self.aids, **inputs}

    def path(self, output: str) -> Path:
        """Return the file in which one of the run's outputs is stored."""
        return Path(self.results, output, f"{self.name}.nc")

    @property
    def receipt(self) -> Path:
        """The file that holds the key of the stored run, and the checksums of its outputs."""
        return _receipt_path(self.results, self.name)

    @property
    def failure_record(self) -> Path:
        """The file that holds the run's error, for as long as its last try has failed."""
        return Path(self.results, "failed", f"{self.name}.json")

    def is_done(self) -> bool:
        """Whether the run is stored, whole, and made from the present settings, data and code."""
        try:
            receipt = json.loads(self.receipt.read_bytes())
            if receipt["key"] != self.key or self._changed_files(receipt):
                return False
            stored = receipt["sha256"]
            if RECORD in receipt and stored[RECORD] != json_checksum(receipt[RECORD]):
                return False
            return all(stored[output] == checksum(self.path(output)) for output in self.outputs)
        except (OSError, ValueError, LookupError, TypeError):  # missing or cut short
            return False

    def changed_files(self) -> list[str]:
        """List the user's files that the stored run used, and that are no longer as they were."""
        return self._changed_files(json.loads(self.receipt.read_bytes())) if self.study else []

    def _changed_files(self, receipt: dict[str, Any]) -> list[str]:
        return FilesUsed(**receipt["used"]).changed(self.folders) if self.study else []

    def content(self) -> str:
        """Return a checksum of the stored run. Unlike the key, it changes whenever the draws do."""
        checksums = json.loads(self.receipt.read_bytes())["sha256"]
        if self.outputs:  # the record then holds only a time, which differs between equal runs
            checksums.pop(RECORD, None)
        return json_checksum(checksums)


def read_record(results: Path, name: str) -> dict[str, Any]:
    """Return the record of a stored run."""
    path = _receipt_path(results, name)
    try:
        return json.loads(path.read_bytes())[RECORD]
    except (OSError, ValueError, LookupError) as error:
        raise AbcgError(f"cannot read {path} ({error}). Run the workflow again.") from None


def json_checksum(value: Any) -> str:
    """Return a checksum of plain values, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _receipt_path(results: Path | str, name: str) -> Path:
    return Path(results, f"{BOOKKEEPING}/receipts/{name}.json")


def specs(runs: Iterable[Run], results: Path | str, seed: int) -> Iterator[tuple[Run, RunSpec]]:
    """Pair each run with its specification, reading shared code and data only once."""
    folder = str(Path(results).resolve())
    data_checksum = lru_cache(maxsize=256)(checksum)

    @lru_cache(maxsize=256)
    def code_and_versions(*roots: str | Path) -> tuple[dict[str, str], str, dict[str, str]]:
        """Return each source file's checksum, one of all and their variables, and the libraries."""
        sources = source_files(*roots)
        code = {label(path): short_checksum(path) for path in sources}
        variables = variables_named_in(path for path in sources if not path.is_relative_to(PACKAGE))
        return code, json_checksum([sorted(code.values()), variables]), libraries(*roots)

    for run in runs:
        function = reference(run.function)
        inputs = {name: Path(path).absolute() for name, path in run.inputs.items()}
        try:
            code, code_checksum, versions = code_and_versions(function, *run.code)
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
        names = [run.name, run.seed_name]
        identity = [names, seed, function, settings, input_checksums, code_checksum, versions]
        spec = RunSpec(
            name=run.name,
            function=function,
            settings=settings,
            inputs={name: str(path) for name, path in inputs.items()},
            outputs=list(run.outputs),
            results=folder,
            root_seed=seed,
            key=json_checksum(identity),
            code=code,
            libraries=versions,
            aids=dict(run.aids),
            study=run.study,
            folders=[str(Path.cwd()), str(run.model_folder.absolute())],
            seed_name=run.seed_name,
        )
        yield run, spec
