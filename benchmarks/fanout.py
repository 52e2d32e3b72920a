"""What it costs to hand out, store and resume many tiny runs.

Each run draws ten numbers, so all its time is overhead. A fresh client process executes 1,000 of
them on two local workers, and another 10,000. The scheduler lives in the client's process, so that
process's CPU time per run bounds how many workers it can feed: workers whose runs take `t` seconds
ask for one run each every `t` seconds. A call with a single run gives the fixed cost of starting
and closing the cluster, which is subtracted from the costs per run.
"""

import tempfile
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from abcg.runs import Cluster, Run, execute
from benchmarks.measure import in_fresh_process, peak_megabytes
from benchmarks.rows import Row, Target

if TYPE_CHECKING:
    import xarray as xr

WORKERS = 2


class Cost(NamedTuple):
    wall: float
    client_cpu: float
    megabytes: float
    resume: float


def tiny(seed: int) -> "xr.Dataset":
    # Imported here so that the client's memory is its own.
    import numpy as np
    import xarray as xr

    return xr.Dataset({"x": ("draw", np.random.default_rng(seed).normal(size=10))})


def fan_out(count: int) -> Cost:
    def call(results: str) -> tuple[int, int]:
        runs = (Run(f"tiny/run_{index:05}", "benchmarks.fanout:tiny") for index in range(count))
        return execute(runs, results, seed=1, cluster=Cluster(workers=WORKERS))

    with tempfile.TemporaryDirectory() as results:
        start, cpu = time.perf_counter(), time.process_time()
        assert call(results) == (count, 0)
        middle, cpu = time.perf_counter(), time.process_time() - cpu
        assert call(results) == (0, count)
        return Cost(middle - start, cpu, peak_megabytes(), time.perf_counter() - middle)


def run(runs: int = 10_000) -> Iterator[Row]:
    one, few, many = (in_fresh_process(fan_out, count) for count in (1, runs // 10, runs))
    client_seconds = (many.client_cpu - one.client_cpu) / runs
    tenfold = f"{runs:,} runs over {runs // 10:,}"

    yield Row("starting and closing a local cluster", one.wall, "s")
    yield Row(
        f"overhead per run on a worker, {runs:,} tiny runs",
        1e3 * WORKERS * (many.wall - one.wall) / runs,
        "ms",
        note=f"{many.wall:.0f} s in all on {WORKERS} workers, writing included",
    )
    yield Row("CPU time of client and scheduler per run", 1e3 * client_seconds, "ms")
    yield Row(
        "workers that one scheduler keeps busy, per second that a run takes",
        1 / client_seconds,
        "workers",
        note="the inverse of the row above; not tried at that size",
    )
    yield Row(f"finding that {runs:,} runs are done", many.resume, "s")
    yield Row(f"time, {tenfold}", many.wall / few.wall, target=Target.at_most(12))
    yield Row(
        f"client memory, {tenfold}",
        many.megabytes / few.megabytes,
        target=Target.at_most(1.2),
        note=f"{many.megabytes:.0f} MB against {few.megabytes:.0f} MB",
    )
