"""The runs of the configured studies, listed without importing a sampler or a user's model.

A run's seed follows from its study, its method and its number, and not from its cell of a sweep.
So a cell has the very runs that a study with only its settings would have, and the cells' random
numbers are common, which makes their differences more precise.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from abcg.io import transport
from abcg.io.loading import source_file
from abcg.likelihood.kinds import KINDS
from abcg.runs import Run
from abcg.runs.code import PACKAGE
from abcg.runs.resume import json_checksum
from abcg.studies.artefacts import rivals
from abcg.studies.config import Config
from abcg.studies.paths import Study, named_models
from abcg.studies.sweep import Cell, cells_of
from abcg.studies.table_settings import TABLE, chooses

STUDY = "abcg.studies.sampling:sample_study"
TABLE_STUDY = "abcg.studies.table_sampling:sample_table"
REPLICATE = "abcg.studies.replicates.fitting:fit_replicate"
KEPT_REPLICATE = "abcg.studies.replicates.fitting:keep_replicate"
# The files of this package that shape a replicate's record, beside fitting.py. An edit to one makes
# the stored replicates stale.
_CODE_OF_A_REPLICATE = (
    PACKAGE / "studies" / "cost.py",
    *(
        PACKAGE / "studies" / "replicates" / f"{module}.py"
        for module in ("design", "resizing", "responses", "truth")
    ),
)
_SIGNS_OF_A_SLOW_SIMULATOR = {"budget", "checkpoint", "timeout"}  # among a method's settings
_ASSUMED_SECONDS = 60.0  # a user's run may be long, so it starts before most of the paper's


@dataclass
class RunSeries:
    """The runs of one method in one cell, which differ only in their seed.

    Cells that differ only in the settings of other methods share one series.
    """

    method: str
    cells: list[Cell]
    runs: list[Run]


def study_runs(config: Config) -> Iterator[Run]:
    """Yield every run of every study.

    A study's series take turns, so that the time of its first runs foretells that of the rest.
    """
    for name in config["studies"]:
        for series in by_process(series_of(config, name)):
            for number in range(max(len(each.runs) for each in series)):
                yield from (each.runs[number] for each in series if number < len(each.runs))


def by_process(series: Iterable[RunSeries]) -> list[list[RunSeries]]:
    """Gather the series that may share a process."""
    groups: dict[str, list[RunSeries]] = {}
    for each in series:
        groups.setdefault(each.runs[0].study, []).append(each)
    return list(groups.values())


def series_of(config: Config, name: str) -> list[RunSeries]:
    """Return the series of runs that one study needs."""
    sharing: dict[tuple[str, str], list[Cell]] = {}
    for cell in cells_of(config["studies"][name]):
        for method in cell.settings["methods"]:
            sharing.setdefault((method, cell.name_for(method)), []).append(cell)
    list_runs = _replicate_runs if "simulate" in config["studies"][name] else _repeated_runs
    if TABLE in config["studies"][name]["methods"]:
        list_runs = _table_runs
    return [
        RunSeries(method, cells, list(list_runs(config, name, method, cells)))
        for (method, _), cells in sharing.items()
    ]


def count_of(study: Study) -> int:
    """Return how many fits a cell with these settings asks of each of its methods."""
    return study["simulate"]["replicates"] if "simulate" in study else study["runs"]


def variant_name(study: str, cell_name: str) -> str:
    """Return the folder of a study's runs in one cell. No study's own name has a dot."""
    return f"{study}.{cell_name}" if cell_name else study


def replicate_name(study: str, cell_name: str, method: str, replicate: int) -> str:
    """Return the name of the run that fits one replicate."""
    return f"replicates/{variant_name(study, cell_name)}/{method}/replicate_{replicate:03d}"


def _repeated_runs(config: Config, name: str, method: str, cells: list[Cell]) -> Iterator[Run]:
    """Yield a method's runs on real data. Their settings are the arguments of `sample_study`."""
    study = cells[0].settings
    template, checkpoint = _template(name, cells[0], method)
    is_slow = checkpoint is not None
    is_slow = is_slow or not _SIGNS_OF_A_SLOW_SIMULATOR.isdisjoint(template.settings["options"])
    settings = {**template.settings, "scored": 0 if is_slow else config["predictive_repeats"]}
    settings_of_first = dict(settings)
    is_compared = "log_likelihood" in study or rivals(config["studies"], name)
    if is_compared and method == study["methods"][0]:
        settings_of_first["log_likelihood"] = study.get("log_likelihood", {})

    variant = variant_name(name, cells[0].name_for(method))
    for number in range(max(count_of(cell.settings) for cell in cells)):
        run_name = f"{variant}/{method}/run_{number:03d}"
        yield replace(
            template,
            name=f"studies/{run_name}",
            seed_name=f"studies/{name}/{method}/run_{number:03d}",
            settings=settings_of_first if number == 0 else settings,
            outputs=("samples", "distances"),
            aids=_aids(checkpoint, run_name),
            divisible=is_slow,
        )


