"""What a worker's job asks of the queue: the study's wishes, then the site's, then abcg's."""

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
GB_PER_WORKER = 2

# The options that abcg sets or reads, with their names in jobqueue.yaml, the present one first.
# dask-jobqueue finds the site's other options by itself.
_LISTS = {
    "job_script_prologue": ("job-script-prologue", "env-extra"),
    "worker_extra_args": ("worker-extra-args", "extra"),
    "job_extra_directives": ("job-extra-directives", "job-extra"),
}
_SITE_NAMES = {
    **{key: (key,) for key in ("cores", "processes", "memory", "walltime", "python")},
    **{key: (key,) for key in ("queue", "interface", "log_directory", "scheduler_options")},
    "job_name": ("name",),
    **_LISTS,
}


def job_options(cluster: Cluster, folder: Path) -> tuple[dict[str, Any], Path]:
    """Return the arguments of dask-jobqueue's cluster, and the folder of the jobs' logs."""
    study = {key: value for key, value in cluster.job.items() if value is not None}
    if not isinstance(study.get("walltime", ""), str):
        raise AbcgError(
            'put cluster.job.walltime in quotes, like "01:00:00"; YAML made it a number'
        )
    options: dict[str, Any] = DEFAULT_JOB | _site(study.get("config_name", cluster.kind)) | study
    options["processes"] = min(options.get("processes", options["cores"]), options["cores"])
    options.setdefault("memory", f"{GB_PER_WORKER * options['processes']}GB")
    options.setdefault("python", shlex.quote(sys.executable))
    for key in _LISTS:
        if not isinstance(options.setdefault(key, []), list):
            raise AbcgError(f"cluster.job.{key} must be a list of strings")

    if cluster.kind == "lsf":
        options["walltime"] = _without_seconds(options["walltime"])
    if cluster.kind == "sge":  # By default it ignores a script's first line, and may run csh.
        options["job_extra_directives"] = ["-S /bin/bash", *options["job_extra_directives"]]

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
    _choose_addresses(cluster, options)

    logs = Path(options.get("log_directory", folder / "logs" / "workers")).expanduser().absolute()
    logs.mkdir(parents=True, exist_ok=True)
    options["log_directory"] = str(logs)
    if cluster.kind == "slurm":
        # dask-jobqueue does not quote its log_directory, and Slurm reads % as a pattern.
        pattern = str(logs).replace("%", "%%").replace('"', '\\"')
        directives = [f'--{stream}="{pattern}/%j.log"' for stream in ("output", "error")]
        options["job_extra_directives"] = [*directives, *options["job_extra_directives"]]
        options["log_directory"] = None
    return options, logs


def _without_seconds(walltime: Any) -> Any:
    """LSF takes hours and minutes. Round up, so that a job has at least the time asked for."""
    if not (parts := re.fullmatch(r"(\d+):(\d+):(\d+)", str(walltime))):
        return walltime
    hours, minutes, seconds = map(int, parts.groups())
    return "{:02d}:{:02d}".format(*divmod(60 * hours + minutes + math.ceil(seconds / 60), 60))


def _site(section: str) -> dict[str, Any]:
    """What Dask's files and variables say. `dask.config.get` would add dask-jobqueue's defaults."""
    written = dask.config.collect()
    found = {}
    for option, names in _SITE_NAMES.items():
        values = (dask.config.get(f"jobqueue.{section}.{name}", None, written) for name in names)
        if value := next(filter(None, values), None):
            found[option] = value
    return found


def _choose_addresses(cluster: Cluster, options: dict[str, Any]) -> None:
    listening: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    listening |= {k.replace("-", "_"): v for k, v in options.get("scheduler_options", {}).items()}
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

    chosen = ("--host", "--interface", "--listen-address")
    if "interface" not in options and not any(
        str(word).startswith(chosen) for word in options["worker_extra_args"]
    ):
        towards = listening.get("contact_address", host)
        options["worker_extra_args"] += [
            "--host",
            network.facing_in_shell(options["python"], towards),
        ]
