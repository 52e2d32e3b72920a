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


def close_later(stack: ExitStack, resource: Any) -> Any:
    """Have `stack` close a client or a cluster. Trouble in closing must not fail finished work."""

    def close() -> None:
        with suppress(Exception):
            resource.close(timeout=60)

    stack.callback(close)
    return resource
