"""`abcg paper` and `abcg study`: the Snakemake workflow, from wherever the package is installed."""

import argparse
import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from abcg.errors import AbcgError

PRESETS = {"smoke": "smoke.yaml", "default": None, "full": "full.yaml"}


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    study = subparsers.add_parser(
        "study",
        help="run your own studies, from a configuration file",
        description="Fit the studies of a YAML file, and write their tables, figures and report.",
    )
    study.add_argument("configfile", metavar="FILE", help="a YAML file with the key `studies`")
    _add_flags(study, "a figure or table, such as estimates_NAME")
    study.set_defaults(run=run, only_studies=True)

    parser = subparsers.add_parser(
        "paper",
        help="reproduce the paper",
        description="Run the experiments of Clarté, Robert, Ryder and Stoehr (2021), and write "
        "their tables, figures and report under results/ in the present folder.",
    )
    parser.add_argument("--configfile", metavar="F", help="a YAML file that changes the preset")
    _add_flags(parser, "an experiment, figure or table, such as heat, fig07 or claims")
    parser.set_defaults(run=run, only_studies=False)


def _add_flags(parser: argparse.ArgumentParser, targets: str) -> None:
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
    from abcg.cli.progress import follow
    from abcg.studies.config import read_yaml, readable_file

    folder, preset = project_folder() / "config", PRESETS[arguments.preset]
    files = [folder / preset] if preset else []
    files += [readable_file(Path(arguments.configfile))] if arguments.configfile else []
    command = snakemake_command(arguments, files)
    named = [read_yaml(file).get("results") for file in (folder / "config.yaml", *files)]
    if arguments.only_studies:
        if not read_yaml(files[-1]).get("studies"):
            raise AbcgError(f"{arguments.configfile} names no study; list them under `studies:`")
        # The paper's own results are left alone.
        named[-1] = named[-1] or f"results/{files[-1].stem}"
        command += ["--config", "experiments=[studies]", f"results={json.dumps(named[-1])}"]
    _lend_a_cache()
    if arguments.verbose or arguments.dry_run or arguments.unlock:
        # Becoming Snakemake leaves it the only one to hear Ctrl-C and to set the exit status.
        os.execv(command[0], command)
    return follow(command, results=next(filter(None, reversed(named))))


def snakemake_command(arguments: argparse.Namespace, files: list[Path]) -> list[str]:
    if arguments.cores != "all" and not (arguments.cores.isdecimal() and int(arguments.cores)):
        raise AbcgError(f"--cores must be a positive whole number or all, not {arguments.cores!r}")
    # -P: a folder called abcg or snakemake in the user's directory must not be imported.
    command = [sys.executable, "-P", "-m", "snakemake", *arguments.targets, "--rerun-incomplete"]
    command += ["--snakefile", str(project_folder() / "Snakefile"), "--cores", arguments.cores]
    command += ["--dry-run"] * arguments.dry_run + ["--unlock"] * arguments.unlock
    return command + (["--configfile", *map(str, files)] if files else [])


def project_folder() -> Path:
    """The checkout that holds the package or, in an installed wheel, its copy of the workflow."""
    package = Path(__file__).resolve().parents[1]
    return package / "_project" if (package / "_project").is_dir() else package.parent


def _lend_a_cache() -> None:
    """Snakemake stops without a writable cache, and Numba and Matplotlib are slow without one."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(Path(".snakemake", "cache").absolute())
        os.environ.setdefault("MPLCONFIGDIR", os.environ["XDG_CACHE_HOME"])
