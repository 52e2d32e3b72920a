"""Dask workers as jobs of a batch queue, through dask-jobqueue."""

import logging
import shlex
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask_jobqueue
from distributed import Client, Security

from abcg.errors import AbcgError
from abcg.runs.cluster import Cluster, OpenCluster, close_later
from abcg.runs.job_options import job_options
from abcg.runs.scaler import Scaler


def start_jobs(cluster: Cluster, folder: Path, stack: ExitStack) -> OpenCluster:
    """Start a scheduler that speaks only TLS, under a certificate made for this one call."""
    queue_class = getattr(dask_jobqueue, f"{cluster.kind.upper()}Cluster")
    submit = shlex.split(queue_class.job_cls.submit_command)[0]
    if shutil.which(submit) is None:
        raise AbcgError(
            f"cluster.kind is {cluster.kind!r}, but there is no {submit} here; "
            "run on a machine that can submit jobs, or set the kind to 'local'"
        )
    # Only its owner can read this folder, and the nodes can reach it as they reach the results.
    keys = stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=folder))
    try:
        options, logs = job_options(cluster, folder)
        jobs = queue_class(
            job_cls=_with_quoted_keys(queue_class.job_cls),
            security=_new_certificate(Path(keys)),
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
    scaler = Scaler(
        jobs, logs, most_workers=int(cluster.most_workers), workers_per_job=options["processes"]
    )
    close_later(stack, scaler)
    client = close_later(stack, Client(jobs, set_as_default=False))
    return OpenCluster(cluster, client, scaler.advice, scale=scaler.scale)


def _new_certificate(folder: Path) -> Security:
    """Write a self-signed certificate in `folder`, which scheduler, workers and client share."""
    credentials = Security.temporary().get_tls_config_for_role("worker")
    cert = folder / "cert.pem"
    key = folder / "key.pem"
    cert.write_text(credentials["cert"])
    key.write_text(credentials["key"])
    files = {
        f"tls_{role}_{kind}": str(path)
        for role in ("scheduler", "worker", "client")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(cert), **files)


def _with_quoted_keys(job_class: Any) -> type:
    """Return a job class that quotes its TLS paths. dask-jobqueue leaves them bare in a script."""

    class QuotingJob(job_class):
        def __init__(self, *args: Any, security: Any, **options: Any) -> None:
            files = security.get_tls_config_for_role("worker")
            options["worker_extra_args"] = options["worker_extra_args"] + [
                f"--tls-{key.replace('_', '-')}={shlex.quote(files[key])}"
                for key in ("ca_file", "cert", "key")
            ]
            super().__init__(*args, **options)

    return QuotingJob
