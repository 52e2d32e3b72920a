"""The workflow's configuration, checked whole before any work starts."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from abcg.errors import AbcgError
from abcg.paper import budgets, inputs, schema
from abcg.runs import Cluster

Config = dict[str, Any]

MOST_PROBLEMS_SHOWN = 6


def check_config(
    given: Mapping[str, Any], schema_file: Path, config_files: Iterable[str | Path] = ()
) -> Config:
    """Return the configuration with plain types and whole studies, or raise all that is wrong.

    A study's files are looked for in the working directory, then beside `config_files`.
    """
    rules = yaml.load(schema_file.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    config = schema.coerce(dict(given), rules)
    _refuse(schema.problems(config, rules))

    for key in ("results", "data"):
        config[key] = os.path.normpath(Path(config[key]).expanduser())
    folders = [Path(), *(Path(file).parent for file in config_files)]
    config["studies"] = {
        name: _complete(study, config["runs"], folders) for name, study in config["studies"].items()
    }
    _refuse([*_cluster_problems(config), *_study_problems(config), *_folder_problems(config)])
    _refuse(budgets.problems(config))
    return config


def _refuse(problems: Iterable[str]) -> None:
    lines = list(dict.fromkeys(problems))
    if len(lines) == 1:
        raise AbcgError(f"in the configuration, {lines[0]}")
    if len(lines) > MOST_PROBLEMS_SHOWN:
        lines[MOST_PROBLEMS_SHOWN:] = [f"and {len(lines) - MOST_PROBLEMS_SHOWN} more"]
    if lines:
        raise AbcgError("\n  ".join(["in the configuration:", *lines]))


def _complete(study: Config, runs: int, folders: list[Path]) -> Config:
    def locate(name: str) -> str:
        paths = [folder / Path(name).expanduser() for folder in folders]
        return str(next((path for path in paths if path.is_file()), name))

    methods = [method for method in ("gibbs", "rejection", "smc") if method in study]
    study = {"options": {}, "read": {}, "runs": runs, "methods": methods or ["gibbs"], **study}
    location, _, function = study["model"].rpartition(":")
    if location.endswith(".py"):
        study["model"] = f"{locate(location)}:{function}"
    return study | {"data": locate(study["data"])}


def _cluster_problems(config: Config) -> Iterator[str]:
    try:
        Cluster.from_config(config["cluster"], cores=1)
    except AbcgError as error:
        yield str(error)


def _study_problems(config: Config) -> Iterator[str]:
    for name, study in config["studies"].items():
        key = f"studies.{name}"
        if name in ("heat", "ma2_toy", "ma2_flux"):
            yield f"{key}: the predictive table has an experiment of that name; choose another"
        if not Path(study["data"]).is_file():
            yield f"{key}.data: there is no file {study['data']!r}"
        if set("{}") & set(study["data"] + study["model"]):
            yield f"{key}: Snakemake reads braces in a path as wildcards; rename the file"
        try:
            inputs.model_file(study["model"])
        except AbcgError as error:
            yield f"{key}.model: {error}"
        if {"table_size", "tolerance"} <= set(study.get("rejection", {})):
            yield f"{key}.rejection takes table_size or tolerance, not both"


def _folder_problems(config: Config) -> Iterator[str]:
    for key in ("results", "data"):
        folder = Path(config[key]).absolute()
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            yield f"{key} must be a folder, but {nearest} is not one"
