"""`abcg paper` and `abcg study`: the Snakemake workflow, from wherever the package is installed."""

import argparse
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError

# The file of each preset, which lies beside that of the defaults.
PRESETS = {"smoke": "smoke.yaml", "default": None, "full": "full.yaml"}


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the commands `study` and `paper`."""
    study = subparsers.add_parser(
        "study",
        help="run your own studies, from a configuration file",
        description="Fit the studies of a YAML file, and write their tables, figures and report.",
    )
    study.add_argument("configfile", metavar="FILE", help="a YAML file with the key `studies`")
    _add_flags(study, "a figure or table, such as estimates_NAME")
    study.set_defaults(run=run, only_studies=True, verify=False)

    parser = subparsers.add_parser(
        "paper",
        help="reproduce the paper",
        description="Run the experiments of Clarté, Robert, Ryder and Stoehr (2021), and write "
        "their tables, figures and report under results/ in the present folder.",
    )
    parser.add_argument("--configfile", metavar="F", help="a YAML file that changes the preset")
    parser.add_argument(
        "--verify", action="store_true", help="fail if the results differ from the reference"
    )
    _add_flags(parser, "an experiment, figure or table, such as heat, fig07 or claims")
    parser.set_defaults(run=run, only_studies=False)


def _add_flags(parser: argparse.ArgumentParser, targets: str) -> None:
    """Add what both commands take. `targets` describes a target, for the help."""
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{targets} (default: all)")
    parser.add_argument(
        "--preset",
        choices=PRESETS,
        default="default",
        help="smoke: tiny budgets; default: the published budgets; full: with many more runs",
    )
    parser.add_argument("--cores", metavar="N", default="all", help="cores to use (default: all)")
    parser.add_argument("--dry-run", action="store_true", help="only list what is to be done")
    parser.add_argument(
        "--unlock", action="store_true", help="remove the lock that a killed workflow left"
    )
    parser.add_argument(
        "--verbose", action="store_true", help="show Snakemake's own account of every job"
    )


def run(arguments: argparse.Namespace) -> int:
    """Build the paper or the studies of a file, and return the exit status."""
    from abcg.paper.imports import preload_imports

    if arguments.cores != "all" and not (arguments.cores.isdecimal() and int(arguments.cores)):
        raise AbcgError(f"--cores must be a positive whole number or all, not {arguments.cores!r}")
    _lend_a_cache()
    with ExitStack() as stack:
        if arguments.only_studies and not _shows_snakemake(arguments):
            # A small study takes less time than its imports, so those start before Snakemake does.
            stack.callback(preload_imports())
        config = _configuration(arguments)
        if arguments.dry_run and "studies" in config["experiments"]:
            _check_and_count_studies(config)
        if arguments.verify and not (arguments.dry_run or arguments.unlock):
            return _build_and_verify(arguments, config)
        return _build(arguments, config)


def _shows_snakemake(arguments: argparse.Namespace) -> bool:
    """Whether the user gets Snakemake's own output, and not a summary of it."""
    return bool(arguments.verbose or arguments.dry_run or arguments.unlock)


def _build(arguments: argparse.Namespace, config: dict[str, Any]) -> int:
    from abcg.cli.progress import follow

    command = _snakemake_command(arguments, config)
    if _shows_snakemake(arguments):
        # Becoming Snakemake leaves it the only one to get Ctrl-C and to set the exit status.
        os.execv(command[0], command)
    return follow(command, results=config["results"])


def _check_and_count_studies(config: dict[str, Any]) -> None:
    """Refuse the settings that a fit would refuse, and say how much work each study is."""
    from abcg.studies.precheck import check_studies, count_lines

    check_studies(config, may_simulate=False)
    for line in count_lines(config):
        print(line, flush=True)


def _build_and_verify(arguments: argparse.Namespace, config: dict[str, Any]) -> int:
    """Build, with the table of agreement among the targets, and raise if a row of it differs."""
    from abcg.cli.progress import follow
    from abcg.paper import reference

    reference.require_files()
    # A whole build of the paper makes that table anyway.
    if arguments.targets or config["experiments"] == ["studies"]:
        arguments.targets = [*(arguments.targets or ["all"]), "agreement"]
    command = _snakemake_command(arguments, config)
    status = subprocess.call(command) if arguments.verbose else follow(command, config["results"])
    if status == 0:
        print(reference.verify(Path(config["results"])))
    return status


def _configuration(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read and check the preset and the user's file. For `abcg study`, keep the studies alone."""
    from abcg.paper.configuration import DEFAULTS, configure, read_files
    from abcg.studies.ownership import default_results

    preset = PRESETS[arguments.preset]
    paths = [DEFAULTS.with_name(preset)] if preset else []
    if arguments.configfile:
        paths.append(arguments.configfile)
    files = read_files(paths)
    if not arguments.only_studies:
        return configure(files, {})
    file = Path(arguments.configfile).absolute()
    if not files[file].get("studies"):
        raise AbcgError(f"{arguments.configfile} names no study; list them under `studies:`")
    # The paper's own results are left alone.
    results = files[file].get("results") or str(default_results(file))
    return configure(files, {"experiments": ["studies"], "results": results})


def _snakemake_command(arguments: argparse.Namespace, config: dict[str, Any]) -> list[str]:
    from abcg.io.transport import store_config
    from abcg.paper.configuration import PROJECT

    # -P: a folder called abcg or snakemake in the user's directory must not be imported.
    command = [sys.executable, "-P", "-m", "snakemake", *arguments.targets, "--rerun-incomplete"]
    command += ["--snakefile", str(PROJECT / "Snakefile"), "--cores", arguments.cores]
    command += ["--scheduler", "greedy"]  # the default starts a solver whenever jobs must wait
    if arguments.dry_run:
        command.append("--dry-run")
    if arguments.unlock:
        command.append("--unlock")
    elif arguments.only_studies:
        # The results folder has its own lock, which a killed build does not leave behind.
        command.append("--nolock")
    # Snakemake gets the settings already checked, since it would read the user's file otherwise.
    return [*command, "--configfile", str(store_config(config))]


def _lend_a_cache() -> None:
    """Put the cache in the working folder if the user's cannot be written.

    Snakemake stops without one, and Numba and Matplotlib are slow.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(Path(".snakemake", "cache").absolute())
        os.environ.setdefault("MPLCONFIGDIR", os.environ["XDG_CACHE_HOME"])
