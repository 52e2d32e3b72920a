"""The index: which of the stored runs belong to the present configuration.

Runs are never Snakemake outputs, because it deletes those when a job starts or fails. The index
stands for them, and tables and figures read only the runs that it names. A *selection* is the set
of experiments in one index: `all`, or their names joined by `+`.
"""

import json
from collections.abc import Iterable
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io.files import atomic_write
from abcg.runs import Run
from abcg.runs.resume import RunSpec, specs
from abcg.studies.config import Config

ALL = "all"


def index_path(config: Config, selection: str) -> Path:
    return Path(config["results"], "index", f"{selection}.json")


def selection_of(config: Config, experiments: Iterable[str]) -> str:
    chosen = set(experiments) & set(config["experiments"])
    return ALL if chosen == set(config["experiments"]) else "+".join(sorted(chosen))


def experiments_in(config: Config, selection: str) -> list[str]:
    return config["experiments"] if selection == ALL else selection.split("+")


def write_index(config: Config, selection: str, runs: Iterable[Run]) -> None:
    """Store each run's key by its name.

    Snakemake takes a small file with the same content for unchanged, so names alone would not do.
    """
    keys = {spec.name: spec.key for spec in _specs(config, runs)}
    atomic_write(index_path(config, selection), json.dumps(keys, indent=1).encode())


def read_index(path: Path) -> dict[str, str]:
    return json.loads(path.read_bytes())


def is_current(config: Config, selection: str, runs: Iterable[Run]) -> bool:
    """Whether the index has the configured runs, and each is stored, whole and up to date."""
    try:
        keys, wanted = read_index(index_path(config, selection)), _specs(config, runs)
    except (OSError, ValueError, AbcgError):  # the index, or a file that the runs read, is gone
        return False
    return keys == {spec.name: spec.key for spec in wanted} and all(map(RunSpec.is_done, wanted))


def _specs(config: Config, runs: Iterable[Run]) -> list[RunSpec]:
    return [spec for _, spec in specs(runs, config["results"], config["seed"])]
