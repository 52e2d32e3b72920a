"""The cost of a command and of every process that it starts."""

import ctypes
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import megabytes
from benchmarks.rows import Skip

PR_SET_CHILD_SUBREAPER = 36  # of <linux/prctl.h>


@dataclass(frozen=True)
class Cost:
    """The CPU and wall seconds of some processes, and the peak memory of the largest."""

    cpu: float
    wall: float
    megabytes: float


def cost_of(commands: Sequence[Sequence[str]], folder: Path) -> Cost:
    """Run commands in turn, from a process that has no other children.

    The system counts a process's time in its parent's only if the parent waits for it, and a study
    ends some of its processes before their children. So this process adopts all orphans below it.
    """
    if sys.platform != "linux":
        raise Skip("only Linux lets a process adopt its orphaned descendants")
    if ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise Skip("this system does not let a process adopt its orphaned descendants")
    log = folder / "output.log"
    usages = []
    start = time.perf_counter()
    for command in commands:
        with log.open("a") as output:
            process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        with suppress(ChildProcessError):  # none is left
            while True:
                ended, status, usage = os.wait4(-1, 0)
                usages.append(usage)
                if ended == process.pid:
                    process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            print(log.read_text()[-2000:], file=sys.stderr)
            raise RuntimeError(f"{shlex.join(command)} ended with status {process.returncode}")
    wall = time.perf_counter() - start
    cpu = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    return Cost(cpu, wall, max(map(megabytes, usages)))
