"""Compute one run in this process, with all of a cluster's workers to simulate for it."""

import threading
from pathlib import Path

from abcg.errors import AbcgError
from abcg.runs.cluster import OpenCluster
from abcg.runs.resume import RunSpec
from abcg.runs.worker import attempt

EVERY_WORKER = 1_000_000  # more work than any cluster has workers for
POLL_SECONDS = 1.0


def attempt_divided(spec: RunSpec, opened: OpenCluster, tries: Path) -> dict[str, str]:
    """Report as a worker would. Jobs that end meanwhile are replaced, and cost only their calls."""
    from threadpoolctl import threadpool_limits

    over, trouble = threading.Event(), list[AbcgError]()

    def keep_workers_coming() -> None:
        try:
            while not over.wait(POLL_SECONDS):
                opened.slots(EVERY_WORKER)
        except AbcgError as error:
            trouble.append(error)
            opened.client.close()  # which ends the run's wait for them

    opened.slots(EVERY_WORKER)
    watcher = threading.Thread(target=keep_workers_coming, daemon=True)
    watcher.start()
    try:
        with threadpool_limits(1):  # as on a worker, for the same bits
            report = attempt(vars(spec), str(tries), 1, client=opened.client)
    finally:
        over.set()
        watcher.join()
    if trouble:
        raise trouble[0]
    return report | {"worker": "of this build"}
