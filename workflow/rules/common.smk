# The settings of this build, and the functions from which the rules get their inputs.

import functools
import os
import shlex
import sys
import time
from pathlib import Path

# A checkout runs its own code. A copy of the rules alone needs abcg to be installed.
if (this_folder().parents[1] / "abcg").is_dir():
    sys.path.insert(0, str(this_folder().parents[1]))

from abcg.errors import AbcgError
from abcg.io import transport
from abcg.io.files import check_writable
from abcg.paper import inputs, jobs, targets
from abcg.paper.configuration import PROJECT, command_line_changes, configure, read_files
from abcg.paper.experiments import EXPERIMENTS, READINGS, list_runs
from abcg.paper.imports import preload_imports
from abcg.runs.code import PACKAGE
from abcg.runs.preloading.server import forked_command
from abcg.studies import index, ownership
from abcg.studies.config import pending_downloads
from abcg.studies.reading import merged
from abcg.studies.script import logged_errors, script_command


def or_exit(function, *arguments):
    """Call a function, and exit with its error, which Snakemake would wrap in a traceback."""
    try:
        return function(*arguments)
    except AbcgError as error:
        sys.exit(f"error: {error}")


def configuration():
    """Return the checked settings. Snakemake's own reading retypes values, so it is not used."""
    if transport.CHECKED in config:
        return transport.decode(config[transport.CHECKED])
    if is_config_as_given():
        return configure(read_files(config_files()), command_line_changes(config_entries()))
    return configure({Path(file).absolute(): {} for file in config_files()}, config)


CONFIG = or_exit(configuration)
if is_outermost():  # `snakemake --report` shows `config`
    config.clear()
    config.update(CONFIG)
RESULTS = CONFIG["results"]
LOGS = f"{RESULTS}/logs"
REPORT = str(Path(RESULTS, "report.html"))
# Jobs run in the Python that runs Snakemake, since the runs' keys are made of its libraries. The
# rules name the environment to make for that, and Snakemake is not to make a second one.
ENVIRONMENT = None if uses_conda() else str(PROJECT / "envs" / "environment.yaml")
if uses_conda() and is_main_process():
    print(
        f"warning: conda has no effect on abcg's rules: they run in {sys.prefix}", file=sys.stderr
    )
STARTED = time.time()

# In a checkout, jobs must run the code that the rules watch, whichever copy is installed.
if PACKAGE.parent == PROJECT.resolve():
    os.environ.update(
        PYTHONPATH=os.pathsep.join(filter(None, [str(PROJECT), os.getenv("PYTHONPATH")]))
    )


@functools.cache
def stored_config():
    """Return the file from which the jobs read the checked settings."""
    return or_exit(transport.store_config, CONFIG)


def command(script, preloaded=True):
    """Return the start of a script's command line, as a function of the job's input.

    Snakemake does not track a parameter that is derived from the input. So a job can see the whole
    configuration, while it is rerun only for its own slice. A script that imports little is better
    not `preloaded`, since it would wait for the imports of the others.
    """

    def words(wildcards, input):
        plain = script_command(jobs.script(script), stored_config())
        return f"{shlex.join(forked_command())} {plain}" if preloaded else plain

    return words


@functools.cache
def hold_results():
    """Lock the results folder before anything in it is judged, unless this build writes nothing."""
    if is_executing():
        or_exit(ownership.hold, CONFIG)


def remake_if_stale(make_job, *arguments):
    """Have a job run again if its receipt says so, whatever the dates. Returns no input."""
    hold_results()
    if is_main_process():
        job = or_exit(make_job, CONFIG, *arguments)
        if any(path.exists() for path in job.outputs) and not job.is_done():
            make_again(job.outputs[0])
    return []


def downloads(experiments):
    """Try to get the files that these experiments lack, and return the record of that try."""
    hold_results()
    if not is_main_process() or not inputs.missing_files(CONFIG, experiments):
        return []
    if is_executing() or not inputs.record_path(CONFIG).exists():
        checkpoints.download_data.get()
    return [inputs.record_path(CONFIG)]


def normaliser_data(wildcards):
    """Be the input of a normalisers' job: try for its data, and remake it if it is stale."""
    downloads([wildcards.experiment])
    return remake_if_stale(jobs.normalising, wildcards.experiment)


def runs_in(selection):
    """List the runs of a selection of experiments, as a wildcard names it."""
    return list_runs(CONFIG, index.experiments_in(CONFIG, selection))


