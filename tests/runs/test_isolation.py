"""No process runs the code of two studies, and none outlives its worker."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from abcg.io.store import load
from abcg.runs import Run
from abcg.runs.isolation import attempt_apart, end_study_process
from abcg.runs.resume import specs
from tests.runs import functions
from tests.runs.processes import ROOT, started, wait_until

WORKER = """
import sys
from abcg.runs import Run
from abcg.runs.isolation import attempt_apart
from abcg.runs.resume import specs

run = Run("a", "tests.runs.functions:abandoning", {"notes": sys.argv[1]}, study="a")
[(_, spec)] = specs([run], sys.argv[1], 1)
attempt_apart(vars(spec), sys.argv[1], 1)
"""


def report_on(runs, results, most=1):
    try:
        fields = [vars(spec) for _, spec in specs(runs, results, 1)]
        return [attempt_apart(each, str(results / "tries"), most) for each in fields]
    finally:
        end_study_process()


def test_each_study_has_one_fresh_process(tmp_path):
    runs = [
        Run(name, functions.meddling, {"notes": str(tmp_path), "tag": name}, study=name[0])
        for name in ("a1", "a2", "b1")
    ]
    assert report_on(runs, tmp_path) == [{"status": "done"}] * 3
    first, second, other = (load(tmp_path / f"samples/{run.name}.nc").attrs for run in runs)
    assert first["pid"] == second["pid"] not in (other["pid"], os.getpid())
    assert (other["left"], other["folder"]) == ("", str(Path.cwd()))
    assert not psutil.pid_exists(int(first["pid"])) and not psutil.pid_exists(int(other["pid"]))


@pytest.mark.slow
def test_a_run_that_kills_its_process_is_tried_so_often(tmp_path):
    run = Run("a", functions.deadly, {"notes": str(tmp_path), "tag": 1}, study="a")
    [report] = report_on([run], tmp_path, most=2)
    assert "died each time it was tried (2 in all)" in report["error"]
    assert len(started(tmp_path)) == 2


@pytest.mark.slow
def test_a_study_and_its_programs_end_with_a_killed_worker(tmp_path):
    with subprocess.Popen([sys.executable, "-c", WORKER, tmp_path], cwd=ROOT) as worker:
        try:
            wait_until((tmp_path / "pids").exists)
            left = [psutil.Process(int(pid)) for pid in (tmp_path / "pids").read_text().split()]
        finally:
            worker.kill()

    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_gone, left)))
