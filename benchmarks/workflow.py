"""Wall time and memory of the command and of the workflow."""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.checkout import ROOT, Checkout, Job, fresh_checkout
from benchmarks.measure import side_by_side
from benchmarks.rows import Row, Target, quantity

CORES = 2
SAMPLING_RULE = "sample"


def startup() -> Iterator[Row]:
    """Time `abcg --help`, and the README's first fit once its kernels are compiled."""

    def seconds(*arguments: object) -> float:
        start = time.perf_counter()
        command = [Path(sys.executable).with_name("abcg"), *arguments]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    yield Row("`abcg --help`", min(seconds("--help") for _ in range(5)), "s", Target.at_most(0.5))
    with tempfile.TemporaryDirectory() as folder:
        fit = ("fit", "groups", ROOT / "examples/yields.csv", "--force", "--output")
        times = [seconds(*fit, Path(folder, "run.nc")) for _ in range(4)][1:]
    yield Row("the README's first fit, used again", sorted(times)[1], "s", Target.at_most(5))


def covered(jobs: Iterable[Job]) -> float:
    """Return the seconds during which at least one of the jobs ran."""
    total = 0.0
    reached = -math.inf
    for job in sorted(jobs, key=lambda job: job.start):
        total += max(0.0, job.end - max(job.start, reached))
        reached = max(reached, job.end)
    return total


def sampling_seconds(checkout: Checkout) -> float:
    """Return the wall time of the job that computes the runs."""
    return covered(job for job in checkout.jobs() if job.rule == SAMPLING_RULE)


def machinery(checkout: Checkout, seconds: float, target: Target | None) -> Row:
    """Report the share of the wall time that is neither a run's function nor a later job."""
    jobs = covered(checkout.jobs())
    sampling = sampling_seconds(checkout)
    runs = sum(checkout.run_seconds()) / CORES
    parts = {
        "runs": runs,
        "Dask, writing and idle workers": sampling - runs,
        "other jobs": jobs - sampling,
        "Snakemake": seconds - jobs,
    }
    share = 100 * (seconds - runs - parts["other jobs"]) / seconds
    note = "; ".join(f"{name} {quantity(part, 's')}" for name, part in parts.items())
    return Row("its share in Snakemake, Dask and file writing", share, "%", target, note)


def cold(config: str, limit: float, share: Target | None = None) -> Iterator[Row]:
    """Build a configuration with nothing cached, and then again with nothing to do."""
    with fresh_checkout() as checkout:
        usage = checkout.make_paper(config, CORES)
        note = f"{len(checkout.run_seconds())} runs"
        if not checkout.has_flux():
            note += ", WITHOUT the flux data, which could not be had"
        what = f"`make paper` with `{config}.yaml`, two cores, nothing cached"
        yield Row(what, usage.seconds, "s", Target.at_most(limit), note)
        yield Row("its largest process", usage.peak_megabytes, "MB", Target.at_most(1000))
        yield machinery(checkout, usage.seconds, share)
        again = min(checkout.make_paper(config, CORES).seconds for _ in range(2))
        yield Row("the same again, with nothing to do", again, "s", Target.at_most(5))


def smoke() -> Iterator[Row]:
    """Time the build on tiny budgets."""
    return cold("smoke", 90)


def paper() -> Iterator[Row]:
    """Time the default build."""
    return cold("config", 5 * 60, share=Target.at_most(20))


def full() -> Iterator[Row]:
    """Time the build of the reference results."""
    return cold("full", 60 * 60)


def workers(config: str = "config") -> Iterator[Row]:
    """Time the sampling for the predictive table on two workers, against one."""
    target = "sample_all --config 'experiments=[heat, ma2_toy, ma2_flux]'"
    inside: dict[int, list[float]] = {1: [], CORES: []}

    def turn(cores: int) -> float:
        checkout.forget_results()
        checkout.make_paper(config, cores, target)
        inside[cores].append(sum(checkout.run_seconds()))
        return sampling_seconds(checkout)

    with fresh_checkout() as checkout:
        checkout.make_paper("smoke", CORES, target)  # Neither side should pay for compiling.
        one, two = side_by_side(partial(turn, 1), partial(turn, CORES), rounds=4)
        runs = len(checkout.run_seconds())
    note = f"{runs} runs in {quantity(two)} against {quantity(one, 's')}; the runs' own time is "
    note += f"{quantity(min(inside[CORES]))} against {quantity(min(inside[1]), 's')}"
    yield Row("two workers against one", one / two, target=Target.at_least(1.8), note=note)
