"""Where runs execute: processes on this machine, jobs in a queue, or the user's own scheduler."""

import logging
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError
from abcg.runs.signals import interruptible, uninterrupted

if TYPE_CHECKING:
    from distributed import Client

QUEUES = ("slurm", "pbs", "sge", "lsf")
KINDS = ("local", *QUEUES, "scheduler")
LOOPBACK = "127.0.0.1"
QUEUED_WORKERS = 10  # unless the configuration says how many

WORKER_ENVIRONMENT = {
    # The runs already fill the cores, and a threaded sum can round differently.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # Dask's own setting makes glibc hand back, and fault in again, each of NumPy's temporaries.
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
DASK_SETTINGS: dict[str, Any] = {
    # Left alone, these two interrupt a sampler 150 times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    # These logs keep whole messages, some 30 MB of them in the client.
    "distributed.admin.low-level-log-length": 10,
}


@dataclass(frozen=True)
class Cluster:
    """The ``cluster`` section of a configuration; docs/clusters.md describes each key."""

    kind: str = "local"
    workers: int | None = None
    wait: float = 600
    retries: int = 2
    address: str | None = None
    tls: Mapping[str, str] | None = None
    host: str | None = None
    job: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise AbcgError(f"cluster.kind is {self.kind!r}; choose one of {', '.join(KINDS)}")
        if self.workers is not None and self.workers < 1:
            raise AbcgError(f"the number of workers must be at least 1, not {self.workers}")
        if self.kind == "scheduler" and not self.address:
            raise AbcgError("cluster.kind 'scheduler' needs cluster.address, like tcp://host:8786")
        for key in ("address", "tls", "host", "job"):
            kinds = ("scheduler",) if key in ("address", "tls") else QUEUES
            if getattr(self, key) and self.kind not in kinds:
                raise AbcgError(
                    f"cluster.{key} has no effect when cluster.kind is {self.kind!r}; "
                    f"remove it, or set the kind to {' or '.join(kinds)}"
                )
        if self.address and self.address.startswith("tls://") != bool(self.tls):
            raise AbcgError("an address that starts with tls:// and cluster.tls go together")
        if self.tls and not {"ca_file", "cert"} <= set(self.tls) <= {"ca_file", "cert", "key"}:
            raise AbcgError("cluster.tls takes ca_file, cert and, unless cert holds it, key")

    @classmethod
    def from_config(cls, section: Mapping[str, Any] | None, *, cores: int) -> "Cluster":
        """Read the section. A local cluster has at most one worker for each of `cores`."""
        cluster = cls(**{key: value for key, value in (section or {}).items() if value is not None})
        if cluster.kind == "local":
            return replace(cluster, workers=min(cluster.workers or cores, cores))
        return cluster

    @property
    def most_workers(self) -> float:
        """There is no knowing how many may join the user's own scheduler."""
        if self.kind == "scheduler":
            return self.workers or math.inf
        return self.workers or (QUEUED_WORKERS if self.kind in QUEUES else os.cpu_count() or 1)

    def lost(self) -> AbcgError:
        return AbcgError(
            f"lost the connection to the Dask scheduler{' at ' * bool(self.address)}"
            f"{self.address or ''}. Run again once it is back; finished runs are kept."
        )


@dataclass
class OpenCluster:
    """An open cluster, as the client that feeds it sees it."""

    cluster: Cluster
    client: "Client"
    advice: Callable[[], str]  # what to look at when no worker comes
    scale: Callable[[int], None] | None = None
    _last_seen: float = field(default_factory=time.monotonic)

    def slots(self, work: int) -> int:
        """Fit the cluster to `work` unfinished runs, and return how many it should hold now."""
        if self.scale is not None:
            self.scale(work)
        if self.client.status != "running":
            raise self.cluster.lost()
        try:
            threads = sum(self.client.nthreads().values())
        except OSError as error:
            raise self.cluster.lost() from error
        if threads:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > self.cluster.wait:
            raise AbcgError(
                f"no worker arrived in {self.cluster.wait:g} s. {self.advice()}, "
                "or allow longer with cluster.wait."
            )
        # Someone else's cluster may be adaptive, and then grows only if work is waiting.
        return 2 * threads + 1 if self.cluster.kind == "scheduler" else threads


@contextmanager
def connect(cluster: Cluster) -> Iterator["Client"]:
    """Give a Dask client on `cluster`, and close whatever was started for it afterwards."""
    work = cluster.workers or os.cpu_count() or 1
    with open_cluster(cluster, Path.cwd(), work=work) as opened:
        while cluster.kind != "scheduler" and not opened.slots(work):
            time.sleep(0.25)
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
    with interruptible(), dask.config.set(settings), _quiet():
        try:
            if cluster.kind == "scheduler":
                opened = _join(cluster, stack)
            else:
                with uninterrupted():
                    if cluster.kind == "local":
                        opened = _start_local(cluster, work, stack)
                    else:
                        from abcg.runs.batch_queue import start_jobs

                        opened = start_jobs(cluster, folder, stack)
            yield opened
        finally:
            with uninterrupted():
                stack.close()


def close_later(stack: ExitStack, resource: Any) -> Any:
    """Have `stack` close a client or a cluster. Trouble in closing must not fail finished work."""

    def close() -> None:
        with suppress(Exception):
            resource.close(timeout=60)

    stack.callback(close)
    return resource


def _start_local(cluster: Cluster, work: int, stack: ExitStack) -> OpenCluster:
    from unittest.mock import patch

    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster, Nanny

    class QuickNanny(Nanny):
        async def close(self, timeout: float | None = None, reason: str = "nanny-close") -> Any:
            # A worker holds nothing worth saving, so do not wait for the run that it is in.
            return await super().close(timeout=0.5, reason=reason)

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
            cluster.address, security=security, timeout=min(cluster.wait, 30), set_as_default=False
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
def _quiet() -> Iterator[None]:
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
