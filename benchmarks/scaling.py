"""What ten times the size costs in time and memory, and the run with 10,000 groups."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import abcg
from abcg.models.ma2 import ma2
from abcg.models.normal import exact_posterior, normal
from benchmarks.datasets import ma2_data, normal_data
from benchmarks.kernels import MA2_TABLES, abcg_gibbs
from benchmarks.measure import cpu_seconds, in_fresh_process, peak_megabytes
from benchmarks.rows import Row, Target, quantity

# The allocator's slack makes two equal loads differ by a few per cent.
FLAT = Target.at_most(1.1)


def normal_groups(groups: int) -> None:
    abcg.gibbs(normal(normal_data(groups)), draws=200, chains=1, table_size=30, check=False, seed=1)


def normal_draws(draws: int) -> None:
    abcg.gibbs(normal(normal_data(20)), draws=draws, chains=1, table_size=30, check=False, seed=1)


def ma2_series(series: int) -> None:
    abcg_gibbs(ma2(ma2_data(series, 100)), 100, MA2_TABLES)


def ma2_length(length: int) -> None:
    abcg_gibbs(ma2(ma2_data(5, length)), 100, MA2_TABLES)


def reference_table(rows: int) -> None:
    abcg.rejection(normal(normal_data(20)), table_size=rows, check=False, seed=1)


CASES = {
    "groups (Normal)": (normal_groups, 500),
    "series (MA(2))": (ma2_series, 5),
    "series length (MA(2))": (ma2_length, 100),
    "draws (Normal)": (normal_draws, 2000),
    "reference table (Normal)": (reference_table, 200_000),
}


def cost(work: Callable[[int], None], small: int, size: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes. A small run first pays for imports and compilation."""
    work(small)
    return min(cpu_seconds(partial(work, size)) for _ in range(2)), peak_megabytes()


def run() -> Iterator[Row]:
    for name, (work, size) in CASES.items():
        # Fill Numba's cache elsewhere, so that the compiler's memory counts on neither side.
        in_fresh_process(work, size)
        seconds, memory = in_fresh_process(cost, work, size, size)
        more_seconds, more_memory = in_fresh_process(cost, work, size, 10 * size)
        what = f"{name}, {size:,} to {10 * size:,}"
        yield Row(
            f"{what}: time",
            more_seconds / seconds,
            target=Target.at_most(12),
            note=f"{quantity(seconds)} to {quantity(more_seconds, 's')}",
        )
        before = f"from {quantity(memory, 'MB')}"
        yield Row(f"{what}: peak memory", more_memory, "MB", Target.at_most(1000), before)
        if work is reference_table:
            yield Row(f"{what}: growth of memory", more_memory / memory, target=FLAT)


def many_groups() -> Iterator[Row]:
    """Default settings but for the length of the run, the checks included."""
    data = normal_data(10_000)
    start, cpu_start = time.perf_counter(), time.process_time()
    tree = abcg.gibbs(normal(data), draws=200, chains=2, seed=1)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start

    exact = exact_posterior(data)
    sd = tree["posterior"].to_dataset().std(("chain", "draw"), ddof=1)
    alpha = float(sd["alpha"]) / exact.alpha.std()
    # Each sd has a Monte Carlo error of 3.5%, so only their mean can be held to 5%.
    mu = float(np.mean(sd["mu"].values / exact.mu_sd))
    what = "10,000 groups of 10"
    for name, ratio, bound in (("α", alpha, 20), ("the μⱼ", mu, 5)):
        note = f"{ratio:.3f} × exact"
        error = 100 * abs(ratio - 1)
        yield Row(f"{what}: error in the sd of {name}", error, "%", Target.at_most(bound), note)
    note = f"{quantity(cpu, 's')} of CPU"
    yield Row(f"{what}: 200 draws of 2 chains", seconds, "s", Target.at_most(60), note)
    yield Row(f"{what}: peak memory", peak_megabytes(), "MB", Target.at_most(2000))
