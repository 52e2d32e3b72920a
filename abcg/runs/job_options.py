"""What a worker's job asks of the queue: the user's options, then the site's, then abcg's."""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import dask

from abcg.errors import AbcgError
from abcg.runs import network
from abcg.runs.cluster import DASK_SETTINGS, LOOPBACK, WORKER_ENVIRONMENT, Cluster

DEFAULT_JOB = {"cores": 1, "walltime": "01:00:00", "job_name": "abcg-worker"}
GB_PER_WORKER = 2  # of memory, unless the configuration says how much

# The options that abcg sets or reads, with their names in jobqueue.yaml, the present one first.
# dask-jobqueue finds the site's other options by itself.
_LIST_OPTIONS = {
    "job_script_prologue": ("job-script-prologue", "env-extra"),
    "worker_extra_args": ("worker-extra-args", "extra"),
    "job_extra_directives": ("job-extra-directives", "job-extra"),
}
_SITE_NAMES = {
    "cores": ("cores",),
    "processes": ("processes",),
    "memory": ("memory",),
    "walltime": ("walltime",),
    "python": ("python",),
    "queue": ("queue",),
    "interface": ("interface",),
    "log_directory": ("log_directory",),
    "scheduler_options": ("scheduler_options",),
    "job_name": ("name",),
    **_LIST_OPTIONS,
}


def job_options(cluster: Cluster, folder: Path) -> tuple[dict[str, Any], Path]:
    """Return the arguments of dask-jobqueue's cluster, and the folder of the jobs' logs."""
    given = {key: value for key, value in cluster.job.items() if value is not None}
    if not isinstance(given.get("walltime", ""), str):
        raise AbcgError(
            'put cluster.job.walltime in quotes, like "01:00:00"; YAML made it a number'
        )
    options: dict[str, Any] = (
        DEFAULT_JOB | _site_options(given.get("config_name", cluster.kind)) | given
    )
    options["processes"] = min(options.get("processes", options["cores"]), options["cores"])
    options.setdefault("memory", f"{GB_PER_WORKER * options['processes']}GB")
    options.setdefault("python", shlex.quote(sys.executable))
    for key in _LIST_OPTIONS:
        if not isinstance(options.setdefault(key, []), list):
            raise AbcgError(f"cluster.job.{key} must be a list of strings")

    if cluster.kind == "lsf":
        options["walltime"] = _without_seconds(options["walltime"])
    if cluster.kind == "sge":  # By default it ignores a script's first line, and may run csh.
        options["job_extra_directives"] = ["-S /bin/bash", *options["job_extra_directives"]]

    _configure_workers(options)
    _choose_addresses(cluster, options)
    logs = _choose_logs(cluster, options, folder)
    return options, logs


def _configure_workers(options: dict[str, Any]) -> None:
    """Add to a job's script the variables and arguments that local workers get too."""
    exports = WORKER_ENVIRONMENT | {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in DASK_SETTINGS.items()
    }
    options["job_script_prologue"] = [
        *(f"export {name}={shlex.quote(value)}" for name, value in exports.items()),
        *options["job_script_prologue"],
    ]
    options["worker_extra_args"] = [
        # The queue enforces the memory limit. Dask would pause a worker near it, for good.
        *("--memory-limit", "0", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        *options["worker_extra_args"],
    ]


def _choose_logs(cluster: Cluster, options: dict[str, Any], folder: Path) -> Path:
    """Make the folder of the jobs' logs, tell the queue of it, and return it."""
    logs = Path(options.get("log_directory", folder / "logs" / "workers")).expanduser().absolute()
    logs.mkdir(parents=True, exist_ok=True)
    options["log_directory"] = str(logs)
    if cluster.kind == "slurm":
        # dask-jobqueue does not quote its log_directory, and Slurm reads % as a pattern.
        pattern = str(logs).replace("%", "%%").replace('"', '\\"')
        directives = [f'--{stream}="{pattern}/%j.log"' for stream in ("output", "error")]
        options["job_extra_directives"] = [*directives, *options["job_extra_directives"]]
        options["log_directory"] = None
    return logs


def _without_seconds(walltime: Any) -> Any:
    """Round a time up to hours and minutes, which is all that LSF takes."""
    parts = re.fullmatch(r"(\d+):(\d+):(\d+)", str(walltime))
    if not parts:
        return walltime
    hours, minutes, seconds = map(int, parts.groups())
    hours, minutes = divmod(60 * hours + minutes + math.ceil(seconds / 60), 60)
    return f"{hours:02d}:{minutes:02d}"


def _site_options(section: str) -> dict[str, Any]:
    """Return the options that Dask's files and variables set for a kind of queue.

    `dask.config.get` alone would add dask-jobqueue's defaults.
    """
    written = dask.config.collect()
    found = {}
    for option, names in _SITE_NAMES.items():
        values = (dask.config.get(f"jobqueue.{section}.{name}", None, written) for name in names)
        value = next(filter(None, values), None)
        if value:
            found[option] = value
    return found


def _choose_addresses(cluster: Cluster, options: dict[str, Any]) -> None:
    """Set the addresses on which the scheduler and the workers listen, where none is given."""
    listening: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    for key, value in options.get("scheduler_options", {}).items():
        listening[key.replace("-", "_")] = value
    options["scheduler_options"] = listening
    if cluster.host:
        listening.pop("interface", None)
        listening["host"] = cluster.host
    interface = listening.get("interface") or options.get("interface")
    if "host" in listening or not interface:
        host = network.scheduler_host(listening.get("host"), cluster.kind, options.get("queue"))
        listening["host"] = host
    else:
        host = network.interface_address(interface)

    address_flags = ("--host", "--interface", "--listen-address")
    has_address = any(str(word).startswith(address_flags) for word in options["worker_extra_args"])
    if "interface" not in options and not has_address:
        towards = listening.get("contact_address", host)
        options["worker_extra_args"] += [
            "--host",
            network.facing_in_shell(options["python"], towards),
        ]
