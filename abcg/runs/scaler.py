"""Keep as many jobs in the queue as the work left can use, and replace those that end.

Dask's adaptive scaling does not serve here. It sees only the runs already submitted, it never
replaces a job that held several workers or died before it connected, and one refusal stops it.
"""

import asyncio
import itertools
import math
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.runs.signals import uninterrupted

# Time for a job to restart a crashed worker, before the job itself is taken for dead.
GRACE_SECONDS = 8
# Submissions between two looks at the runs, so that a long list of them starves no worker.
AT_ONCE = 10
# While no worker has ever connected, so many rounds of dead jobs mean that the next will die too.
MOST_ROUNDS = 3

# A refusal in these words will not pass with time, as a limit on jobs or a busy controller does.
_LASTING = re.compile(
    "invalid|unrecogni[sz]ed|illegal|unknown|not be satisfied|configuration is not available", re.I
)
_SLURM_ENDED = {"BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO"}


class Backoff:
    """Waits that double from a second to half a minute, to spare the queue's controller."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._seconds, self._until = 1, 0.0

    def wait(self) -> None:
        self._until = time.monotonic() + self._seconds
        self._seconds = min(2 * self._seconds, 30)

    def is_over(self) -> bool:
        return time.monotonic() >= self._until


class Scaler:
    def __init__(self, cluster: Any, logs: Path, *, most: int, per_job: int) -> None:
        self._cluster = cluster
        self._logs = logs
        self._most = most
        self._per_job = per_job
        # Dask would give a new job the name of an ended one, and so its history too.
        self._names = map("job{}".format, itertools.count())
        self._jobs: dict[str, Any] = {}
        self._last_seen: dict[str, float] = {}
        self._submitting, self._asking = Backoff(), Backoff()
        self._accepted = 0
        self._failed_starts = 0
        self._refusal = ""

    def scale(self, work: int) -> None:
        # A job that was submitted but not yet noted could not be cancelled.
        with uninterrupted():
            self._cluster.sync(self._scale, math.ceil(min(work, self._most) / self._per_job))

    def close(self, timeout: float) -> None:
        self._cluster.sync(self._cancel, list(self._jobs), callback_timeout=timeout)

    def advice(self) -> str:
        if self._refusal and not self._jobs:
            return f"Check cluster.job, since the queue refused a worker's job ({self._refusal})"
        return (
            f"See whether the queue is busy, read the jobs' logs in {self._logs}, check that the "
            f"nodes can reach {self._cluster.scheduler_address} (cluster.host)"
        )

    async def _scale(self, wanted: int) -> None:
        """Run on the scheduler's event loop, where its state holds still."""
        await self._cancel(await self._dead_before_connecting(wanted))
        now = time.monotonic()
        workers: dict[str, list[Any]] = {name: [] for name in self._jobs}
        for worker in self._cluster.scheduler.workers.values():
            name = worker.name.partition("-")[0]
            self._last_seen[name] = now
            workers.get(name, []).append(worker)

        ended = [name for name in workers if now - self._last_seen.get(name, now) > GRACE_SECONDS]
        idle = [n for n in workers if n not in ended and not any(w.processing for w in workers[n])]
        # Give up the jobs that are still queued before those that are idle.
        idle.sort(key=lambda name: self._last_seen.get(name, 0))
        spare = idle[: max(len(workers) - len(ended) - wanted, 0)]
        if leaving := [worker.address for name in spare for worker in workers[name]]:
            await self._cluster.scheduler.retire_workers(leaving, close_workers=True)
        await self._cancel(ended + spare)

        for _ in range(min(wanted - len(self._jobs), AT_ONCE)):
            if self._submitting.is_over():
                await self._submit()

    async def _submit(self) -> None:
        name, scheduler, spec = next(self._names), self._cluster.scheduler, self._cluster.new_spec
        address = scheduler.contact_address or scheduler.address
        job = spec["cls"](address, **spec["options"] | {"name": name})
        try:
            await job.start()
        except (RuntimeError, ValueError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self._accepted and _LASTING.search(said):
                raise AbcgError(
                    f"the queue refused a worker's job; check cluster.job.\n{said}"
                ) from error
            if not self._refusal:
                print(
                    f"warning: a job was refused, and will be tried again: {said}", file=sys.stderr
                )
            self._refusal = said
            self._submitting.wait()
        else:
            self._jobs[name] = job
            self._accepted += 1
            self._asking.reset()
            self._asking.wait()

    async def _cancel(self, names: list[str]) -> None:
        await asyncio.gather(*(self._jobs.pop(name).close() for name in names))

    async def _dead_before_connecting(self, wanted: int) -> list[str]:
        """Only Slurm is asked. Another queue keeps such a job's place until the work ends."""
        unseen = {
            job.job_id: name for name, job in self._jobs.items() if name not in self._last_seen
        }
        if not unseen or self._cluster.job_cls.config_name != "slurm" or not self._asking.is_over():
            return []
        self._asking.wait()
        states = await asyncio.to_thread(_slurm_states, list(unseen))
        dead = [name for job, name in unseen.items() if states.get(job) in _SLURM_ENDED]
        if dead:
            self._failed_starts += len(dead)
            self._submitting.wait()
        if not self._last_seen and self._failed_starts >= MOST_ROUNDS * wanted:
            raise AbcgError(
                f"{self._failed_starts} jobs ended before their workers connected, and none has "
                f"worked. Read their logs in {self._logs}, and check cluster.job and cluster.host."
            )
        return dead


def _slurm_states(jobs: list[str]) -> dict[str, str]:
    """The state of each job, or of none while the controller does not answer."""
    command = ["squeue", "--noheader", "--states=all", "--format=%i %t", f"--jobs={','.join(jobs)}"]
    with suppress(OSError, subprocess.TimeoutExpired):
        listed = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
        return dict(re.findall(r"^(\d+) (\w+)$", listed, re.MULTILINE))
    return {}
