"""The real workflow in a private copy of the project, left running so that a test can harm it."""

import itertools
import shutil
import sys
from pathlib import Path

from abcg.io.store import load
from tests.runs.processes import ROOT, Job
from tests.workflow.project import Project


class Checkout:
    def __init__(self, root):
        self.root = root
        self.env = {
            "ABCG_DATA_MIRROR": str(Project.copied_to(root).mirror),
            "PYTHONPATH": str(root),
        }
        self._calls = itertools.count()
        shutil.copy(ROOT / "Makefile", root)
        (root / ".venv").symlink_to(Path(sys.prefix))

    def start(self, *command, env=None):
        log = self.root / f"call_{next(self._calls)}.log"
        return Job(command, log, self.env | (env or {}), cwd=self.root)

    def run(self, *command, env=None):
        with self.start(*command, env=env) as job:
            return job.succeed(600)


def stored(results):
    """The files of the finished runs, relative to `results`.

    The hidden folder is not searched, since what it holds comes and goes while a build runs.
    """
    return sorted(path.relative_to(results) for path in results.glob("[!.]*/**/run_*.nc"))


def assert_same_bits(results, reference):
    assert stored(results) == stored(reference) != []
    for path in stored(reference):
        ours, theirs = load(results / path), load(reference / path)
        assert ours.identical(theirs), path