def files_of_runs(wildcards):
    """List the runs' inputs that other jobs make. The rest count through the runs' keys."""
    downloads(index.experiments_in(CONFIG, wildcards.selection))
    read = {path for run in runs_in(wildcards.selection) for path in run.inputs.values()}
    return sorted(read & jobs.made_for_runs(CONFIG))


def sampling_threads(wildcards):
    """Ask for every core if the cluster is local. Snakemake scales that down to `--cores`."""
    cluster = CONFIG["cluster"]
    return (cluster.get("workers") or workflow.cores) if cluster["kind"] == "local" else 1


def wants_everything():
    """Tell whether the targets that were asked for amount to a whole build."""
    asked = {os.path.abspath(target) for target in asked_for()}
    whole = map(os.path.abspath, ["all", "report", "write_report", "sample_all", REPORT])
    return is_main_process() and (not asked or not asked.isdisjoint(whole))


def samples_everything():
    """Tell whether the targets need the runs of every configured experiment."""
    needed = targets.experiments_of(targets.named(CONFIG, asked_for()))
    return wants_everything() or needed >= set(CONFIG["experiments"])


@functools.cache
def is_current(selection, missing):
    """Tell whether a selection's runs are all stored. `missing` only keys the cache."""
    return index.is_current(CONFIG, selection, runs_in(selection))


def index_for(experiments):
    """Return the index to read the runs of these experiments from.

    Starting a cluster takes seconds, so a whole build samples everything in one job. A target by
    name samples only what it needs, unless a whole build has already done so.
    """
    experiments = [name for name in experiments if name in CONFIG["experiments"]]
    if not experiments:
        return []
    downloads(CONFIG["experiments"] if samples_everything() else experiments)
    missing = tuple(inputs.missing_files(CONFIG, CONFIG["experiments"]))
    if samples_everything() or is_current(index.ALL, missing):
        selection = index.ALL
    else:
        selection = index.selection_of(CONFIG, experiments)

    path = index.index_path(CONFIG, selection)
    # Snakemake watches the index alone, so a lost or outdated run must be pointed out.
    if is_main_process() and path.exists() and not is_current(selection, missing):
        make_again(path)
    return [path]


def batch_inputs(name, batch):
    """Return the index that a batch of figures or tables reads, and remake it if stale."""
    indices = index_for(batch[0].artefact.experiments)
    return indices + remake_if_stale(jobs.presenting, name, *indices)


def outputs_of(batch):
    """Yield a batch's files. The first of each target goes into `snakemake --report`."""
    for target in batch:
        first, *others = target.paths(CONFIG)
        yield report(
            first,
            caption="../report/caption.rst",
            category=target.kind.capitalize(),
            labels={"title": target.artefact.title},
        )
        yield from others


def captions_of(batch):
    """List the title and the caption of each target, for report/caption.rst."""
    return [(target.artefact.title, target.artefact.caption) for target in batch]


def files_of(wanted):
    """List the files of the targets that can be built, and what tries for missing data."""
    tried = downloads(targets.experiments_of(wanted) & set(CONFIG["experiments"]))
    return tried + [
        path for target in wanted if target.can_build(CONFIG) for path in target.paths(CONFIG)
    ]


def report_inputs(wildcards):
    """List the figures, the tables and the index that the report is made from."""
    record = inputs.record_path(CONFIG)
    shown = [path for path in files_of(targets.reported(CONFIG)) if path != record]
    return shown + index_for(EXPERIMENTS) + remake_if_stale(jobs.reporting)


def report_and_downloads(wildcards):
    """List the inputs of a whole build: the report, and a new try for any missing data."""
    return [*downloads(CONFIG["experiments"]), REPORT]


def closing_words():
    """Return the last lines of a build: its main results, or where its targets are."""
    if wants_everything() and "sample_all" not in asked_for():
        from abcg.paper.report.closing import closing_lines
        from abcg.studies.report.closing import simulation_warnings, study_lines

        if not targets.has_paper(CONFIG):
            return study_lines(Path(RESULTS), CONFIG["studies"])
        missing = inputs.why_missing(CONFIG, CONFIG["experiments"])
        warnings = simulation_warnings(Path(RESULTS), CONFIG["studies"])
        return "\n".join([*warnings, closing_lines(Path(RESULTS), missing=missing)])
    return targets.describe(CONFIG, asked_for())


def errors_again():
    """Return the jobs' errors, which Snakemake's own account has pushed off the screen."""
    return "\n".join(logged_errors(Path(LOGS), since=STARTED))
