"""Start a cluster or join one, and close whatever was started."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError
from abcg.runs.cluster import (
    DASK_SETTINGS,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    Cluster,
    OpenCluster,
    close_later,
)
from abcg.runs.signals import interruptible, uninterrupted

if TYPE_CHECKING:
    from distributed import Client

POLL_SECONDS = 0.25  # between two looks for a first worker
JOINING_SECONDS = 30  # the longest wait for the user's own scheduler to answer
STOPPING_SECONDS = 0.5  # for a local worker to stop, before it is killed


@contextmanager
def connect(cluster: Cluster) -> Iterator["Client"]:
    """Give a Dask client on `cluster`, and close whatever was started for it afterwards."""
    work = cluster.workers or os.cpu_count() or 1
    with open_cluster(cluster, Path.cwd(), work=work) as opened:
        while cluster.kind != "scheduler" and not opened.slots(work):
            time.sleep(POLL_SECONDS)
        yield opened.client


@contextmanager
def open_cluster(cluster: Cluster, folder: Path, *, work: int) -> Iterator[OpenCluster]:
    """Start or join a cluster for `work` runs. Queued jobs keep their keys and logs in `folder`."""
    import dask
    import distributed  # noqa: F401 (it registers the defaults that are changed below)

    settings = DASK_SETTINGS | {
        "distributed.scheduler.allowed-failures": cluster.retries,
        # On a busy machine a restart can outlast the default, and the worker is then given up.
        "distributed.deploy.lost-worker-timeout": cluster.wait,
        # A silent worker is in a long call that holds the interpreter lock. A dead one loses its
        # connection, by TCP's keep-alive if its whole node is gone.
        "distributed.scheduler.worker-ttl": None,
    }
    stack = ExitStack()
    with interruptible(), dask.config.set(settings), quiet():
        try:
            yield _start_or_join(cluster, folder, work, stack)
        finally:
            with uninterrupted():
                stack.close()


def _start_or_join(cluster: Cluster, folder: Path, work: int, stack: ExitStack) -> OpenCluster:
    """Open a cluster of any kind, and put on `stack` all that must be closed afterwards."""
    if cluster.kind == "scheduler":
        return _join(cluster, stack)
    with uninterrupted():
        if cluster.kind == "local":
            return _start_local(cluster, work, stack)
        from abcg.runs.batch_queue import start_jobs

        return start_jobs(cluster, folder, stack)


def _start_local(cluster: Cluster, work: int, stack: ExitStack) -> OpenCluster:
    """Start worker processes on this machine, no more of them than there are runs."""
    from unittest.mock import patch

    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster, Nanny

    class QuickNanny(Nanny):
        async def close(self, timeout: float | None = None, reason: str = "nanny-close") -> Any:
            # A worker holds nothing worth saving, so do not wait for the run that it is in.
            return await super().close(timeout=STOPPING_SECONDS, reason=reason)

    # Workers inherit these. Dask's own settings for them would yield to Snakemake's.
    stack.enter_context(patch.dict(os.environ, WORKER_ENVIRONMENT))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    try:
        local = LocalCluster(
            n_workers=min(cluster.workers or CPU_COUNT, work),
            threads_per_worker=1,
            worker_class=QuickNanny,
            host=LOOPBACK,
            security=True,  # loopback is open to every user of a shared machine
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            # A worker over its share would be paused for good: it has no results to spill.
            memory_limit=0,
            local_directory=scratch,
            death_timeout=cluster.wait,
            silence_logs=logging.CRITICAL,
        )
    except (RuntimeError, OSError) as error:
        raise AbcgError(
            f"the local workers did not start: {error}. "
            "A script that starts them needs an `if __name__ == '__main__':` guard."
        ) from error
    close_later(stack, local)
    client = close_later(stack, Client(local, set_as_default=False))
    return OpenCluster(cluster, client, lambda: "Check that this machine has memory to spare")


def _join(cluster: Cluster, stack: ExitStack) -> OpenCluster:
    """Connect to a scheduler that the user has started."""
    from distributed import Client, Security

    security = None
    if cluster.tls:
        files = {key: Path(path).expanduser() for key, path in cluster.tls.items() if path}
        for key, path in files.items():
            if not path.is_file():
                raise AbcgError(f"cluster.tls.{key} names {path}, which is not a file")
        security = Security(
            tls_ca_file=str(files["ca_file"]),
            tls_client_cert=str(files["cert"]),
            tls_client_key=str(files["key"]) if "key" in files else None,
            require_encryption=True,
        )
    try:
        client = Client(
            cluster.address,
            security=security,
            timeout=min(cluster.wait, JOINING_SECONDS),
            set_as_default=False,
        )
    except (OSError, ValueError) as error:
        raise AbcgError(
            f"cannot join the Dask scheduler at {cluster.address}: {error}. "
            "Check that it is running, and cluster.address and cluster.tls."
        ) from error
    close_later(stack, client)
    return OpenCluster(
        cluster, client, lambda: f"Start some with `dask worker {cluster.address} --nthreads 1`"
    )


@contextmanager
def quiet() -> Iterator[None]:
    """Silence Dask's logs. What matters in them comes back as an error that names the run."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application")]
    loggers += [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.startswith("distributed.")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        # Even a report that meets a closing client, after Ctrl-C, is logged as critical.
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
