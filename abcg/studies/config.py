"""The workflow's configuration, checked whole before any work starts.

The check has three stages: the schema, then the files and folders, then the sizes. Each reports
all the problems that it finds at once, and may rely on the stages before it.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from abcg.errors import AbcgError
from abcg.io.loading import TRUTH_WORDS, source_file
from abcg.runs import Cluster
from abcg.studies import schema, sweep, table_settings
from abcg.studies.paths import Study, download_path, locate, named_files, named_models, with_paths
from abcg.studies.reading import Unquoted, read_yaml
from abcg.studies.sweep import SAMPLERS, cells_of

Config = dict[str, Any]

MOST_PROBLEMS_SHOWN = 6
DEFAULT_REPLICATES = 100
# The keys that serve only a study of real data, each with what a simulation study does instead.
_ONLY_FOR_REAL_DATA = {
    "reference": "each replicate has other data, and is scored against its truth",
    "predict": "its runs keep no draws",
    "sample_prior": "it draws no figure of the data",
    "log_likelihood": "its runs keep no draws",
}
_DEFAULT_DRAWS = 1000  # of `abcg.rejection`, which is too slow to import for a check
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
    refuse(schema.problems(config, rules))
    _warn_of_truth_words(given["studies"])

    for key in ("results", "data"):
        config[key] = os.path.normpath(Path(config[key]).expanduser())
    folders = [Path(), *(Path(file).parent for file in config_files)]
    complete = partial(_completed, config=config, folders=folders)
    for name, typed in zip(config["studies"], given["studies"].values(), strict=True):
        study = config["studies"][name]
        if "sweep" in study:
            config["studies"][name] = _with_cells(name, study, typed["sweep"], rules, complete)
        else:
            config["studies"][name] = complete(study)
    refuse([*_cluster_problems(config), *_study_problems(config), *_folder_problems(config)])
    refuse([*more_problems(config), *memory_problems(config, _array_sizes(config))])
    return config


def refuse(problems: Iterable[str]) -> None:
    """Raise one error that lists the problems of a configuration, if there are any."""
    lines = list(dict.fromkeys(problems))
    if len(lines) == 1:
        raise AbcgError(f"in the configuration, {lines[0]}")
    if len(lines) > MOST_PROBLEMS_SHOWN:
        lines[MOST_PROBLEMS_SHOWN:] = [f"and {len(lines) - MOST_PROBLEMS_SHOWN} more"]
    if lines:
        raise AbcgError("\n  ".join(["in the configuration:", *lines]))


def pending_downloads(config: Config) -> dict[str, str]:
    """Return the files that studies have yet to download, each with a study that asks for it."""
    return {
        study["data"]: name
        for name, study in config["studies"].items()
        if "download" in study and not Path(study["data"]).is_file()
    }


def table_problems(key: str, table: int, draws: int) -> Iterator[str]:
    """Yield a problem if rejection's table, which `key` sets, has fewer rows than its draws."""
    if table < draws:
        yield f"{key} is {table}, but rejection must keep {draws} draws; raise it"


def memory_problems(config: Config, array_sizes: Iterable[tuple[str, int]]) -> Iterator[str]:
    """Yield a problem for each array that could not fit in a worker's memory.

    `array_sizes` pairs the keys that set an array's size with a lower bound on its numbers.
    """
    memory = _worker_memory(config["cluster"])
    if not memory:
        return
    for keys, values in array_sizes:
        needed = values * _BYTES_PER_VALUE
        if needed > memory:
            yield (
                f"{keys} would need at least {needed / 1e9:,.1f} GB for one run, and a "
                f"worker has at most {memory / 1e9:,.1f} GB; lower it"
            )


