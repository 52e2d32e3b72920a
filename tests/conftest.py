import math
import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LONGEST = (
    "tests/workflow/test_smoke.py",
    "tests/inference/test_posteriors.py",
    "tests/test_",
    "tests/workflow/",
    "tests/runs/",
    "tests/simulation/",
    "tests/inference/",
    "tests/fitting/",
    "tests/analysis/",
    "tests/compatibility/",
)

for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(threads, "1")
# A suite run in the background has Ctrl-C ignored, which the processes of its tests would inherit.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if Path(os.environ.get("ABCG_DATA_MIRROR") or "none").is_dir():  # tests change folder
    os.environ["ABCG_DATA_MIRROR"] = str(Path(os.environ["ABCG_DATA_MIRROR"]).resolve())

# Compiling is half of a small network's fit. With this cache, one process does it for all.


@pytest.fixture(scope="session", autouse=True)
def no_download(tmp_path_factory):
    """With no mirror, an empty one keeps every test off the network."""
    if not os.environ.get("ABCG_DATA_MIRROR"):
        os.environ["ABCG_DATA_MIRROR"] = str(tmp_path_factory.mktemp("empty-mirror"))


@pytest.fixture(scope="session")
def mirror(no_download):
    """The folder of other people's data. A test names the files it needs in its `data` mark."""
    return Path(os.environ["ABCG_DATA_MIRROR"])


@pytest.fixture
def no_network_trials(monkeypatch):
    """Learn likelihoods by regression, with no trial of a network, which takes most of a fit.

    It is for tests of what surrounds the learning, on models that a regression fits exactly.
    """
    monkeypatch.setattr("abcg.likelihood.learned.selection.FEWEST_FOR_A_NETWORK", math.inf)


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that neither worker is left to finish one alone."""

    def place(item):
        places = (index for index, start in enumerate(LONGEST) if item.nodeid.startswith(start))
        return next(places, len(LONGEST))

    items.sort(key=place)


def pytest_runtest_setup(item):
    folder = os.environ.get("ABCG_DATA_MIRROR")
    for mark in item.iter_markers("data"):
        for name in mark.args:
            if not (folder and Path(folder, name).is_file()):
                pytest.skip(f"ABCG_DATA_MIRROR is not a folder that holds {name}")
