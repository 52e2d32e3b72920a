"""The workflow's configuration, checked whole before any work starts."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import psutil
import yaml

from abcg.errors import AbcgError
from abcg.io.encodings import decode
from abcg.likelihood.kinds import KINDS
from abcg.runs import Cluster
from abcg.studies import schema

Config = dict[str, Any]

MOST_PROBLEMS_SHOWN = 6
FILES = (("gibbs", "likelihood"), ("predict", "table"))  # keys of a study that may name one
# Draws exist twice while they are stored: as arrays, and as the bytes of the file.
_BYTES_PER_VALUE = 2 * 8
# Snakemake reads UTF-8 alone. Other files are copied to here, each under its own whole path.
_COPIES = Path(".snakemake", "utf-8")


def readable_file(path: Path) -> Path:
    """Check a user's configuration file, and return it or its copy in UTF-8."""
    try:
        saved = path.read_bytes()
        text, _ = decode(saved, None)
        content = yaml.safe_load(text)
    except OSError as error:
        raise AbcgError(f"cannot read the configuration {path}: {error.strerror}") from None
    except AbcgError:
        raise AbcgError(f"{path} is not text in a known encoding. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        raise AbcgError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise AbcgError(f"{path} must hold keys and values, such as `runs: 10`")
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own folder)
    if text.encode() == saved:
        return path
    copy = _COPIES.absolute() / path.relative_to(path.anchor)
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(text.encode())
    except OSError as error:
        raise AbcgError(f"cannot write in {_COPIES.parent}: {error.strerror}") from None
    return copy


def _folder_of(file: str | Path) -> Path:
    """The folder of a configuration file or, for a copy, of its original."""
    folder, copies = Path(file).parent, _COPIES.absolute()
    return Path("/", folder.relative_to(copies)) if folder.is_relative_to(copies) else folder


def check_config(
    given: Mapping[str, Any],
    schema_file: Path,
    config_files: Iterable[str | Path],
    more_problems: Callable[[Config], Iterable[str]],
) -> Config:
    """Return the configuration with plain types and whole studies, or raise all that is wrong.

    A study's files are looked for in the working directory, then beside `config_files`.
    `more_problems` checks the sections that a workflow has beside its studies.
    """
    rules = read_yaml(schema_file)
    config = schema.coerce(dict(given), rules)
    _refuse(schema.problems(config, rules))

    for key in ("results", "data"):
        config[key] = os.path.normpath(Path(config[key]).expanduser())
    folders = [Path(), *map(_folder_of, config_files)]
    config["studies"] = {
        name: _complete(study, config, folders) for name, study in config["studies"].items()
    }
    _refuse([*_cluster_problems(config), *_study_problems(config), *_folder_problems(config)])
    _refuse([*more_problems(config), *memory_problems(config, _arrays(config))])
    return config


def read_yaml(path: Path) -> Any:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def model_file(model: str) -> Path:
    """The source of a study's model, found without running it."""
    from abcg.io.loading import source_file

    return source_file(model)


def table_problems(key: str, table: int, draws: int) -> Iterator[str]:
    if table < draws:
        yield f"{key} is {table}, but rejection must keep {draws} draws; raise it"


def memory_problems(config: Config, arrays: Iterable[tuple[str, int]]) -> Iterator[str]:
    """`arrays` are lower bounds on the numbers that a run holds, by the keys that set them."""
    if memory := _memory(config["cluster"]):
        for keys, values in arrays:
            if (needed := values * _BYTES_PER_VALUE) > memory:
                yield (
                    f"{keys} would need at least {needed / 1e9:,.1f} GB for one run, and a "
                    f"worker has at most {memory / 1e9:,.1f} GB; lower it"
                )


def _refuse(problems: Iterable[str]) -> None:
    lines = list(dict.fromkeys(problems))
    if len(lines) == 1:
        raise AbcgError(f"in the configuration, {lines[0]}")
    if len(lines) > MOST_PROBLEMS_SHOWN:
        lines[MOST_PROBLEMS_SHOWN:] = [f"and {len(lines) - MOST_PROBLEMS_SHOWN} more"]
    if lines:
        raise AbcgError("\n  ".join(["in the configuration:", *lines]))


