"""Who may write in a results folder: one build at a time, and for each study one configuration.

Two configuration files may each define a study of one name, and point at one results folder. The
second would then replace the first one's runs. So the folder records which file has *claimed* each
study, and refuses another definition while that file exists.
"""

import fcntl
import hashlib
import itertools
import json
import os
import shutil
import sys
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import IO

from abcg.errors import AbcgError
from abcg.io import transport
from abcg.io.files import atomic_write
from abcg.runs.resume import BOOKKEEPING
from abcg.runs.worker import CannotWriteError
from abcg.studies.config import Config
from abcg.studies.paths import with_paths

EARLIER = "earlier"  # under the results: runs that no configuration claims any longer


@dataclass(frozen=True)
class StudyClaim:
    """The record of which configuration a study's runs belong to.

    Its paths start from the results folder, so that a project can be moved.
    """

    file: str | None  # the configuration file that defines the study
    definition: str  # a checksum of its settings, and of where its files are

    def owner(self, results: Path) -> Path | None:
        """Return the configuration file, unless it has since been renamed or removed."""
        if not self.file:
            return None
        path = (results / self.file).resolve()
        return path if path.is_file() else None


def hold(config: Config) -> None:
    """Lock the results folder until this process ends, and claim the runs of its studies."""
    results = Path(config["results"]).resolve()
    _lock(results)
    if "studies" in config["experiments"]:
        _claim_studies(config, results)


def default_results(file: Path) -> Path:
    """Return the folder named after a configuration file, numbered if another file has that one."""
    free = []
    for number in itertools.count(1):
        folder = Path("results", file.stem if number == 1 else f"{file.stem}-{number}")
        owners = {claim.owner(folder) for claim in _read_claims(folder).values()} - {None}
        if file.resolve() in owners:
            return folder
        if not owners:
            free.append(folder)
        if not folder.exists():
            break
    return free[0]


@cache  # which keeps the file open, and so locked
def _lock(results: Path) -> IO[str] | None:
    """Lock a results folder. The lock ends with the process, so a killed build leaves none."""
    try:
        (results / BOOKKEEPING).mkdir(parents=True, exist_ok=True)
        file = (results / BOOKKEEPING / "lock").open("a")
    except OSError:  # nothing can be written here, and the build says so if it has anything to do
        return None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise AbcgError(
            f"another build is writing in {results}. Wait until it ends, or set `results` to "
            "another folder."
        ) from None
    except OSError as error:
        print(
            f"warning: {results} cannot be locked ({error.strerror}). Start no other build in it.",
            file=sys.stderr,
        )
    return file


def _claim_studies(config: Config, results: Path) -> None:
    """Record that the studies are this configuration's, or refuse if one is another's."""
    earlier = _read_claims(results)
    claims = {name: _claim(config, name, results) for name in config["studies"]}
    unclaimed = []
    for name, claim in claims.items():
        previous = earlier.get(name)
        if previous and (previous.file == claim.file or previous.definition == claim.definition):
            continue
        owner = previous.owner(results) if previous else None
        if owner:
            raise AbcgError(
                f"{results} holds the study {name!r} of {owner}, and this configuration would "
                "replace its runs. Set `results` to another folder, or rename the study."
            )
        unclaimed.append(name)
    for name in unclaimed:
        _keep_runs(results, name)
    if earlier | claims != earlier:
        record = {name: asdict(claim) for name, claim in (earlier | claims).items()}
        atomic_write(_claims_file(results), json.dumps(record, indent=1).encode())


def _claim(config: Config, name: str, results: Path) -> StudyClaim:
    def from_results(path: str) -> str:
        return os.path.relpath(Path(path).resolve(), results)

    # More runs of a study replace none, so their number is no part of its definition.
    study = with_paths(config["studies"][name], from_results) | {"runs": None}
    definition = json.dumps(transport.encode([config["seed"], study]))
    file = config["defined_in"].get(name)
    return StudyClaim(file and from_results(file), hashlib.sha256(definition.encode()).hexdigest())


def _keep_runs(results: Path, study: str) -> None:
    """Copy a study's runs aside if it is not known whose they are, as after an upgrade."""
    folders = {}  # where each goes under the copy
    for kind in ("samples", "distances"):
        for folder in sorted(results.glob(f"{kind}/studies/*")):
            owner, _, cell = folder.name.partition(".")
            if owner == study:
                folders[folder] = Path(kind, cell)
    if not folders:
        return
    copies = (results / EARLIER / f"{study}-{number}" for number in itertools.count(1))
    copy = next(path for path in copies if not path.exists())
    try:
        for folder, place in folders.items():
            shutil.copytree(folder, copy / place, copy_function=_link_or_copy)
    except OSError as error:
        shutil.rmtree(copy, ignore_errors=True)
        raise CannotWriteError.because(error, results) from error


def _link_or_copy(source: str, target: str) -> None:
    """Link a file if possible. That takes no room, and is safe since a rename replaces a run."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _read_claims(results: Path) -> dict[str, StudyClaim]:
    try:
        record = json.loads(_claims_file(results).read_bytes())
        return {name: StudyClaim(**claim) for name, claim in record.items()}
    except (OSError, ValueError, TypeError, AttributeError):  # missing or damaged
        return {}


def _claims_file(results: Path) -> Path:
    return results / BOOKKEEPING / "owners.json"
