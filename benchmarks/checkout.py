"""A throw-away copy of the project, in which the workflow starts with nothing cached."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import megabytes
from benchmarks.rows import Skip

ROOT = Path(__file__).parents[1]
FOLDERS = ("abcg", "config", "data", "envs", "workflow")
RELEASE = "5dfbe0c"  # 1.2.0
FILES = ("Makefile", "Snakefile")


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_megabytes: float


@dataclass(frozen=True)
class Job:
    rule: str
    start: float
    end: float


class Checkout:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.results = folder / "results"

    def make_paper(self, config: str, cores: int, target: str = "") -> Usage:
        # The environment is shared with the real checkout, so make must not reinstall it.
        command = ["make", "--old-file=.venv/.installed", "paper"]
        command += [f"CONFIG=config/{config}.yaml", f"CORES={cores}", f"TARGET={target}"]
        inherited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
        environment = inherited | {
            "PYTHONPATH": str(self.folder),
            "NUMBA_CACHE_DIR": str(self.folder / ".cache" / "numba"),
            "XDG_CACHE_HOME": str(self.folder / ".cache"),
        }
        log = self.folder / "make.log"
        start = time.perf_counter()
        with log.open("w") as output:
            streams = {"stdout": output, "stderr": output}
            make = subprocess.Popen(command, cwd=self.folder, env=environment, **streams)
            # wait4 gives the peak of the largest single process below make.
            _, status, usage = os.wait4(make.pid, 0)
        seconds = time.perf_counter() - start
        make.returncode = os.waitstatus_to_exitcode(status)
        if make.returncode:
            print(log.read_text()[-4000:], file=sys.stderr)
            raise RuntimeError(f"make paper ended with status {make.returncode}")
        return Usage(seconds, megabytes(usage))

    def jobs(self) -> list[Job]:
        """When each job ran, from Snakemake's record of each output."""
        paths = (self.folder / ".snakemake" / "metadata").rglob("*")
        records = (json.loads(path.read_text()) for path in paths if path.is_file())
        return [Job(record["rule"], record["starttime"], record["endtime"]) for record in records]

    def run_seconds(self) -> list[float]:
        """The time that each run spent in its own function, from its receipt."""
        receipts = self.results.glob("*/.runs/receipts/**/*.json")
        return [json.loads(path.read_text())["seconds"] for path in receipts]

    def has_flux(self) -> bool:
        return any(self.results.glob("*/samples/ma2_flux"))


@contextmanager
def fresh_checkout(commit: str | None = None) -> Iterator[Checkout]:
    """Of the files as they stand, or as they were at a commit."""
    if shutil.which("make") is None:
        raise Skip("make is not installed")
    with tempfile.TemporaryDirectory(prefix="abcg-bench-") as name:
        folder, caches = Path(name), shutil.ignore_patterns("__pycache__")
        if commit:
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
            if archive.returncode:
                raise Skip(f"this clone has no commit {commit}")
            subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        for part in ("data",) if commit else FOLDERS:
            shutil.copytree(ROOT / part, folder / part, ignore=caches, dirs_exist_ok=True)
        for part in () if commit else FILES:
            shutil.copy(ROOT / part, folder)
        (folder / ".venv").symlink_to(sys.prefix)
        yield Checkout(folder)