def download_path(study: Config, folder: str) -> Path:
    """Where a study's download goes. A job fetches it, so that planning needs no network."""
    from abcg.io.download import WrongChecksum

    path = Path(folder, Path(study["data"]).name)
    if path.is_file() and sha256(path.read_bytes()).hexdigest() != study["download"]["sha256"]:
        raise WrongChecksum(f"{path} is not the file that the study downloads. Move it away.")
    return path


def pending_downloads(config: Config) -> dict[str, str]:
    """The files that studies have yet to download, each with the name of a study that asks."""
    return {
        study["data"]: name
        for name, study in config["studies"].items()
        if "download" in study and not Path(study["data"]).is_file()
    }


def _complete(study: Config, config: Config, folders: list[Path]) -> Config:
    def locate(name: str) -> str:
        paths = [folder / Path(name).expanduser() for folder in folders]
        return str(next((path for path in paths if path.is_file()), name))

    methods = [method for method in ("gibbs", "rejection", "smc") if method in study]
    defaults = {"options": {}, "read": {}, "runs": config["runs"], "methods": methods or ["gibbs"]}
    study = defaults | study
    location, _, function = study["model"].rpartition(":")
    if location.endswith(".py"):
        study["model"] = f"{locate(location)}:{function}"
    for section, key in FILES:
        if (name := study.get(section, {}).get(key)) not in (None, *KINDS):
            study[section] = study[section] | {key: locate(name)}
    if "download" in study:
        return study | {"data": str(download_path(study, config["data"]))}
    return study | {"data": locate(study["data"])}


def _cluster_problems(config: Config) -> Iterator[str]:
    try:
        Cluster.from_config(config["cluster"], cores=1)
    except AbcgError as error:
        yield str(error)


def _study_problems(config: Config) -> Iterator[str]:
    for name, study in config["studies"].items():
        key = f"studies.{name}"
        if "download" not in study and not Path(study["data"]).is_file():
            yield f"{key}.data: there is no file {study['data']!r}"
        for section, own in FILES:
            path = study.get(section, {}).get(own)
            if path not in (None, *KINDS) and not Path(path).is_file():
                yield f"{key}.{section}.{own}: there is no file {path!r}"
        if set("{}") & set(study["data"] + study["model"]):
            yield f"{key}: Snakemake reads braces in a path as wildcards; rename the file"
        try:
            model_file(study["model"])
        except AbcgError as error:
            yield f"{key}.model: {error}"
        if "table_size" in (rejection := study.get("rejection", {})):
            if "tolerance" in rejection:
                yield f"{key}.rejection takes table_size or tolerance, not both"
            table, draws = rejection["table_size"], rejection.get("draws", 1000)
            yield from table_problems(f"{key}.rejection.table_size", table, draws)


def _folder_problems(config: Config) -> Iterator[str]:
    for key in ("results", "data"):
        folder = Path(config[key]).absolute()
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            yield f"{key} must be a folder, but {nearest} is not one"


def _arrays(config: Config) -> Iterator[tuple[str, int]]:
    yield "predictive_repeats", config["predictive_repeats"]
    for name, study in config["studies"].items():
        for method in study["methods"]:
            options = study.get(method, {})
            draws = options.get("draws", 1) * options.get("chains", 1)
            yield f"studies.{name}.{method}.draws", draws
        if isinstance(table := study.get("gibbs", {}).get("table_size"), int):
            yield f"studies.{name}.gibbs.table_size", table


def _memory(cluster: Config) -> int | None:
    """The most bytes that one worker could have, where that can be known from here."""
    if cluster["kind"] == "local":
        total = psutil.virtual_memory().total
        with suppress(OSError, ValueError):  # a container may allow less than its host has
            total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return total
    if (memory := (cluster.get("job") or {}).get("memory")) is None:
        return None
    from dask.utils import parse_bytes

    try:
        return parse_bytes(memory)
    except (TypeError, ValueError, AttributeError):
        raise AbcgError(
            f"in the configuration, cluster.job.memory must be a size such as 2GB, not {memory!r}"
        ) from None
