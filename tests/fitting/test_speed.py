"""A simulator's speed is its own, whatever else the machine is doing. The clocks are invented."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.fitting import speed
from abcg.graph.simulator import Simulator
from abcg.simulation.checkpoint import MANIFEST
from abcg.simulation.executor import Executor, Settings

EVALUATIONS = 64_000  # so a step of the chains is quick under 15 ms, and very slow above 75


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(wall=0.0, cpu=0.0, crowding=1.0, calls=0)
    wall = lambda: clock.wall  # noqa: E731
    fake = SimpleNamespace(perf_counter=wall, monotonic=wall, thread_time=lambda: clock.cpu)
    monkeypatch.setattr(speed, "time", fake)
    monkeypatch.setattr(speed, "_crowding", lambda: clock.crowding)
    return clock


def speed_of(
    clock, computing=0.0, waits=(0.0,), vectorized=True, groups=3, folder=None, rows=4, width=1
):
    """``waits`` are those of the first calls, and the last goes on."""
    waits = itertools.chain(waits, itertools.repeat(waits[-1]))

    def y(rng, size, mu):
        clock.calls += 1
        clock.cpu += computing
        clock.wall += computing * clock.crowding + next(waits)
        return rng.normal(mu[..., 0], 1, size)

    model = abcg.Model()
    model.parameter(stats.norm(), name="mu", shape=width)
    model.observed(np.zeros((groups, rows)), per="group", vectorized=vectorized)(y)
    with Executor(Settings(folder=folder)) as executor:
        simulator = Simulator(model, executor)
        draws = simulator.prior(np.random.default_rng(0), 20)
        found = speed.measured(simulator, simulator.nodes["y"], draws, EVALUATIONS)
    assert executor.ledger.total == 0
    return found


@pytest.mark.parametrize("crowding", [1, 30])
@pytest.mark.parametrize(
    ("seconds", "expected"), [(0.005, "quick"), (0.03, "slow"), (0.2, "very slow")]
)
def test_a_crowded_processor_changes_nothing(clock, seconds, expected, crowding):
    clock.crowding = crowding
    assert speed_of(clock, computing=seconds) == expected


@pytest.mark.parametrize("waits", [[0.02] * 200, [0.1] * 60, [3.0]])
def test_a_wait_that_passes_changes_nothing(clock, waits):
    assert speed_of(clock, waits=[*waits, 0.0]) == "quick"


def test_a_wait_that_lasts_counts(clock):
    assert speed_of(clock, waits=[0.03]) == "slow"


def test_a_very_slow_simulator_is_called_only_twice(clock):
    assert speed_of(clock, computing=60) == "very slow"
    assert clock.calls == 2


def test_a_call_for_each_of_many_groups_is_slow_in_itself(clock):
    assert speed_of(clock, vectorized=False, groups=3) == "quick"
    assert speed_of(clock, vectorized=False, groups=60) == "slow"
    assert speed_of(clock, vectorized=False, groups=300) == "very slow"


@pytest.mark.parametrize(
    ("rows", "width", "vectorized", "seconds", "expected"),
    [
        (50_000, 100, True, 0.1, "quick"),
        (50_000, 100, False, 0.025, "quick"),
        (5000, 1000, True, 0.1, "quick"),
        (50_000, 2, True, 0.1, "slow"),
        (50_000, 100, True, 2.0, "very slow"),
    ],
)
def test_plain_arithmetic_is_quick_on_any_data(clock, rows, width, vectorized, seconds, expected):
    found = speed_of(clock, seconds, vectorized=vectorized, groups=1, rows=rows, width=width)
    assert found == expected


def test_a_checkpoint_keeps_the_verdict(clock, tmp_path):
    (tmp_path / MANIFEST).touch()
    assert speed_of(clock, computing=0.03, folder=tmp_path) == "slow"
    assert speed_of(clock, computing=0.0, folder=tmp_path) == "slow"
