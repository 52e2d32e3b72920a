"""Simulators that load a C library."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from abcg.io.loading import _run_file
from abcg.simulation.inspection import uses_native_code

SCRIPT = """
import ctypes, json
import numpy as np
from scipy import stats
import abcg
{top}

def y(rng, size, mu):
    {body}

model = abcg.Model()
model.parameter(stats.norm(0, 5), name="mu")
model.observed([0.3, -0.4, 0.1, 0.5, -0.2, -0.3, 0.6, -0.6], name="y", {observed})(y)
run = abcg.{fit}
print(json.dumps([float(run["posterior"]["mu"].mean()), json.loads(run.attrs["failures"])]))
{last}
"""
SOURCE = """#include <stdlib.h>
double offset;
void set(double *to) { offset = *to; }
double level(double mu) { if (mu > LIMIT) abort(); return mu - offset; }
"""
LOAD = """library = ctypes.CDLL("./level.so")
library.level.restype, library.level.argtypes = ctypes.c_double, [ctypes.c_double]
library.set.argtypes = [np.ctypeslib.ndpointer(float, flags="C")]
"""
CALL = "return rng.normal(library.level(mu), 1, size)"
REJECTION = "rejection(model, draws=30, budget=1000, seed=1, check=False, checkpoint='work')"
needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")


def run(
    folder, top, body=CALL, fit=REJECTION, observed="summary=np.mean, vectorized=False", last=""
):
    (folder / "fit.py").write_text(SCRIPT.format_map(locals()))
    done = subprocess.run([sys.executable, "fit.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def build(folder, limit):
    command = ["cc", "-shared", "-fPIC", f"-DLIMIT={limit}", "-o", "level.so", "-x", "c", "-"]
    subprocess.run(command, cwd=folder, input=SOURCE, text=True, check=True)


@pytest.mark.slow
@needs_cc
@pytest.mark.parametrize(
    ("top", "body"), [(LOAD, CALL), ("", f"from engine import library; {CALL}")]
)
def test_a_library_that_aborts_costs_its_calls_and_resumes(tmp_path, top, body):
    build(tmp_path, 11)
    (tmp_path / "engine.py").write_text(f"import ctypes, numpy as np\n{LOAD}")
    first = mean, (failures,) = run(tmp_path, top, body)
    assert abs(mean) < 0.3 and 5 < failures["failed"]["crashed"] < 30
    assert run(tmp_path, top, body) == first


@pytest.mark.slow
@needs_cc
def test_one_with_a_state_that_a_worker_would_lack_stays_here(tmp_path):
    build(tmp_path, 1000)
    mean, _ = run(tmp_path, LOAD + "library.set(np.array([3.0]))")
    assert abs(mean - 3) < 0.3


def test_installed_libraries_are_not_the_users_native_code():
    prior = stats.norm()

    def y(rng):
        return subprocess.run([sys.executable]), np.sum(prior.rvs(random_state=rng))

    assert not uses_native_code(y)


def test_native_code_is_found_in_a_model_file_that_the_loader_reads(tmp_path):
    source = "import ctypes\nlibrary = ctypes.CDLL(None)\ndef y(rng): return library.rand()"
    (tmp_path / "model.py").write_text(source)
    assert uses_native_code(_run_file(tmp_path / "model.py").y)
