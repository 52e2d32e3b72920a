import functools
import os
import sys
import time
from pathlib import Path

from snakemake.utils import update_config

# A checkout runs its own code. A copy of the rules alone needs abcg to be installed.
if (this_folder().parents[1] / "abcg").is_dir():
    sys.path.insert(0, str(this_folder().parents[1]))

from abcg.cli.paper import project_folder
from abcg.errors import AbcgError
from abcg.io.files import check_writable
from abcg.paper import budgets, inputs, targets
from abcg.paper.experiments import CODE, EXPERIMENTS, READINGS, SAMPLE, list_runs
from abcg.runs import source_files
from abcg.runs.code import PACKAGE, files_under
from abcg.studies import index
from abcg.studies.artefacts import ASKED_BY
from abcg.studies.config import check_config, pending_downloads, read_yaml
from abcg.studies.script import logged_errors, script_command


def or_exit(function, *arguments):
    """Snakemake would wrap the error in a traceback."""
    try:
        return function(*arguments)
    except AbcgError as error:
        sys.exit(f"error: {error}")


PROJECT = project_folder()
DEFAULTS = PROJECT / "config" / "config.yaml"


configfile: DEFAULTS


# Snakemake skips that line when another workflow uses this one as a module.
GIVEN = read_yaml(DEFAULTS)
update_config(GIVEN, config)
SCHEMA = PROJECT / "workflow" / "schemas" / "config.schema.yaml"
CONFIG = or_exit(check_config, GIVEN, SCHEMA, [*config_files(), DEFAULTS], budgets.problems)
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


def script(name):
    return PROJECT / "workflow" / "scripts" / f"{name}.py"


def command(wildcards, input):
    """Snakemake does not track a parameter that is derived from the input.

    So a job can see the whole configuration, while its rule is rerun only for its own slice.
    """
    return script_command(input.script, CONFIG)


def downloads(experiments):
    """The download's record while these experiments lack a file, once it has been tried."""
    if not is_main_process() or not inputs.missing_files(CONFIG, experiments):
        return []
    if is_executing() or not inputs.record_path(CONFIG).exists():
        checkpoints.download_data.get()
    return [inputs.record_path(CONFIG)]


def normaliser_data(wildcards):
    downloads([wildcards.experiment])
    return list(inputs.data_files(CONFIG, wildcards.experiment).values())


def runs_in(selection):
    return list_runs(CONFIG, index.experiments_in(CONFIG, selection))


def files_of_runs(wildcards):
    """Snakemake does not see imports, so the sampling code is listed beside the data."""
    downloads(index.experiments_in(CONFIG, wildcards.selection))
    runs = runs_in(wildcards.selection)
    code = {root for run in runs for root in (run.function, *run.code)}
    data = {path for run in runs for path in run.inputs.values()}
    return sorted(data | set(source_files(*code)))


def sampling_threads(wildcards):
    """Every core for a local cluster. Snakemake scales the request down to `--cores`."""
    cluster = CONFIG["cluster"]
    return (cluster.get("workers") or workflow.cores) if cluster["kind"] == "local" else 1


def wants_everything():
    asked = {os.path.abspath(target) for target in asked_for()}
    whole = map(os.path.abspath, ["all", "report", "write_report", "sample_all", REPORT])
    return is_main_process() and (not asked or not asked.isdisjoint(whole))


def samples_everything():
    needed = targets.experiments_of(targets.named(CONFIG, asked_for()))
    return wants_everything() or needed >= set(CONFIG["experiments"])


@functools.cache
def is_current(selection, missing):
    return index.is_current(CONFIG, selection, runs_in(selection))


def index_for(experiments):
    """The index to read the runs of these experiments from.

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


@functools.cache
def code_behind(kind):
    """The files that make the figures, the tables or the report."""
    files = [*source_files(), *files_under("plots", "studies", "paper"), *PACKAGE.rglob("*.j2")]
    unused = {"figures": ["report"], "tables": ["figures", "plots", "report"], "report": []}[kind]
    return [path for path in files if path.parent.name not in unused]


def outputs_of(batch):
    """The first file of each figure and table goes into `snakemake --report`."""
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
    return [(target.artefact.title, target.artefact.caption) for target in batch]


def asked_of_studies(batch):
    """The settings of the figures that no run depends on."""
    names = [
        target.name.partition("_") for target in batch if "studies" in target.artefact.experiments
    ]
    return [
        CONFIG["studies"][study][ASKED_BY[word]] for word, _, study in names if word in ASKED_BY
    ]


def forecast_tables(batch):
    return [asked["table"] for asked in asked_of_studies(batch) if "table" in asked]


def files_of(wanted):
    """The files of those targets that can be built, and what tries to get the missing data."""
    tried = downloads(targets.experiments_of(wanted) & set(CONFIG["experiments"]))
    return tried + [
        path for target in wanted if target.can_build(CONFIG) for path in target.paths(CONFIG)
    ]


def report_inputs(wildcards):
    record = inputs.record_path(CONFIG)
    return [path for path in files_of(targets.reported(CONFIG)) if path != record]


def report_settings(wildcards):
    shown = {key: value for key, value in CONFIG.items() if key not in ("cluster", "strict")}
    return shown | {"missing": inputs.missing_files(CONFIG, CONFIG["experiments"])}


def report_and_downloads(wildcards):
    return [*downloads(CONFIG["experiments"]), REPORT]


def closing_words():
    if wants_everything() and "sample_all" not in asked_for():
        from abcg.paper.report.closing import closing_lines
        from abcg.studies.report.closing import study_lines

        if not targets.has_paper(CONFIG):
            return study_lines(Path(RESULTS), CONFIG["studies"])
        missing = inputs.why_missing(CONFIG, CONFIG["experiments"])
        return closing_lines(Path(RESULTS), missing=missing)
    return targets.describe(CONFIG, asked_for())


def errors_again():
    """The cause, which Snakemake's account of the failed job has pushed off the screen."""
    return "\n".join(logged_errors(Path(LOGS), since=STARTED))
