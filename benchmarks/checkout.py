"""A throw-away copy of the project, in which the workflow starts with nothing cached."""

import json
import os
import shlex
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
RELEASE = "5dfbe0c"  # 1.2.0, against which the present code is timed
# All that a build needs.
FOLDERS = ("abcg", "config", "data", "envs", "results/reference", "workflow")
FILES = ("Makefile", "Snakefile")


@dataclass(frozen=True)
class Usage:
    """The wall time of a command, and the memory of its largest process."""

    seconds: float
    peak_megabytes: float


@dataclass(frozen=True)
class Job:
    """When one job of a rule ran, in seconds since the epoch."""

    rule: str
    start: float
    end: float


class Checkout:
    """A copy of the project in a folder, which shares this Python's environment."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.results = folder / "results"

    def make_paper(self, config: str, cores: int, target: str = "") -> Usage:
        """Run `make paper` with one of the files in config/, which is named less its suffix."""
        # The environment is shared with the real checkout, so make must not reinstall it.
        command = ["make", "--old-file=.venv/.installed", "paper"]
        command += [f"CONFIG=config/{config}.yaml", f"CORES={cores}", f"TARGET={target}"]
        return self._timed(command)

    def abcg(self, *arguments: str) -> Usage:
        """Run this copy's command `abcg`."""
        return self._timed([sys.executable, "-m", "abcg", *arguments])

    def forget_results(self) -> None:
        """Delete all that builds have made, but for their caches."""
        for made in (*self.results.glob("*"), self.folder / ".snakemake"):
            if made.name != "reference":
                shutil.rmtree(made, ignore_errors=True)

    def _timed(self, command: list[str]) -> Usage:
        """Run a command on this copy's code and caches, with its output in a log."""
        left_out = ("_NUM_THREADS", "_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
        inherited = {k: v for k, v in os.environ.items() if not k.endswith(left_out)}
        environment = inherited | {
            "PYTHONPATH": str(self.folder),
            "NUMBA_CACHE_DIR": str(self.folder / ".cache" / "numba"),
            "XDG_CACHE_HOME": str(self.folder / ".cache"),
        }
        log = self.folder / "build.log"
        start = time.perf_counter()
        with log.open("w") as output:
            streams = {"stdout": output, "stderr": output}
            process = subprocess.Popen(command, cwd=self.folder, env=environment, **streams)
            # wait4 gives the peak of the largest single process below this one that was waited for.
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            print(log.read_text()[-4000:], file=sys.stderr)
            raise RuntimeError(f"{shlex.join(command)} ended with status {process.returncode}")
        return Usage(seconds, megabytes(usage))

    def jobs(self) -> list[Job]:
        """List when each job ran, from Snakemake's record of each output."""
        paths = (self.folder / ".snakemake" / "metadata").rglob("*")
        records = (json.loads(path.read_text()) for path in paths if path.is_file())
        return [Job(record["rule"], record["starttime"], record["endtime"]) for record in records]

    def run_seconds(self) -> list[float]:
        """List the time that each run spent in its function, from its receipt."""
        receipts = self.results.glob("*/.runs/receipts/**/*.json")
        return [json.loads(path.read_text())["seconds"] for path in receipts]

    def has_flux(self) -> bool:
        """Whether the flux data could be had, without which a build has fewer runs."""
        return any(self.results.glob("*/samples/ma2_flux"))


@contextmanager
def fresh_checkout(commit: str | None = None) -> Iterator[Checkout]:
    """Give a copy of the files as they stand, or as they were at a commit."""
    if shutil.which("make") is None:
        raise Skip("make is not installed")
    with tempfile.TemporaryDirectory(prefix="abcg-bench-") as name:
        folder = Path(name)
        caches = shutil.ignore_patterns("__pycache__")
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
