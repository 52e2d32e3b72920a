"""A command that is forked from the preloaded Python behaves as a new process would."""

import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from abcg.runs.code import PACKAGE
from abcg.runs.preloading import client
from abcg.runs.preloading.server import forked_command, preload
from tests.runs.processes import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the server")

# No Python imports `colorsys` by itself, so it shows whether the process was preloaded.
IS_FORKED = "import sys; print('colorsys' in sys.modules)"
MEDDLING = """
import json, os, sys
import numpy as np
seen = [sys.argv[1:], os.getcwd(), os.environ["GIVEN"], input(), hasattr(np, "left")]
np.left = True
print(json.dumps([*seen, "colorsys" in sys.modules, np.random.random()]))
sys.exit(3)
"""
SLEEPING = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"


@pytest.fixture(scope="module")
def server():
    stop = preload(["colorsys", "no_such_module", "numpy.random"], ["wave"])
    yield
    stop()
    assert client.ADDRESS_VARIABLE not in os.environ


def call(*arguments, **options):
    command = [*forked_command(), sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def test_a_fork_gets_its_callers_surroundings_and_nothing_of_an_earlier_fork(server, tmp_path):
    (tmp_path / "script.py").write_text(MEDDLING)
    draws = set()
    for given in ("first", "sécond"):
        options = {"cwd": tmp_path, "env": os.environ | {"GIVEN": given}, "input": "typed\n"}
        done = call("script.py", "a b", given, **options)
        *seen, draw = json.loads(done.stdout)
        assert seen == [["a b", given], str(tmp_path), given, "typed", False, True]
        assert done.returncode == 3
        draws.add(draw)
    assert len(draws) == 2


def test_an_error_and_a_crash_are_reported(server):
    raised = call("-c", "1 / 0")
    assert raised.returncode == 1 and "ZeroDivisionError" in raised.stderr
    assert call("-c", "import os; os.kill(os.getpid(), 9)").returncode == 128 + 9


def test_another_session_or_a_lost_server_gets_a_new_process(server):
    assert call("-c", IS_FORKED).stdout == "True\n"
    assert call("-c", IS_FORKED, start_new_session=True).stdout == "False\n"
    lost = os.environ | {client.ADDRESS_VARIABLE: "gone"}
    assert call("-c", IS_FORKED, env=lost).stdout == "False\n"


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_fork_ends_with_the_process_that_stands_in_for_it(server, stop):
    command = [*forked_command(), sys.executable, "-c", SLEEPING]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as stand_in:
        fork = psutil.Process(int(stand_in.stdout.readline()))
        assert fork.pid != stand_in.pid
        stand_in.send_signal(stop)
    wait_until(lambda: not fork.is_running())


def test_after_an_edit_of_the_package_nothing_is_forked(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "abcg", ignore=shutil.ignore_patterns("__pycache__"))
    program = f"""
import pathlib, subprocess, sys
from abcg.runs.preloading.server import forked_command, preload
preload(["colorsys"], [])
for _ in range(2):
    subprocess.run([*forked_command(), sys.executable, "-c", {IS_FORKED!r}])
    pathlib.Path("abcg/edited.py").touch()
"""
    environment = {k: v for k, v in os.environ.items() if k != client.ADDRESS_VARIABLE}
    said = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    assert said.split() == [b"True", b"False"]
