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
SUBMISSIONS_AT_ONCE = 10
# While no worker has ever connected, so many rounds of dead jobs mean that the next will die too.
MOST_ROUNDS = 3
LONGEST_BACKOFF_SECONDS = 30
SQUEUE_SECONDS = 30  # the longest wait for Slurm to list its jobs

# A refusal in these words will not pass with time, as a limit on jobs or a busy controller does.
# The commands of a queue give no other sign of which it is.
_LASTING_REFUSAL = re.compile(
    "invalid|unrecogni[sz]ed|illegal|unknown|not be satisfied|configuration is not available", re.I
)
# Slurm's codes for the states of a job that has ended, well or badly.
_SLURM_ENDED = {"BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO"}


class Backoff:
    """Waits that double from a second to half a minute, to spare the queue's controller."""

    def __init__(self) -> None:
        self._seconds = 1  # the length of the next wait
        self._until = 0.0  # when the present one ends

    def reset(self) -> None:
        """End the present wait, and let the next one be the shortest."""
        self._seconds = 1
        self._until = 0.0

    def begin(self) -> None:
        """Begin a wait, without sleeping, and double the length of the next."""
        self._until = time.monotonic() + self._seconds
        self._seconds = min(2 * self._seconds, LONGEST_BACKOFF_SECONDS)

    def is_over(self) -> bool:
        """Whether the present wait has ended."""
        return time.monotonic() >= self._until


class Scaler:
    """Submits and cancels the jobs of a dask-jobqueue `cluster`, whose logs are in `logs`."""

    def __init__(
        self, cluster: Any, logs: Path, *, most_workers: int, workers_per_job: int
    ) -> None:
        self._cluster = cluster
        self._logs = logs
        self._most_workers = most_workers
        self._workers_per_job = workers_per_job
        # Dask would give a new job the name of an ended one, and so its history too.
        self._names = map("job{}".format, itertools.count())
        self._jobs: dict[str, Any] = {}  # those in the queue, by name
        self._last_seen: dict[str, float] = {}  # when each job last had a worker connected
        self._submitting = Backoff()
        self._asking = Backoff()  # for the states of jobs that have not connected
        self._accepted = 0  # jobs that the queue has taken
        self._failed_starts = 0  # jobs that ended before they connected
        self._refusal = ""  # the queue's words when it last refused a job

    def scale(self, work: int) -> None:
        """Keep enough jobs in the queue for `work` unfinished runs, and no more."""
        wanted = math.ceil(min(work, self._most_workers) / self._workers_per_job)
        # A job that was submitted but not yet noted could not be cancelled.
        with uninterrupted():
            self._cluster.sync(self._scale, wanted)

    def close(self, timeout: float) -> None:
        """Cancel every job."""
        self._cluster.sync(self._cancel, list(self._jobs), callback_timeout=timeout)

    def advice(self) -> str:
        """Say what the user should look at when no worker comes."""
        if self._refusal and not self._jobs:
            return f"Check cluster.job, since the queue refused a worker's job ({self._refusal})"
        return (
            f"See whether the queue is busy, read the jobs' logs in {self._logs}, check that the "
            f"nodes can reach {self._cluster.scheduler_address} (cluster.host)"
        )

    async def _scale(self, wanted: int) -> None:
        """Cancel dead and spare jobs, then submit new ones until there are `wanted`.

        It runs on the scheduler's event loop, where the scheduler's state holds still.
        """
        await self._cancel(await self._dead_before_connecting(wanted))
        now = time.monotonic()
        workers: dict[str, list[Any]] = {name: [] for name in self._jobs}
        for worker in self._cluster.scheduler.workers.values():
            name = worker.name.partition("-")[0]
            self._last_seen[name] = now
            workers.get(name, []).append(worker)

        ended = [name for name in workers if now - self._last_seen.get(name, now) > GRACE_SECONDS]
        busy = [name for name in workers if any(worker.processing for worker in workers[name])]
        idle = [name for name in workers if name not in ended and name not in busy]
        # Give up the jobs that are still queued before those that are idle.
        idle.sort(key=lambda name: self._last_seen.get(name, 0))
        spare = idle[: max(len(workers) - len(ended) - wanted, 0)]
        leaving = [worker.address for name in spare for worker in workers[name]]
        if leaving:
            await self._cluster.scheduler.retire_workers(leaving, close_workers=True)
        await self._cancel(ended + spare)

        for _ in range(min(wanted - len(self._jobs), SUBMISSIONS_AT_ONCE)):
            if self._submitting.is_over():
                await self._submit()

    async def _submit(self) -> None:
        """Submit one job. A refusal is an error only if it will last and no job was ever taken."""
        name = next(self._names)
        scheduler = self._cluster.scheduler
        spec = self._cluster.new_spec
        address = scheduler.contact_address or scheduler.address
        job = spec["cls"](address, **spec["options"] | {"name": name})
        try:
            await job.start()
        except (RuntimeError, ValueError) as error:
            refusal = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self._accepted and _LASTING_REFUSAL.search(refusal):
                raise AbcgError(
                    f"the queue refused a worker's job; check cluster.job.\n{refusal}"
                ) from error
            if not self._refusal:
                print(
                    f"warning: a job was refused, and will be tried again: {refusal}",
                    file=sys.stderr,
                )
            self._refusal = refusal
            self._submitting.begin()
        else:
            self._jobs[name] = job
            self._accepted += 1
            self._asking.reset()
            self._asking.begin()

    async def _cancel(self, names: list[str]) -> None:
        await asyncio.gather(*(self._jobs.pop(name).close() for name in names))

    async def _dead_before_connecting(self, wanted: int) -> list[str]:
        """Return the names of the jobs that ended before any of their workers connected.

        Only Slurm is asked. Another queue keeps such a job's place until the work ends.
        """
        unseen = {
            job.job_id: name for name, job in self._jobs.items() if name not in self._last_seen
        }
        if not unseen or self._cluster.job_cls.config_name != "slurm" or not self._asking.is_over():
            return []
        self._asking.begin()
        states = await asyncio.to_thread(_slurm_states, list(unseen))
        dead = [name for job, name in unseen.items() if states.get(job) in _SLURM_ENDED]
        if dead:
            self._failed_starts += len(dead)
            self._submitting.begin()
        if not self._last_seen and self._failed_starts >= MOST_ROUNDS * wanted:
            raise AbcgError(
                f"{self._failed_starts} jobs ended before their workers connected, and none has "
                f"worked. Read their logs in {self._logs}, and check cluster.job and cluster.host."
            )
        return dead


def _slurm_states(jobs: list[str]) -> dict[str, str]:
    """Return the state of each job by its id, or nothing while the controller does not answer."""
    command = ["squeue", "--noheader", "--states=all", "--format=%i %t", f"--jobs={','.join(jobs)}"]
    with suppress(OSError, subprocess.TimeoutExpired):
        listed = subprocess.run(
            command, capture_output=True, text=True, timeout=SQUEUE_SECONDS
        ).stdout
        return dict(re.findall(r"^(\d+) (\w+)$", listed, re.MULTILINE))
    return {}
