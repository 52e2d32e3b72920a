import tempfile
from pathlib import Path

import pytest

from tests.cluster.slurm import running_slurm


@pytest.fixture(scope="session")
def daemons():
    # Not under pytest's folder: a socket's path must be short, and open to Munge.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder, running_slurm(Path(folder)) as up:
        yield up


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons.clear()
