"""What each job of the workflow depends on: its slice of the configuration, its code and its files.

The rules ask these whether a job is done, and the scripts use them to leave its receipt.
"""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from abcg.io.loading import source_file
from abcg.paper import inputs, reference, targets
from abcg.paper.configuration import PROJECT
from abcg.paper.experiments import CODE, READINGS, SAMPLE
from abcg.runs.code import PACKAGE, checksum, files_under, source_files
from abcg.studies import index
from abcg.studies.config import Config
from abcg.studies.jobs import Job, is_dated_ahead
from abcg.studies.paths import named_files, references

# The folders of abcg that each kind of job does without.
_UNUSED_FOLDERS = {"figures": ["report"], "tables": ["figures", "plots", "report"], "report": []}
# The keys of the configuration that the report does not show.
_NOT_REPORTED = ("results", "cluster", "strict", "defined_in")


def script(name: str) -> Path:
    """Return the path of one of the workflow's scripts."""
    return PROJECT / "workflow" / "scripts" / f"{name}.py"


def normalising(config: Config, experiment: str) -> Job:
    """Describe the job that estimates q and q′ for the series of an MA(2) experiment."""
    code = _checksum_of([*source_files(SAMPLE, *CODE), script("estimate_normalisers")])
    return Job(
        Path(config["results"]),
        f"normalisers_{experiment}",
        settings=[code, config["seed"], config["ma2"]["normaliser_simulations"]],
        inputs=list(inputs.data_files(config, experiment).values()),
        outputs=[inputs.normalisers_path(config, experiment, reading) for reading in READINGS],
    )


def presenting(config: Config, name: str, *indices: str | Path) -> Job:
    """Describe the job that makes a batch of figures or tables from the runs in an index."""
    batch = targets.batches(config)[name]
    first = batch[0]
    settings = [_code_behind(first.kind), config["experiments"]]
    files = list(indices)
    model_folder = None
    if first.name == "agreement":
        files += reference.files()
    if first.study:
        settings.append(config["studies"])
        files += references(config["studies"].values())
    if first.study and first.kind == "figures" and "model" in config["studies"][first.study]:
        study = config["studies"][first.study]
        source = source_file(study["model"])
        files += [source, study["data"], *named_files(study).values()]
        model_folder = source.parent
    outputs = [Path(path) for target in batch for path in target.paths(config)]
    return Job(Path(config["results"]), name, settings, [*map(Path, files)], outputs, model_folder)


def reporting(config: Config) -> Job:
    """Describe the job that writes the report from the figures and tables."""
    built = [target for target in targets.reported(config) if target.can_build(config)]
    files = [Path(path) for target in built for path in target.paths(config)]
    shown = {key: value for key, value in config.items() if key not in _NOT_REPORTED}
    missing = inputs.missing_files(config, config["experiments"])
    return Job(
        Path(config["results"]),
        "report",
        settings=[_code_behind("report"), shown, missing],
        inputs=[index.index_path(config, index.ALL), *files],
        outputs=[Path(config["results"], "report.html")],
    )


def made_for_runs(config: Config) -> set[Path]:
    """List the files that jobs make and runs read: normalisers, and the downloads of studies."""
    downloads = [Path(study["data"]) for study in config["studies"].values() if "download" in study]
    normalisers = {
        inputs.normalisers_path(config, experiment, reading)
        for experiment in inputs.FILES
        for reading in READINGS
    }
    return normalisers | {path for path in downloads if not is_dated_ahead(path)}


@cache
def _code_behind(kind: str) -> str:
    """Return a checksum of the code that makes the figures, the tables or the report."""
    files = [*source_files(), *files_under("plots", "studies", "paper"), *PACKAGE.rglob("*.j2")]
    files.append(script("write_report" if kind == "report" else "present"))
    return _checksum_of(path for path in files if path.parent.name not in _UNUSED_FOLDERS[kind])


def _checksum_of(files: Iterable[Path]) -> str:
    """Return one checksum of the content of some files, whatever their order and their names."""
    return hashlib.sha256("".join(sorted(map(checksum, files))).encode()).hexdigest()
