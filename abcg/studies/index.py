"""The index: which of the stored runs belong to the present configuration.

Runs are never Snakemake outputs, because it deletes those when a job starts or fails. The index
stands for them, and tables and figures read only the runs that it names. A *selection* is the set
of experiments in one index: `all`, or their names joined by `+`.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io.files import atomic_write
from abcg.runs import Run
from abcg.runs.resume import RunSpec, specs
from abcg.studies.config import Config
from abcg.studies.jobs import is_dated_ahead

ALL = "all"


def index_path(config: Config, selection: str) -> Path:
    """Return the file of a selection's index."""
    return Path(config["results"], "index", f"{selection}.json")


def selection_of(config: Config, experiments: Iterable[str]) -> str:
    """Return the name of the selection that holds those of `experiments` that are configured."""
    chosen = set(experiments) & set(config["experiments"])
    return ALL if chosen == set(config["experiments"]) else "+".join(sorted(chosen))


def experiments_in(config: Config, selection: str) -> list[str]:
    """Return the experiments that a selection holds."""
    return config["experiments"] if selection == ALL else selection.split("+")


def write_index(config: Config, selection: str, runs: Iterable[Run]) -> None:
    """Store a checksum of each run by its name, so that the index changes when a run does."""
    contents = {spec.name: spec.content() for spec in _specs(config, runs)}
    atomic_write(index_path(config, selection), json.dumps(contents, indent=1).encode())


def read_index(path: Path) -> dict[str, str]:
    """Return the checksum of each run in an index, by the run's name."""
    return json.loads(path.read_bytes())


def is_current(config: Config, selection: str, runs: Iterable[Run]) -> bool:
    """Whether the index has the configured runs, and each is stored, whole and up to date."""
    path = index_path(config, selection)
    try:
        unmatched = read_index(path)
        for spec in _specs(config, runs):
            if unmatched.pop(spec.name) != spec.content() or not spec.is_done():
                return False
    except (OSError, ValueError, LookupError, TypeError, AbcgError):  # a file is gone or damaged
        return False
    return not unmatched and not is_dated_ahead(path)


def changed_under_way(config: Config, runs: Iterable[Run]) -> list[str]:
    """Return the user's files that have changed since these runs, which just ended, read them."""
    return sorted({path for spec in _specs(config, runs) for path in spec.changed_files()})


def _specs(config: Config, runs: Iterable[Run]) -> Iterator[RunSpec]:
    return (spec for _, spec in specs(runs, config["results"], config["seed"]))