def _table_runs(config: Config, name: str, method: str, cells: list[Cell]) -> Iterator[Run]:
    """Yield the runs on a reference table. Their settings are the arguments of `sample_table`."""
    study = cells[0].settings
    options = {**study[TABLE], "chooses": chooses(study)}
    checkpoint = options.pop("checkpoint", None)
    inputs = {f"table_{index}": Path(file) for index, file in enumerate(options.pop("files", ()))}
    inputs["data"] = Path(study["data"])
    options.pop("rivals", None)
    models = list(named_models(study).values())
    sources = tuple(map(source_file, models))
    settings = {
        "models": [_by_content(model, inputs, f"model_{i}") for i, model in enumerate(models)],
        "model_options": transport.encode(study["options"]),
        "read": study["read"],
        "options": options,
    }
    variant = variant_name(name, cells[0].name_for(method))
    for number in range(max(count_of(cell.settings) for cell in cells)):
        run_name = f"{variant}/{method}/run_{number:03d}"
        yield Run(
            name=f"studies/{run_name}",
            seed_name=f"studies/{name}/{method}/run_{number:03d}",
            function=TABLE_STUDY,
            settings=settings,
            inputs=inputs,
            outputs=("samples", "distances"),
            code=sources,
            cost=_ASSUMED_SECONDS,
            aids=_aids(checkpoint, run_name),
            divisible="simulations" in options,
            study=_process_name(name, study) if cells[0].labels else name,
            model_folder=sources[0].parent if sources else Path(),
        )


def _replicate_runs(config: Config, name: str, method: str, cells: list[Cell]) -> Iterator[Run]:
    """Yield a method's fit of each replicate, and then a whole run of each that is to be kept."""
    study = cells[0].settings
    template, checkpoint = _template(name, cells[0], method)
    simulate = {k: v for k, v in study["simulate"].items() if k not in ("replicates", "keep")}
    inputs = dict(template.inputs)
    code = (*template.code, *_CODE_OF_A_REPLICATE)
    if "model" in simulate:
        code = (*code, source_file(simulate["model"]))
        simulate["model"] = _by_content(simulate["model"], inputs, "generator_file")
    settings = {**template.settings, "simulate": transport.encode(dict(sorted(simulate.items())))}
    template = replace(template, settings=settings, inputs=inputs, code=code)
    if checkpoint:  # a checkpoint refuses other data, which these settings would simulate
        checkpoint = str(
            Path(checkpoint, json_checksum([config["seed"], settings["simulate"]])[:12])
        )

    cell_name = cells[0].name_for(method)

    def run(function: str, replicate: int, suffix: str, outputs: tuple[str, ...]) -> Run:
        run_name = replicate_name(name, cell_name, method, replicate) + suffix
        return replace(
            template,
            name=run_name,
            seed_name=f"replicates/{name}/{replicate}",
            function=function,
            outputs=outputs,
            aids=_aids(checkpoint, run_name),
        )

    for replicate in range(max(count_of(cell.settings) for cell in cells)):
        yield run(REPLICATE, replicate, "", outputs=())
    kept = {number for cell in cells for number in cell.settings["simulate"].get("keep", ())}
    for replicate in sorted(kept):
        yield run(KEPT_REPLICATE, replicate, "_whole", outputs=("samples",))


def _template(name: str, cell: Cell, method: str) -> tuple[Run, str | None]:
    """Return a run with what all of a method's runs share, and the folder of their checkpoints."""
    study = cell.settings
    inputs = {"data": Path(study["data"])}
    options: dict[str, Any] = dict(study.get(method, {}))
    if "budget" in study:
        options.setdefault("budget", study["budget"])
    checkpoint = options.pop("checkpoint", None)
    if options.get("likelihood") not in (None, *KINDS):
        inputs["earlier_run"] = Path(options.pop("likelihood"))
    settings = {
        "model": _by_content(study["model"], inputs, "model_file"),
        "model_options": transport.encode(study["options"]),
        "read": study["read"],
        "method": method,
        "options": options,
    }
    source = source_file(study["model"])
    template = Run(
        name=name,
        function=STUDY,
        settings=settings,
        inputs=inputs,
        code=(source,),
        cost=_ASSUMED_SECONDS,
        study=_process_name(name, study) if cell.labels else name,
        model_folder=source.parent,
    )
    return template, checkpoint


def _process_name(name: str, study: Study) -> str:
    """Return the name of the processes that a cell of a sweep runs in.

    Models in different folders get different processes, since each may import its own `helper.py`.
    """
    folders = (str(source_file(model).parent) for model in named_models(study).values())
    return f"{name} in {' and '.join(dict.fromkeys(folders))}"


def _by_content(model: str, inputs: dict[str, Path], argument: str) -> str:
    """Return a model's name less its file, which joins the `inputs` under `argument`.

    An input counts by its content, so moving a study does not make its runs stale.
    """
    location, _, function = model.rpartition(":")
    if not location.endswith(".py"):
        return model
    inputs[argument] = source_file(model)
    return function


def _aids(checkpoint: str | None, run_name: str) -> dict[str, str]:
    if not checkpoint:
        return {}
    return {"checkpoint": str(Path(checkpoint, run_name).expanduser().absolute())}