def _completed(study: Study, config: Config, folders: list[Path]) -> Study:
    """Return a study with its defaults filled in, and its files found."""
    with_settings = [method for method in SAMPLERS if method in study]
    methods = with_settings or ["gibbs"]
    runs = 1 if "simulate" in study or "table" in study else config["runs"]
    study = {"options": {}, "read": {}, "runs": runs, "methods": methods} | study
    if "simulate" in study:
        study["simulate"] = {"replicates": DEFAULT_REPLICATES} | study["simulate"]
    if "table" in study:
        study["table"] = table_settings.with_each_file(study["table"], folders)
    find = partial(locate, folders=folders)
    if "download" not in study:
        return with_paths(study, find)
    # Downloaded data have one place, and are not looked for.
    located = with_paths(study | {"data": ""}, find)
    return located | {"data": str(download_path(study, config["data"]))}


def _with_cells(
    name: str,
    study: Study,
    typed_sweep: Mapping[Any, Any],
    rules: schema.Schema,
    complete: Callable[[Study], Study],
) -> Study:
    """Return a study with the checked settings of each combination of its sweep, under `cells`."""
    where = f"in the configuration, studies.{name}.sweep"
    values = sweep.read_sweep(
        typed_sweep, schema.child(schema.child(rules, "studies"), name), where
    )
    cells = list(sweep.expand(study, values, where))
    refuse(
        f"{problem} (from the sweep)"
        for cell in cells
        for problem in schema.problems({"studies": {name: cell.settings}}, rules)
    )
    completed = [{"labels": cell.labels, "settings": complete(cell.settings)} for cell in cells]
    # What the sweep alone names is taken from its first cell, for code that needs only one.
    first = cells[0].settings
    needed: Study = {
        key: first[key] for key in ("model", "data") if key in first and key not in study
    }
    needed |= {"methods": completed[0]["settings"]["methods"]}
    if "simulate" in first:
        needed["simulate"] = {}
    return complete(needed | study) | {"sweep": values, "cells": completed}


def _warn_of_truth_words(studies: Mapping[str, Any]) -> None:
    """Warn of an option such as `no`, which YAML 1.1 took for false.

    As text it is true, which would change a model in silence.
    """
    for name, study in studies.items():
        swept = study.get("sweep", {})
        options = [study.get("options"), study.get("simulate", {}).get("options")]
        options += [values for key, values in swept.items() if "options" in str(key).split(".")]
        for word in dict.fromkeys(_bare_words(options)):
            if word.value == word and word.lower() in TRUTH_WORDS:
                meant = str(TRUTH_WORDS[word.lower()]).lower()
                print(
                    f"warning: in studies.{name}.options, {word} is text, except for an option "
                    f"whose default is True or False. Write {meant} or '{word}'.",
                    file=sys.stderr,
                )


