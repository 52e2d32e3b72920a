"""A private copy of the project, in which tests run the real Snakemake."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from abcg.paper.configuration import configure, read_files

ROOT = Path(__file__).resolve().parents[2]
PARTS = ("abcg", "workflow", "config", "envs", "profiles", "results/reference/tables")


def configured(preset=None, **changes):
    """The checked configuration that a preset and some changes give."""
    return configure(read_files([ROOT / "config" / f"{preset}.yaml"] if preset else []), changes)


def planned(output):
    """The rules in the first table of jobs that Snakemake printed."""
    if "Nothing to be done" in output:
        return set()
    table = output.split("Job stats:")[1].split("\ntotal")[0]
    return set(re.findall(r"^(\w+) +\d+$", table, re.MULTILINE))


def share_compiled_code(copy):
    """Link a copy's caches to the checkout's, so that each of Numba's kernels is compiled once.

    The copied sources keep their times, by which Python and Numba know that a cache is theirs.
    """
    for folder in {source.parent for source in (copy / "abcg").rglob("*.py")}:
        cache = ROOT / folder.relative_to(copy) / "__pycache__"
        cache.mkdir(exist_ok=True)
        (folder / "__pycache__").symlink_to(cache)


@dataclass
class Project:
    root: Path
    mirror: Path

    @classmethod
    def copied_to(cls, root):
        for part in PARTS:
            shutil.copytree(ROOT / part, root / part, ignore=shutil.ignore_patterns("__pycache__"))
        share_compiled_code(root)
        shutil.copy(ROOT / "Snakefile", root)
        (root / "empty mirror").mkdir()
        return cls(root, root / "empty mirror")

    @property
    def results(self):
        return self.root / "results" / "smoke"

    def snakemake(self, *arguments, cores=2, mirror=None, fails=False):
        command = [sys.executable, "-m", "snakemake", "--configfile", "config/smoke.yaml"]
        done = subprocess.run(
            [*command, "--cores", str(cores), *map(str, arguments)],
            cwd=self.root,
            env=os.environ | {"ABCG_DATA_MIRROR": str(mirror or self.mirror)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            timeout=900,
        )
        assert bool(done.returncode) == fails, done.stdout
        assert "Traceback" not in done.stdout, done.stdout
        return done.stdout

    def plan(self, *arguments):
        return planned(self.snakemake("--dry-run", *arguments))

    def table(self, name, results=None):
        return pd.read_csv((results or self.results) / "tables" / f"{name}.csv")
