"""Clocks and memory gauges."""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def side_by_side(*contenders: Callable[[], float], rounds: int = 7) -> list[float]:
    """The least cost that each contender reports over `rounds` turns.

    They take turns, so that a slow spell of the machine falls on all of them. Other load only
    ever adds time, which makes the minimum the steadiest estimate; it also leaves out the
    compilation and the imports of the first turn.
    """
    turns = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(costs) for costs in zip(*turns, strict=True)]


def peak_megabytes() -> float:
    """The largest resident size of this process so far."""
    status = Path("/proc/self/status")
    # On Linux, getrusage would start from the size of the parent process.
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(peak[1]) * 1024 / 1e6
    return megabytes(resource.getrusage(resource.RUSAGE_SELF))


def megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a new interpreter, whose peak memory owes nothing to earlier work."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