def _bare_words(value: Any) -> Iterator[Unquoted]:
    """Yield the values that were typed without quotes, at any depth."""
    if isinstance(value, Unquoted):
        yield value
    elif isinstance(value, Mapping):
        yield from _bare_words(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _bare_words(item)


def _cluster_problems(config: Config) -> Iterator[str]:
    try:
        Cluster.from_config(config["cluster"], cores=1)
    except AbcgError as error:
        yield str(error)


def _study_problems(config: Config) -> Iterator[str]:
    for name, study in config["studies"].items():
        key = f"studies.{name}"
        yield from _sweep_problems(key, study)
        for cell in cells_of(study):
            yield from _file_problems(key, cell.settings)
            yield from _rejection_problems(f"{key}.rejection", cell.settings.get("rejection", {}))
            yield from _simulation_problems(key, cell.settings)
            yield from table_settings.problems(key, cell.settings)


def _sweep_problems(key: str, study: Study) -> Iterator[str]:
    """Yield a problem for each swept key that would make no difference."""
    cells = cells_of(study)
    methods = {method for cell in cells for method in cell.settings["methods"]}
    takes_the_budget = any(
        "budget" not in cell.settings.get(method, {})
        for cell in cells
        for method in cell.settings["methods"]
    )
    for swept in sweep.swept_keys(study):
        section = swept.partition(".")[0]
        if section in SAMPLERS and section not in methods:
            yield f"{key}.sweep varies {swept}, but {section} is not among its methods; add it"
        if swept == "data" and "download" in study:
            yield f"{key}.sweep cannot vary data that are downloaded; write a study for each file"
        if swept == "budget" and not takes_the_budget:
            yield f"{key}.sweep varies budget, but each method has its own; remove those"


def _simulation_problems(key: str, study: Study) -> Iterator[str]:
    """Yield a problem for each setting that is meant only for real data, or only for simulated."""
    if "simulate" not in study:
        for method in SAMPLERS:
            if "check" in study.get(method, {}):
                yield f"{key}.{method}.check is only for a study with `simulate`; remove it"
        return
    for setting, reason in _ONLY_FOR_REAL_DATA.items():
        if setting in study:
            yield f"{key}.{setting} cannot go with `simulate`, since {reason}; remove it"
    if study["runs"] != 1:
        yield f"{key}.runs has no effect with `simulate`; set simulate.replicates instead"
    replicates = study["simulate"]["replicates"]
    if any(number >= replicates for number in study["simulate"].get("keep", ())):
        yield f"{key}.simulate.keep must name replicates from 0 to {replicates - 1}"


def _file_problems(key: str, study: Study) -> Iterator[str]:
    if "download" not in study and not Path(study["data"]).is_file():
        yield f"{key}.data: there is no file {study['data']!r}"
    for dotted, path in named_files(study).items():
        if not Path(path).is_file():
            yield f"{key}.{dotted}: there is no file {path!r}"
    if set("{}") & set(study["data"] + study.get("model", "")):
        yield f"{key}: Snakemake reads braces in a path as wildcards; rename the file"
    for dotted, model in named_models(study).items():
        try:
            source_file(model)
        except AbcgError as error:
            yield f"{key}.{dotted}: {error}"


def _rejection_problems(key: str, settings: Mapping[str, Any]) -> Iterator[str]:
    if "table_size" not in settings:
        return
    if "tolerance" in settings:
        yield f"{key} takes table_size or tolerance, not both"
    draws = settings.get("draws", _DEFAULT_DRAWS)
    yield from table_problems(f"{key}.table_size", settings["table_size"], draws)


def _folder_problems(config: Config) -> Iterator[str]:
    for key in ("results", "data"):
        folder = Path(config[key]).absolute()
        try:
            os.fsencode(folder)
        except UnicodeEncodeError:
            yield f"{key} has a letter that this locale cannot put in a path; set LC_ALL=C.UTF-8"
        existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not existing.is_dir():
            yield f"{key} must be a folder, but {existing} is not one"


def _array_sizes(config: Config) -> Iterator[tuple[str, int]]:
    """Yield lower bounds on the numbers that a study's run holds, by the keys that set them."""
    yield "predictive_repeats", config["predictive_repeats"]
    for name, study in config["studies"].items():
        for cell in cells_of(study):
            for method in cell.settings["methods"]:
                settings = cell.settings.get(method, {})
                draws = settings.get("draws", 1) * settings.get("chains", 1)
                yield f"studies.{name}.{method}.draws", draws
            table_size = cell.settings.get("gibbs", {}).get("table_size")
            if isinstance(table_size, int):
                yield f"studies.{name}.gibbs.table_size", table_size


def _worker_memory(cluster: Mapping[str, Any]) -> int | None:
    """Return the most bytes that one worker could have, where that can be known from here."""
    if cluster["kind"] == "local":
        total = psutil.virtual_memory().total
        with suppress(OSError, ValueError):  # a container may allow less than its host has
            total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return total
    memory = (cluster.get("job") or {}).get("memory")
    if memory is None:
        return None
    from dask.utils import parse_bytes

    try:
        return parse_bytes(memory)
    except (TypeError, ValueError, AttributeError):
        raise AbcgError(
            f"in the configuration, cluster.job.memory must be a size such as 2GB, not {memory!r}"
        ) from None
