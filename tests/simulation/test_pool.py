"""Calls in other processes: time-outs, crashes, workers, and what is left behind."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

import abcg
from abcg.graph.simulator import Simulator
from abcg.runs import Cluster, connect
from abcg.simulation.executor import Executor, Settings
from abcg.simulation.fingerprint.checkpoints import SPREAD
from abcg.simulation.groups import GroupSimulator
from tests.simulation.slow import SMALL, Watch, linear, same

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
ROOT = Path(__file__).parents[2]


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def hang(folder):
    """With a child that has left the process group, as a daemon would."""
    child = subprocess.Popen(["sleep", "600"], start_new_session=True)
    for pid in (os.getppid(), os.getpid(), child.pid):
        (folder / f"{pid}.pid").touch()
    child.wait()


def in_one_batch(model, mu, client=None, timeout=None):
    """Two groups, at each value of ``mu``."""
    values, rows = {"mu": np.array(mu, float)[:, None].repeat(3, axis=1)}, np.arange(len(mu))
    with Executor(Settings(timeout=timeout), client) as executor:
        simulator = Simulator(model, executor)
        source = GroupSimulator(simulator, {}, [1])
        orders = [source.task(simulator.nodes["y"], group, values, rows) for group in (0, 1)]
        return np.hstack(source.simulate(orders))


@pytest.fixture(scope="module")
def client():
    with connect(Cluster(workers=2)) as client:
        yield client


@pytest.mark.slow
def test_a_hang_and_a_crash_cost_their_own_calls(tmp_path):
    def mishap(mu):
        if mu == 1 and not list(tmp_path.glob("*.pid")):
            hang(tmp_path)
        if mu == 2:
            os.kill(os.getpid(), signal.SIGSEGV)

    result = in_one_batch(linear(mishap=mishap), range(8), timeout=5)
    expected = in_one_batch(linear(), range(8))
    expected[1, :3] = expected[2] = np.nan
    np.testing.assert_array_equal(result, expected)
    assert [gone(path.stem) for path in tmp_path.glob("*.pid")] == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high", "warned"), [(1.0, 1.05, True), (-9, -5, False)])
def test_crashes_are_counted_and_warned_of_where_the_posterior_lies(low, high, warned):
    model = linear(data={"a": [1.0] * 9}, mishap=lambda mu: low < mu < high and os._exit(3))
    run = abcg.rejection(model, draws=50, budget=1500, timeout=600, seed=1)
    assert json.loads(run.attrs["failures"])[0]["failed"]["crashed"] > 3
    assert "killed its process (exit status 3)" in run.attrs["plan"]
    assert ("fell where the posterior lies" in run.attrs["warnings"]) == warned


def test_a_time_out_changes_no_bit():
    fit = partial(abcg.smc, linear(), seed=1, check=False, **SMALL["smc"])
    assert same(fit(timeout=600), fit())


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_fit_leaves_no_process(tmp_path, stop):
    script = f"""
import abcg, pathlib, signal
from tests.simulation.test_pool import hang, linear
signal.signal(signal.SIGINT, signal.default_int_handler)
abcg.rejection(linear(mishap=lambda mu: hang(pathlib.Path({str(tmp_path)!r}))), timeout=600)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, stderr=subprocess.PIPE) as fit:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 3 or fit.poll() is not None)
        finally:
            fit.send_signal(stop)
        assert fit.wait(180) == -stop
    wait_until(lambda: all(gone(path.stem) for path in tmp_path.glob("*.pid")))


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_give_the_same_bits_and_outlive_a_crash(client, vectorized):
    ballast = np.random.default_rng(1).random(5000)  # too large to be sent with every call
    model = linear(
        vectorized=vectorized, mishap=lambda mu: np.any(mu == 7) and os._exit(len(ballast))
    )
    result = in_one_batch(model, range(70), client)
    assert np.flatnonzero(np.isnan(result).any(axis=1)).tolist() == [7]
    np.testing.assert_array_equal(result, in_one_batch(model, range(70), timeout=600))
    assert not any(client.run(lambda: len(psutil.Process().children())).values())


@pytest.mark.slow
def test_a_slow_call_holds_no_other_up(client, tmp_path):
    def mishap(mu):
        if mu == 0 and not (tmp_path / "slow").exists():
            (tmp_path / "slow").touch()
            wait_until((tmp_path / "29").exists)
        (tmp_path / f"{mu:.0f}").touch()

    assert np.isfinite(in_one_batch(linear(mishap=mishap), range(30), client)).all()


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_fit_on_workers_keeps_its_budget_and_its_checkpoint(client, tmp_path, vectorized):
    fit = partial(abcg.rejection, draws=10, chains=2, budget=600, seed=1)
    spread = fit(linear(Watch(), vectorized=vectorized), client=client, checkpoint=tmp_path)
    assert same(spread, fit(linear(vectorized=vectorized)))
    assert same(spread, fit(linear(watch := Watch(), vectorized=vectorized), checkpoint=tmp_path))
    assert 0 < watch.calls <= SPREAD


def test_a_larger_budget_replays_the_sizes_of_earlier_batches(tmp_path):
    (tmp_path / "checkpoint.json").touch()
    sizes = []
    for wanted in (10, 25):
        with Executor(Settings(folder=tmp_path)) as executor:
            sizes.append(GroupSimulator(Simulator(linear(), executor), {}, [1]).size(wanted))
    assert sizes == [10, 10]


def test_the_process_that_watches_a_simulator_starts_without_numba():
    code = "import sys, abcg.simulation.supervisor; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded and not {"numba", "scipy", "xarray"} & loaded
