"""The wheel, installed and used away from any checkout."""

import os
import subprocess
import sys

import pytest

from abcg.cli import main
from abcg.io import store
from tests.workflow.project import ROOT


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_fit_and_paper_run_from_a_wheel(tmp_path):
    site, home = tmp_path / "site", tmp_path / "mes données"
    home.mkdir()
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    install = ["install", "--no-deps", "--no-index", "--no-compile", "--target", site]
    call(sys.executable, "-m", "pip", *install, *tmp_path.glob("*.whl"))

    def abcg(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site), "ABCG_DATA_MIRROR": str(home)}
        return call(sys.executable, site / "bin/abcg", *arguments, cwd=home, env=environment)

    (home / "data.csv").write_text("a,b,c\n1.2,2.1,0.4\n0.7,2.9,1.1\n1.9,1.6,0.2\n")
    abcg("fit", "normal", "data.csv", "--output", "fit.nc", "--draws", "50", "--seed", "1")
    assert store.load(home / "fit.nc")["posterior"].sizes["draw"] == 50

    (home / "mine.yaml").write_text("experiments: [studies]\nruns: 1\n")
    arguments = ["--preset", "smoke", "--configfile", "mine.yaml", "--cores", "1"]
    output = abcg("paper", "studies", *arguments)
    assert str(site / "abcg/_project/Snakefile") in output
    assert "Runs: 2 computed" in output
    assert (home / "results/smoke/figures/study_counts.png").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot read"), ("runs: [4", "not valid YAML"), ("- 4", "must hold keys and values")],
)
def test_a_configuration_that_cannot_be_read_is_refused(tmp_path, capsys, content, message):
    if content:
        (tmp_path / "mine.yaml").write_text(content)
    assert main(["paper", "--configfile", str(tmp_path / "mine.yaml")]) == 1
    assert message in capsys.readouterr().err
