"""Compute one run in its study's process, with all of a cluster's workers to simulate for it."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from abcg.runs.cluster import DASK_SETTINGS, OpenCluster, close_later
from abcg.runs.connection import quiet
from abcg.runs.isolation import attempt_apart
from abcg.runs.resume import RunSpec
from abcg.runs.worker import Report, attempt

EVERY_WORKER = 1_000_000  # more work than any cluster has workers for


def attempt_divided(spec: RunSpec, opened: OpenCluster, tries_folder: Path) -> Report:
    """Compute a run with the help of every worker, and report on it as a worker would.

    Workers' jobs that end meanwhile are replaced, and cost only the calls that they were making.
    """
    keep_workers_coming = partial(opened.slots, EVERY_WORKER)
    keep_workers_coming()
    attempter = partial(
        _attempt_with_client, opened.client.scheduler.address, opened.client.security
    )
    report = attempt_apart(
        vars(spec),
        str(tries_folder),
        most_tries=1,
        attempter=attempter,
        meanwhile=keep_workers_coming,
    )
    return report | {"worker": "of this build"}


def _attempt_with_client(address: str, security: Any, *arguments: Any) -> Report:
    """In the study's process, join the scheduler at `address` and attempt a run with it."""
    import dask
    from distributed import Client

    with dask.config.set(DASK_SETTINGS), quiet(), ExitStack() as stack:
        client = close_later(stack, Client(address, security=security, set_as_default=False))
        return attempt(*arguments, client=client)
