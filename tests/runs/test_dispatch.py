import io
import itertools
import os
import re
import shlex
import subprocess

import pytest

from abcg.errors import AbcgError
from abcg.io.store import load
from abcg.runs import Cluster, Run, execute, run_queue, run_seed
from tests.runs import functions
from tests.runs.client import SEED, assert_right_draws
from tests.runs.processes import ROOT, started


def noted(notes, count):
    return (
        Run(f"tiny/{tag}", functions.noted, {"notes": str(notes), "tag": tag}, cost=tag)
        for tag in range(count)
    )


def test_four_runs_then_ten_computes_six_longest_first(tmp_path, capfd):
    results = tmp_path / "résultats d'été $HOME"
    prepared = []

    def prepare():
        prepared.append(started(tmp_path))

    first = execute(noted(tmp_path, 4), results, seed=SEED, cluster=Cluster(workers=2))
    assert first == (4, 0)
    (tmp_path / "started").unlink()
    second = execute(
        noted(tmp_path, 10), results, seed=SEED, cluster=Cluster(workers=1), prepare=prepare
    )

    assert second == (6, 4)
    assert prepared == [[]]
    assert [tag for tag, _ in started(tmp_path)] == [9, 8, 7, 6, 5, 4]
    assert_right_draws(results, 10)
    assert capfd.readouterr() == ("", "")


def test_a_lone_run_of_a_study_needs_no_cluster_and_has_its_own_process(tmp_path, monkeypatch):
    monkeypatch.setattr("abcg.runs.dispatch.open_cluster", pytest.fail)
    run = Run("tiny/0", functions.noted, {"notes": str(tmp_path), "tag": 0}, study="tiny")
    assert execute([run], tmp_path, seed=SEED, cluster=Cluster(workers=2)) == (1, 0)
    [(_, process)] = started(tmp_path)
    assert process != os.getpid()
    assert_right_draws(tmp_path, 1)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    execute(noted(tmp_path, 3), tmp_path, seed=SEED, cluster=Cluster(workers=1))
    assert "3/3" in terminal.getvalue()


def test_an_endless_list_is_read_only_a_little_ahead(tmp_path, monkeypatch):
    monkeypatch.setattr(run_queue, "LOOK_AHEAD", 5)
    numbers = itertools.count()
    backlog = run_queue.RunQueue((Run(f"r{n}", functions.draw) for n in numbers), tmp_path, SEED)
    assert [backlog.pop().name for _ in range(3)] == ["r0", "r1", "r2"]
    assert next(numbers) == 8


@pytest.mark.slow
def test_workers_have_one_blas_thread_and_the_client_keeps_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    before = dict(os.environ)
    execute([Run("a", functions.environment)], tmp_path, seed=SEED)
    assert load(tmp_path / "samples/a.nc").attrs["threads"] == "1"
    assert dict(os.environ) == before


@pytest.mark.slow
def test_storing_a_run_opens_no_client_in_the_worker(tmp_path):
    """Nothing would close it, and Ctrl-C would now and then end in a traceback from it."""
    execute([Run("a", functions.saving, {"notes": str(tmp_path)})], tmp_path, seed=SEED)
    assert load(tmp_path / "samples/a.nc").attrs["clients"] == 0


@pytest.mark.slow
def test_a_run_that_raises_is_named_and_can_be_repeated_alone(tmp_path):
    results = tmp_path / "my results"
    broken = Run("tiny/3", functions.raising, {"notes": str(tmp_path)}, cost=99)
    with pytest.raises(AbcgError) as caught:
        execute([broken, *noted(tmp_path, 3)], results, seed=SEED, cluster=Cluster(workers=1))

    message = str(caught.value)
    assert "1 of 4 runs failed" in message
    seed = run_seed(SEED, "tiny/3")
    assert f"tiny/3 (seed {seed}): ZeroDivisionError: the simulator broke" in message
    assert_right_draws(results, 3)

    command = shlex.split(re.search("alone with: (.*)", message)[1])
    again = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert again.returncode == 1
    assert "in raising" in again.stderr

    (tmp_path / "mended").touch()
    subprocess.run(command, cwd=ROOT, check=True)
    assert_right_draws(results, 4)
    assert execute([broken], results, seed=SEED) == (0, 1)
    assert not list(results.glob("failed/**/*.json"))


@pytest.mark.slow
def test_a_run_that_kills_its_worker_is_retried_a_bounded_number_of_times(tmp_path):
    deadly = Run("deadly", functions.deadly, {"notes": str(tmp_path), "tag": 99}, cost=99)
    cluster = Cluster(workers=1, retries=1)
    with pytest.raises(AbcgError, match=r"(?s)1 of 3 runs failed.*deadly.*worker died.*2 in all"):
        execute([deadly, *noted(tmp_path, 2)], tmp_path, seed=SEED, cluster=cluster)
    assert [tag for tag, _ in started(tmp_path)] == [99, 99, 1, 0]
    assert_right_draws(tmp_path, 2)
