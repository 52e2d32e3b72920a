"""The wall time and the memory of a simulation study: against a plain loop, and as it grows.

Each figure covers a whole command, from its start to its report. Either benchmark takes another
number of replicates after its name, as in `study-speed:200`.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import yaml

from benchmarks.rows import Row, Target, quantity

WORKERS = 2
POLL_SECONDS = 1.0  # between two looks at the memory
SMALL_FIT = {"draws": 200, "chains": 1, "table_size": 30}  # of `gibbs`, with its checks
TINY_FIT = {"draws": 50, "table_size": 1000, "check": False}  # of `rejection`

DESIGN = """a,b,c,d,e
0.5,-1.1,0.4,2.2,1.3
1.7,0.3,-0.6,1.4,-0.2
-0.3,-0.8,1.2,0.9,2.1
0.9,0.2,0.1,3.0,0.6
"""
MODEL = """
import numpy as np
import abcg

def hierarchy(data):
    model = abcg.Model()

    @model.parameter
    def level(rng, size):
        return rng.normal(0, 2, size)

    @model.parameter(per="group", summary=np.mean)
    def mu(rng, size, level):
        return rng.normal(level, 1, size)

    @model.observed(data, per="group", summary=np.mean)
    def y(rng, size, mu):
        return rng.normal(mu, 1, size)

    return model
"""
# What a user would write by hand. It keeps the same numbers, and makes no table or figure.
PLAIN_LOOP = """
import sys, warnings
import numpy as np
import abcg
from model import hierarchy

warnings.simplefilter("ignore")
design = abcg.read_table("design.csv")
generator = hierarchy(design)
rows = []
for seed in range(int(sys.argv[1])):
    truth = generator.simulate(seed=seed)
    run = abcg.gibbs(hierarchy(dict(zip(design, truth["y"]))), seed=seed, **{settings})
    for name in ("level", "mu"):
        draws = run["posterior"][name].values[0]
        quantiles = np.quantile(draws, [0.025, 0.975], axis=0)
        rows.append((truth[name], draws.mean(axis=0), draws.std(axis=0), quantiles))
"""


class CommandUsage(NamedTuple):
    """What a command took, with all the processes that it started."""

    seconds: float
    total_megabytes: float  # the most that they held at one time
    largest_megabytes: float  # the most that any one of them held


def speed(replicates: str = "1000") -> Iterator[Row]:
    """Time a study of small fits on two workers, and a plain loop of the same fits."""
    with _project() as folder:
        (folder / "loop.py").write_text(PLAIN_LOOP.format(settings=SMALL_FIT))
        _seconds(folder, ["loop.py", "2"])  # neither side should pay for compiling
        loop = _seconds(folder, ["loop.py", replicates])
        study = _seconds(folder, _study(folder, int(replicates), {"gibbs": SMALL_FIT}))
    yield Row(
        f"a study of {int(replicates):,} small fits on two workers, against a plain loop",
        study / loop,
        target=Target.at_most(0.6),
        note=f"{quantity(study)} against {quantity(loop, 's')}",
    )


def scale(replicates: str = "1000") -> Iterator[Row]:
    """Make ten times the replicates. The fits are tiny, so that the machinery's share is large."""
    counts = (int(replicates), 10 * int(replicates))
    with _project() as folder:
        commands = [_study(folder, count, {"rejection": TINY_FIT}) for count in counts]
        few, many = (_usage(folder, command) for command in commands)
    what = f"{counts[1]:,} replicates against {counts[0]:,}"
    for name, field, unit, most in (
        ("time", "seconds", "s", 11),
        ("memory of all processes", "total_megabytes", "MB", 2),
        ("memory of the largest process", "largest_megabytes", "MB", 2),
    ):
        before, after = (getattr(usage, field) for usage in (few, many))
        note = f"{quantity(after)} against {quantity(before, unit)}"
        yield Row(f"{what}: {name}", after / before, target=Target.at_most(most), note=note)


@contextmanager
def _project() -> Iterator[Path]:
    """Lend a folder with the model, and a design of five groups of four."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL)
        (folder / "design.csv").write_text(DESIGN)
        yield folder


def _study(folder: Path, replicates: int, methods: dict[str, Any]) -> list[str]:
    """Write a study's file, and return the arguments with which Python runs it."""
    study = {"model": "model.py:hierarchy", "data": "design.csv", **methods}
    study["simulate"] = {"replicates": replicates}
    file = f"study_{replicates}.yaml"  # which also names a results folder of its own
    (folder / file).write_text(yaml.safe_dump({"studies": {"bench": study}}))
    return ["-m", "abcg", "study", file, "--cores", str(WORKERS)]


def _seconds(folder: Path, arguments: list[str]) -> float:
    """Time Python with these arguments. Nothing watches it, since that would take from a core."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def _usage(folder: Path, arguments: list[str]) -> CommandUsage:
    """Run Python with these arguments, and watch its memory."""
    total = 0.0
    largest = 0.0
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        sizes = list(_resident_megabytes(process.pid))
        total = max(total, sum(sizes))
        largest = max([largest, *sizes])
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return CommandUsage(time.perf_counter() - start, total, largest)


def _resident_megabytes(pid: int) -> Iterator[float]:
    """Yield the size of a process and of each descendant. Forks divide their shared pages."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_full_info()
                yield getattr(memory, "pss", memory.rss) / 1e6
