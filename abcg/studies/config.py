"""The workflow's configuration, checked whole before any work starts."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import psutil

from abcg.errors import AbcgError
from abcg.io.loading import TRUTH_WORDS, source_file
from abcg.likelihood.kinds import KINDS
from abcg.runs import Cluster
from abcg.studies import schema
from abcg.studies.reading import Unquoted, read_yaml

Config = dict[str, Any]

MOST_PROBLEMS_SHOWN = 6
FILES = (("gibbs", "likelihood"), ("predict", "table"))  # keys of a study that may name one
# Draws exist twice while they are stored: as arrays, and as the bytes of the file.
_BYTES_PER_VALUE = 2 * 8


def check_config(
    given: Mapping[str, Any],
    schema_file: Path,
    config_files: Iterable[str | Path],
    more_problems: Callable[[Config], Iterable[str]],
) -> Config:
    """Return the configuration with plain types and whole studies, or raise all that is wrong.

    A study's files are looked for in the working directory and beside `config_files`.
    `more_problems` checks the sections that a workflow has beside its studies.
    """
    rules = read_yaml(schema_file)
    config = schema.coerce(dict(given), rules)
    _refuse(schema.problems(config, rules))
    _warn_of_truth_words(given["studies"])

    for key in ("results", "data"):
        config[key] = os.path.normpath(Path(config[key]).expanduser())
    folders = [Path(), *(Path(file).parent for file in config_files)]
    config["studies"] = {
        name: _complete(study, config, folders) for name, study in config["studies"].items()
    }
    _refuse([*_cluster_problems(config), *_study_problems(config), *_folder_problems(config)])
    _refuse([*more_problems(config), *memory_problems(config, _arrays(config))])
    return config


def named_files(study: Config) -> dict[str, str]:
    """The files that a study names beside its data and its model, by their keys."""
    names = {f"{section}.{key}": study.get(section, {}).get(key) for section, key in FILES}
    return {key: name for key, name in names.items() if name not in (None, *KINDS)}


def with_whole_paths(study: Config) -> Config:
    """The same study, with files that can be found from any working folder."""
    return with_paths(study, lambda name: str(Path(name).absolute()))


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
    methods = [method for method in ("gibbs", "rejection", "smc") if method in study]
    defaults = {"options": {}, "read": {}, "runs": config["runs"], "methods": methods or ["gibbs"]}
    study = defaults | study
    if "download" in study:  # its data are not looked for, since they have one place
        located = with_paths(study | {"data": ""}, partial(_locate, folders=folders))
        return located | {"data": str(download_path(study, config["data"]))}
    return with_paths(study, partial(_locate, folders=folders))


def with_paths(study: Config, change: Callable[[str], str]) -> Config:
    """A copy of a study, with each path to one of its files changed."""
    study = study | {"data": change(study["data"])}
    location, _, function = study["model"].rpartition(":")
    if location.endswith(".py"):
        study["model"] = f"{change(location)}:{function}"
    for dotted, name in named_files(study).items():
        section, key = dotted.split(".")
        study[section] = study[section] | {key: change(name)}
    return study


def _locate(name: str, folders: list[Path]) -> str:
    """The one file that a path means from any of these folders, or the path if there is none."""
    candidates = [folder / Path(name).expanduser() for folder in folders]
    found = [path for path in candidates if os.path.isfile(path)]  # noqa: PTH113 (it never raises)
    for other in found[1:]:
        if not other.samefile(found[0]):
            raise AbcgError(
                f"in the configuration, {name!r} could mean {found[0].absolute()} or "
                f"{other.absolute()}. Write the whole path of the one that you mean."
            )
    return str(found[0]) if found else name


def _warn_of_truth_words(studies: Config) -> None:
    """YAML 1.1 took `no` for false. As text it is true, which would change a model in silence."""
    for name, study in studies.items():
        for word in dict.fromkeys(_bare_words(study.get("options", {}))):
            if word.value == word and word.lower() in TRUTH_WORDS:
                meant = str(TRUTH_WORDS[word.lower()]).lower()
                print(
                    f"warning: in studies.{name}.options, {word} is text, except for an option "
                    f"whose default is True or False. Write {meant} or '{word}'.",
                    file=sys.stderr,
                )


def _bare_words(value: Any) -> Iterator[Unquoted]:
    if isinstance(value, Unquoted):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _bare_words(item)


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
        for dotted, path in named_files(study).items():
            if not Path(path).is_file():
                yield f"{key}.{dotted}: there is no file {path!r}"
        if set("{}") & set(study["data"] + study["model"]):
            yield f"{key}: Snakemake reads braces in a path as wildcards; rename the file"
        try:
            source_file(study["model"])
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
        try:
            os.fsencode(folder)
        except UnicodeEncodeError:
            yield f"{key} has a letter that this locale cannot put in a path; set LC_ALL=C.UTF-8"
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
