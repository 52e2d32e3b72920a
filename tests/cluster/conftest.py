import tempfile
from pathlib import Path

import pytest

from tests.cluster.hosts import running_hosts
from tests.cluster.slurm import running_slurm


@pytest.fixture(scope="session")
def daemons():
    # Not under pytest's folder: a socket's path must be short, and open to Munge.
    with (
        tempfile.TemporaryDirectory(prefix="slurm-") as folder,
        running_hosts(Path(folder)) as hosts,
        running_slurm(Path(folder), hosts) as up,
    ):
        yield up


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons.clear()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "mes résultats 100%"
