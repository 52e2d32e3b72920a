"""The files that runs read: where they are, and what happens while one is missing."""

import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io import download
from abcg.io.files import atomic_write
from abcg.runs.code import checksum
from abcg.studies.config import Config

# By experiment, the file behind each argument of `abcg.paper.problems.ma2_problem`.
_TOY = {"series": "toydata.csv", "mu": "toyparam.csv", "sigma": "toyparamsig.csv"}
FILES = {"ma2_toy": _TOY, "ma2_flux": {"series": "fluxcorrige8GHz.csv"}, "ma2_accuracy": _TOY}


def data_files(config: Config, experiment: str) -> dict[str, Path]:
    """Return an experiment's files by argument if all are there and verified, or else none."""
    if missing_files(config, [experiment]):
        return {}
    return {key: Path(config["data"], name) for key, name in FILES[experiment].items()}


def missing_files(config: Config, experiments: Iterable[str]) -> list[str]:
    """Name the files of these experiments that are not there, or fail their checksum."""
    names = [name for experiment in experiments for name in FILES.get(experiment, {}).values()]
    return [name for name in dict.fromkeys(names) if not _is_verified(Path(config["data"], name))]


def can_run(config: Config, experiment: str) -> bool:
    """Tell whether an experiment has data. The toy series have a stand-in, and the flux none."""
    if experiment == "studies":
        return bool(config["studies"])
    return experiment != "ma2_flux" or not missing_files(config, [experiment])


def normalisers_path(config: Config, experiment: str, reading: str) -> Path:
    """Return the file of q and q′, the scales of the MA(2) distance, which all runs share."""
    return Path(config["results"], "normalisers", f"{experiment}_{reading}.json")


def record_path(config: Config) -> Path:
    """Return the file that records why each missing file could not be downloaded."""
    return Path(config["results"], "downloads.json")


def fetch_missing(config: Config) -> None:
    """Try each missing file, and record why those that are still missing could not be had."""

    def try_to_fetch(name: str) -> str | None:
        """Return why the file could not be had, or None if it could."""
        try:
            download.fetch(name, config["data"])
        except download.Unavailable as error:
            return str(error)
        return None

    names = missing_files(config, config["experiments"])
    # Side by side, so that a silent network costs one time-out and not four.
    with ThreadPoolExecutor(len(download.FILES)) as pool:
        failures = zip(names, pool.map(try_to_fetch, names), strict=True)
        reasons = {name: why for name, why in failures if why}
    if reasons and config["strict"]:
        lines = ["strict is true, and the paper's data is incomplete:", *reasons.values()]
        raise AbcgError("\n  ".join(lines))
    atomic_write(record_path(config), json.dumps({"missing": reasons}, indent=1).encode())


def why_missing(config: Config, experiments: Iterable[str]) -> dict[str, str]:
    """Give the cause and the remedy for each file that these experiments lack, by its name."""
    record = record_path(config)
    reasons = json.loads(record.read_bytes())["missing"] if record.exists() else {}
    return {
        name: reasons.get(name, f"{name} has not been downloaded.")
        for name in missing_files(config, experiments)
    }


def _is_verified(path: Path) -> bool:
    return path.is_file() and checksum(path) == download.FILES[path.name]
