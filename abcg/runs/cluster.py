"""Where runs execute: processes on this machine, jobs in a queue, or the user's own scheduler."""

import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError

if TYPE_CHECKING:
    from distributed import Client

QUEUES = ("slurm", "pbs", "sge", "lsf")
KINDS = ("local", *QUEUES, "scheduler")
LOOPBACK = "127.0.0.1"
QUEUED_WORKERS = 10  # unless the configuration says how many
CLOSING_SECONDS = 60  # the longest wait for a client or a cluster to close
_KINDS_THAT_TAKE = {"address": ("scheduler",), "tls": ("scheduler",), "host": QUEUES, "job": QUEUES}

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
    "MALLOC_TOP_PAD_": str(2**25),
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
    wait: float = 600  # seconds without any worker, after which the work is given up
    retries: int = 2  # of a run whose worker died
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
        for key, kinds in _KINDS_THAT_TAKE.items():
            if getattr(self, key) and self.kind not in kinds:
                raise AbcgError(
                    f"cluster.{key} has no effect when cluster.kind is {self.kind!r}; "
                    f"remove it, or set the kind to {' or '.join(kinds)}"
                )
        self._check_tls()

    def _check_tls(self) -> None:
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
        """The largest number of workers to expect. Any number may join the user's own scheduler."""
        if self.workers:
            return self.workers
        if self.kind == "local":
            return os.cpu_count() or 1
        return QUEUED_WORKERS if self.kind in QUEUES else math.inf

    def lost(self) -> AbcgError:
        """Return the error for a scheduler that no longer answers."""
        where = f" at {self.address}" if self.address else ""
        return AbcgError(
            f"lost the connection to the Dask scheduler{where}. "
            "Run again once it is back; finished runs are kept."
        )


@dataclass
class OpenCluster:
    """An open cluster, as the client that feeds it sees it."""

    cluster: Cluster
    client: "Client"
    advice: Callable[[], str]  # what to look at when no worker comes
    scale: Callable[[int], None] | None = None  # asks a queue for workers for so many runs
    _last_seen: float = field(default_factory=time.monotonic)  # when there last was a worker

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


def close_later(stack: ExitStack, resource: Any) -> Any:
    """Have `stack` close a client or a cluster. Trouble in closing must not fail finished work."""

    def close() -> None:
        with suppress(Exception):
            resource.close(timeout=CLOSING_SECONDS)

    stack.callback(close)
    return resource
