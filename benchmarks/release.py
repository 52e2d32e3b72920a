"""The workflow and `make test` against release 1.2.0, each built beside the present code."""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.checkout import RELEASE, ROOT, Checkout, Usage, fresh_checkout
from benchmarks.rows import Row, Target, quantity
from benchmarks.workflow import CORES

STUDY_TURNS = 5  # for each side, after one that fills its caches
TINY_STUDY = {
    "tiny.yaml": """
results: results/tiny
studies:
  tiny: {model: "tiny.py:build", data: tiny.csv, runs: 1}
""",
    "tiny.py": """
from scipy import stats
import abcg

def build(data):
    model = abcg.Model()
    model.parameter(stats.norm(0, 5), name="mu")

    @model.observed(data, per="group")
    def y(rng, size, mu):
        return rng.normal(mu, 1, size)

    return model
""",
    "tiny.csv": "a,b\n0.1,1.2\n-0.3,0.4\n0.5,0.9\n",
}


def ratio(what: str, then: float, now: float, target: Target | None = None) -> Row:
    """Report the present code's seconds over those of the release."""
    note = f"{quantity(now)} against {quantity(then, 's')}"
    return Row(f"{what}, over that of release 1.2.0", now / then, target=target, note=note)


def paper(turns: str = "1") -> Iterator[Row]:
    """Time `make paper` from cold caches, but not the install. `release:3` makes three turns."""
    wall: dict[str | None, list[float]] = {RELEASE: [], None: []}
    in_runs: dict[str | None, list[float]] = {RELEASE: [], None: []}
    for _ in range(int(turns)):
        for commit in (RELEASE, None):
            with fresh_checkout(commit) as checkout:
                wall[commit].append(checkout.make_paper("config", CORES).seconds)
                in_runs[commit].append(sum(checkout.run_seconds()))
    then, now = map(statistics.median, wall.values())
    yield ratio("`make paper`, nothing cached: wall time", then, now, Target.at_most(0.6))
    yield Row("the same, against the goal of one minute", now, "s", Target.at_most(60))
    yield ratio("the time of its runs alone", *map(statistics.median, in_runs.values()))


def study() -> Iterator[Row]:
    """Time `abcg study` on one run of a tiny model, into an empty results folder."""

    def turn(checkout: Checkout) -> Usage:
        checkout.forget_results()
        return checkout.abcg("study", "tiny.yaml", "--cores", str(CORES))

    with fresh_checkout(RELEASE) as release, fresh_checkout() as present:
        for checkout in (release, present):
            for name, text in TINY_STUDY.items():
                (checkout.folder / name).write_text(text)
        first, *others = (
            (turn(release).seconds, turn(present).seconds) for _ in range(1 + STUDY_TURNS)
        )
    medians = map(statistics.median, zip(*others, strict=True))
    yield ratio("a study of one tiny run: wall time", *medians, Target.at_most(0.5))
    yield ratio("the same with nothing cached", *first)


def tests() -> Iterator[Row]:
    """Time `make test` in a clone of each side. Making its environment is not timed."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("MAKE", "PYTHONPATH"))
    }
    mirror = environment.get("ABCG_DATA_MIRROR")
    if mirror and Path(mirror).is_dir():
        environment["ABCG_DATA_MIRROR"] = str(Path(mirror).resolve())

    def seconds(commit: str) -> float:
        with tempfile.TemporaryDirectory(prefix="abcg-bench-") as folder:

            def call(*command: str | Path) -> None:
                subprocess.run(
                    command, cwd=folder, env=environment, check=True, capture_output=True
                )

            call("git", "clone", "-q", ROOT, ".")
            call("git", "checkout", "-q", commit)
            call("make", "install")
            start = time.perf_counter()
            call("make", "test")
            return time.perf_counter() - start

    yield ratio("`make test`: wall time", seconds(RELEASE), seconds("HEAD"), Target.at_most(0.5))
