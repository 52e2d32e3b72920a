import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(threads, "1")
# A suite run in the background has Ctrl-C ignored, which the processes of its tests would inherit.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if Path(os.environ.get("ABCG_DATA_MIRROR") or "none").is_dir():  # tests change folder
    os.environ["ABCG_DATA_MIRROR"] = str(Path(os.environ["ABCG_DATA_MIRROR"]).resolve())

# Compiling is half of a small network's fit. With this cache, one process does it for all.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / "build" / "jax-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture(scope="session", autouse=True)
def no_download(tmp_path_factory):
    """With no mirror, an empty one keeps every test off the network."""
    if not os.environ.get("ABCG_DATA_MIRROR"):
        os.environ["ABCG_DATA_MIRROR"] = str(tmp_path_factory.mktemp("empty-mirror"))


@pytest.fixture(scope="session")
def mirror(no_download):
    """The folder of other people's data. A test names the files it needs in its `data` mark."""
    return Path(os.environ["ABCG_DATA_MIRROR"])


def pytest_runtest_setup(item):
    folder = os.environ.get("ABCG_DATA_MIRROR")
    for mark in item.iter_markers("data"):
        for name in mark.args:
            if not (folder and Path(folder, name).is_file()):
                pytest.skip(f"ABCG_DATA_MIRROR is not a folder that holds {name}")
