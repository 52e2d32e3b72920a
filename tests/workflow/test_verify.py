"""`abcg paper --verify` on a copy of the project, with one small experiment at its real budget."""

import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from abcg.paper import reference
from tests.workflow.project import ROOT, Project

CONFIG = """
experiments: [normal]
normal:
  table_sizes: [30]
  comparison: {runs: 1, particles: 100, smc_steps: 2}
"""


def verify(project):
    command = [sys.executable, "-m", "abcg", "paper", "agreement", "--verify", "--cores", "1"]
    done = subprocess.run(
        [*command, "--configfile", "small.yaml"], cwd=project.root, capture_output=True, text=True
    )
    table = project.table("agreement", project.root / "results/paper")
    return done.returncode, done.stdout + done.stderr, table.query("verdict == 'differs'")


@pytest.mark.slow
def test_a_sound_build_passes_and_an_edited_reference_or_a_broken_sampler_fails(tmp_path):
    project = Project.copied_to(tmp_path)
    (project.root / "small.yaml").write_text(CONFIG)
    status, output, _ = verify(project)
    assert (status, "Verified" in output) == (0, True), output

    path = project.root / "results/reference/tables/posteriors.csv"
    original = path.read_bytes()
    edited = pd.read_csv(path)
    edited.loc[edited.quantity == "mean of alpha", "value"] *= 1.15
    edited.to_csv(path, index=False)
    status, output, differing = verify(project)
    assert (status, "error: the build differs" in output) == (1, True), output
    assert set(differing.quantity) == {"mean of alpha"} and "Sampling" not in output
    path.write_bytes(original)

    step = project.root / "abcg/abc/steps/best.py"
    step.write_text(step.read_text().replace("distance.argmin(", "distance[:15].argmin("))
    status, output, differing = verify(project)
    assert status == 1, output
    assert set(differing.method) == {"gibbs"}


@pytest.mark.slow
def test_the_wheel_carries_the_reference(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        for path in reference.files():
            assert wheel.read(f"abcg/_project/{path.relative_to(ROOT)}") == path.read_bytes()
