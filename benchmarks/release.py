"""`make paper` and `make test` against release 1.2.0, each built beside the present code."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.checkout import RELEASE, ROOT, fresh_checkout
from benchmarks.rows import Row, Target, quantity
from benchmarks.workflow import CORES


def row(what: str, then: float, now: float, target: Target | None = None) -> Row:
    note = f"{quantity(now)} against {quantity(then, 's')}"
    return Row(f"{what}, over that of release 1.2.0", now / then, target=target, note=note)


def paper() -> Iterator[Row]:
    found = []
    for commit in (RELEASE, None):
        with fresh_checkout(commit) as checkout:
            found.append(
                (checkout.make_paper("config", CORES).seconds, sum(checkout.run_seconds()))
            )
    wall, runs = zip(*found, strict=True)
    yield row("the default configuration, nothing cached: wall time", *wall, Target.at_most(0.65))
    yield row("its runs' own time", *runs)


def tests() -> Iterator[Row]:
    """Each side is a clone of a commit, with its own environment, whose making is not timed."""

    def seconds(commit: str) -> float:
        with tempfile.TemporaryDirectory(prefix="abcg-bench-") as folder:
            own = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "PYTHONPATH"))}
            if Path(mirror := own.get("ABCG_DATA_MIRROR") or "none").is_dir():
                own["ABCG_DATA_MIRROR"] = str(Path(mirror).resolve())
            steps = ["git", "clone", "-q", ROOT, "."], ["git", "checkout", "-q", commit]
            for command in (*steps, ["make", "install"], ["make", "test"]):
                start = time.perf_counter()
                subprocess.run(command, cwd=folder, env=own, check=True, capture_output=True)
            return time.perf_counter() - start

    yield row("`make test`: wall time", seconds(RELEASE), seconds("HEAD"), Target.at_most(0.5))
