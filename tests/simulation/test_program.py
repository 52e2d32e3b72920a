"""A whole fit through a separate program that crashes and hangs, and is killed twice."""

import json
import signal

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.simulation.fingerprint.checkpoints import SPREAD
from tests.runs.processes import Job
from tests.simulation.slow import same

BUDGET = 600
VERIFIED = SPREAD + 2  # on resuming: some results, one of them here too, and one failure
TRACED = 10  # at most, to find again that the program's draws cannot be read; these are not stored
DATA = np.random.default_rng(0).normal([[0.0], [1.0], [2.5], [1.5]], 1, (4, 6))
PROGRAM = """
import os, random, sys, time

mu, seed = float(sys.argv[1]), int(sys.argv[2])
with open(os.environ["CALLS"], "a") as calls:
    calls.write(f"{seed}\\n")
if seed % 40 == 0:
    os.abort()
if seed % 250 == 1:
    time.sleep(600)
rng = random.Random(seed)
print(*(rng.gauss(mu, 1) for _ in range(6)))
"""
MODEL = """
import subprocess, sys
from pathlib import Path
from scipy import stats
import abcg

PROGRAM = Path(__file__).with_name("program.py")

def groups(data):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="alpha")
    model.parameter(lambda rng, size, alpha: rng.normal(alpha, 1, size), name="mu", per="group")

    @model.observed(data, per="group", vectorized=False)
    def y(rng, size, mu):
        command = [sys.executable, "-S", PROGRAM, repr(float(mu)), str(rng.integers(2**31))]
        return [float(word) for word in subprocess.check_output(command).split()]

    return model
"""


def exact():
    """Means and sds of alpha and each mu."""
    prior, seen = 4 + np.diag([0, 1, 1, 1, 1]), np.array([0, 6, 6, 6, 6])
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(seen))
    return covariance @ np.append(0, DATA.sum(axis=1)), np.sqrt(np.diag(covariance))


@pytest.mark.slow
def test_it_keeps_its_budget_and_its_bits_and_is_right(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "model.py").write_text(MODEL)
    pd.DataFrame(DATA.T, columns=list("abcd")).to_csv(tmp_path / "data.csv", index=False)

    def start(name, *flags):
        command = ["abcg", "fit", "model.py:groups", "data.csv", "--output", f"{name}.nc", *flags]
        command += ["--budget", BUDGET, "--timeout", 5, "--seed", 1, "--draws", 500]
        return Job(command, tmp_path / f"{name}.log", {"CALLS": str(tmp_path / name)}, tmp_path)

    def calls(name):
        return (tmp_path / name).read_text().split() if (tmp_path / name).exists() else []

    with start("whole") as unbroken:
        for made in (100, 400):
            with start("broken", "--checkpoint", "work") as job:
                job.until(lambda made=made: len(calls("broken")) > made, 300)
                job.signal_all(signal.SIGKILL)
        with start("broken", "--checkpoint", "work") as job:
            job.succeed(600)
        unbroken.succeed(600)

    run = abcg.load(tmp_path / "broken.nc")
    assert same(run, abcg.load(tmp_path / "whole.nc"))
    assert run.attrs["simulations"] + run.attrs["check_simulations"] == len(calls("whole"))
    assert len(calls("broken")) - 2 * (1 + VERIFIED + TRACED) <= len(calls("whole")) <= BUDGET
    failed = json.loads(run.attrs["failures"])[0]["failed"]
    assert failed["raised an error"] > 3 and failed["timed out"] > 0
    (mean, sd), found = exact(), abcg.summarize(run)
    assert (abs(found["mean"] - mean) < 0.3 * sd).all()
    assert (abs(found["sd"] / sd - 1) < 0.2).all()
