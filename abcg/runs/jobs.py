"""Dask workers as jobs of a batch queue, through dask-jobqueue."""

import ipaddress
import itertools
import logging
import math
import shlex
import shutil
import socket
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask_jobqueue
from distributed import Client, Security, Status

from abcg.errors import AbcgError
from abcg.runs.cluster import (
    DASK_SETTINGS,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Cluster,
    Pool,
    close_later,
)
from abcg.runs.signals import uninterrupted

DEFAULT_WORKERS = 10
DEFAULT_JOB = {"cores": 1, "walltime": "01:00:00", "job_name": "abcg-worker"}
# Time for a job to restart a crashed worker, before the job itself is taken for dead.
GRACE_SECONDS = 8


def start_jobs(cluster: Cluster, folder: Path, stack: ExitStack) -> Pool:
    """Start a scheduler that speaks only TLS, under a certificate made for this one call."""
    queue_class = getattr(dask_jobqueue, f"{cluster.kind.upper()}Cluster")
    submit = shlex.split(queue_class.job_cls.submit_command)[0]
    if shutil.which(submit) is None:
        raise AbcgError(
            f"cluster.kind is {cluster.kind!r}, but there is no {submit} here; "
            "run on a machine that can submit jobs, or set the kind to 'local'"
        )
    logs = Path(cluster.job.get("log_directory") or folder / "logs" / "workers").absolute()
    logs.mkdir(parents=True, exist_ok=True)
    # Only its owner can read this folder, and the nodes can reach it as they reach the results.
    keys = stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=folder))

    listening: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    if cluster.host or not cluster.job.get("interface"):
        listening["host"] = cluster.host or socket.gethostname()
    try:
        options = _job_options(cluster, logs)
        if "host" in listening and _is_loopback(listening["host"]):
            # The workers can then only be on this machine, and need not listen beyond it.
            options["worker_extra_args"] += ["--host", LOOPBACK]
        jobs = queue_class(
            job_cls=_mended(queue_class.job_cls),
            security=_new_certificate(Path(keys)),
            scheduler_options=listening | options.pop("scheduler_options", {}),
            silence_logs=logging.CRITICAL,
            **options,
        )
    except (ValueError, TypeError) as error:
        cause = error.__cause__ or error
        raise AbcgError(f"dask-jobqueue does not accept cluster.job: {cause}") from error
    except (RuntimeError, OSError) as error:
        raise AbcgError(
            f"the Dask scheduler did not start: {error.__cause__ or error}. "
            "Set cluster.host to an address of this machine that the nodes can reach."
        ) from error
    close_later(stack, jobs)
    client = close_later(stack, Client(jobs, set_as_default=False))
    advice = (
        f"See whether the queue is busy, read the jobs' logs in {logs}, check that the nodes "
        f"can reach {jobs.scheduler_address} (cluster.host)"
    )
    scaler = Scaler(jobs, most=cluster.workers or DEFAULT_WORKERS, per_job=options["processes"])
    return Pool(cluster, client, advice, scale=scaler.scale)


class Scaler:
    """Keep as many jobs as the work left can use, and replace those that end.

    Dask's adaptive scaling does not serve here. It sees only the runs already submitted, and it
    never replaces a job that held several workers.
    """

    def __init__(self, jobs: Any, *, most: int, per_job: int) -> None:
        self._jobs = jobs
        self._most = most
        self._per_job = per_job
        # Dask would give a new job the name of an ended one, and so its history too.
        self._names = map("job{}".format, itertools.count())
        self._last_seen: dict[str, float] = {}

    def scale(self, work: int) -> None:
        wanted = math.ceil(min(work, self._most) / self._per_job)
        # A job that was submitted but not yet noted could not be cancelled.
        with uninterrupted():
            try:
                self._jobs.sync(self._scale, wanted)
            except RuntimeError as error:
                said = str(error).rpartition("stderr:")[2].strip()
                raise AbcgError(
                    f"the queue refused a worker's job; check cluster.job.\n{said}"
                ) from error

    async def _scale(self, wanted: int) -> None:
        """Run on the scheduler's event loop, where its state holds still."""
        now = time.monotonic()
        busy = set()
        for worker in self._jobs.scheduler.workers.values():
            job = worker.name if self._per_job == 1 else worker.name.rpartition("-")[0]
            self._last_seen[job] = now
            if worker.processing:
                busy.add(job)

        submitted = self._jobs.worker_spec
        ended = {job for job in submitted if now - self._last_seen.get(job, now) > GRACE_SECONDS}
        alive = set(submitted) - ended
        # Give up the jobs that are still queued before those that are idle.
        spare = sorted(alive - busy, key=lambda job: self._last_seen.get(job, 0))
        if unwanted := ended.union(spare[: max(len(alive) - wanted, 0)]):
            await self._jobs.scale_down(unwanted)
        if len(submitted) < wanted:
            while len(submitted) < wanted:
                submitted[next(self._names)] = self._jobs.new_spec
            await self._jobs


def _job_options(cluster: Cluster, logs: Path) -> dict[str, Any]:
    options: dict[str, Any] = DEFAULT_JOB | dict(cluster.job)
    options.setdefault("processes", options["cores"])
    options.setdefault("memory", f"{2 * options['processes']}GB")
    options.setdefault("python", shlex.quote(sys.executable))
    for key in ("job_script_prologue", "worker_extra_args", "job_extra_directives"):
        if not isinstance(options.setdefault(key, []), list):
            raise AbcgError(f"cluster.job.{key} must be a list of strings")
    if not isinstance(options["walltime"], str):
        raise AbcgError(
            'put cluster.job.walltime in quotes, like "01:00:00"; YAML made it a number'
        )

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
    if cluster.kind == "slurm":
        # dask-jobqueue does not quote its log_directory, and Slurm reads % as a pattern.
        pattern = str(logs).replace("%", "%%").replace('"', '\\"')
        directive = f'--output="{pattern}/%j.log"'
        options["job_extra_directives"] = [directive, *options["job_extra_directives"]]
        options["log_directory"] = None
    else:
        options["log_directory"] = str(logs)
    return options


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(socket.gethostbyname(host.partition(":")[0])).is_loopback


def _new_certificate(folder: Path) -> Security:
    made = Security.temporary().get_tls_config_for_role("worker")
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(made["cert"])
    key.write_text(made["key"])
    files = {
        f"tls_{role}_{kind}": str(path)
        for role in ("scheduler", "worker", "client")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(cert), **files)


def _mended(job_class: Any) -> type:
    class Job(job_class):
        def __init__(self, *args: Any, security: Any, **options: Any) -> None:
            # dask-jobqueue would paste these paths into a shell script unquoted.
            files = security.get_tls_config_for_role("worker")
            options["worker_extra_args"] = options["worker_extra_args"] + [
                f"--tls-{key.replace('_', '-')}={shlex.quote(files[key])}"
                for key in ("ca_file", "cert", "key")
            ]
            super().__init__(*args, **options)

        async def close(self) -> None:
            await super().close()
            # Without this, a cluster that had a job refused never finishes closing.
            self.status = Status.closed

    return Job
