import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

MODEL = """
from pathlib import Path

import numpy as np
from scipy import stats

import abcg


def counts(data, *, spread=0.5, limits=(0, 3), note="", fails_while=None):
    assert isinstance(data, dict) and isinstance(note, str)
    model = abcg.Model()
    model.parameter(stats.uniform(limits[0], limits[1] - limits[0]), name="level")

    def log_density(value, level):
        return -0.5 * ((value - level) / spread) ** 2

    @model.parameter(per="site", summary=np.mean, log_density=log_density)
    def log_rate(rng, size, level):
        return rng.normal(level, spread, size)

    @model.observed(data, per="site", summary=np.mean)
    def count(rng, size, log_rate):
        if fails_while and Path(fails_while).exists():
            raise RuntimeError("the simulator is out of order")
        return rng.poisson(np.exp(log_rate), size)

    return model
"""


@pytest.fixture(scope="session")
def furnish():
    """Put a user's model and data in a folder."""

    def furnish(folder):
        Path(folder, "counts_1_0.py").write_text(MODEL)
        Path(folder, "counts.csv").write_text("north,south\n7,3\n6,5\n3,2\n7,2\n4,\n")
        return folder

    return furnish


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, furnish):
    """Run the installed `abcg` script in this process, in a furnished folder."""
    (script,) = entry_points(group="console_scripts", name="abcg")
    monkeypatch.chdir(furnish(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(line, status=0):
        monkeypatch.setattr(sys, "argv", ["abcg", *line.split()])
        try:
            returned = script.load()()
        except SystemExit as stop:
            returned = stop.code
        printed = capsys.readouterr()
        assert (returned or 0) == status, printed.err
        return printed

    return command
